"""Events out of order or outside the sensor are refused, or repaired and counted."""

import tracemalloc

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fracevent_cli.core import table
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Size
from fracevent_cli.formats import seeking
from fracevent_cli.formats.registry import open_reader
from tests.formats.samples import (
    assert_equal,
    dense_events,
    events_at,
    frames_at,
    read,
    write_file,
)


def in_order(events):
    return events[np.argsort(events.t, kind="stable")]


@pytest.mark.parametrize("name", ["h5", "npz", "txt", "aedat4", "aedat2", "dat", "evt2", "rvt"])
def test_disorder_is_refused_or_sorted(tmp_path, name, caplog):
    events = events_at([1, 500, 200, 200, 900])
    path = write_file(tmp_path, name, events)
    with pytest.raises(FraceventError, match=r"not sorted.*--repair"):
        read(open_reader(path))
    assert_equal(read(open_reader(path, repair=True)), in_order(events))
    assert "sorted 1 event " in caplog.text and "dropped 0 events" in caplog.text


@pytest.mark.parametrize("x", [346, 1023])
def test_an_aedat2_address_outside_the_sensor(tmp_path, x, caplog):
    records = np.array([[5 << 12, 1], [x << 12, 2], [6 << 12, 3]], ">u4")
    (path := tmp_path / "a").write_bytes(b"#!AER-DAT2.0\r\n# AEChip: Davis346\r\n" + records.data)
    with pytest.raises(FraceventError, match=r"outside the size 346x260.*--repair"):
        read(open_reader(path))
    reader = open_reader(path, repair=True)
    assert (reader.count(), read(reader).x.tolist()) == (2, [340, 339])
    assert "dropped 1 event " in caplog.text


def test_the_frame_index_follows_the_repair(tmp_path):
    events = events_at([10, 20, 30, 40])
    path = write_file(tmp_path, "h5", events, frames=frames_at([0, 25e-6]))
    with h5py.File(path, "r+") as file:
        file["events/x"][0] = 999
    reader = open_reader(path, repair=True)
    assert reader.frame_index()["first_event"].tolist() == [0, 1]
    assert (reader.span(), reader.header) == ((20e-6, 40e-6), open_reader(path).header)


@settings(max_examples=100)
@given(st.lists(st.tuples(st.integers(0, 30), st.integers(-1, 9)), max_size=60), st.integers(1, 9))
def test_any_order_in_any_blocks_is_sorted_stably(tmp_path_factory, rows, block):
    path = tmp_path_factory.getbasetemp() / "shuffled.npz"
    t, x = np.array(rows, int).reshape(-1, 2).T
    np.savez(path, t=t, x=x, y=np.arange(len(t)), p=t % 2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(seeking, "BLOCK_EVENTS", block)
        events = read(open_reader(path, size=Size(9, 60), time_unit="s", repair=True))
    kept = [n for n in range(len(t)) if 0 <= x[n] < 9]
    assert events.y.tolist() == sorted(kept, key=lambda n: t[n])


def test_too_much_disorder_is_refused_with_its_limit(tmp_path, monkeypatch):
    monkeypatch.setenv("FRACEVENT_MAX_REPAIR", "100")
    np.savez(tmp_path / "a.npz", **dense_events(1000)[::-1].columns())
    with pytest.raises(FraceventError, match=r"over 100 .* FRACEVENT_MAX_REPAIR"):
        open_reader(tmp_path / "a.npz", repair=True)


@pytest.mark.parametrize("name", ["csv", "npy", "h5"])
def test_memory_is_flat(tmp_path, monkeypatch, name):
    monkeypatch.setattr(seeking, "BLOCK_EVENTS", 2**11)
    monkeypatch.setattr(seeking, "STRIDE", 2**11)
    monkeypatch.setattr(table, "BLOCK_LENGTH", 2**15)

    def peak(count):
        events = dense_events(count)
        events.t[[9, -9]] = events.t[[-9, 9]]  # each as far from its place as it can be
        (folder := tmp_path / str(count)).mkdir()
        path = write_file(folder, name, events, chunk=count)
        tracemalloc.start()
        try:
            assert open_reader(path, repair=True).count() == count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    short, long = peak(12_000), peak(60_000)
    assert long < 1.2 * short
