import itertools
import weakref

import numpy as np
import pytest

from fracevent_cli.compare.windows import Window, cut_windows, even_windows, frame_windows
from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.types import Events
from tests.compare.streams import EPOCH, SIZE, events_of, random_events
from tests.support import assert_same_events


def starts(windows):
    return [window.start for window in windows]


@pytest.mark.parametrize("origin", [0.0, 0.1, -7.3, EPOCH])
def test_windows_start_at_frames_and_may_end_exactly_on_the_last(origin):
    times = origin + np.arange(12) * 0.025
    assert starts(frame_windows(times)) == times[:10].tolist()
    assert starts(frame_windows(times, count=5)) == times[[0, 2, 4, 7, 9]].tolist()  # 4.5 is even
    assert starts(frame_windows(times, count=1)) == [times[0]]
    narrowed = frame_windows(times, start=origin + 0.075, end=origin + 0.175)
    assert starts(narrowed) == times[3:6].tolist()


def test_without_frames_windows_are_even_and_never_overlap():
    assert starts(even_windows(1.0, 2.05, count=3)) == pytest.approx([1.0, 1.5, 2.0])
    assert starts(even_windows(0.0, 0.15)) == pytest.approx([0.0, 0.05, 0.1])


def test_impossible_requests_name_the_way_out():
    for times in ([], [0.0, 0.04]):
        with pytest.raises(FraceventError, match="Shorten --window"):
            frame_windows(times)
    with pytest.raises(FraceventError, match=r"fits into 0\.02 s"):
        even_windows(0.0, 0.02)
    for request in ({"length": 0.0}, {"length": np.nan}, {"count": 0}):
        with pytest.raises(UsageError, match="--window"):
            frame_windows([0.0, 1.0], **request)


@pytest.mark.parametrize("first_tick", [0, 123_457, 1_589_163_147_365_215])
def test_no_microsecond_is_lost_or_gained_at_an_edge(first_tick):
    ticks = first_tick + np.arange(60_000)
    zeros = np.zeros(len(ticks), np.uint16)
    # Multiplying and dividing round differently, as two files' readers may.
    events = Events(np.arange(60_000, dtype=np.uint16), zeros, ticks * 1e-6, zeros.astype(np.int8))
    offsets = range(1, 9000, 37)
    windows = [Window(ticks[offset] / 1e6, 0.05) for offset in offsets]
    found = [(part.x[0], len(part)) for part in cut_windows([events], windows)]
    assert found == [(offset, 50_000) for offset in offsets]


@pytest.mark.parametrize("chunk", [1, 7, 5000])
def test_chunks_change_nothing(chunk):
    events = random_events(2000, 1.0, SIZE, seed=0)
    chunks = [events[:0], *(events[i : i + chunk] for i in range(0, 2000, chunk))]
    windows = [Window(start, 0.05) for start in (0.00005, 0.03005, 0.50005, 0.97005, 3.0)]
    *parts, beyond = cut_windows(chunks, windows)
    for window, part in zip(windows[:-1], parts, strict=True):
        assert_same_events(part, events[(events.t >= window.start) & (events.t < window.end)])
    assert len(beyond) == 0


def test_an_endless_stream_is_neither_kept_nor_read_to_its_end():
    alive = []

    def endless():
        for ms in itertools.count(0, 10):
            chunk = events_of((ms, 0, 0, 1))
            alive.append(weakref.ref(chunk))
            assert sum(reference() is not None for reference in alive) <= 8
            yield chunk

    parts = cut_windows(endless(), [Window(0.0, 0.05), Window(3.0, 0.05)])
    assert [len(part) for part in parts] == [5, 5]
