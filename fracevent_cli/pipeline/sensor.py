"""The one way from frames to events: their tone and motion, the colour filter, and the engine."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from typing import TYPE_CHECKING

from fracevent_cli.core.cores import default_threads, in_background
from fracevent_cli.core.notices import Notice, tell
from fracevent_cli.core.prefetch import Prefetch
from fracevent_cli.core.types import Array, Events, Flow, Frame
from fracevent_cli.frames.steadying import ExposureSteadier
from fracevent_cli.frames.tone import ToneCurve
from fracevent_cli.sensors.profile import SensorProfile

if TYPE_CHECKING:
    from fracevent_cli.pixels.engine import Crossings, Engine

_CHUNKS_AHEAD = 3


@functools.cache  # once, because a fit or a dataset simulates thousands of times
def _warn_once(text: str) -> None:
    tell([Notice.warning(text)])


class Sensor:
    """Takes the frames of a `FramePreparer`, and gives events in chunks that are sorted by time.

    It gathers `chunk_frames` frames before it simulates them. That number, `chunk_events` and the
    threads trade speed against memory and delay, and change no event.
    """

    def __init__(
        self,
        profile: SensorProfile,
        *,
        threads: int | None = None,
        label_noise: bool = False,
        chunk_frames: int | None = None,
        chunk_events: int | None = None,
        warn: Callable[[str], None] = _warn_once,
    ) -> None:
        self._warn, self._has_warned = warn, False
        self._profile, self._label_noise = profile, label_noise
        self._threads = threads or default_threads()
        self._chunking = chunk_frames, chunk_events
        self._interpolates = profile.input.steps != 1
        # The FracEvent pixel warps gray frames itself. The others need whole frames in between.
        is_plain = profile.model.kind == "fracevent" and not profile.effects.need_colour
        self._engine_warps = self._interpolates and is_plain
        self._gathered: list[Frame] = []
        self._last: Frame | None = None
        self._engine: Engine
        self._steadier = ExposureSteadier() if profile.input.steady_exposure else None
        self._curve: ToneCurve
        self._last_seen: Frame  # as the pixels saw it
        self.settled = -math.inf  # `watch_together` has given the events up to about this time

    def push(
        self, frame: Frame, at_once: bool = False, dense_flow: Array | None = None
    ) -> Iterator[Events]:
        """The events that are ready. Take them all before the next call.

        With `at_once` no frame stays gathered, though effects such as a delay hold events back.
        `dense_flow`, shaped [height, width, x or y], is used in place of an estimate.
        """
        return self._read_out(self._cross(frame, at_once, dense_flow))

    def finish(self) -> Iterator[Events]:
        """Every event that is left."""
        if self._last:
            yield from self._read_out(self._cross_gathered())
            yield from self._engine.finish()
            self._warn_of_lost_events()

    def watch(self, frames: Iterable[Frame]) -> Generator[Events, None, None]:
        """Push all of `frames`, and finish."""
        return (events for _, events in watch_together([self], frames) if events)

    def with_flow(self, frames: Iterable[Frame]) -> Generator[Frame, None, None]:
        """Start on each frame's flow as it passes, ahead of `push` and once for many sensors."""
        last = None
        for frame in frames:
            yield self._with_flow(last, frame)
            if last is None or not frame.repeat:
                last = frame

    def _with_flow(self, last: Frame | None, frame: Frame, dense: Array | None = None) -> Frame:
        if last is None or frame.flow or frame.cut or frame.repeat or not self._interpolates:
            return frame
        flow = in_background(self._threads, lambda: _find_flow(last.pixels, frame.pixels, dense))
        return dataclasses.replace(frame, flow=flow)

    def _cross(
        self, frame: Frame, at_once: bool, dense_flow: Array | None = None
    ) -> Iterator["Crossings"]:
        if frame.repeat and self._last:
            yield from self._cross_gathered(at_once) if at_once else ()
            return
        last, self._last = self._last, dataclasses.replace(frame, flow=None)  # so it can be pickled
        if last is None:
            from fracevent_cli.pixels.engine import Engine  # imports Numba

            self._curve = ToneCurve(frame.tone, self._profile)
            seen_first = self._seen(frame)
            self._last_seen = dataclasses.replace(
                self._last, pixels=seen_first, tone=self._curve.tone, offset=self._curve.offset
            )
            settings = self._curve.profile, self._threads, self._engine_warps, self._label_noise
            self._engine = Engine(self._filtered(self._last_seen), *settings, *self._chunking)
            return
        frame, last = self._with_flow(last, frame, dense_flow), self._last_seen
        if (pixels := self._seen(frame)) is not frame.pixels:
            frame = _with_values(frame, pixels, last)
        self._last_seen = dataclasses.replace(frame, flow=None)
        between: Iterable[Frame] = ()
        draws_frames = self._interpolates and not self._engine_warps
        if draws_frames and frame.flow and (flow := frame.flow.result()):
            from fracevent_cli.pixels.interpolation.whole_frames import frames_between

            between = frames_between(last, frame, flow, self._profile.input.steps)
        for seen in itertools.chain(between, [frame]):
            self._gathered.append(self._filtered(seen))
            if len(self._gathered) == self._engine.chunk_frames:
                yield from self._cross_gathered()
        if at_once:
            yield from self._cross_gathered(at_once)

    def _cross_gathered(self, at_once: bool = False) -> Iterator["Crossings"]:
        frames, self._gathered = self._gathered, []
        return self._engine.cross(frames, at_once)

    def _read_out(self, found: Iterable["Crossings"]) -> Iterator[Events]:
        for crossings in found:
            yield from self._engine.read_out(crossings)
            self._warn_of_lost_events()

    def _warn_of_lost_events(self) -> None:
        if self._engine.has_exceeded_rate and not self._has_warned:
            self._has_warned = True
            self._warn(
                f"the scene fires more than the sensor's {self._profile.effects.max_rate:,.0f} "
                "events a second, so some are lost, as in a real camera. To keep them all, add "
                "--set effects.max_rate=0."
            )

    def _seen(self, frame: Frame) -> Array:
        """The frame's own pixels if nothing is to be done to them, and otherwise intensities."""
        pixels = self._steadier(frame.pixels, frame.cut) if self._steadier else frame.pixels
        return self._curve(pixels)

    def _filtered(self, frame: Frame) -> Frame:
        if frame.pixels.ndim == 2:
            return frame
        pixels = _mosaic(frame.pixels, self._profile.effects.color_filter)
        return dataclasses.replace(frame, pixels=pixels)


