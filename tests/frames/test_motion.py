import itertools

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import fracevent_cli as fe
from fracevent_cli.frames.footage import open_footage
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.pipeline.settings import resolve
from tests.batch.support import batch
from tests.support import assert_same_events, clip_frames

PICTURE = clip_frames("bikes.mp4")[100, ::4, ::4]


def waves(x, y):
    return 0.5 + 0.2 * np.sin(x / 5) + 0.2 * np.cos(y / 4 + x / 9)


@pytest.mark.parametrize("kind", ["saccade", "pan", "random"])
def test_the_flow_is_exact(kind):
    y, x = np.mgrid[:90, :120]
    moving = fe.MovingPicture(waves(x, y), kind, seed=3)
    frames, times = list(moving.frames()), moving.timestamps
    np.testing.assert_allclose(frames[0], waves(x, y), atol=1e-6)
    assert times[-1] == pytest.approx(0.3)
    assert np.hypot(*moving.flow(times[4], times[5])).max() <= 0.55

    u, v = moving.flow(times[2], times[14])
    assert np.hypot(u, v).mean() > 1
    followed = ndimage.map_coordinates(frames[14], [y + v, x + u])
    np.testing.assert_allclose(followed[25:-25, 25:-25], frames[2][25:-25, 25:-25], atol=5e-4)


def test_saccades_return_to_their_start():
    first, *_, last = fe.MovingPicture(PICTURE).frames()
    np.testing.assert_allclose(last, first, atol=1e-6)


@pytest.mark.parametrize("kind", ["saccade", "pan", "random"])
def test_convert_gives_the_same_events(tmp_path, kind):
    Image.fromarray(PICTURE).save(tmp_path / "a.png")
    summary = fe.convert(tmp_path / "a.png", tmp_path / "a.h5", motion=kind, duration=0.1, seed=2)
    moving = fe.MovingPicture(PICTURE, kind, duration=0.1, seed=2)
    assert (summary.frames, summary.duration) == (len(moving.timestamps), pytest.approx(0.1))
    expected = fe.simulate(moving.frames(), moving.timestamps, seed=2)
    assert_same_events(fe.open_events(tmp_path / "a.h5").read(), expected)


def test_the_usual_options_apply(tmp_path, run):
    Image.fromarray(PICTURE).convert("RGB").save(tmp_path / "a.jpg")
    file = run(tmp_path / "a.jpg", motion="pan", fps=100, start=0.1, max_frames=3, resize="sensor")
    assert file["frames/t"][:].tolist() == [0.1, 0.11, 0.12]
    assert file["metadata/width"][()] == 346


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.png", {}, "add --motion"),
        ("clip.mkv", {"motion": "pan"}, "takes one picture"),
        ("clip.mkv", {"duration": 1}, "--duration is for --motion"),
        ("gone.png", {"motion": "pan"}, "gone.png: No such file"),
    ],
)
def test_refusals(clip, tmp_path, run, name, options, message):
    Image.fromarray(PICTURE).save(tmp_path / "a.png")
    with pytest.raises(fe.FraceventError, match=message):
        run(tmp_path / name, **options)


ZIGZAG = "10 1 -2; 10.05 4 0.5; 10.06 2 3; 10.2 -3 3"


