import h5py
import numpy as np
import pytest

from fracevent_cli.compare.comparison import Sampling, compare_files, open_inputs
from fracevent_cli.compare.metrics import REPORTED
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Events, Size
from fracevent_cli.formats.hdf5_reader import Hdf5Reader
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.sensors.loading import load_profile
from tests.compare.camera import film, write_folder, write_text
from tests.compare.streams import EPOCH, random_events
from tests.paired import FIT_FRAMES, held_out_scores, read_recording
from tests.support import convert


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compare")
    write_folder(folder / "camera", *film(first=EPOCH))
    convert(folder / "camera", folder / "sim.h5", ConvertOptions())
    return folder


def compared(simulated, real, sampling):
    return compare_files(open_inputs(simulated, real), sampling)


def starts(comparison):
    return [round((window.start - comparison.origin) * 25) for window in comparison.windows]


def test_windows_start_at_frames_within_start_and_end(folder):
    def run(**sampling):
        return starts(compared([folder / "sim.h5"], folder / "camera", Sampling(**sampling)))

    assert run() == list(range(14))
    assert run(count=3) == [0, 6, 13]
    assert run(start=0.2, end=0.4) == [5, 6, 7, 8]


def test_the_cameras_frames_serve_when_the_simulation_has_none(folder):
    comparison = compared([folder / "camera/events.txt"], folder / "camera", Sampling())
    assert starts(comparison) == list(range(14))
    assert comparison.scores[0].means() == pytest.approx(
        dict.fromkeys(comparison.scores[0].errors, 0)
    )


def test_streams_without_frames_get_even_windows(tmp_path):
    path = write_text(tmp_path / "a.txt", random_events(3000, 1.03, Size(8, 6), seed=0))
    assert len(compared([path], path, Sampling()).windows) == 20


def test_only_the_time_that_both_cover_is_scored(folder, tmp_path):
    _, times, events = film(first=EPOCH)
    part = write_text(tmp_path / "part.txt", events[(events.t > times[4]) & (events.t < times[9])])
    assert starts(compared([folder / "sim.h5"], part, Sampling())) == [3, 4, 5, 6, 7, 8]


@pytest.mark.parametrize("shift", [-EPOCH, 10])
def test_no_common_time_is_refused(folder, tmp_path, shift):
    real = write_text(tmp_path / "real.txt", film(first=EPOCH + shift)[2])
    with pytest.raises(FraceventError, match=r"no common time: .*real\.txt runs from"):
        compared([folder / "sim.h5"], real, Sampling())


@pytest.mark.parametrize("size", [Size(20, 10), Size(108, 46)])
@pytest.mark.parametrize("real", ["camera", "camera/events.txt", "sim.h5"])
def test_different_sizes_are_refused(folder, tmp_path, size, real):
    convert(folder / "camera", tmp_path / "other.h5", ConvertOptions(resize=size))
    with pytest.raises(FraceventError, match="the sizes differ"):
        compared([tmp_path / "other.h5"], folder / real, Sampling())


def test_only_the_windows_of_a_long_file_are_read(tmp_path, monkeypatch):
    count, random = 4_000_000, np.random.default_rng(0)
    events = Events(*random.integers(0, 32, (2, count)), np.arange(count) / 1e4, np.ones(count))
    with h5py.File(tmp_path / "long.h5", "w") as file:
        for name, dtype in zip("xytp", ("u2", "u2", "f8", "i1"), strict=True):
            file[f"events/{name}"] = getattr(events, name).astype(dtype)
        file["metadata/width"] = file["metadata/height"] = 32
    read, blocks = [], Hdf5Reader._blocks

    def counted(*arguments):
        for block in blocks(*arguments):
            read.append(len(block))
            yield block

    monkeypatch.setattr(Hdf5Reader, "_blocks", counted)
    comparison = compared([tmp_path / "long.h5"], tmp_path / "long.h5", Sampling(count=4))
    assert comparison.real.counts == [500] * 4
    print(f"read {sum(read) / (2 * count):.1%}")
    assert sum(read) < 0.15 * 2 * count


def test_files_give_the_errors_that_events_in_memory_give(recordings, tmp_path):
    name = "aedat_davis346"
    convert(recordings / "paired" / name, tmp_path / "sim.h5", ConvertOptions(sensor="davis346"))
    times = read_recording(recordings / "paired" / name)[1]
    sampling = Sampling(start=times[FIT_FRAMES[name]] - times[0])
    found = compared([tmp_path / "sim.h5"], recordings / "native/davis346.aedat4", sampling)
    expected = held_out_scores(recordings, name, load_profile("davis346")).means()
    assert len(found.windows) == 29
    assert {key: found.scores[0].means()[key] for key in REPORTED} == pytest.approx(
        expected, abs=1e-3
    )
