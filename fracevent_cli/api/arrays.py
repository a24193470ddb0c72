"""Events from frames in memory: all at once, or one frame at a time."""

import dataclasses
import itertools
import logging
import math
import os
import statistics
from collections.abc import Iterable, Iterator, Sized
from decimal import Decimal
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from fracevent_cli.api.keywords import SimulateKeywords, lists_keywords
from fracevent_cli.api.pictures import events_of_still, is_a_still
from fracevent_cli.core.errors import FraceventError, UsageError, reason
from fracevent_cli.core.limits import MAX_SECONDS, MAX_SIDE
from fracevent_cli.core.notices import Notice, tell
from fracevent_cli.core.types import Array, Events, Frame
from fracevent_cli.frames.depth import DepthCheck
from fracevent_cli.frames.findings import Findings, describe_findings
from fracevent_cli.frames.intensity import is_one_picture
from fracevent_cli.frames.preparer import FramePreparer
from fracevent_cli.frames.source import Clock, FrameTime, Picture
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.pipeline.sensor import Sensor
from fracevent_cli.pipeline.settings import Settings, resolve
from fracevent_cli.representations.event_array import EventArray, event_array

log = logging.getLogger(__name__)

_NAME = "the input"
_OPEN_INTERVAL = 1  # times that lie this far apart may be in any unit


@lists_keywords(SimulateKeywords)
def simulate(
    frames: Iterable[ArrayLike],
    timestamps: Iterable[float] | None = None,
    *,
    fps: float | None = None,
    **options: Unpack[SimulateKeywords],
) -> EventArray:
    """The events of `frames`, each shaped (height, width) or (height, width, RGB).

    Give `timestamps`, in seconds or in `time_unit`, or else `fps`. White is 255 for uint8, 65535
    for uint16 and 1 for floats. A sensor with a motion of its own, such as `nmnist`, takes one
    picture and no times.
    """
    if isinstance(frames, str | os.PathLike):
        raise UsageError(f"simulate takes frames in memory. For {frames}, use convert.")
    given = ConvertOptions.from_keywords(options, SimulateKeywords)
    settings = resolve(dataclasses.replace(given, fps=ConvertOptions.parse({"fps": fps}).fps))
    if settings.footage.motion and is_a_still(frames):
        if timestamps is not None:
            raise UsageError("the sensor's motion makes its own frames. Drop timestamps.")
        return events_of_still(frames, settings)
    if isinstance(frames, np.ndarray) and is_one_picture(frames.shape):
        raise UsageError(f"frames of shape {frames.shape} are one picture. Give a stack of them.")

    reading = settings.footage.reading
    timed: Iterator[tuple[ArrayLike, float]]
    unit = _named_unit(settings)
    if timestamps is not None and fps is None:
        if unit is None and isinstance(timestamps, Sized):
            unit = _unit_by_usual_interval(timestamps)
        timed = _pairs(frames, timestamps)
    elif timestamps is None and reading.fps:
        if unit:
            raise UsageError("time_unit describes timestamps, and there are none. Drop it.")
        unit = Decimal(1)
        timed = zip(frames, (time.t for time in Clock.at_rate(reading.fps).moments), strict=False)
    else:
        raise UsageError("the frames need times. Give either timestamps, in seconds, or fps.")
    feed = _Feed(settings, unit)

    def prepared() -> Iterator[Frame]:
        for values, t in itertools.islice(timed, reading.selection.max_frames):
            yield from feed.push(values, t)
        feed.check_depth()
        yield from feed.preparer.finish()

    sensor = Sensor(settings.profile, threads=settings.threads, label_noise=settings.label_noise)
    chunks = [*sensor.watch(prepared())]
    if (count := feed.preparer.count) < 2:
        raise FraceventError(f"events need two frames, and there are {count}. Give more.")
    tell(describe_findings(_NAME, feed.preparer.findings()))
    return feed.joined(chunks)


class Simulator:
    """A sensor that takes one frame at a time, for renderers and robot simulators.

    Its options, frames and events are those of `simulate`. It can be copied and pickled.
    """

    @lists_keywords(SimulateKeywords)
    def __init__(self, **options: Unpack[SimulateKeywords]) -> None:
        self._settings = resolve(ConvertOptions.from_keywords(options, SimulateKeywords))
        self.reset()

    def step(self, frame: ArrayLike, t: float, *, flow: ArrayLike | None = None) -> EventArray:
        """The events since the frame before. The first frame only sets the pixels at rest.

        The frame is copied, so its buffer may be used again. A refused frame changes nothing.
        `flow` replaces the estimate: [x or y, height, width], in pixels of the frames as they are
        given, how far what each pixel showed in the frame before has moved.
        """
        preparer = self._feed.preparer
        dense = None if flow is None or not preparer.count else self._checked_flow(flow)
        frames = self._feed.push(frame, t)
        self._tell_news(preparer.findings())
        return self._feed.joined(self._pushed(frames, dense))

    def finish(self) -> EventArray:
        """The events that sensor effects, such as a delay, still hold back. Then it resets."""
        if not self._feed.preparer.count:
            raise FraceventError("there is nothing to finish. Call step first.")
        held_back = self._pushed(self._feed.preparer.finish())
        events = self._feed.joined([*held_back, *self._sensor.finish()])
        self.reset()
        return events

    def reset(self) -> None:
        """Forget every frame, as for a new episode."""
        settings = self._settings
        self._feed = _Feed(settings, _named_unit(settings), is_endless=True)
        self._sensor = Sensor(
            settings.profile,
            threads=settings.threads,
            label_noise=settings.label_noise,
            chunk_frames=1,
        )
        self._told: set[Notice] = set()

    def _tell_news(self, found: Findings) -> None:
        """An episode may be endless, so only its first cut and its first repeat are told."""
        firsts = dataclasses.replace(found, cuts=found.cuts[:1], repeats=found.repeats[:1])
        news = [notice for notice in describe_findings(_NAME, firsts) if notice not in self._told]
        self._told.update(news)
        tell(news)

    def _checked_flow(self, flow: ArrayLike) -> Array:
        preparer = self._feed.preparer
        name, (width, height) = f"the flow of frame {preparer.count}", preparer.source_size
        if self._settings.profile.input.steps == 1:
            raise UsageError(f"{name} has no use without interpolation. Add interpolate='auto'.")
        try:
            vectors = np.asarray(flow, np.float32)
        except (ValueError, TypeError) as error:
            raise FraceventError(f"{name}: {reason(error)}.") from error
        if vectors.shape == (height, width, 2):  # as OpenCV has it
            vectors = np.moveaxis(vectors, 2, 0)
        if vectors.shape != (2, height, width):
            raise FraceventError(f"{name} has the shape {vectors.shape}. Give {2, height, width}.")
        if not np.abs(vectors).max() <= MAX_SIDE:  # NaN fails too
            raise FraceventError(f"{name} has NaN or huge values. Put 0 where it is unknown.")
        scales = np.diagonal(preparer.geometry.source_to_output()).tolist()
        return np.dstack([preparer.reshape(v) * s for v, s in zip(vectors, scales, strict=True)])

    def _pushed(self, frames: list[Frame], dense_flow: Array | None = None) -> list[Events]:
        """The flow belongs to the last frame. Any before it were held back as possible repeats."""
        return [
            events
            for frame in frames
            for events in self._sensor.push(
                frame, True, dense_flow if frame is frames[-1] else None
            )
        ]


