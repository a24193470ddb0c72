"""A file that cannot be trusted gives one error that names it."""

import gzip
import os
import re

import h5py
import numpy as np
import pytest

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Size
from fracevent_cli.formats.registry import FORMATS, READERS, open_reader
from tests.formats.samples import dense_events, events_at, fitted, read, read_file, write_file

EVENTS = dense_events(3000)


def assert_refused(path, cause, *arguments):
    with pytest.raises(FraceventError, match=f"cannot read {re.escape(str(path))}: .*{cause}") as e:
        read_file(path, *arguments)
    assert "\n" not in str(e.value)


@pytest.mark.parametrize("name", FORMATS)
def test_a_file_that_is_cut_off(tmp_path, name):
    path = write_file(tmp_path, name, fitted(EVENTS, name))
    parts = {"vid2e": "0000000003.npz", "rosbag2": "eventdata.mcap", "ecd-folder": "events.txt"}
    file = path / parts.get(name, "")
    whole = file.read_bytes()
    # Whole words and whole packets may go missing too. Text can tell only within a line,
    # and N-MNIST only within an event.
    has_no_count = "text" in FORMATS[name].traits or name in ("nmnist", "ecd-folder")
    lengths = [len(whole) - 3] if has_no_count else [len(whole) - 800, 40]
    for length in lengths:
        file.write_bytes(whole[:length])
        with pytest.raises(FraceventError, match=r"cut off|damaged"):
            read(open_reader(path), 0.0)


@pytest.mark.parametrize("name", ["evt2.raw", "evt3.raw", "gen4.dat", "dvs.es", "davis346.aedat4"])
def test_a_recording_that_is_cut_off(recordings, tmp_path, name):
    whole = (recordings / "native" / name).read_bytes()
    (tmp_path / name).write_bytes(whole[: -1 - 8 * 4000 * name.endswith("aedat4")])
    assert_refused(tmp_path / name, "cut off")


@pytest.mark.parametrize(
    "name", ["aedat4", "aedat2", "evt2", "evt3", "dat", "npz", "txt", "rosbag"]
)
def test_noise_in_the_middle(tmp_path, name):
    path = write_file(tmp_path, name, EVENTS)
    data = bytearray(path.read_bytes())
    data[len(data) // 2 : len(data) // 2 + 400] = np.random.default_rng(0).bytes(400)
    path.write_bytes(data)
    assert_refused(path, "")


@pytest.mark.parametrize("name", ["h5", "npz", "txt", "aedat4", "aedat2", "dat", "evt2", "v2e"])
def test_events_out_of_order(tmp_path, name):
    assert_refused(write_file(tmp_path, name, events_at([1, 500, 200, 900])), "not sorted")


def test_disorder_that_a_slice_would_miss(tmp_path):
    path = write_file(tmp_path, "h5", dense_events(100_000))
    with h5py.File(path, "r+") as file:
        file["events/t"][-1], file["metadata/sorted_by_time"][()] = 0.0, False
    with pytest.raises(FraceventError, match="not sorted"):
        open_reader(path)


@pytest.mark.parametrize(
    ("dataset", "value", "cause"),
    [
        ("events/t", np.full(3000, np.nan), "not numbers"),
        ("events/t", np.arange(3000), "unit is unknown"),
        ("events/x", np.full(3000, 346), "outside the size 346x260"),
        ("events/x", np.full(3000, -1), "not whole numbers"),
        ("events/y", np.full(3000, 0.5), "not whole numbers"),
        ("events/p", np.full(3000, 2), "polarities"),
        ("events/p", np.ones(2999), "wrong shape"),
        ("metadata/event_count", 3001, "states 3,001 events and holds 3,000"),
        ("metadata/format_version", 2, "Upgrade fracevent"),
        ("metadata/width", 0, "impossible size"),
    ],
)
def test_hdf5_with_wrong_contents(tmp_path, dataset, value, cause):
    path = write_file(tmp_path, "h5", EVENTS)
    with h5py.File(path, "r+") as file:
        del file[dataset]
        file[dataset] = value
    assert_refused(path, cause)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"Dear diary,\n", "not an event file"),
        (b"0.1\n0.2\n", "not an event file"),
        (b"\x00\x00\x00\x20ftypisom", "fracevent convert"),
        (b"0.1 1 2 1\n0.2 1 two 1\n", "'0.2 1 two 1' is not `t x y p`"),
        (gzip.compress(b"0.1 1 2 1\n" * 50, mtime=0)[:-6], "cut off"),
        (b"% evt 2.1\n", "encoding is 2.1.*metavision_file_to_dat"),
        (b"% format EVT21;width=320\n", "EVT 2.1.*metavision_file_to_dat"),
        (b"#!AER-DAT3.1\r\n", "AEDAT 3.1, not AEDAT 2.0.*jAER"),
        (b"#!AER-DAT2.0\r\n# AEChip: DVS320\r\n", "DVS320"),
    ],
)
def test_files_of_other_kinds(tmp_path, content, cause):
    (tmp_path / "a").write_bytes(content)
    assert_refused(tmp_path / "a", cause)


def test_containers_without_events(tmp_path):
    np.savez(tmp_path / "a.npz", frames=[1])
    h5py.File(tmp_path / "a.h5", "w").close()
    os.mkfifo(tmp_path / "pipe")
    assert_refused(tmp_path / "a.npz", "holds no events")
    assert_refused(tmp_path / "a.h5", "holds no events")
    assert_refused(tmp_path, "folder without")
    assert_refused(tmp_path / "pipe", "pipe")
    assert_refused(tmp_path / "missing", "No such file")


@pytest.mark.parametrize("name", [name for name in READERS if name != "npz"])
def test_the_wrong_format_is_named(tmp_path, name):
    assert_refused(write_file(tmp_path, "npz", EVENTS), "", name)


@pytest.mark.parametrize("number", [0, 7, 19])
def test_a_vid2e_folder_that_lacks_a_file(tmp_path, number):
    path = write_file(tmp_path, "vid2e", EVENTS)
    (path / f"{number:010d}.npz").unlink()
    assert_refused(path, f"{number:010d}.npz is missing")


def test_a_size_that_contradicts_the_file(tmp_path):
    assert_refused(write_file(tmp_path, "h5", EVENTS), "states the size 346x260", None, Size(9, 9))
    assert_refused(write_file(tmp_path, "ecd", EVENTS), "outside the size 9x9", None, Size(9, 9))


def test_a_file_that_is_replaced_after_it_was_opened(tmp_path):
    path = write_file(tmp_path, "evt2", EVENTS)
    reader = open_reader(path)
    path.unlink()
    write_file(tmp_path, "evt2", EVENTS[:5])
    with pytest.raises(FraceventError, match="changed since"):
        read(reader)
