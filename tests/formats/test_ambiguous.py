"""A file that could be read in two ways is refused, until a flag settles it."""

import json

import h5py
import numpy as np
import pytest
from rosbags import rosbag1

import fracevent_cli as fe
from fracevent_cli.core.types import Size
from fracevent_cli.formats.recognising import is_event_file
from tests.compare.camera import film, write_mvsec
from tests.formats.samples import events_at, write_file
from tests.support import PAPER, PAPER_FLAGS, fracevent

SIZE = Size(32, 24)
CAMERAS = {"left": events_at(range(0, 5000, 50), SIZE), "right": events_at(range(7, 900, 9), SIZE)}


def columns(events):
    return {"x": events.x, "y": events.y, "t_us": np.rint(events.t * 1e6), "p": events.p}


def groups(folder):
    with h5py.File(folder / "a.h5", "w") as file:
        for camera, events in CAMERAS.items():
            for name, values in columns(events).items():
                file[f"prophesee/{camera}/{name}"] = values
    return folder / "a.h5"


def mvsec(folder):
    with h5py.File(folder / "a.hdf5", "w") as file:
        for camera, e in CAMERAS.items():
            file[f"davis/{camera}/events"] = np.column_stack([e.x, e.y, e.t, e.p])
            file[f"davis/{camera}/imu"] = np.zeros((9, 6))
    return folder / "a.hdf5"


def records(folder):
    tables = {camera: columns(events) for camera, events in CAMERAS.items()}
    arrays = {name: np.rec.fromarrays(t.values(), names=[*t]) for name, t in tables.items()}
    np.savez(folder / "a.npz", **arrays)
    return folder / "a.npz"


def bag(folder):
    with rosbag1.Writer(folder / "stereo.bag") as stereo:
        for camera, events in CAMERAS.items():
            (folder / camera).mkdir()
            with rosbag1.Reader(write_file(folder / camera, "rosbag", events)) as mono:
                [old] = [c for c in mono.connections if c.topic.endswith("events")]
                kind = {"msgdef": old.msgdef.data, "md5sum": old.digest}
                new = stereo.add_connection(f"/davis/{camera}/events", old.msgtype, **kind)
                for _, time, data in mono.messages([old]):
                    stereo.write(new, time, data)
    return folder / "stereo.bag"


@pytest.mark.parametrize("write", [groups, mvsec, records, bag])
def test_one_of_several_cameras_must_be_picked(tmp_path, write):
    path = write(tmp_path)
    assert is_event_file(path)
    with pytest.raises(fe.FraceventError, match=r"left.*right.*--camera"):
        fe.open_events(path)
    with pytest.raises(fe.FraceventError, match=r"--camera middle names none.*left.*right"):
        fe.open_events(path, camera="middle")
    for camera, expected in CAMERAS.items():
        events = fe.open_events(path, camera=camera).read()
        assert np.array_equal([events.x, events.t], [expected.x, expected.t])


@pytest.mark.parametrize(
    "command",
    [
        "info a.hdf5",
        "recode a.hdf5 b.h5",
        "preview a.hdf5 -o a.png",
        "compare a.hdf5 a.hdf5",
        "convert a.hdf5 -o b.h5",
        "calibrate a.hdf5 -o a.yaml --evaluations 2 --sensor davis346",
    ],
)
def test_every_command_picks_a_camera_with_its_frames(tmp_path, command):
    pictures, times, events = film()
    with h5py.File(write_mvsec(tmp_path / "a.hdf5", pictures, times, events), "a") as file:
        file.move("davis/left", "davis/right")
        file["davis/left/events"] = np.zeros((0, 4))
        file["davis/left/image_raw"] = np.zeros_like(pictures[:3])
        file["davis/left/image_raw_ts"] = times[:3]
    refused = fracevent(*command.split(), cwd=tmp_path)
    assert refused.returncode == 1 and "Pick one with --camera" in refused.stderr
    flags = ["--camera", "right", *["--json"] * command.startswith(("info", "convert"))]
    result = fracevent(*command.split(), *flags, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    if "--json" in flags:
        assert json.loads(result.stdout)["frames"] == len(times)


def write_table(path, heading, separator, per_second):
    events = events_at(np.arange(1, 20_000) * 7, SIZE)  # 140,000 events a second
    rows = np.column_stack([events.t * per_second, events.x, events.y, events.p > 0])
    np.savetxt(path, rows, ["%.6f", "%d", "%d", "%d"], separator, header=heading, comments="")
    return events


@pytest.mark.parametrize(
    ("heading", "separator", "unit"),
    [("t,x,y,p", ",", "s"), ("t,x,y,p", ",", "ms"), ("", " ", "ms"), ("32 24", " ", "ms")],
)
def test_an_open_or_absurd_unit_must_be_given(tmp_path, heading, separator, unit):
    expected = write_table(tmp_path / "a.txt", heading, separator, {"s": 1, "ms": 1000}[unit])
    with pytest.raises(fe.FraceventError, match="--time-unit"):
        fe.open_events(tmp_path / "a.txt")
    events = fe.open_events(tmp_path / "a.txt", time_unit=unit).read()
    np.testing.assert_allclose(events.t, expected.t, atol=1e-9)


def test_our_own_sparse_text_is_previewed(clip, tmp_path):
    flags = "--fps", 0.01, "--format", "ecd", "-o", "a.txt", "--preview", "a.png"
    fracevent("convert", clip, *PAPER_FLAGS, *flags, cwd=tmp_path, check=True)
    assert (tmp_path / "a.png").exists()


def test_tensors_need_a_size(tmp_path):
    write_table(tmp_path / "a.txt", "", " ", 1)
    command = "recode", "a.txt", "a.npy", "--represent", "count", "--window", 0.1
    assert "Add --size" in fracevent(*command, cwd=tmp_path).stderr
    fracevent(*command, "--size", "40x30", cwd=tmp_path, check=True)
    assert np.load(tmp_path / "a.npy").shape[2:] == (30, 40)


def test_seconds_by_custom_pass_despite_a_long_pause(tmp_path, clip):
    expected = write_table(tmp_path / "a.txt", "", " ", 1)
    with (tmp_path / "a.txt").open("a") as file:
        file.write("5000.5 1 1 1\n")
    assert len(fe.open_events(tmp_path / "a.txt")) == len(expected) + 1
    summary = fe.convert(clip, tmp_path / "b.txt", format="ecd", **PAPER)
    assert len(fe.open_events(tmp_path / "b.txt")) == summary.events
