"""Samples streams one window at a time, and has the judges tell each from the real one.

The judges learn on the earlier half of the time, and are scored on the later half. Two controls,
made from the real events alone, show what their accuracies are worth on this recording.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fracevent_cli.compare.judge import samples
from fracevent_cli.compare.judge.samples import REACH
from fracevent_cli.compare.summary import WindowSummary
from fracevent_cli.compare.windows import Window
from fracevent_cli.core.errors import FraceventError, import_extra
from fracevent_cli.core.types import Array, Events, Size

_PATCHES, _ANCHORS = 1024, 8192  # around the events of each stream, in each half
_FEWEST_EVENTS = 100  # of each stream, in each half
_MOST_WINDOWS = 32  # of each half

# The positive control's events are moved by up to this many pixels and seconds.
_SPOILT_PIXELS, _SPOILT_SECONDS = 1, 0.005


class TooLittleToJudge(FraceventError):
    """The time is too short, or a stream has too few events."""


class Accuracies(NamedTuple):
    """From 0 to 1. At 0.5, a judge cannot tell the streams apart."""

    patches: float
    events: float


class Judgement(NamedTuple):
    simulated: list[tuple[str, Accuracies]]
    negative: Accuracies  # the real events, dealt at random into two streams
    positive: Accuracies  # the real events, against a copy in which each is moved a little


# A stream's name, and how to get the summaries of any windows.
JudgedStream = tuple[str, Callable[[Sequence[Window]], Iterable[WindowSummary]]]


def require_torch() -> None:
    import_extra("torch", "torch", "--judge")


def judge(
    simulated: Sequence[JudgedStream], real: JudgedStream, start: float, end: float
) -> Judgement:
    """Only one window of each stream is held at a time, beside a fixed number of samples."""
    windows = _windows(start, end)
    random = np.random.default_rng(0)
    contests = [_Contest(real[0], name, random) for name, _ in simulated]
    negative, positive = _Contest(real[0], real[0], random), _Contest(real[0], real[0], random)
    streams = (summaries_of(windows) for _, summaries_of in (real, *simulated))
    for number, summaries in enumerate(zip(*streams, strict=True)):
        half, window, size = 2 * number // len(windows), windows[number], summaries[0].size
        theirs, *ours = (samples.dithered(s.events, window.start, random) for s in summaries)
        dealt = random.random(len(theirs)) < 0.5
        pairs = [(theirs, events) for events in ours]
        pairs += [(theirs[dealt], theirs[~dealt]), (theirs, _spoilt(theirs, size, random))]
        for contest, pair in zip([*contests, negative, positive], pairs, strict=True):
            contest.sample(half, pair, window.length, size)
    for contest in (*contests, negative):
        contest.check_counts()
    named = [(name, c.accuracies()) for (name, _), c in zip(simulated, contests, strict=True)]
    return Judgement(named, negative.accuracies(), positive.accuracies())


def _windows(start: float, end: float) -> list[Window]:
    """Equally many in each half."""
    half = (end - start) / 2
    if not (earlier := samples.sampling_windows(start, start + half, _MOST_WINDOWS)):
        raise TooLittleToJudge(
            f"the judges need at least {6 * REACH:g} s of events, and the time compared is "
            f"{end - start:.3g} s. Give a longer recording."
        )
    return [*earlier, *(Window(window.start + half, window.length) for window in earlier)]


def _spoilt(events: Events, size: Size, random: np.random.Generator) -> Events:
    steps = random.integers(-_SPOILT_PIXELS, _SPOILT_PIXELS + 1, (2, len(events)))
    x = np.clip(events.x + steps[0], 0, size.width - 1).astype(np.uint16)
    y = np.clip(events.y + steps[1], 0, size.height - 1).astype(np.uint16)
    t = events.t + random.uniform(-_SPOILT_SECONDS, _SPOILT_SECONDS, len(events))
    return Events(x, y, t, events.p)


class _Reservoir:
    """A uniform sample of a stream's events: those that drew the lowest random numbers."""

    def __init__(self, capacity: int, random: np.random.Generator) -> None:
        self._capacity, self._random = capacity, random
        self._draws = np.empty(0)  # ascending, so that any first few rows are a uniform sample too
        self._pending_order = np.empty(0, int)
        self.rows: Array = np.empty(0)

    def admit(self, events: Events) -> Events:
        """Those of the events that enter the sample. `store` must then get a row for each."""
        held = len(self._draws)
        draws = np.concatenate([self._draws, self._random.random(len(events))])
        is_full = held == self._capacity
        candidates = np.flatnonzero(draws <= (self._draws[-1] if is_full else 1))
        kept = candidates[np.argsort(draws[candidates])[: self._capacity]]
        self._draws, is_new = draws[kept], kept >= held
        self._pending_order = np.where(is_new, held + is_new.cumsum() - 1, kept)
        return events[kept[is_new] - held]

    def store(self, rows: Array) -> None:
        both = np.concatenate([self.rows, rows]) if len(self.rows) else rows
        self.rows = both[self._pending_order]


class _Contest:
    """The samples of two streams, the real one first."""

    def __init__(self, real_name: str, simulated_name: str, random: np.random.Generator) -> None:
        self._names, self._random = (real_name, simulated_name), random
        # Both are indexed [half][stream].
        self._patches = [[_Reservoir(_PATCHES, random) for _ in range(2)] for _ in range(2)]
        self._anchors = [[_Reservoir(_ANCHORS, random) for _ in range(2)] for _ in range(2)]

    def sample(self, half: int, pair: tuple[Events, Events], seconds: float, size: Size) -> None:
        """`pair` has the streams' events in one window, with times from its start."""
        cores = [samples.clear_of_margins(events, seconds) for events in pair]
        for reservoir, events, core in zip(self._anchors[half], pair, cores, strict=True):
            reservoir.store(samples.neighbourhoods(events, reservoir.admit(core), size))
        # Patches follow the events of either stream, and both streams are cut at all of them.
        centres = [r.admit(core) for r, core in zip(self._patches[half], cores, strict=True)]
        corners = samples.patch_corners(Events.join(centres), size, self._random)
        cut = np.stack([samples.patches(events, corners, size) for events in pair], axis=1)
        for reservoir, rows in zip(
            self._patches[half], np.split(cut, [len(centres[0])]), strict=True
        ):
            reservoir.store(rows)

    def check_counts(self) -> None:
        for half, reservoirs in zip(("earlier", "later"), self._anchors, strict=True):
            for name, reservoir in zip(self._names, reservoirs, strict=True):
                if len(reservoir.rows) < _FEWEST_EVENTS:
                    raise TooLittleToJudge(
                        f"{name} has too few events in the {half} half of the time for the judges. "
                        "Compare a time in which the scene moves throughout."
                    )

    def accuracies(self) -> Accuracies:
        from fracevent_cli.compare.judge import networks  # imports PyTorch

        patch_sets, event_sets = [], []
        for patches, anchors in zip(self._patches, self._anchors, strict=True):
            cut = np.concatenate([reservoir.rows for reservoir in patches])
            patch_sets.append(networks.Samples(cut[:, 0], cut[:, 1]))
            count = min(len(reservoir.rows) for reservoir in anchors)
            event_sets.append(networks.Samples(*(reservoir.rows[:count] for reservoir in anchors)))
        return Accuracies(
            networks.patch_accuracy(*patch_sets), networks.event_accuracy(*event_sets)
        )
