"""What only one format has."""

import dataclasses

import dv_processing
import eventcv
import faery
import h5py
import numpy as np
import pytest

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.ticks import unwrap
from fracevent_cli.core.types import Size
from fracevent_cli.formats import vid2e
from fracevent_cli.formats.registry import open_reader
from fracevent_cli.frames.recordings import recorded_frames
from fracevent_cli.pipeline.targets import plan_targets
from tests.formats.samples import (
    HEADER,
    assert_equal,
    dense_events,
    events_at,
    frames_at,
    read_file,
    write_file,
)


def test_event_utils_stores_the_frames(tmp_path):
    frames = frames_at([0.0, 0.1, 0.2])
    deep = dataclasses.replace(frames[1], pixels=frames[1].pixels * np.uint16(257))
    real = dataclasses.replace(frames[2], pixels=frames[2].pixels / np.float32(255))
    events = events_at([10, 20, 30, 100_000, 150_000])
    path = write_file(tmp_path, "event-utils", events, frames=[frames[0], deep, real])
    with h5py.File(path) as file:
        assert list(file["images"]) == ["image000000000", "image000000001", "image000000002"]
        assert [image.attrs["event_idx"] for image in file["images"].values()] == [0, 2, 4]
        assert [file.attrs[name] for name in ("num_imgs", "t0", "tk")] == [3, 1e-5, 0.15]
    for picture, frame in zip(recorded_frames(open_reader(path)), frames, strict=True):
        assert picture.t == frame.t
        np.testing.assert_array_equal(picture.pixels, frame.pixels, strict=True)


def test_vid2e_has_one_file_per_interval_even_an_empty_one(tmp_path):
    events = events_at([1, 100_000, 250_000, 300_000])
    path = write_file(tmp_path, "vid2e", events, frames=frames_at([0, 0.1, 0.2, 0.3, 0.4]), chunk=1)
    files = sorted(path.iterdir())
    assert [file.name for file in files] == [f"000000000{number}.npz" for number in range(4)]
    assert [open_reader(file).count() for file in files] == [2, 0, 2, 0]


def test_dsec_is_indexed_from_the_first_frame_to_the_last(tmp_path):
    path = write_file(
        tmp_path, "dsec", events_at([1001_500_000]), frames=frames_at([1000.25, 1003])
    )
    with h5py.File(path) as file:
        assert (file["t_offset"][()], file["events/t"][0]) == (10**9, 1_500_000)
        assert file["ms_to_idx"][[0, 1500, 1501, 3000]].tolist() == [0, 0, 1, 1]


def test_dsec_refuses_more_than_32_bits_of_duration(tmp_path):
    with pytest.raises(FraceventError, match=r"at most 4294.967295 s.* another format"):
        write_file(tmp_path, "dsec", events_at([0, 2**32]), chunk=1)


def test_a_time_that_would_round_past_the_limit_is_refused(tmp_path):
    events = events_at([2**32 - 1])
    assert_equal(read_file(write_file(tmp_path, "dat", events)), events)
    events.t[0] += 0.6e-6
    with pytest.raises(FraceventError, match="v2e holds times"):
        write_file(tmp_path, "v2e", events)


def test_dv_seeks_by_the_table_of_aedat4(tmp_path):
    events = dense_events(5000)
    recording = dv_processing.io.MonoCameraRecording(str(write_file(tmp_path, "aedat4", events)))
    ticks = np.rint(events.t * 1e6)
    found = recording.getEventsTimeRange(400_000, 450_000).numpy()["timestamp"]
    np.testing.assert_array_equal(found, ticks[(ticks >= 400_000) & (ticks < 450_000)])


def test_aedat2_keeps_a_first_event_that_looks_like_a_header_line(tmp_path):
    events = events_at([5, 6, 7])
    events.y[0] = 117
    path = write_file(tmp_path, "aedat2", events)
    assert_equal(read_file(path), events)
    assert eventcv.load(str(path)).numpy()[:, 1].tolist() == events.y.tolist()


@pytest.mark.parametrize(
    ("size", "address"),
    [(Size(240, 180), 177 << 22 | 238 << 12 | 1 << 11), (Size(640, 480), 477 << 11 | 638 << 1 | 1)],
)
def test_aedat2_addresses_are_those_of_v2e(tmp_path, size, address):
    events = events_at([9])
    events.x[0], events.y[0], events.p[0] = 1, 2, 1
    record = np.array([address, 9], ">u4").tobytes()
    path = write_file(tmp_path, "aedat2", events, header=dataclasses.replace(HEADER, size=size))
    assert path.read_bytes().endswith(b"\r\n" + record)
    path.write_bytes(b"#!AER-DAT2.0\r\n# no chip is named\r\n" + record)
    with pytest.raises(FraceventError, match="Add --size"):
        open_reader(path)
    assert_equal(read_file(path, None, size), events)


@pytest.mark.parametrize(
    ("name", "side"), [("evt2", 2048), ("evt3", 2048), ("dat", 2**14), ("aedat4", 2**15 - 1)]
)
def test_the_largest_size_fits_and_the_next_is_refused(tmp_path, name, side):
    size = Size(side, side)
    events = events_at([1, 2], size)
    with pytest.raises(FraceventError, match=f"at most {side} pixels"):
        write_file(
            tmp_path, name, events, header=dataclasses.replace(HEADER, size=Size(side + 1, 1))
        )
    path = write_file(tmp_path, name, events, header=dataclasses.replace(HEADER, size=size))
    assert faery.events_stream_from_file(path).to_array()["x"].tolist() == events.x.tolist()
    assert_equal(read_file(path), events)


@pytest.mark.parametrize("dtype", [np.uint32, np.int32])
def test_a_counter_goes_on_across_wraps_and_blocks(dtype):
    ticks = np.arange(0, 5 * 2**32, 2**30 + 7)
    for cut in range(1, len(ticks)):
        assert unwrap(ticks[cut:].astype(dtype), 32, ticks[cut - 1]).tolist() == list(ticks[cut:])


def test_raw_files_suit_metavision(tmp_path):
    """It subtracts the first time word from every event, and wants an integrator."""
    for name, word, time_high_0 in (("evt2", "<u4", 8 << 28), ("evt3", "<u2", 8 << 12)):
        path = write_file(tmp_path, name, events_at([1_000_000]))
        header, _, body = path.read_bytes().partition(b"\n% end\n")
        assert b"\n% integrator_name fracevent\n" in header
        assert np.frombuffer(body, word)[0] == time_high_0


def test_vid2e_metadata_may_span_several_files(tmp_path, monkeypatch):
    monkeypatch.setattr(vid2e, "_COMMENT_BYTES", 500)
    frames = frames_at(np.arange(20) / 10)
    reader = open_reader(write_file(tmp_path, "vid2e", events_at([1]), frames=frames))
    assert (reader.header, len(reader.frame_index()["t"])) == (HEADER, 20)


def test_rvt_files_get_the_names_that_rvt_looks_for():
    for size, name in ((Size(304, 240), "a_td.dat.h5"), (Size(1280, 720), "a_td.h5")):
        assert plan_targets([], "rvt", "a", size=size)[0].name == name
