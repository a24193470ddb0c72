"""Event streams, and files of them in any format."""

import dataclasses

import numpy as np

from fracevent_cli.core.types import Events, Frame, Size
from fracevent_cli.formats.contents import FrameIndex, Header
from fracevent_cli.formats.registry import FORMATS, open_reader
from fracevent_cli.pipeline.targets import plan_targets
from fracevent_cli.sensors.loading import load_profile
from fracevent_cli.sensors.saving import profile_as_dict
from tests.support import open_outputs

SIZE = Size(346, 260)
FREE_TEXT = 'é\n0 "1" <&> \r\n% end\n# width: 1 Creation time: x !AER-DAT9 AEChip: DVS128'
HEADER = Header(
    SIZE,
    profile_as_dict(load_profile("davis346", ["noise.seed=7"])),
    {"fps": 25},
    {"path": FREE_TEXT},
    [[0.5, 0.0, -2.0], [0.0, 0.5, 0.0]],
    1.5,
)


def events_at(microseconds, size=SIZE):
    random = np.random.default_rng(0)
    t = np.array(microseconds, np.int64) / 1e6
    x, y = (random.integers(0, side, len(t), np.uint16) for side in size)
    x[:1], y[:1] = size.width - 1, size.height - 1
    return Events(x, y, t, random.choice(np.int8([-1, 1]), len(t)))


def dense_events(count, microseconds=1_000_000):
    return events_at(np.sort(np.random.default_rng(1).integers(0, microseconds, count)))


def size_for(name):
    """`SIZE`, or as much of it as the format holds."""
    return Size(*(min(side, FORMATS[name].limits.max_side) for side in SIZE))


def fitted(events, name):
    """The events, moved from the bottom right corner of `SIZE` to that of the format's size."""
    (width, height), (x, y) = size_for(name), (events.x.astype(int), events.y.astype(int))
    x, y = (x - SIZE.width) % width, (y - SIZE.height) % height
    return dataclasses.replace(events, x=x.astype(np.uint16), y=y.astype(np.uint16))


def frames_at(times):
    pictures = np.random.default_rng(2).integers(0, 256, (len(times), *SIZE[::-1]), np.uint8)
    return [Frame(t, t - times[0], pictures[n], n + 10) for n, t in enumerate(times)]


def write_file(
    folder, name, events, *, frames=(), header=None, truncated=False, compress=False, chunk=30_011
):
    """As a conversion does it."""
    path = folder / (name + "".join(FORMATS[name].suffixes[:1]))
    header = header or dataclasses.replace(HEADER, size=size_for(name))
    index = FrameIndex()
    index.truncated = truncated
    with open_outputs(plan_targets([path], name, compress=compress)) as outputs:
        outputs.start(header)
        for frame in frames:
            outputs.add_frame(frame)
            index.add_frame(frame.t, frame.number)
        for start in range(0, len(events), chunk):
            outputs.write(events[start : start + chunk])
            index.add_events(events[start : start + chunk])
        outputs.finish(index)
    return path


def read(reader, start=None, end=None):
    return Events.join(list(reader.chunks(start, end)))


def read_file(path, *arguments):
    return read(open_reader(path, *arguments))


def assert_equal(actual, expected):
    for name, column in expected.columns().items():
        np.testing.assert_array_equal(getattr(actual, name), column, strict=True, err_msg=name)
