import h5py
import numpy as np
import pytest

import fracevent_cli as fe
from fracevent_cli.formats.registry import FORMATS
from tests.support import assert_same_events, events_in, noise_frames, read_events, save_frames


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_from_convert_and_back(clip, tmp_path, name):
    options = {"resize": (240, 180), "max_frames": 3, "flow": "none"}
    fe.convert(clip, [tmp_path / "a.npz", tmp_path / "other"], format=name, **options)
    expected, file = read_events(tmp_path / "a.npz"), fe.open_events(tmp_path / "other")
    assert (file.metadata["format"], file.width, file.height) == (name, 240, 180)
    assert len(file) == sum(map(len, file.chunks())) == len(expected)
    assert_same_events(file.read(), expected, seconds=5.1e-7)
    assert_same_events(file.between(0.02, 0.06), file.read().between(0.02, 0.06))
    if len(file.frame_times):
        assert len(file.interval(0)) + len(file.interval(1)) == len(expected)


def test_intervals_follow_the_frame_index(clip, tmp_path):
    fe.convert(str(clip), str(tmp_path / "a.h5"), sensor="davis240")
    with h5py.File(tmp_path / "a.h5") as plain, fe.open_events(tmp_path / "a.h5") as file:
        first = plain["frames/first_event"]
        assert_same_events(file.interval(1, 2), events_in(plain)[first[1] : first[3]])
        assert_same_events(file.interval(0, 5), events_in(plain))
        assert file.frame_times.tolist() == [k / 25 for k in range(6)]
        assert file.metadata["options"]["sensor"] == "davis240"
        with pytest.raises(IndexError, match="0 to 4"):
            file.interval(5)


def test_convert_overwrites_only_when_asked(clip, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert fe.convert(clip).output == "clip.h5"
    with pytest.raises(fe.FraceventError, match="already exists"):
        fe.convert(clip)
    assert fe.convert(clip, overwrite=True, max_frames=3).frames == 3


def test_event_utils_gets_the_frames(clip, tmp_path):
    fe.convert(clip, tmp_path / "a.h5", format="event-utils", flow="none", compress=True)
    with h5py.File(tmp_path / "a.h5") as file:
        np.testing.assert_array_equal(
            [image[:] for image in file["images"].values()], noise_frames()
        )


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("a.dat", {}, "--time-origin zero"),
        ("a.dat", {"fps": 0.001}, "Choose another format"),
        ("a.aedat", {"fps": 25}, "--resize"),
    ],
)
def test_what_a_format_cannot_hold_is_refused_before_the_work(tmp_path, name, options, message):
    folder = save_frames(tmp_path / "frames", noise_frames(), "1589163147.{}00.png")
    (folder / "1589163147.500.png").write_text("reaching this frame would be another error")
    with pytest.raises(fe.FraceventError, match=message):
        fe.convert(folder, [tmp_path / "a.h5", tmp_path / name], **options)
    assert [path.name for path in tmp_path.iterdir()] == ["frames"]