def watch_together(
    sensors: Sequence[Sensor],
    frames: Iterable[Frame],
    must_not_wait: Callable[[], bool] = lambda: False,
) -> Generator[tuple[Sensor, Events], None, None]:
    """Several sensors on the same frames. Their readout runs while they find the next crossings.

    After a frame for which `must_not_wait` holds, the events leave at once. An empty chunk
    follows them, so that the caller sees time pass in a still scene too.
    """
    found = (
        (sensor, crossings)
        for frame in frames
        for sensor in sensors
        for crossings in sensor._cross(frame, must_not_wait())
    )
    overlap = any(s._profile.needs_readout and s._threads > 1 for s in sensors)
    stage = Prefetch(found, _CHUNKS_AHEAD) if overlap else found
    with closing(stage):
        for sensor, crossings in stage:
            yield from ((sensor, events) for events in sensor._read_out([crossings]))
            if crossings.at_once and crossings.frames:
                sensor.settled = crossings.frames[0].t
                yield sensor, Events.allocate(0)
    yield from ((sensor, events) for sensor in sensors for events in sensor.finish())


def _with_values(frame: Frame, intensities: Array, last: Frame) -> Frame:
    """The motion stays what it was, but the flow's darkest intensity is that of the new values."""
    frame = dataclasses.replace(frame, pixels=intensities)
    if not (frame.flow and (flow := frame.flow.result())):
        return frame
    darkest = float(min(intensities.min(), last.pixels.min()))
    return dataclasses.replace(frame, flow=in_background(1, lambda: Flow(flow.vectors, darkest)))


def _find_flow(earlier: Array, later: Array, dense: Array | None) -> Flow | None:
    from fracevent_cli.pixels.interpolation import flow  # imports Numba

    return (
        flow.estimate_flow(earlier, later)
        if dense is None
        else flow.given_flow(earlier, later, dense)
    )


def _mosaic(rgb: Array, pattern: str) -> Array:
    """`pattern` names the colours of the top left four pixels, row by row."""
    sites = rgb[..., 0].copy()
    for place, colour in enumerate(pattern):
        rows, columns = slice(place // 2, None, 2), slice(place % 2, None, 2)
        sites[rows, columns] = rgb[rows, columns, "rgb".index(colour)]
    return sites
