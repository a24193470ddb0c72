"""Events from frames in memory: all at once, or one frame at a time."""

import itertools
import logging
import os
from collections.abc import Iterable, Iterator, Sized
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracevent_cli.api.events import EventArray, event_array
from fracevent_cli.api.pictures import events_of_still, is_a_still
from fracevent_cli.core.errors import FraceventError, UsageError, reason
from fracevent_cli.core.limits import MAX_SECONDS, MAX_SIDE
from fracevent_cli.core.types import Array, Events, Frame
from fracevent_cli.frames.intensity import is_one_picture
from fracevent_cli.frames.source import Clock, FrameTime, Picture
from fracevent_cli.pipeline.intake import FramePreparer
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.pipeline.sensor import Sensor

log = logging.getLogger(__name__)

_LONGEST_USUAL_INTERVAL = 1  # seconds


def simulate(
    frames: Iterable[ArrayLike],
    timestamps: Iterable[float] | None = None,
    *,
    fps: float | None = None,
    **options: Any,
) -> EventArray:
    """The events of `frames`, each shaped (height, width) or (height, width, RGB).

    Give `timestamps` in seconds, or `fps`. White is 255 for uint8, 65535 for uint16 and 1 for
    floats. The options are the flags of `fracevent convert`. A sensor with a motion of its own,
    such as `nmnist`, takes one picture and no times.
    """
    simulator = Simulator(**options)
    defaults, intake = simulator._profile.input, simulator._intake
    if isinstance(frames, str | os.PathLike):
        raise UsageError(f"simulate takes frames in memory. For {frames}, use convert.")
    if simulator._options.moves_a_still(simulator._profile) and is_a_still(frames):
        if timestamps is not None:
            raise UsageError("the sensor's motion makes its own frames. Drop timestamps.")
        return events_of_still(frames, fps, simulator._options, simulator._profile)
    if isinstance(frames, np.ndarray) and is_one_picture(frames.shape):
        raise UsageError(f"frames of shape {frames.shape} are one picture. Give a stack of them.")
    fps = defaults.fps if fps is None and timestamps is None else fps
    if (timestamps is None) == (fps is None):
        raise UsageError("the frames need times. Give either timestamps, in seconds, or fps.")
    timed: Iterator[tuple[ArrayLike, float]]
    if timestamps is None:
        rate = ConvertOptions.parse({"fps": fps}).fps or 0
        timed = zip(frames, (moment.t for moment in Clock.at_rate(rate).moments), strict=False)
    else:
        timed = _pairs(frames, timestamps)

    def prepared() -> Iterator[Frame]:
        for values, t in itertools.islice(timed, defaults.max_frames):
            yield from simulator._take(values, t)
        yield from intake.finish()

    chunks = [*Sensor(simulator._profile, simulator._options).watch(prepared())]
    if intake.count < 2:
        raise FraceventError(f"events need two frames, and there are {intake.count}. Give more.")
    intake.warn_of_depth()
    intake.warn_of_cuts()
    intake.warn_of_repeats()
    return simulator._joined(chunks)


class Simulator:
    """A sensor that takes one frame at a time, for renderers and robot simulators.

    Its options, frames and events are those of `simulate`. It can be copied and pickled.
    """

    def __init__(self, **options: Any) -> None:
        self._options = ConvertOptions.from_keywords(options, in_memory=True)
        self._profile = self._options.profile()
        self.reset()

    def step(self, frame: ArrayLike, t: float, *, flow: ArrayLike | None = None) -> EventArray:
        """The events since the frame before. The first frame only sets the pixels at rest.

        The frame is copied, so its buffer may be used again. A refused frame changes nothing.
        `flow` replaces the estimate: [x or y, height, width], in pixels of the frames as they are
        given, how far what each pixel showed in the frame before has moved.
        """
        intake = self._intake
        had_cuts, had_repeats = bool(intake.cuts), bool(intake.repeats)
        dense = None if flow is None or not intake.count else self._checked_flow(flow)
        frames = self._take(frame, t)
        if intake.count == 1:
            intake.warn_of_depth()
        if not had_cuts:  # each is said once
            intake.warn_of_cuts()
        if not had_repeats:
            intake.warn_of_repeats()
        return self._joined(self._pushed(frames, dense))

    def finish(self) -> EventArray:
        """The events that sensor effects, such as a delay, still hold back. Then it resets."""
        if not self._intake.count:
            raise FraceventError("there is nothing to finish. Call step first.")
        events = self._joined([*self._pushed(self._intake.finish()), *self._sensor.finish()])
        self.reset()
        return events

    def reset(self) -> None:
        """Forget every frame, as for a new episode."""
        self._intake = FramePreparer("the input", self._options, self._profile)
        self._sensor = Sensor(self._profile, self._options, chunk_frames=1)
        self._first_t = 0.0

    def _take(self, values: ArrayLike, t: float) -> list[Frame]:
        number, time = self._intake.count, np.asarray(t)
        try:
            picture = Picture(np.array(values))
        except (ValueError, TypeError) as error:
            raise FraceventError(f"frame {number}: {reason(error)}.") from error
        if time.size != 1 or time.dtype.kind not in "iuf" or not abs(time.item()) <= MAX_SECONDS:
            raise FraceventError(
                f"frame {number} is at {t}, which is no time in seconds. Convert it."
            )
        t = float(time.item())
        self._first_t = self._first_t if number else t
        frames = self._intake.push(number, FrameTime(t, t - self._first_t), picture)
        if number == 1 and t - self._first_t > _LONGEST_USUAL_INTERVAL:
            log.warning(
                f"the first two frames are {t - self._first_t:g} s apart. "
                "If the times are in another unit, convert them to seconds."
            )
        return frames

    def _checked_flow(self, flow: ArrayLike) -> Array:
        name, (width, height) = f"the flow of frame {self._intake.count}", self._intake.source_size
        if self._profile.input.steps == 1:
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
        scales = np.diagonal(self._intake.geometry.source_to_output()).tolist()
        return np.dstack(
            [self._intake.reshape(v) * s for v, s in zip(vectors, scales, strict=True)]
        )

    def _pushed(self, frames: list[Frame], dense_flow: Array | None = None) -> list[Events]:
        """The flow belongs to the last frame. Any before it were held back as possible repeats."""
        return [
            events
            for frame in frames
            for events in self._sensor.push(
                frame, True, dense_flow if frame is frames[-1] else None
            )
        ]

    def _joined(self, chunks: list[Events]) -> EventArray:
        events = Events.join([Events.allocate(0, self._options.label_noise), *chunks])
        return event_array(events, self._intake.geometry.size)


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
