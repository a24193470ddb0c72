import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

import fracevent_cli as fe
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
    expected = fe.simulate(moving.frames(), moving.timestamps)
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
