"""How events leave a camera, from their times alone: by rows, or in scans at a fixed period."""

from collections.abc import Iterable

import numpy as np

from fracevent_cli.calibrate.parameters import Values, rounded
from fracevent_cli.core.types import Array, Events

_MOST_EVENTS = 500_000
_FEWEST_GAPS = 200
_TIE = 1e-7  # seconds; times this close are the same

_PERIODS = (5e-5, 0.005)  # seconds; a shorter one is a clock's tick, and a longer one a frame's
_MOST_SCANS = 12  # in a gap that is looked at; over more, the period's error would add up
_OFF_BEAT, _LEAST_ON_BEAT = 0.05, 0.9  # of a period; the share of the gaps that must be as near
_FEWEST_MULTIPLES = 4

_ROW_SECONDS = 1e-3  # over which a row's rate is counted
_FEWEST_TICKS = 3  # of the clock, in a row's wait; events share fewer by chance


def measure_readout(chunks: Iterable[Events]) -> Values:
    """`effects.scan_period` or `effects.row_wait`, if the first events show one."""
    held, count = [], 0
    for chunk in chunks:
        held.append(chunk[: _MOST_EVENTS - count])
        if (count := count + len(chunk)) >= _MOST_EVENTS:
            break
    events = Events.join(held)
    if len(events) < _FEWEST_GAPS:
        return {}
    # Some sensors stamp a scan with one time, and others stamp each pixel as the scan passes it.
    pixels = events.y.astype(np.int64) << 16 | events.x
    steps = np.diff(events.t)
    if period := _beat(steps) or _beat(np.diff(_end_to_end(pixels, events.t))):
        return {"effects.scan_period": rounded(period)}
    wait = _row_wait(_end_to_end(events.y, events.t))
    tick = steps[steps > _TIE].min(initial=np.inf)
    return {"effects.row_wait": rounded(wait)} if wait >= _FEWEST_TICKS * tick else {}


def _end_to_end(groups: Array, t: Array) -> Array:
    """Sorted times, in which each group's come a second or more after those of the last group."""
    order = np.argsort(groups, kind="stable")
    steps = np.diff(t[order], prepend=t[0])
    steps[1:][np.diff(groups[order]) != 0] = 1
    return np.cumsum(np.minimum(steps, 1))


def _beat(gaps: Array) -> float | None:
    """The period of which nearly all short gaps are whole multiples."""
    ties_prevail = np.count_nonzero(gaps <= _TIE) > len(gaps) / 2
    gaps = gaps[gaps > _TIE]
    if len(gaps) < _FEWEST_GAPS:
        return None
    shortest = np.percentile(gaps, 0.1, method="lower")
    period = float(gaps[(gaps > 0.75 * shortest) & (gaps < 1.25 * shortest)].mean())
    scans = gaps[gaps < (_MOST_SCANS + 0.5) * period] / period
    if not _PERIODS[0] <= period <= _PERIODS[1] or len(scans) < _FEWEST_GAPS:
        return None
    whole = np.rint(scans)
    on_beat = np.abs(scans - whole) < _OFF_BEAT
    # A hot pixel has a beat too, but it fires alone and skips few.
    is_scan = ties_prevail or len(set(whole[on_beat])) >= _FEWEST_MULTIPLES
    is_clear = is_scan and on_beat.mean() > _LEAST_ON_BEAT
    return period * float(scans[on_beat].sum() / whole[on_beat].sum()) if is_clear else None


def _row_wait(times: Array) -> float:
    """A row's first event takes along as many others as the row fires while it waits."""
    reads = times[np.diff(times, prepend=-1) > _TIE]
    after, end = (times.searchsorted(reads + seconds) for seconds in (_TIE, _ROW_SECONDS))
    if (followers := int((end - after).sum())) < _FEWEST_GAPS:
        return 0.0
    return (len(times) - len(reads)) * _ROW_SECONDS / followers
