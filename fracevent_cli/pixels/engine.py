"""Frames in, sorted events out, for whichever pixel model a profile names."""

import dataclasses
import itertools
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from fracevent_cli.core.cores import default_threads
from fracevent_cli.core.prefetch import Prefetch
from fracevent_cli.core.profile import SensorProfile
from fracevent_cli.core.types import Events, Frame
from fracevent_cli.pixels.array import PixelArray
from fracevent_cli.pixels.models import PixelModel, baseline
from fracevent_cli.pixels.ordering import TieKeeper

_BATCH_BYTES = 24_000_000  # enough frames to repay loading the state, few enough to stay small
_CHUNKS_AHEAD = 3


class Engine:
    """The pixels of one sensor, at rest on `first`.

    Frames must share one size, hold finite values of at least 0, and have increasing times; the
    sources see to that. At a frame's `cut` the pixels come to rest on it. The threads and chunks
    trade speed against memory, and change no event.
    """

    def __init__(
        self,
        first: Frame,
        profile: SensorProfile,
        *,
        label_noise: bool = False,
        threads: int | None = None,
        chunk_frames: int | None = None,
        chunk_events: int | None = None,
    ) -> None:
        pixels, threads = first.pixels.size, threads or default_threads()
        self.chunk_frames = chunk_frames or min(max(_BATCH_BYTES // first.pixels.nbytes, 4), 64)
        self._ties, self._label_noise = TieKeeper(), label_noise
        self._readout = None
        if profile.effects.shape_the_readout:
            from fracevent_cli.pixels.readout import Readout

            self._readout = Readout(first, profile)
        self._model: PixelModel
        if profile.model.kind == "fracevent":
            chunk_events = chunk_events or max(2 * pixels, 2**21)
            self._model = PixelArray(first, profile, threads, self.chunk_frames, chunk_events)
        else:
            self._model = baseline(profile.model.kind)(first, profile, threads)

    def advance(self, frames: Sequence[Frame]) -> Iterator[Events]:
        """Take up to `chunk_frames` more frames. Chunks are sorted within and among themselves."""
        return self.read_out(frames, self.crossings(frames))

    def read_out(self, frames: Sequence[Frame], chunks: Iterable[Events]) -> Iterator[Events]:
        """The second half of `advance`. It may run while the first has the next frames."""
        if self._readout:
            return map(self._labelled, self._readout.advance(frames, chunks))
        return (self._labelled(ready) for chunk in chunks for ready in self._ties.pass_on(chunk))

    def flush(self) -> Iterator[Events]:
        """The events that wait only in case the next chunk begins at the same time."""
        return map(self._labelled, self._ties.flush())

    def finish(self) -> Iterator[Events]:
        """Every event that is left."""
        return map(self._labelled, self._readout.finish()) if self._readout else self.flush()

    def crossings(self, frames: Sequence[Frame]) -> Iterator[Events]:
        for is_cut, run in itertools.groupby(frames, lambda frame: frame.cut):
            if is_cut:
                for frame in run:
                    self._model.restart(frame)
            else:
                yield from self._model.advance(list(run))

    def _labelled(self, chunk: Events) -> Events:
        if self._label_noise == (chunk.noise is not None):
            return chunk
        labels = np.zeros(len(chunk), bool) if self._label_noise else None
        return dataclasses.replace(chunk, noise=labels)


def simulate_profiles(
    frames: Iterable[Frame], profiles: Sequence[SensorProfile], **settings: Any
) -> Generator[tuple[int, Events], None, None]:
    """Several sensors watching the same frames. Each chunk comes with its profile's number."""
    frames = iter(frames)
    first = next(frames, None)
    if first is None:
        return
    engines = [Engine(first, profile, **settings) for profile in profiles]
    found = _find_crossings(frames, engines)
    has_readout = any(profile.effects.shape_the_readout for profile in profiles)
    overlap = has_readout and (settings.get("threads") or default_threads()) > 1
    stage = Prefetch(found, _CHUNKS_AHEAD) if overlap else found
    with closing(stage):
        for number, group in stage:
            chunks = itertools.takewhile(lambda chunk: chunk is not None, (c for _, c in stage))
            yield from ((number, chunk) for chunk in engines[number].read_out(group, chunks))
    for number, engine in enumerate(engines):
        yield from ((number, chunk) for chunk in engine.finish())


def _find_crossings(
    frames: Iterator[Frame], engines: Sequence[Engine]
) -> Generator[tuple[int, Any], None, None]:
    """For each group of frames and each engine: the group, then its chunks, then None."""
    while group := list(itertools.islice(frames, engines[0].chunk_frames)):
        for number, engine in enumerate(engines):
            for item in itertools.chain([group], engine.crossings(group), [None]):
                yield number, item


def simulate_frames(
    frames: Iterable[Frame], profile: SensorProfile, **settings: Any
) -> Generator[Events, None, None]:
    return (chunk for _, chunk in simulate_profiles(frames, [profile], **settings))