def moved(moving, start, end):
    """How far the picture's centre goes, as x + iy."""
    flow = moving.flow(start, end)
    return complex(*flow[:, flow.shape[1] // 2, flow.shape[2] // 2])


@pytest.mark.parametrize("kind", ["saccade", "pan", "random", "path"])
def test_the_flow_is_exact_with_every_key(kind):
    y, x = np.mgrid[:61, :71]
    keys = {"path": ZIGZAG, "easing": 0.8, "motion_size": 9, "border": 1, "invert": True}
    overrides = {f"setup.{key}": value for key, value in keys.items()}
    moving = fe.MovingPicture(waves(x, y), kind, seed=3, overrides=overrides)
    frames, times = list(moving.frames()), moving.timestamps
    assert max(np.hypot(*moving.flow(*pair)).max() for pair in itertools.pairwise(times)) <= 0.55

    (u, v), (y, x) = moving.flow(times[2], times[20]), np.mgrid[:63, :73]
    assert np.hypot(u, v).mean() > 1
    followed = ndimage.map_coordinates(frames[20], [y + v, x + u])
    np.testing.assert_allclose(followed[20:-20, 20:-20], frames[2][20:-20, 20:-20], atol=5e-4)

    way = np.array([moved(moving, 0, t) for t in times])
    extent = abs(way[-1]) if kind == "pan" else max(np.ptp(way.real), np.ptp(way.imag))
    assert extent == pytest.approx(9, rel=0.1 if kind == "random" else 0.02)


def test_a_path_says_where_the_picture_is_and_keeps_its_own_times():
    dot = np.zeros((21, 21))
    dot[10, 10] = 1
    moving = fe.MovingPicture(dot, "path", fps=100, overrides={"setup.path": ZIGZAG})
    frames = list(moving.frames())
    assert moving.timestamps[-1] == pytest.approx(0.2)
    assert [divmod(frames[n].argmax(), 21) for n in (0, 6, 20)] == [(8, 11), (13, 12), (13, 7)]

    slower = fe.MovingPicture(dot, "path", duration=0.3, overrides={"setup.path": ZIGZAG})
    assert slower.timestamps[-1] == pytest.approx(0.3)
    assert moved(slower, 0, 0.075) == pytest.approx(3 + 2.5j)


def test_easing_starts_and_ends_each_stroke_at_rest():
    even, eased = (fe.MovingPicture(PICTURE, overrides={"setup.easing": e}) for e in (0, 1))
    for t in (0.05, 0.1, 0.2):
        assert moved(eased, 0, t) == pytest.approx(moved(even, 0, t))
    assert abs(moved(eased, 0.099, 0.1)) < 0.03 * abs(moved(even, 0.099, 0.1))
    ratio = moved(eased, 0.149, 0.151) / moved(even, 0.149, 0.151)
    assert ratio == pytest.approx(np.pi / 2, rel=1e-3)


def test_beyond_a_border_there_is_no_mirror_image():
    overrides = {"setup.path": "0 0 0; 1 6 0; 2 500 -300", "setup.border": 1}
    _, half, gone = fe.MovingPicture(np.ones((8, 8)), "path", fps=1, overrides=overrides).frames()
    assert half[4].tolist() == [0] * 7 + [1] * 3
    assert not gone.any()


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({}, "Add --set setup.path"),
        ({"setup.path": "0 0 0; 1e-9 50 0; 1 50 0"}, "so fast that it needs"),
        ({"model.theta_on": 1}, "no key of the set-up"),
    ],
)
def test_a_path_that_cannot_be_followed(overrides, message):
    with pytest.raises(fe.FraceventError, match=message):
        fe.MovingPicture(PICTURE, "path", overrides=overrides)


def path_of(picture, kind, **keywords):
    return fe.MovingPicture(picture, kind, **keywords).flow(0, 0.3)[:, 0, 0].tolist()


@pytest.mark.parametrize("kind", ["pan", "random"])
def test_the_path_follows_the_seed_and_the_picture(kind):
    assert path_of(PICTURE, kind) != path_of(PICTURE[::-1], kind)
    assert path_of(PICTURE, kind) != path_of(PICTURE, kind, seed=1)
    colour = np.dstack([PICTURE, PICTURE[::-1], PICTURE[:, ::-1]])
    for picture in (PICTURE, colour):
        for same in (picture * np.uint16(257), picture / 255, picture / np.float32(255)):
            assert path_of(same, kind) == path_of(picture, kind)
    assert path_of(np.dstack([PICTURE] * 3), kind) == path_of(PICTURE, kind)


def test_one_picture_moves_alike_by_every_route_and_under_any_name(tmp_path):
    options = {"motion": "pan", "duration": 0.1, "sensor": "davis346", "threshold": 0.1}
    Image.fromarray(PICTURE).save(tmp_path / "a.png")
    Image.fromarray(PICTURE).convert("RGB").save(tmp_path / "other.bmp")
    fe.convert(tmp_path / "a.png", tmp_path / "a.h5", **options)
    expected = fe.open_events(tmp_path / "a.h5").read()
    assert len(expected)
    batch(tmp_path / "other.bmp", tmp_path / "out", **options)
    assert_same_events(fe.open_events(tmp_path / "out/other.h5").read(), expected)
    dataset = fe.EventDataset.from_videos(tmp_path / "other.bmp", window=None, **options)
    dataset.set_epoch(0)
    assert_same_events(dataset[0]["events"], expected)
    stored = fe.EventDataset.from_batch(tmp_path / "out", window=None)
    np.testing.assert_array_equal(stored[0]["frames"], dataset[0]["frames"])


def test_an_output_without_a_motion_seed_was_moved_by_the_seed_alone(tmp_path):
    Image.fromarray(PICTURE).save(tmp_path / "a.png")
    settings = resolve(ConvertOptions(motion="pan", seed=5)).footage.with_stored_path({})
    with open_footage(tmp_path / "a.png", settings) as footage:
        _, shift = footage.motion.pose(0.3)
    heading = np.exp(2j * np.pi * np.random.default_rng(5).random())
    assert shift / abs(shift) == pytest.approx(heading)