class _Feed:
    """Takes a caller's arrays and times to the preparer, as a source does those of a file."""

    def __init__(self, settings: Settings, unit: Decimal | None, is_endless: bool = False) -> None:
        """Without a `unit`, the first interval must show that the times are seconds."""
        preparing = settings.footage.preparing
        if settings.profile.input.repeats == "auto":  # frames in memory are taken as meant
            preparing = dataclasses.replace(preparing, repeats="keep")
        self.preparer = FramePreparer(_NAME, preparing)
        self._settings = settings
        self._unit, self._is_endless = unit, is_endless
        self._depth = None if preparing.bit_depth else DepthCheck(_NAME, preparing.tone != "linear")
        self._first_t: float = 0

    def check_depth(self) -> None:
        if self._depth:
            self._depth.finish()

    def push(self, values: ArrayLike, t: float) -> list[Frame]:
        number, time = self.preparer.count, np.asarray(t)
        try:
            picture = Picture(np.array(values))
        except (ValueError, TypeError) as error:
            raise FraceventError(f"frame {number}: {reason(error)}.") from error
        frame_time = self._in_seconds(number, time)
        if self._depth:
            self._depth.see(picture)
        if self._is_endless:  # no later frame can be waited for
            self.check_depth()
        frames = self.preparer.push(number, frame_time, picture)
        if number == 1 and self._settings.footage.motion:
            log.warning(
                f"{_NAME} brings its own frames, so setup.motion has no effect. "
                "Give one picture to have it moved, or set setup.motion to none."
            )
        return frames

    def _in_seconds(self, number: int, time: Array) -> FrameTime:
        is_number = time.size == 1 and time.dtype.kind in "iuf"
        t = time.item() if is_number else math.nan
        if number == 0:
            self._first_t = t
        elapsed = t - self._first_t  # exact for whole numbers, such as Unix times in ns
        if number == 1 and self._unit is None and _OPEN_INTERVAL <= elapsed < math.inf:
            raise _open_unit(elapsed)
        per_second = int(1 / (self._unit or 1))
        if not abs(t / per_second) <= MAX_SECONDS:
            raise FraceventError(
                f"frame {number} is at {time}, which is no time in seconds. "
                "Convert it, or give time_unit."
            )
        return FrameTime(t / per_second, elapsed / per_second)

    def joined(self, chunks: list[Events]) -> EventArray:
        events = Events.join([Events.allocate(0, self._settings.label_noise), *chunks])
        return event_array(events, self.preparer.geometry.size)


def _named_unit(settings: Settings) -> Decimal | None:
    return settings.footage.reading.unit if settings.footage.names_time_unit else None


def _unit_by_usual_interval(timestamps: Iterable[float]) -> Decimal | None:
    """A pause among short intervals leaves no doubt. None if the times are no plain numbers."""
    try:
        usual = statistics.median(np.diff([float(t) for t in timestamps]))
    except (ValueError, TypeError):
        return None
    if usual >= _OPEN_INTERVAL:
        raise _open_unit(usual)
    return Decimal(1)


def _open_unit(interval: float) -> FraceventError:
    return FraceventError(
        f"the frames' times lie {interval:g} apart, so their unit is open. "
        "Add time_unit='s', 'ms', 'us' or 'ns'."
    )


def _pairs(
    frames: Iterable[ArrayLike], timestamps: Iterable[float]
) -> Iterator[tuple[ArrayLike, float]]:
    if (
        isinstance(frames, Sized)
        and isinstance(timestamps, Sized)
        and len(frames) != len(timestamps)
    ):
        raise FraceventError(
            f"there are {len(timestamps)} times for {len(frames)} frames. Give one time per frame."
        )
    for number, (frame, t) in enumerate(itertools.zip_longest(frames, timestamps)):
        if frame is None or t is None:
            missing = "frame" if frame is None else "time"
            raise FraceventError(f"{missing} {number} is missing. Give one time per frame.")
        yield frame, t
