import json
from contextlib import closing
from decimal import Decimal
from pathlib import Path

import h5py
import numpy as np
import pytest

from fracevent_cli import __version__
from fracevent_cli.core.types import Events, Size
from fracevent_cli.formats.contents import FrameIndex, Header
from fracevent_cli.formats.registry import FORMATS
from fracevent_cli.sensors.loading import load_profile
from fracevent_cli.sensors.saving import profile_as_dict
from tests.support import assert_same_events, read_events

PROFILE = profile_as_dict(load_profile("davis346", ["noise.seed=7"]))
MAPPING = [[0.5, 0.0, -2.0], [0.0, 0.5, 0.0]]
HEADER = Header(Size(640, 480), PROFILE, {"fps": 25}, {"path": 'é\n0 "1"'}, MAPPING, 1.5)
FRAME_TIMES = [0.0, 0.25, 0.5, 0.75, 2.0]


def random_events(t):
    random = np.random.default_rng(0)
    x, y = random.integers(0, 2**16, (2, len(t)), np.uint16)
    return Events(x, y, np.array(t, np.float64), random.choice(np.int8([-1, 1]), len(t)))


def write(path, events, chunk=3):
    index = FrameIndex()
    for number, t in enumerate(FRAME_TIMES, start=10):
        index.add_frame(t, number)
    with closing(FORMATS[path.suffix[1:]].writer()(path, HEADER)) as writer:
        for start in range(0, len(events), chunk):
            writer.write(events[start : start + chunk])
            index.add_events(events[start : start + chunk])
        writer.finish(index)
    return path


@pytest.mark.parametrize("name", ["h5", "npz", "txt"])
def test_other_readers_get_every_event(tmp_path, name):
    events = random_events(np.sort(np.random.default_rng(1).random(100_001)))
    path = write(tmp_path / f"a.{name}", events, chunk=40_000)
    assert_same_events(read_events(path), events, seconds=0.501e-9 if name == "txt" else 0)


@pytest.mark.filterwarnings("ignore:loadtxt. input contained no data")
@pytest.mark.parametrize("name", ["h5", "npz", "txt"])
def test_no_events_make_a_valid_file(tmp_path, name):
    assert len(read_events(write(tmp_path / f"a.{name}", random_events([])))) == 0


def check_version_1(metadata, frames):
    scalars = ("format_version", "tool_version", "width", "height", "seed", "time_offset")
    assert [metadata[name] for name in scalars] == [1, __version__, 640, 480, 7, 1.5]
    assert metadata["source_to_output"].tolist() == MAPPING
    assert json.loads(metadata["profile"]) == PROFILE
    assert json.loads(metadata["options"]) == HEADER.options
    assert json.loads(metadata["source"]) == HEADER.source
    config = json.loads(metadata["config"])
    assert list(config) == ["input", "model", "solver", "noise", "output"]
    assert config["model"].items() <= PROFILE["model"].items()
    assert " ".join(config["model"]) == (
        "alpha modes relaxation_log_range tau_ref tau_min tau_max i_ref beta i_dark eps gain "
        "theta_on theta_off"
    )
    assert "path" not in config["input"] | config["output"]
    assert {name: column.tolist() for name, column in frames.items()} == {
        "t": FRAME_TIMES,
        "number": [10, 11, 12, 13, 14],
        "first_event": [0, 2, 5, 5, 7],
        "cut": [False] * 5,
    }


LANDMARKS = random_events([0.1, 0.2, 0.25, 0.25, 0.3, 0.8, 0.9])


def test_hdf5_layout(tmp_path):
    with h5py.File(write(tmp_path / "a.h5", LANDMARKS)) as file:
        metadata = {
            name: (data.asstr() if data.dtype == object else data)[()]
            for name, data in file["metadata"].items()
        }
        check_version_1(metadata, {name: data[:] for name, data in file["frames"].items()})
        assert (metadata["event_count"], metadata["event_count"].dtype) == (7, np.int64)
        assert metadata["sorted_by_time"] is np.True_


def test_npz_layout(tmp_path):
    with np.load(write(tmp_path / "a.npz", LANDMARKS), allow_pickle=False) as archive:
        frames = {name: archive[f"frame_{name}"] for name in ("t", "number", "first_event", "cut")}
        check_version_1({name: data[()] for name, data in archive.items()}, frames)
        assert (archive["width"].shape, archive["width"].dtype) == ((), np.int32)


def test_text_layout(tmp_path):
    events = random_events([-12.5, -0.25, 0, 5e-5, 0.9999999996, 10, 1589163147.368868, 1e12])
    lines = write(tmp_path / "a.txt", events).read_text("ascii").splitlines()
    header, rows = lines[: -len(events)], lines[-len(events) :]
    assert all(line.startswith("# ") for line in header)
    assert {"# format_version: 1", "# width: 640", "# height: 480"} <= set(header)
    columns = zip(events.t, events.x, events.y, events.p, strict=True)
    assert rows == [f"{Decimal(t):.9f} {x} {y} {int(p > 0)}" for t, x, y, p in columns]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("compress", [False, True])
def test_text_can_be_closed_again_after_its_last_write_failed(compress):
    writer = FORMATS["txt"].writer()(Path("/dev/full"), HEADER, compress)
    with pytest.raises(OSError, match="No space"):
        writer.close()
    writer.close()
