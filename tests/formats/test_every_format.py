"""What each writer writes, other people's readers and ours get back."""

import multiprocessing
import pickle
import tarfile
from pathlib import Path

import numpy as np
import pytest

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.formats.registry import FORMATS, open_reader
from tests.formats.other_readers import OTHER_READERS
from tests.formats.samples import (
    HEADER,
    assert_equal,
    dense_events,
    events_at,
    fitted,
    frames_at,
    read,
    read_file,
    size_for,
    write_file,
)

STREAMS = {
    "dense": dense_events(70_000, 100_000),
    "sparse": events_at([0, 0, 1, 63, 64, 4095, 4096, 4097, 8192, 1_000_000, 1_000_000]),
    "long gaps": events_at([20_000_000, 2**25 - 1, 2**25, 2**25 + 2**24, 10**8, 10**8 + 1]),
    "first byte is %": events_at([0x25 << 6, 0x0A << 12, 0x25 << 12]),
    "empty": events_at([]),
    "past 2**32": events_at([2**32 - 5, 2**32 - 1, 2**32, 2**32 + 5, 2**32 + 10**7]),
    "epoch": events_at(1589163147368868 + np.arange(0, 700_000, 7_001)),
    "negative": events_at([-2_500_000, -1, 0, 1]),
}
REFUSED = {
    "long gaps": {"nmnist"},
    "past 2**32": {"aedat2", "dat", "v2e", "nmnist"},
    "epoch": {"aedat2", "dat", "v2e", "evt2", "evt3", "nmnist"},
    "negative": {
        "aedat2",
        "dat",
        "v2e",
        "evt2",
        "evt3",
        "aedat4",
        "rosbag",
        "rosbag2",
        "rvt",
        "nmnist",
    },
}
WITHOUT_SIZE = {"ecd", "csv", "npy", "nmnist"}
WITHOUT_METADATA = {"e2vid", *WITHOUT_SIZE}
WITH_FRAME_INDEX = {"h5", "npz", "dsec", "v2e", "event-utils", "vid2e", "rvt"}
COMPRESSIBLE = WITH_FRAME_INDEX


def assert_others_read(path, name, events):
    expected = (events.x, events.y, np.rint(events.t * 1e6), events.p > 0)
    for other_reader in OTHER_READERS[name]:
        for column, wanted in zip(other_reader(path), expected, strict=True):
            np.testing.assert_array_equal(column, wanted, err_msg=other_reader.__name__)


