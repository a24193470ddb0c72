"""Runs a profile over a recording's frames, to set its events beside the camera's."""

import dataclasses
import functools
import itertools
import threading
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing

import numpy as np

from fracevent_cli.compare.comparison import Comparison, compare_summaries
from fracevent_cli.compare.judge.judging import Judgement, judge
from fracevent_cli.compare.metrics import METRICS, Scores, score
from fracevent_cli.compare.recording import Recording
from fracevent_cli.compare.summary import WindowSummary, summarise
from fracevent_cli.compare.windows import Window
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Events, Frame, to_intensity
from fracevent_cli.pipeline.sensor import Sensor
from fracevent_cli.sensors.profile import BASELINE_SECTIONS, BASELINES, SensorProfile
from fracevent_cli.sensors.schema import value_of, with_values

_MOST_HELD_BYTES = 2**31
_MOST_PER_PIXEL_AND_FRAME = 100  # events; far beyond any camera
_MOST_TIMES_THE_REAL = 10  # a candidate that fires more cannot win, and costs much time

_TWINS_MISMATCH = 0.03  # as little as any sensor has


class TooManyEvents(FraceventError):
    """A profile fired so many events that it was stopped."""

    def __init__(self, events: int, seconds: float) -> None:
        super().__init__(
            f"the profile fired {events:,} events in the first {seconds:.3g} s, far more than a "
            "camera would. Start from higher thresholds, with --sensor or --set."
        )
        self.rate = events / max(seconds, 1e-9)


class Excerpt:
    """A run of frames and its real windows, held in memory to score many candidates on."""

    def __init__(
        self, recording: Recording, frames: Iterable[Frame], windows: Sequence[Window]
    ) -> None:
        self.recording, self.size, self.windows = recording, recording.size, windows
        self.frames, self._finding_flow = list(frames), threading.Lock()
        self.real = list(recording.in_view(recording.events.summaries(windows, self.size)))
        pixels, seconds = self.frames[0].pixels.size, self.frames[-1].t - self.frames[0].t
        self.real_rate = max(summary.count / summary.window.length for summary in self.real)
        self._most_plausible = _MOST_TIMES_THE_REAL * self.real_rate * seconds + pixels
        self._most_possible = _MOST_PER_PIXEL_AND_FRAME * pixels * len(self.frames)

    @staticmethod
    def from_start(recording: Recording, count: int, windows: Sequence[Window]) -> "Excerpt":
        with closing(recording.frames()) as frames:
            held = list(itertools.islice(frames, count))
            while held[-1].repeat:  # its events come with the next frame that the pixels see
                held.append(next(frames))
        return Excerpt(recording, held, windows)

    def simulate(self, profile: SensorProfile) -> Generator[Events, None, None]:
        """On one thread, because candidates are tried side by side."""
        sensor = Sensor(profile, threads=1)
        with self._finding_flow:  # the first candidate that interpolates finds it for all
            self.frames = [*sensor.with_flow(self.frames)]
        return sensor.watch(self.frames)

    def summaries(
        self, profile: SensorProfile, *, strict: bool = False
    ) -> Generator[WindowSummary, None, None]:
        """Raises `TooManyEvents`; if `strict`, as soon as the profile cannot be the best."""
        most = self._most_plausible if strict else self._most_possible
        with closing(self.simulate(profile)) as chunks:
            events = _at_most(most, chunks, self.frames[0].t)
            yield from self.recording.in_view(summarise(events, self.windows, self.size))

    def score(self, profile: SensorProfile, metrics: Iterable[str], *, strict: bool) -> Scores:
        with closing(self.summaries(profile, strict=strict)) as simulated:
            return score(simulated, self.real, metrics)


def check_memory(held_bytes: int) -> None:
    if held_bytes > _MOST_HELD_BYTES:
        raise FraceventError(
            f"the frames to fit on would take {held_bytes / 1e9:.1f} GB of memory or more, beyond "
            f"the limit of {_MOST_HELD_BYTES / 1e9:.1f} GB. Lower --fit-frames."
        )


