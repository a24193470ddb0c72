"""Readers that we did not write. Each gives x, y, whole microseconds and whether an event is ON."""

import csv
import warnings

import aedat
import dv_processing
import eventcv
import evt3
import faery
import h5py
import numpy as np
import tonic.io
import tonic.transforms
from rosbags.highlevel import AnyReader

from tests.formats.samples import SIZE


def _microseconds(seconds):
    return np.rint(np.asarray(seconds, np.float64) * 1e6)


def _fields(chunks, *names):
    return [np.concatenate([chunk[name] for chunk in chunks] or [[]]) for name in names]


def by_faery(path):
    stream = faery.events_stream_from_file(path)
    assert stream.dimensions() == SIZE
    return _fields(list(stream), "x", "y", "t", "on")


def by_aedat(path):
    decoder = aedat.Decoder(path)
    assert decoder.id_to_stream() == {0: {"type": "events", **SIZE._asdict()}}
    return _fields([packet["events"] for packet in decoder], "x", "y", "t", "on")


def by_dv_processing(path):
    recording = dv_processing.io.MonoCameraRecording(str(path))
    assert tuple(recording.getEventResolution()) == SIZE
    batches = []
    while (batch := recording.getNextEventBatch()) is not None:
        batches.append(batch.numpy())
    return _fields(batches, "x", "y", "timestamp", "polarity")


def by_evt3(path):
    events = evt3.decode_file(str(path))
    return events.x, events.y, events.timestamp, events.polarity


def by_eventcv(path):
    x, y, t, p = eventcv.load(str(path), sensor_size=SIZE, time_unit="us").numpy().T
    return x, y, t, p > 0


def dsec_by_eventcv(path):
    x, y, t, p = by_eventcv(path)
    with h5py.File(path) as file:  # eventcv leaves the offset to its user
        return x, y, t.astype(np.int64) + file["t_offset"][()], p


def by_tonic(path):
    events = tonic.io.read_davis_346(path)[2]
    return _fields([events], "x", "y", "t", "p")


def by_rosbags(path):
    with AnyReader([path]) as bag:
        (connection,) = (c for c in bag.connections if c.topic == "/dvs/events")
        assert bag.is2 or connection.digest == "5e8beee5a6c107e504c2e78903c224b8"
        messages = [bag.deserialize(m[2], connection.msgtype) for m in bag.messages([connection])]
    assert {(message.width, message.height) for message in messages} == {SIZE}
    events = [event for message in messages for event in message.events]
    rows = [(e.x, e.y, e.ts.sec * 10**6 + round(e.ts.nanosec / 1000), e.polarity) for e in events]
    return np.array(rows, np.int64).reshape(-1, 4).T


def h5_by_h5py(path):
    with h5py.File(path) as file:
        x, y, t, p = (file["events"][name][:] for name in "xytp")
    return x, y, _microseconds(t), (p + 1) / 2


def dsec_by_h5py(path):
    with h5py.File(path) as file:
        x, y, t, p = (file["events"][name][:] for name in "xytp")
        assert [a.dtype for a in (x, y, t, p)] == ["u2", "u2", "u4", "u1"]
        ms_to_idx = file["ms_to_idx"][:]
        assert len(ms_to_idx) > np.ceil(t.max(initial=0) / 1000)
        assert np.array_equal(ms_to_idx, np.searchsorted(t, 1000 * np.arange(len(ms_to_idx))))
        return x, y, t + file["t_offset"][()], p


def v2e_by_h5py(path):
    with h5py.File(path) as file:
        assert file["events"].dtype == np.uint32
        t, x, y, p = file["events"][:].T
    return x, y, t, p


