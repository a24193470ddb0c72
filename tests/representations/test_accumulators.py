import numpy as np
import pytest

from fracevent_cli.core.types import Events, Size
from fracevent_cli.representations.grids import stacked_histogram, voxel_grid
from fracevent_cli.representations.kinds import TENSOR_KINDS, Representation
from tests.event_samples import in_chunks, random_events

SIZE = Size(7, 5)


@pytest.mark.parametrize("kind", TENSOR_KINDS)
def test_chunks_change_no_bit(kind):
    events, representation = random_events(SIZE, 50_000), Representation(kind)
    accumulator = representation.accumulator(SIZE, 0, 1)
    for chunk in in_chunks(events, 7001):
        accumulator.add(chunk)
    whole = representation.of(events, SIZE, 0, 1)
    np.testing.assert_array_equal(accumulator.tensor(), whole, strict=True)
    assert representation.layout(SIZE) == (whole.shape, whole.dtype)


@pytest.mark.parametrize("cutoff", [1, 10, 70, 255])
def test_a_histogram_stops_at_its_cutoff_in_any_block(cutoff):
    events, counts = random_events(SIZE, 70_000), np.zeros((2, 4, 5, 7), int)
    np.add.at(counts, ((events.p + 1) // 2, (events.t * 4).astype(int), events.y, events.x), 1)
    assert counts.min() < 255 < counts.max()
    stack = stacked_histogram(events, SIZE, bins=4, start=0, end=1, cutoff=cutoff)
    np.testing.assert_array_equal(stack, counts.clip(max=cutoff).reshape(8, 5, 7))


def test_a_hot_pixel_counts_beyond_the_digits_of_float32():
    count = 2**24 + 1000
    x, on = np.broadcast_to(np.uint16(0), count), np.broadcast_to(np.int8(1), count)
    events = Events(x, x, np.broadcast_to(0.5, count), on)
    assert voxel_grid(events, Size(1, 1), bins=1).item() == count
