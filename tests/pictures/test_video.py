import math
import os
import sys
import tracemalloc

import av
import imageio_ffmpeg
import numpy as np
import pytest

from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.types import Size
from fracevent_cli.pictures.previews import VideoPlan, write_video
from tests.event_samples import EPOCH, events_at, in_chunks, random_events
from tests.pictures.support import BLUE, RED, WHITE, colour_at, decode, is_near, reddish
from tests.support import as_frames, ffmpeg_children

SIZE = Size(33, 5)
both_kinds = pytest.mark.parametrize("kind", ["mp4", "gif"])
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


@pytest.fixture
def path(tmp_path):
    """Already there and named for no format, as `atomic_output` gives it."""
    path = tmp_path / ".-pre view:%d.part"
    path.touch()
    return path


@pytest.fixture
def film(path):
    def film(plan, chunks, size=SIZE, **arguments):
        write_video(path, plan, chunks, size, **arguments)
        return decode(path, plan.kind)

    return film


def red_columns(picture):
    return [x for x in range(SIZE.width) if reddish(colour_at(picture, SIZE, x, 2))]


def sweep(fps, count, clock=0, slow=1):
    """Column k fires in the middle of picture k."""
    return events_at(*((k, 2, clock + (k + 0.5) / fps / slow, 1) for k in range(count)))


@pytest.mark.parametrize(("kind", "fps"), [("mp4", 30), ("gif", 25)])
@pytest.mark.parametrize(("clock", "slow"), [(0, 1), (EPOCH, 100), (-3, 0.5)])
def test_each_event_appears_once_at_its_slowed_time(film, kind, fps, clock, slow):
    plan = VideoPlan(kind, clock, clock + 6 / fps / slow, slow=slow)
    done = []
    times, pictures = film(plan, in_chunks(sweep(fps, 6, clock, slow), 4), on_picture=done.append)
    np.testing.assert_allclose(times, np.arange(6) / fps, atol=1e-6)
    assert [red_columns(picture) for picture in pictures] == [[k] for k in range(6)]
    assert done == [1, 2, 3, 4, 5, 6] and plan.pictures == 6


@pytest.mark.parametrize(
    ("window", "columns"),
    [
        (0.08, [[0], [0, 1], [1, 2], [2, 3]]),
        (0.07, [[0], [0, 1], [1, 2], [2, 3]]),
        (0.03, [[0], [1], [2], [3]]),
        (0.01, [[], [], [], []]),
    ],
)
def test_a_window_reaches_back_from_each_picture(film, window, columns):
    _, pictures = film(VideoPlan("gif", 0, 0.16, window=window), [sweep(25, 4)])
    assert [red_columns(picture) for picture in pictures] == columns


@pytest.mark.parametrize("end", [0, 0.04, 0.0401, 0.05])
def test_the_event_at_the_very_end_is_shown(film, end):
    _, pictures = film(VideoPlan("gif", 0, end), [events_at((7, 2, end, 1))])
    assert red_columns(pictures[-1]) == [7]


@both_kinds
@pytest.mark.parametrize("layout", ["events", "beside", "over"])
def test_colours_and_frames_survive_the_encoder(film, kind, layout):
    plan = VideoPlan(kind, EPOCH, EPOCH + 0.1)
    grays = [np.full((5, 33), gray, np.uint8) for gray in (0, 100, 200)]
    frames = as_frames(grays, EPOCH + (np.arange(3) + 0.5) * plan.step)
    events = events_at((0, 0, EPOCH + 0.05, 1), (32, 4, EPOCH + 0.05, -1))
    _, (_, picture, _) = film(plan, [events], frames=frames, layout=layout)
    right = {"panels": 2, "panel": 1} if layout == "beside" else {}
    assert is_near(colour_at(picture, SIZE, 0, 0, **right), RED)
    assert is_near(colour_at(picture, SIZE, 32, 4, **right), BLUE)
    assert is_near(colour_at(picture, SIZE, 9, 2, **right), 179 if layout == "over" else WHITE)
    if layout == "beside":
        assert is_near(colour_at(picture, SIZE, 9, 2, panels=2), 100)


@both_kinds
@pytest.mark.parametrize("size", [Size(1, 1), Size(1281, 721), Size(3, 9001), Size(3840, 2160)])
def test_any_size_shows_its_last_pixel(film, kind, size):
    corner = events_at((size.width - 1, size.height - 1, 0, 1))
    frames = as_frames([np.zeros(size[::-1], np.uint8)], [0])
    _, (picture,) = film(VideoPlan(kind, 0, 0), [corner], size, frames=frames)
    assert picture.shape[1] >= 320 and max(picture.shape) <= 4096
    # Above the caption's key. Where MP4 shares colour among four pixels, a quarter is left.
    pixels = picture.astype(int)
    caption_top = np.flatnonzero(pixels[:, 0, 1] < 30)[-1] + 1  # where the black frame ends
    assert (pixels[:caption_top, :, 0] - pixels[:caption_top, :, 2]).max() > 20


