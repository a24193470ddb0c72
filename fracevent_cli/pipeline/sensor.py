"""The one way from frames to events: frames in between, the colour filter, and the engine."""

import dataclasses
import itertools
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from typing import TYPE_CHECKING

from fracevent_cli.core.cores import default_threads
from fracevent_cli.core.prefetch import Prefetch
from fracevent_cli.core.profile import SensorProfile
from fracevent_cli.core.types import Array, Events, Frame
from fracevent_cli.frames.interpolation import frames_between
from fracevent_cli.pipeline.options import ConvertOptions

if TYPE_CHECKING:
    from fracevent_cli.pixels.engine import Crossings, Engine

_CHUNKS_AHEAD = 3


class Sensor:
    """Takes the frames of an `Intake`, and gives events in chunks that are sorted by time.

    It gathers `chunk_frames` frames before it simulates them. That number, `chunk_events` and the
    threads trade speed against memory and delay, and change no event.
    """

    def __init__(
        self,
        profile: SensorProfile,
        options: ConvertOptions,
        chunk_frames: int | None = None,
        chunk_events: int | None = None,
    ) -> None:
        self._profile, self._options = profile, options
        self._threads = options.threads or default_threads()
        self._chunking = chunk_frames, chunk_events
        self._gathered: list[Frame] = []
        self._last: Frame | None = None
        self._engine: Engine

    def push(self, frame: Frame, at_once: bool = False) -> Iterator[Events]:
        """The events that are ready. Take them all before the next call.

        With `at_once` no frame stays gathered, though effects such as a delay hold events back.
        """
        return self._read_out(self._cross(frame, at_once))

    def finish(self) -> Iterator[Events]:
        """Every event that is left."""
        if self._last:
            yield from self._read_out(self._cross_gathered())
            yield from self._engine.finish()

    def watch(self, frames: Iterable[Frame]) -> Generator[Events, None, None]:
        """Push all of `frames`, and finish."""
        return (events for _, events in watch_together([self], frames))

    def _cross(self, frame: Frame, at_once: bool) -> Iterator["Crossings"]:
        last, self._last = self._last, frame
        if last is None:
            from fracevent_cli.pixels.engine import Engine  # imports Numba

            resets, labels = self._profile.input.scene_cuts == "reset", self._options.label_noise
            settings = self._profile, self._threads, resets, labels, *self._chunking
            self._engine = Engine(self._filtered(frame), *settings)
            return
        steps = self._profile.input.steps
        between = (
            () if steps == 1 or frame.cut else frames_between(last, frame, steps, self._threads)
        )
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
        return (events for crossings in found for events in self._engine.read_out(crossings))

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

    After a frame for which `must_not_wait` holds, the events leave at once.
    """
    found = (
        (sensor, crossings)
        for frame in frames
        for sensor in sensors
        for crossings in sensor._cross(frame, must_not_wait())
    )
    overlap = any(s._profile.effects.shape_the_readout and s._threads > 1 for s in sensors)
    stage = Prefetch(found, _CHUNKS_AHEAD) if overlap else found
    with closing(stage):
        for sensor, crossings in stage:
            yield from ((sensor, events) for events in sensor._read_out([crossings]))
    yield from ((sensor, events) for sensor in sensors for events in sensor.finish())


def _mosaic(rgb: Array, pattern: str) -> Array:
    """`pattern` names the colours of the top left four pixels, row by row."""
    sites = rgb[..., 0].copy()
    for place, colour in enumerate(pattern):
        rows, columns = slice(place // 2, None, 2), slice(place % 2, None, 2)
        sites[rows, columns] = rgb[rows, columns, "rgb".index(colour)]
    return sites