@pytest.mark.parametrize("stream", STREAMS)
@pytest.mark.parametrize("name", FORMATS)
def test_every_event_comes_back_or_the_format_refuses(tmp_path, name, stream):
    events = fitted(STREAMS[stream], name)
    if name in REFUSED.get(stream, ()):
        # N-MNIST holds 8 s, and these streams last longer from any origin.
        is_too_long = name == "nmnist" and stream in ("long gaps", "past 2**32")
        way_out = "" if is_too_long else "--time-origin zero"
        with pytest.raises(FraceventError, match=f"{name} holds times .* {way_out}"):
            write_file(tmp_path, name, events, chunk=2)
        assert not list(tmp_path.iterdir())
        return
    path = write_file(tmp_path, name, events, chunk=max(len(events) // 3, 2))
    # Text without a unit is not taken for seconds if its events are this sparse.
    unit = "s" if name in ("ecd", "e2vid") and stream == "long gaps" else None
    named = name if name in ("ecd", "nmnist") and not events else None
    reader = open_reader(path, named, time_unit=unit)
    assert (reader.format, reader.count()) == (name, len(events))
    assert reader.span() == ((events.t[0], events.t[-1]) if events else None)
    assert_equal(read(reader), events)
    assert_others_read(path, name, events)


@pytest.mark.parametrize("name", sorted(COMPRESSIBLE))
def test_compression_needs_no_plugin(tmp_path, name):
    def bytes_of(path):
        return sum(file.stat().st_size for file in (path.iterdir() if path.is_dir() else [path]))

    events = STREAMS["dense"]
    (tmp_path / "plain").mkdir()
    path = write_file(tmp_path, name, events, compress=True)
    assert bytes_of(path) < 0.75 * bytes_of(write_file(tmp_path / "plain", name, events))
    assert_others_read(path, name, events)
    assert_equal(
        read(open_reader(path), 0.06, 0.07), events[(events.t >= 0.06) & (events.t < 0.07)]
    )


def check_metadata(reader, name):
    assert (reader.size, reader.size_is_stated) == (size_for(name), name not in WITHOUT_SIZE)
    assert reader.truncated is (name not in WITHOUT_METADATA)
    index = reader.frame_index()
    assert (index and {key: column.tolist() for key, column in index.items()}) == (
        {
            "t": [0, 0.004096, 1],
            "number": [10, 11, 12],
            "first_event": [0, 6, 9],
            "cut": [False] * 3,
        }
        if name in WITH_FRAME_INDEX
        else None
    )


@pytest.mark.parametrize("name", FORMATS)
def test_metadata_is_kept_where_there_is_room(tmp_path, name):
    frames = frames_at([0, 0.004096, 1])
    reader = open_reader(
        write_file(tmp_path, name, fitted(STREAMS["sparse"], name), frames=frames, truncated=True)
    )
    check_metadata(reader, name)
    assert reader.header == (None if name in WITHOUT_METADATA else HEADER)


@pytest.mark.parametrize("name", FORMATS)
def test_files_of_format_version_1_still_open(tmp_path, name):
    """Never write this archive anew: it stands for the files that users have."""
    archive_name = "ecd_folder.tar.xz" if name == "ecd-folder" else "version_1.tar.xz"
    with tarfile.open(Path(__file__).with_name(archive_name)) as archive:
        members = [member for member in archive if member.name.startswith(f"{name}/")]
        archive.extractall(tmp_path, members, filter="data")
    (path,) = (tmp_path / name).iterdir()
    reader = open_reader(path)
    events = read(reader)
    assert events.t.tolist() == STREAMS["sparse"].t.tolist()
    width, height = (240, 240) if name == "nmnist" else (346, 260)
    assert events.x.tolist() == list(range(width - 1, width - 12, -1))
    assert events.y.tolist() == list(range(height - 11, height))
    assert events.p.tolist() == [1, -1] * 5 + [1]
    check_metadata(reader, name)
    if name not in WITHOUT_METADATA:
        assert (reader.header.time_offset, reader.header.profile["noise"]["seed"]) == (1.5, 7)


MANY = dense_events(300_000)


@pytest.fixture(scope="module")
def long_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("long")
    return {name: write_file(folder, name, fitted(MANY, name)) for name in FORMATS}


@pytest.mark.parametrize("name", FORMATS)
def test_slices_are_half_open_in_any_order(long_files, name):
    reader, many = open_reader(long_files[name]), fitted(MANY, name)
    seams = MANY.t[[2**15, 2**16, 2**18, 2**18 - 1]]
    slices = [(0.9, 0.95), (0.1, 0.15), (-1, 0), (0.99, 5), (2, 3), (0.5, 0.5), (0.6, 0.4)]
    for start, end in [*slices, *((t, t + 1e-6) for t in seams), *((t - 0.01, t) for t in seams)]:
        assert_equal(read(reader, start, end), many[(start <= MANY.t) & (end > MANY.t)])
    assert all(0 < len(chunk) <= 2**18 + 2**15 for chunk in reader.chunks())
    assert_equal(read(pickle.loads(pickle.dumps(reader)), 0.5), many[MANY.t >= 0.5])


def bytes_read():
    return int(Path("/proc/self/io").read_text().split()[1])


@pytest.mark.skipif(not Path("/proc/self/io").exists(), reason="reads /proc")
@pytest.mark.parametrize("name", ["h5", "dsec", "npz", "aedat4", "evt2", "evt3", "dat", "aedat2"])
def test_a_slice_reads_a_small_part_of_the_file(tmp_path, name):
    path = write_file(tmp_path, name, dense_events(2_000_000), chunk=10**6)
    reader = open_reader(path)
    if name not in ("h5", "dsec", "npz", "aedat4"):  # these have no index, and learn by reading
        reader.count()
    before = bytes_read()
    assert len(read(reader, 0.9, 0.901)) > 1000
    assert bytes_read() - before < 0.2 * path.stat().st_size


def count_late_events(readers):
    return [sum(map(len, reader.chunks(0.75))) for reader in readers]


@pytest.mark.filterwarnings("ignore:.*use of fork")
@pytest.mark.parametrize(
    "method", sorted({"fork", "spawn"} & {*multiprocessing.get_all_start_methods()})
)
def test_readers_work_in_other_processes(long_files, method):
    readers = [open_reader(path) for path in long_files.values()]
    assert count_late_events(readers) == [np.count_nonzero(MANY.t >= 0.75)] * len(FORMATS)
    with multiprocessing.get_context(method).Pool(1) as pool:
        assert pool.apply_async(count_late_events, [readers]).get(120) == count_late_events(readers)


@pytest.mark.parametrize(
    "name", ["aedat4", "evt2", "evt3", "dat", "aedat2", "dsec", "v2e", "rvt", "npy"]
)
def test_times_go_to_the_nearest_microsecond(tmp_path, name):
    events = events_at([0, 0, 0])
    events.t[:] = 0.4e-6, 0.6e-6, 0.9999996
    assert read_file(write_file(tmp_path, name, events)).t.tolist() == [0, 1e-6, 1]
