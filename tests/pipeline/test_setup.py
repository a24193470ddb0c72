"""The set-up in front of the sensor, and the `nmnist` profile that uses it."""

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import fracevent_cli as fe
from fracevent_cli.frames.preparer import FramePreparer
from fracevent_cli.frames.source import FrameTime, Picture
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.pipeline.settings import resolve
from tests.support import assert_same_events, fracevent, noise_frames

SETUP = {"setup.blur": 0.8, "setup.invert": True, "setup.border": 2}


def taken(picture, **keywords):
    options = ConvertOptions.parse(keywords)
    intake = FramePreparer("a", resolve(options).footage.preparing)
    return intake, intake.push(0, FrameTime(0, 0), Picture(picture))[0].pixels


def ring():
    radius = np.hypot(*(np.mgrid[:28, :28] - 13.5))
    return (255 * (abs(radius - 7) < 1.5)).astype(np.uint8)


@pytest.mark.parametrize("colour", [False, True])
def test_a_display_shows_the_negative_and_the_lens_blurs_its_light(colour):
    picture = np.dstack(noise_frames(3)) if colour else noise_frames()[0]
    filter = {"effects.color_filter": "rggb" if colour else "none"}
    _, seen = taken(picture, overrides=SETUP | filter, gamma=2)
    shown = (1 - np.pad(picture / 255, [(2, 2), (2, 2), (0, 0)][: picture.ndim])) ** 2
    np.testing.assert_allclose(seen, ndimage.gaussian_filter(shown, 0.8, axes=(0, 1)), atol=1e-4)


@pytest.mark.parametrize(("dtype", "white"), [(np.uint8, 255), (np.uint16, 65535), (np.float32, 1)])
def test_the_negative_of_every_depth(dtype, white):
    _, seen = taken(np.array([[0, white]], dtype), overrides=SETUP | {"setup.blur": 0})
    assert seen[2].tolist() == [white, white, white, 0, white, white]


def test_the_border_is_geometry_and_lies_inside_a_size_that_is_asked_for():
    labels = np.ones((12, 16), np.float32)
    intake, seen = taken(noise_frames()[0], overrides=SETUP, resize=(12, 10))
    assert seen.shape == (10, 12)
    assert intake.geometry.source_to_output() == [[0.5, 0, 2], [0, 0.5, 2]]
    np.testing.assert_array_equal(intake.reshape(labels), np.pad(np.ones((6, 8)), 2))
    with pytest.raises(fe.FraceventError, match="leaves nothing of 4x4"):
        taken(labels, overrides=SETUP, resize=(4, 4))


def test_video_gets_the_set_up_on_every_route(clip, tmp_path):
    fe.convert(clip, tmp_path / "a.h5", overrides=SETUP)
    expected = fe.simulate([taken(f, overrides=SETUP)[1] for f in noise_frames()], fps=25)
    assert (expected.width, expected.height) == (20, 16)
    assert len(expected)
    assert_same_events(fe.open_events(tmp_path / "a.h5").read(), expected, 1e-9)
    assert_same_events(fe.simulate(noise_frames(), fps=25, overrides=SETUP), expected)


def test_nmnist_needs_no_other_flag_in_convert_batch_and_python(tmp_path):
    (tmp_path / "digits" / "0").mkdir(parents=True)
    for name in "ab":
        Image.fromarray(ring()).save(tmp_path / "digits" / "0" / f"{name}.png")
    summary = fe.convert(tmp_path / "digits/0/a.png", tmp_path / "a.h5", sensor="nmnist")
    assert (summary.width, summary.height, summary.duration) == (34, 34, pytest.approx(0.31))
    events = fe.open_events(tmp_path / "a.h5").read()
    assert_same_events(fe.simulate(ring(), sensor="nmnist"), events)
    done = fracevent(
        "batch", "digits", "-o", "out", "--sensor", "nmnist", "--jobs", 1, cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    assert_same_events(fe.open_events(tmp_path / "out/0/b.h5").read(), events)


def test_a_sensor_with_a_motion_refuses_video_and_names_the_way_out(clip, tmp_path, caplog):
    first, *others = map(Image.fromarray, noise_frames())
    first.save(tmp_path / "clip.gif", save_all=True, append_images=others)
    for video in (clip, tmp_path / "clip.gif"):
        with pytest.raises(fe.FraceventError, match=r"clip\.\w+ is not one.*setup\.motion=none"):
            fe.convert(video, tmp_path / "a.h5", sensor="nmnist")
    assert fe.convert(
        clip, tmp_path / "a.h5", sensor="nmnist", overrides="setup.motion=none"
    ).events
    fe.simulate(noise_frames(), fps=25, sensor="nmnist")
    assert "setup.motion has no effect" in caplog.text


def test_nmnist_is_close_to_real_samples_that_it_was_not_fitted_to(recordings):
    with np.load(recordings / "nmnist" / "pictures.npz") as digits:
        images, labels, ids = (digits[name][100:110] for name in ("images", "labels", "ids"))
    pairs = []
    for image, label, id in zip(images, labels, ids, strict=True):
        path = recordings / "nmnist" / "events" / str(label) / f"{id:05}.bin"
        both = fe.simulate(image, sensor="nmnist"), fe.open_events(path, size=(34, 34)).read()
        pairs.append([e.stacked_histogram(bins=6, start=0, end=0.31).ravel() for e in both])
    simulated, real = np.hstack(pairs).astype(float)
    assert simulated.sum() == pytest.approx(real.sum(), rel=0.1)
    assert np.corrcoef(simulated, real)[0, 1] > 0.9
