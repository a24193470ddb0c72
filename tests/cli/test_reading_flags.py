"""--columns, --time-unit and --repair on every command, and the range of recode."""

import json
import logging

import numpy as np
import pytest

import fracevent_cli as fe
from fracevent_cli.calibrate.jobs import open_recording
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.formats.reader import ReadOptions
from fracevent_cli.formats.registry import open_reader
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.pipeline.preview import View, preview
from fracevent_cli.pipeline.recode import recode
from fracevent_cli.pipeline.targets import plan_targets
from fracevent_cli.sensors.profile import SensorProfile
from fracevent_cli.transfer.recordings import EvaluationRecording
from tests.compare.camera import film, write_folder
from tests.formats.samples import assert_equal, events_at, frames_at, read, write_file
from tests.support import fracevent

FLAGS = ["--columns", "x,y,p,t", "--time-unit", "us", "--repair"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A camera whose events are a bare table in microseconds, with one out of order."""
    folder = tmp_path_factory.mktemp("flags")
    pictures, times, events = film(count=12)
    write_folder(folder / "camera", pictures, times, events)
    fe.convert(folder / "camera", folder / "sim.h5")
    rows = np.column_stack([events.x, events.y, events.p > 0, np.rint(events.t * 1e6)])
    np.savetxt(folder / "camera/events.txt", np.roll(rows, 1, 0), "%d", ",")
    return folder


@pytest.mark.parametrize(
    "line",
    [
        "info camera/events.txt",
        "recode camera/events.txt a.npy",
        "preview camera/events.txt -o a.png",
        "compare sim.h5 camera",
        "calibrate camera -o fit.yaml --evaluations 2",
    ],
)
def test_every_command_takes_them(folder, line):
    result = fracevent(*line.split(), *FLAGS, cwd=folder)
    assert result.returncode == 0, result.stderr
    assert result.stderr.count("sorted 1 event ") == 1


def test_transfer_takes_them_and_has_its_own_words(folder):
    reading = ReadOptions(columns="x,y,p,t", time_unit="us", repair=True)
    assert EvaluationRecording(folder / "camera", 0, 9, None, reading).count == 11
    text = fracevent("transfer", "--help", cwd=folder).stdout
    assert all(flag in text for flag in FLAGS[::2]) and "Convert at most" not in text


@pytest.mark.parametrize("frames_need_it", [False, True])
def test_one_time_unit_serves_frames_and_events(folder, tmp_path, frames_need_it):
    times = np.loadtxt(folder / "camera/images.txt", usecols=0)
    np.savetxt(tmp_path / "t.txt", *((times * 1e6, "%.0f") if frames_need_it else (times, "%.6f")))
    recording = open_recording(
        folder / "camera",
        events=None,
        profile=SensorProfile(),
        reading=ReadOptions(columns="x,y,p,t", repair=True),
        options=ConvertOptions(timestamps=tmp_path / "t.txt", time_unit="us"),
    )
    assert recording.times == pytest.approx(times, abs=1e-6)
    assert recording.events.reader.span() == pytest.approx(times[[0, -1]], abs=0.05)


def test_recode_keeps_a_range_with_its_frames(tmp_path):
    events = events_at(100_000 * np.arange(1, 10))
    path = write_file(tmp_path, "event-utils", events, frames=frames_at([0.1, 0.35, 0.5, 0.8]))
    line = f"recode {path.name} a.h5 --format event-utils --flow none --start 0.2 --end 0.6 --json"
    assert json.loads(fracevent(*line.split(), cwd=tmp_path).stdout)["events"] == 4
    reader = open_reader(tmp_path / "a.h5")
    assert_equal(read(reader), events[2:6])
    assert reader.frame_index()["first_event"].tolist() == [1, 2]
    assert [f.t for f in reader.pictures()] == [0.35, 0.5]
    moved = recode(path, plan_targets([tmp_path / "b.raw"]), start=0.2, from_zero=True)
    assert (moved.events, moved.time_offset) == (7, pytest.approx(1.5 + 0.3))
    with pytest.raises(FraceventError, match=r"lasts 0.8 s, and has no events from --start"):
        recode(path, plan_targets([tmp_path / "c.h5"]), start=5)


def test_a_preview_of_fast_footage_advises_slow_motion(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    events, frames = events_at([1, 31_000]), frames_at(np.arange(33) / 1000)
    preview(write_file(tmp_path, "h5", events, frames=frames), tmp_path / "a.mp4", View())
    assert "only 1 picture." in caplog.text and "--slow 34" in caplog.text