def event_utils_by_h5py(path):
    with h5py.File(path) as file:
        x, y, t, p = (file["events"][name][:] for name in ("xs", "ys", "ts", "ps"))
        assert [a.dtype for a in (x, y, t, p)] == ["i2", "i2", "f8", "?"]
        counts = [file.attrs[name] for name in ("num_events", "num_pos", "num_neg")]
        assert counts == [len(p), p.sum(), (~p).sum()]
        assert tuple(file.attrs["sensor_resolution"]) == SIZE[::-1]
    return x, y, _microseconds(t), p


def npz_by_numpy(path):
    with np.load(path, allow_pickle=False) as archive:
        return archive["x"], archive["y"], _microseconds(archive["t"]), (archive["p"] + 1) / 2


def vid2e_by_numpy(path):
    parts = []
    for file in sorted(path.iterdir()):
        with np.load(file, allow_pickle=False) as archive:
            assert sorted(archive) == sorted("xytp")  # vid2e's viewer passes every key on
            parts.append(dict(archive))
    x, y, t, p = _fields(parts, *"xytp")
    assert {column.dtype.name for column in (x, y, t, p)} == {"int64"}
    return x, y, (t + 500) // 1000, (p + 1) / 2


def text_by_numpy(path, **settings):
    with warnings.catch_warnings(action="ignore"):  # that there are no lines
        t, x, y, p = np.loadtxt(path, "f8,i4,i4,i4", ndmin=1, unpack=True, **settings)
    return x, y, _microseconds(t), p


def ecd_by_numpy(path):
    return text_by_numpy(path, comments=None)


def e2vid_by_numpy(path):
    assert path.read_text().startswith("346 260\n")
    return text_by_numpy(path, comments=None, skiprows=1)


def rvt_by_h5py(path):
    """By the rules of `H5Reader` in RVT's preprocess_dataset.py."""
    assert path.suffix == ".h5"
    with h5py.File(path) as file:
        events = file["events"]
        assert (events["width"][()].item(), events["height"][()].item()) == SIZE
        assert events["t"].dtype == np.int64
        x, y, t, p = (np.asarray(events[name][:], "int64") for name in "xytp")
    assert (t >= 0).all() and (np.diff(t) >= 0).all()
    return x, y, t, p.clip(0)


def by_csv(path):
    with path.open(newline="") as file:
        rows = [*csv.DictReader(file)]
    x, y, p = ([int(row[name]) for row in rows] for name in "xyp")
    return x, y, _microseconds([float(row["time_s"]) for row in rows]), p


def npy_by_tonic(path):
    events = np.load(path, allow_pickle=False)
    assert events.dtype.names == tonic.io.events_struct.names
    if len(events):
        counts = tonic.transforms.ToFrame((*SIZE, 2), event_count=len(events))(events)
        assert (counts.sum(), counts[:, 1].sum()) == (len(events), events["p"].sum())
    return _fields([events], "x", "y", "t", "p")


def nmnist_by_tonic(path):
    return _fields([tonic.io.read_mnist_file(path, tonic.io.events_struct)], "x", "y", "t", "p")


OTHER_READERS = {
    "h5": [h5_by_h5py],
    "npz": [npz_by_numpy],
    "txt": [text_by_numpy],
    "aedat4": [by_aedat, by_dv_processing, by_faery],
    "aedat2": [by_tonic],
    "evt2": [by_faery, by_eventcv],
    "evt3": [by_evt3, by_faery, by_eventcv],
    "dat": [by_faery, by_eventcv],
    "dsec": [dsec_by_h5py, dsec_by_eventcv],
    "v2e": [v2e_by_h5py],
    "event-utils": [event_utils_by_h5py],
    "ecd": [ecd_by_numpy],
    "ecd-folder": [lambda folder: ecd_by_numpy(folder / "events.txt")],
    "e2vid": [e2vid_by_numpy],
    "vid2e": [vid2e_by_numpy],
    "rosbag": [by_rosbags],
    "rosbag2": [by_rosbags],
    "rvt": [rvt_by_h5py],
    "csv": [by_csv],
    "npy": [npy_by_tonic],
    "nmnist": [nmnist_by_tonic],
}
