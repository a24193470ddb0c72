import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fracevent_cli.core.types import Events, Size
from fracevent_cli.pictures.previews import count_windows, nearest_frames
from tests.event_samples import in_chunks, random_events
from tests.support import as_frames, noise_frames

SIZE = Size(7, 5)
SAMPLE = random_events(SIZE, 300)
EVENTS = Events(SAMPLE.x, SAMPLE.y, np.floor(SAMPLE.t * 40), SAMPLE.p)  # many on the borders


@given(
    opens=st.lists(st.integers(-5, 45), min_size=1, max_size=8).map(sorted),
    length=st.integers(0, 20),
    shrink=st.integers(1, 3),
    chunk=st.integers(5, 300),
)
def test_windows_count_as_a_plain_loop_does(opens, length, shrink, chunk):
    opens = np.array(opens, float)
    windows = count_windows(in_chunks(EVENTS, chunk), SIZE, shrink, opens, opens + length)
    for opening, counts in zip(opens, windows, strict=True):
        expected = np.zeros((2, -(-5 // shrink), -(-7 // shrink)), int)
        for x, y, t, p in zip(*(c.tolist() for c in EVENTS.columns().values()), strict=True):
            expected[int(p > 0), y // shrink, x // shrink] += opening <= t < opening + length
        np.testing.assert_array_equal(counts, expected)


def test_events_are_read_no_further_than_the_last_window():
    chunks = in_chunks(EVENTS, 10)
    list(count_windows(chunks, SIZE, 1, np.array([0.0]), np.array([10.0])))
    assert next(itertools.chain.from_iterable(chunk.t for chunk in chunks)) < 13


def test_the_nearest_frame_is_shown_and_none_far_outside_the_clip():
    frames = as_frames(noise_frames(3), [10, 11, 13])
    shown = nearest_frames(frames, [8.9, 9.1, 10.4, 10.6, 11.9, 12.1, 14.9, 15.1])
    assert [frame and frame.number for frame in shown] == [None, 0, 0, 1, 1, 2, 2, None]
    assert list(nearest_frames([], [0, 1])) == [None, None]
