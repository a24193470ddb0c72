"""Scenes without a cut or a repeat, in which the preparer must find neither."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fracevent_cli.frames.preparer import FramePreparer, PrepareSettings
from fracevent_cli.frames.source import FrameTime, Picture
from tests.support import clip_frames, clip_path, read_frames

COUNT, HEIGHT, WIDTH = 24, 96, 128
SCENE = clip_frames("bigbuckbunny.mp4")[20, ::2, ::2]


def backdrop(draw, speed=0):
    top, left = draw.integers(0, 250), draw.integers(0, 400)
    lefts = left + speed * np.arange(COUNT)
    return np.stack([SCENE[top:, x:][:HEIGHT, :WIDTH] for x in lefts]).astype(float)


def still(draw):
    return (
        backdrop(draw) if draw.random() < 0.5 else backdrop(draw) * 0 + draw.choice([0, 128, 240])
    )


def ink_for(frames):
    return 255 if frames.mean() < 140 else 0


def flash(draw):
    frames, first = backdrop(draw, draw.integers(0, 4)), draw.integers(1, COUNT - 4)
    lit = frames[first : first + draw.integers(1, 4)]
    lit[:] = lit * draw.uniform(1, 6) + draw.choice([0, 60, 150, 255])
    return frames


def fade(draw):
    shares = np.clip((np.arange(COUNT) - 5) / draw.integers(4, 15), 0, 1)[:, None, None]
    frames = shares * backdrop(draw, draw.integers(0, 4)) + (1 - shares) * draw.choice([0, 255])
    return frames[:: draw.choice([1, -1])]


def flat_steps(draw):
    levels = draw.integers(0, 256, COUNT).repeat(draw.integers(1, 6))[:COUNT]
    return levels[:, None, None] + np.zeros((HEIGHT, WIDTH))


def moving_bars(draw):
    period, speed = draw.integers(8, 100), draw.integers(1, 8)
    shifts = speed * np.clip(np.arange(COUNT) - draw.integers(0, 8), 0, None)
    is_lit = (np.arange(WIDTH) + shifts[:, None, None]) % period < period / 2
    return 255.0 * is_lit + np.zeros((HEIGHT, 1))


def subtitles(draw):
    frames, duration = still(draw), draw.integers(2, 6)
    ink = ink_for(frames)
    for first in range(0, COUNT, duration):
        half = draw.integers(0, 50)
        line = frames[first : first + duration, 80:90, 64 - half : 64 + half]
        line[:, draw.random(line.shape[1:]) < 0.4] = ink
    return frames


def blinking_lights(draw):
    frames = still(draw)
    ink = ink_for(frames)
    for _ in range(draw.integers(1, 4)):
        y, x, side = draw.integers(0, 70), draw.integers(0, 100), draw.integers(1, 25)
        is_on = (np.arange(COUNT) + draw.integers(8)) // draw.integers(1, 5) % 2 == 1
        frames[is_on, y : y + side, x : x + side] = ink
    return frames


def typing(draw):
    frames = still(draw)
    ink, has_cursor = ink_for(frames), draw.random() < 0.5
    typed = np.cumsum(draw.random(COUNT) < 0.5)
    letters = draw.random((7, 5 * COUNT)) < 0.45
    for frame, count in zip(frames, typed, strict=True):
        frame[40:47, : 5 * count][letters[:, : 5 * count]] = ink
        if has_cursor:
            frame[39:48, 5 * count] = ink
    return frames


def pendulum(draw):
    """It turns halfway between two frames, which are then equal."""
    frames, half_period = still(draw), draw.integers(4, 9)
    places = 64 + draw.uniform(25, 45) * np.cos(np.pi * (np.arange(COUNT) + 0.5) / half_period)
    y, x = np.ogrid[:HEIGHT, :WIDTH]
    cover = np.clip(draw.uniform(3, 16) - np.hypot(y - 48, x - places[:, None, None]), 0, 1)
    return frames + cover * (ink_for(frames) - frames)


def thin_mover(draw):
    frames = still(draw).repeat(4, axis=1)
    ink, speed = ink_for(frames), draw.integers(1, 6)
    for number, frame in enumerate(frames):
        frame[20 + speed * number :][: draw.integers(1, 3), 10:110] = ink
    return frames


SCENES = [
    thin_mover,
    flash,
    fade,
    flat_steps,
    moving_bars,
    subtitles,
    blinking_lights,
    typing,
    pendulum,
]


def false_findings(scene, seed):
    draw = np.random.default_rng(seed)
    frames = scene(draw)
    frames = frames + draw.normal(0, draw.choice([0, 0, 1.5]), frames.shape)
    bars = [(0, 0), *((width, width) for width in draw.choice([0, 0, 20], 2))]
    frames = np.pad(np.rint(frames).clip(0, 255).astype(np.uint8), bars)
    preparer = FramePreparer("a", PrepareSettings(scene_cuts="reset", repeats="drop"))
    for number, pixels in enumerate(frames):
        preparer.push(number, FrameTime(number, number), Picture(pixels))
    found = preparer.findings()
    return {"cuts": found.cuts, "repeats": found.repeats}


@pytest.mark.parametrize("scene", SCENES)
@settings(max_examples=25, derandomize=True, deadline=None)
@given(seed=st.integers(0, 2**32))
def test_a_synthetic_scene(scene, seed):
    assert false_findings(scene, seed) == {"cuts": (), "repeats": ()}


@pytest.mark.parametrize("name", ["carphone_pristine.mp4", "carphone_distorted.mp4"])
def test_a_real_clip(name):
    assert not any(frame.cut or frame.repeat for frame in read_frames(clip_path(name)))


@pytest.mark.parametrize(
    "name",
    [
        *("video/newtonscradle.gif", "video/pixel_rotated_vfr.mp4", "video/sef_slowmo_240fps.mp4"),
        *("video/x4k_1000fps_turbine.mp4", "native/davis346.aedat4", "paired/edi_shake"),
        *("paired/ecd_slider_depth", "paired/hsergb_leg", "paired/hsergb_plate"),
    ],
)
def test_a_real_recording(recordings, name):
    assert not any(frame.cut or frame.repeat for frame in read_frames(recordings / name))