@both_kinds
def test_no_events_make_a_blank_video_of_the_full_length(film, kind):
    plan = VideoPlan(kind, 0, 0.2)
    _, pictures = film(plan, [])
    assert len(pictures) == plan.fps / 5
    assert all(is_near(colour_at(picture, SIZE, 9, 2), WHITE) for picture in pictures)


def test_the_mp4_is_what_browsers_and_quicktime_play(path):
    write_video(path, VideoPlan("mp4", 0, 0.1), [], Size(1281, 721))
    with av.open(path) as container:
        codec = container.streams.video[0].codec_context
        assert (codec.codec_tag, codec.profile, codec.pix_fmt) == ("avc1", "High", "yuv420p")
        assert (codec.colorspace, codec.color_range) == (1, 1)  # BT.709, limited
    assert path.read_bytes().index(b"moov") < path.read_bytes().index(b"mdat")


@pytest.mark.parametrize("window", [None, 2])
def test_memory_does_not_grow_with_the_recording(path, window):
    def peak(seconds):
        chunks = (random_events(SIZE, 20_000, start) for start in range(seconds))
        frames = as_frames((np.zeros((5, 33)) for _ in range(50 * seconds)), times[: 50 * seconds])
        plan = VideoPlan("gif", 0, seconds, slow=0.04, window=window)
        tracemalloc.start()
        try:
            write_video(path, plan, chunks, SIZE, frames=frames)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    times = np.arange(5000) / 50
    assert peak(100) < 1.2 * peak(10)


@on_linux
@both_kinds
@pytest.mark.parametrize("error", [KeyboardInterrupt, FraceventError])
def test_an_interrupted_encode_leaves_no_ffmpeg(path, kind, error):
    def chunks():
        yield sweep(30, 3)
        assert ffmpeg_children(os.getpid())
        raise error

    with pytest.raises(error):
        write_video(path, VideoPlan(kind, 0, 1), chunks(), SIZE)
    assert not ffmpeg_children(os.getpid())


@on_linux
def test_a_killed_ffmpeg_is_an_error(path):
    def kill(_):
        for pid in ffmpeg_children(os.getpid()):
            os.kill(pid, 9)

    with pytest.raises(OSError, match="ffmpeg failed: it was ended by signal 9"):
        write_video(path, VideoPlan("mp4", 0, 1), [], SIZE, on_picture=kill)


@both_kinds
def test_an_output_that_cannot_be_opened_gives_the_cause(tmp_path, kind):
    with pytest.raises(OSError, match="No such file or directory"):
        write_video(tmp_path / "missing" / "out", VideoPlan(kind, 0, 1), [], SIZE)


@on_linux
@both_kinds
def test_a_disk_that_fills_at_the_last_moment_is_an_error(path, kind, tmp_path, monkeypatch):
    cramped = tmp_path / "cramped"
    real = imageio_ffmpeg.get_ffmpeg_exe()
    cramped.write_text(f'#!/bin/sh\ntrap "" XFSZ\nulimit -f 1\nexec "{real}" "$@"\n')
    cramped.chmod(0o755)
    monkeypatch.setenv("IMAGEIO_FFMPEG_EXE", str(cramped))
    with pytest.raises(OSError, match="File too large"):
        write_video(path, VideoPlan(kind, 0, 0.1), [], SIZE)


def test_a_missing_ffmpeg_names_the_way_out(path, tmp_path, monkeypatch):
    monkeypatch.setenv("IMAGEIO_FFMPEG_EXE", str(tmp_path / "missing"))
    with pytest.raises(FraceventError, match="Reinstall imageio-ffmpeg"):
        write_video(path, VideoPlan("mp4", 0, 1), [], SIZE)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "mp3"}, "Did you mean mp4"),
        ({"end": -1}, "before start"),
        ({"slow": 0}, "slow-motion factor"),
        ({"slow": math.nan}, "slow-motion factor"),
        ({"window": -1}, "window must be"),
        ({"end": EPOCH}, "Choose a shorter stretch"),
        ({"end": 1e308}, "Choose a shorter stretch"),
    ],
)
def test_a_bad_plan_is_refused_before_any_work(arguments, message):
    with pytest.raises(UsageError, match=message):
        VideoPlan(**{"kind": "mp4", "start": 0, "end": 1} | arguments)
