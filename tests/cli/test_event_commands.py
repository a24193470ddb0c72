"""`info` and `recode`."""

import dataclasses
import json
import os
import sys

import eventcv
import numpy as np
import pytest

from fracevent_cli.formats.registry import open_reader
from tests.formats.samples import (
    HEADER,
    assert_equal,
    dense_events,
    events_at,
    frames_at,
    read,
    read_file,
    write_file,
)
from tests.support import PAPER_FLAGS, clip_path, fracevent, peak_megabytes

EVENTS = events_at([1_100_000, 1_200_000, 1_600_000, 3_100_000])


@pytest.fixture
def source(tmp_path):
    return write_file(tmp_path, "h5", EVENTS, frames=frames_at([1, 1.5, 4]), truncated=True)


def test_info(source, tmp_path):
    info = json.loads(fracevent("info", source, "--json", cwd=tmp_path).stdout)
    assert info.pop("settings")["profile"] == HEADER.profile
    assert info == {
        "path": str(source),
        "format": "h5",
        "events": 4,
        "width": 346,
        "height": 260,
        "size_is_stated": True,
        "start": 1.1,
        "end": 3.1,
        "duration": 2,
        "rate": 2,
        "on_share": (EVENTS.p > 0).mean(),
        "frames": 3,
        "truncated": True,
        "corrections": {},
        "warnings": [],
        "time_offset": 1.5,
        "streams": {},
        "cameras": {},
        "calibration": None,
    }
    text = fracevent("info", source, cwd=tmp_path).stdout
    assert all(part in text for part in ("346x260", "2.000 events/s", "theta_on=0.45", "seed=7"))


@pytest.mark.parametrize("arguments", ["info --help", "recode --help", "info h5.h5"])
def test_numba_is_not_imported_without_need(source, tmp_path, arguments):
    result = fracevent(*arguments.split(), cwd=tmp_path, env={"PYTHONPROFILEIMPORTTIME": "1"})
    assert (result.returncode, "typer" in result.stderr) == (0, True)
    assert "numba" not in result.stderr


def test_info_of_no_events(tmp_path):
    result = fracevent("info", write_file(tmp_path, "e2vid", EVENTS[:0]), cwd=tmp_path)
    assert result.stdout.split() == ["format", "e2vid", "size", "346x260", "events", "0"]


def test_recode_keeps_the_metadata_and_the_frame_index(source, tmp_path):
    flags = ["--time-origin", "zero", "--format", "dsec", "--compress", "--json"]
    result = fracevent("recode", source, "a.h5", "a.npz", *flags, cwd=tmp_path, check=True)
    summary = json.loads(result.stdout)
    assert (summary["events"], summary["time_offset"]) == (4, 2.5)
    assert [output["format"] for output in summary["outputs"]] == ["dsec", "npz"]
    for name in ("a.h5", "a.npz"):
        reader = open_reader(tmp_path / name)
        assert reader.header == dataclasses.replace(HEADER, time_offset=2.5)
        assert reader.truncated
        assert read(reader).t == pytest.approx([0.1, 0.2, 0.6, 2.1], rel=0, abs=1e-12)
        index = [column.tolist() for column in reader.frame_index().values()]
        assert index == [[0, 0.5, 3], [10, 11, 12], [0, 2, 4], [False] * 3]


def test_recode_to_standard_output_and_gzip(source, tmp_path):
    result = fracevent("recode", source, "-", "a.txt.gz", "--format", "e2vid", cwd=tmp_path)
    assert result.stdout.splitlines()[:2] == [
        "346 260",
        f"1.100000000 345 259 {int(EVENTS.p[0] > 0)}",
    ]
    assert len(result.stdout.splitlines()) == 5
    assert "cannot store the mark" in result.stderr
    assert (tmp_path / "a.txt.gz").read_bytes().startswith(b"\x1f\x8b")
    assert_equal(read_file(tmp_path / "a.txt.gz"), EVENTS)


def test_recode_of_a_file_without_a_size(tmp_path):
    source = write_file(tmp_path, "ecd", EVENTS)
    assert "add --size" in fracevent("recode", source, "a.h5", "-q", cwd=tmp_path).stderr
    result = fracevent("recode", source, "b.h5", "-q", "--size", "640x480", cwd=tmp_path)
    assert (result.stdout, result.stderr) == ("", "")
    assert [open_reader(tmp_path / n).size for n in ("a.h5", "b.h5")] == [(346, 260), (640, 480)]


def test_recode_of_a_recording_with_unix_times_and_frames(recordings, tmp_path):
    source = recordings / "native/davis346.aedat4"
    refused = fracevent("recode", source, "a.raw", cwd=tmp_path)
    assert (refused.returncode, os.listdir(tmp_path)) == (1, [])
    assert "Add --time-origin zero" in refused.stderr
    flags = ["--time-origin", "zero", "--format", "event-utils", "--flow", "none"]
    fracevent("recode", source, "a.dat", "a.h5", *flags, cwd=tmp_path, check=True)
    copy = open_reader(tmp_path / "a.dat")
    assert copy.header.time_offset == 1589163147.365215
    ticks = np.rint(read_file(source).t * 1e6) - 1589163147365215
    np.testing.assert_array_equal(np.rint(read(copy).t * 1e6), ticks)
    times = [f.t for f in open_reader(tmp_path / "a.h5").pictures()]
    assert (len(times), times[0]) == (59, 0)


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ("info missing.h5", 1, "cannot read missing.h5"),
        ("info h5.h5 --input-format hdf", 2, "--input-format hdf is unknown"),
        ("info h5.h5 --size 0x4", 2, "--size is '0x4'"),
        ("recode h5.h5 h5.h5 --overwrite", 1, "also an input"),
        ("recode h5.h5 - --json", 2, "both need standard output"),
        ("recode h5.h5 a.h5 --time-origin now", 2, "input, zero"),
    ],
)
def test_bad_input(source, tmp_path, arguments, code, message):
    result = fracevent(*arguments.split(), cwd=tmp_path)
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (code, "", 1)
    assert message in result.stderr
    assert os.listdir(tmp_path) == ["h5.h5"]


def test_compressed_dsec_takes_at_most_4_bytes_an_event(tmp_path):
    fracevent(
        "convert",
        *PAPER_FLAGS,
        clip_path("bigbuckbunny.mp4"),
        "-o",
        "a.h5",
        cwd=tmp_path,
        check=True,
    )
    fracevent("recode", "a.h5", "b.h5", "--format", "dsec", "--compress", cwd=tmp_path, check=True)
    events, stream = read_file(tmp_path / "a.h5"), eventcv.load(str(tmp_path / "b.h5"))
    assert (tmp_path / "b.h5").stat().st_size <= 4 * len(events)
    x, y, t, p = stream.numpy().T
    assert np.array_equal([x, y, p > 0], [events.x, events.y, events.p > 0])
    assert np.abs(t - events.t * 1e6).max() < 0.501


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("name", ["h5", "aedat4"])
def test_recode_runs_in_flat_memory(tmp_path, name):
    peaks = []
    for count in (1_000_000, 6_000_000):
        (folder := tmp_path / str(count)).mkdir()
        source = write_file(folder, name, dense_events(count), chunk=10**6)
        outputs = [folder / f"a.{suffix}" for suffix in ("h5", "npz", "aedat4", "dat", "bag")]
        peaks.append(peak_megabytes("recode", source, *outputs, "--quiet"))
        for file in folder.iterdir():
            file.unlink()
    assert peaks[1] < peaks[0] + 25  # the further events alone are 65 MB