def _at_most(most: float, chunks: Iterable[Events], start: float) -> Iterator[Events]:
    count = 0
    for chunk in chunks:
        count += len(chunk)
        if count > most:
            raise TooManyEvents(count, float(chunk.t[-1]) - start)
        yield chunk


def compare_profiles(
    profiles: Sequence[tuple[str, SensorProfile]],
    recording: Recording,
    windows: Sequence[Window],
    threads: int | None = None,
) -> Comparison:
    """Each profile runs from the first frame on. No frames are kept, so any length will do."""
    with ExitStack() as runs:
        simulated = [
            (name, runs.enter_context(closing(stream_summaries(p, recording, windows, threads))))
            for name, p in profiles
        ]
        size, origin = recording.size, float(recording.times[0])
        real = recording.events.name, recording.in_view(recording.events.summaries(windows, size))
        return compare_summaries(simulated, real, windows, size, origin)


def judge_profiles(
    profiles: Sequence[tuple[str, SensorProfile]], recording: Recording, threads: int | None = None
) -> Judgement:
    """Over the whole recording, so that the judges are scored on its later half."""

    def real(windows: Sequence[Window]) -> Iterator[WindowSummary]:
        return recording.in_view(recording.events.summaries(windows, recording.size))

    simulated = [
        (name, functools.partial(stream_summaries, profile, recording, threads=threads))
        for name, profile in profiles
    ]
    first, last = recording.times[[0, -1]]
    start, end = recording.events.time_range(0, last)
    return judge(simulated, (recording.events.name, real), max(first, start), min(last, end))


def stream_summaries(
    profile: SensorProfile,
    recording: Recording,
    windows: Sequence[Window],
    threads: int | None,
    frames: Iterable[Frame] | None = None,
) -> Generator[WindowSummary, None, None]:
    """The profile's windows, on the recording's frames unless others are given."""
    sensor = Sensor(profile, threads=threads)
    with closing(sensor.watch(frames or recording.frames())) as chunks:
        yield from recording.in_view(summarise(chunks, windows, recording.size))


def floor_scores(
    profile: SensorProfile, recording: Recording, windows: Sequence[Window], threads: int | None
) -> Scores:
    """The floor: the errors that even a perfect profile would have.

    Nobody knows where each pixel of a camera starts between its thresholds. So the floor is a
    profile's distance from a twin that differs only in such things.
    """
    twin = with_values(profile, {"noise.seed": profile.noise.seed ^ 1}, "the floor")
    frames = None
    if profile.model.kind in BASELINES:
        frames = _from_a_random_start(recording, twin)
    else:
        profile = with_values(profile, {"effects.mismatch": 0}, "the floor")
        unknowable = {"effects.mismatch": _TWINS_MISMATCH, "effects.random_start": True}
        twin = with_values(twin, unknowable, "the floor")
    with (
        closing(stream_summaries(profile, recording, windows, threads)) as ours,
        closing(stream_summaries(twin, recording, windows, threads, frames)) as theirs,
    ):
        return score(ours, theirs, METRICS)


def _from_a_random_start(recording: Recording, profile: SensorProfile) -> Iterator[Frame]:
    """A baseline lacks `random_start`, so its first frame is made up to a threshold brighter."""
    model, section = profile.model, BASELINE_SECTIONS[profile.model.kind]
    with closing(recording.frames()) as frames:
        if not section.contrast_key:  # a model without thresholds is random by itself
            first, key = next(frames), section.offset_key
            offset = value_of(profile, f"{section.kind}.{key}") if key else 0
            draws = np.random.default_rng(profile.noise.seed).random(first.pixels.shape, np.float32)
            rise = np.exp(draws * (model.theta_off / model.gain))
            brighter = (to_intensity(first.pixels) + offset) * rise - offset
            yield dataclasses.replace(first, pixels=brighter)
        yield from frames
