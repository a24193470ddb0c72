"""Frames in, sorted events out, for whichever pixel model a profile names."""

import itertools
from collections.abc import Generator, Iterable, Iterator, Sequence

from fracevent_cli.core.cores import default_threads
from fracevent_cli.core.profile import SensorProfile
from fracevent_cli.core.types import Events, Frame
from fracevent_cli.pixels.array import PixelArray
from fracevent_cli.pixels.ordering import TieKeeper
from fracevent_cli.pixels.table import PixelModel, baseline

_BATCH_PIXELS = 12_000_000  # enough frames to repay loading the state, few enough to stay small


class Engine:
    """The pixels of one sensor, at rest on `first`.

    Frames must share one size, hold finite values of at least 0, and have increasing times; the
    sources see to that. The keyword arguments trade speed against memory and change no event.
    """

    def __init__(
        self,
        first: Frame,
        profile: SensorProfile,
        *,
        threads: int | None = None,
        chunk_frames: int | None = None,
        chunk_events: int | None = None,
    ) -> None:
        pixels, threads = first.pixels.size, threads or default_threads()
        self.chunk_frames = chunk_frames or min(max(_BATCH_PIXELS // pixels, 4), 64)
        self._ties = TieKeeper()
        self._model: PixelModel
        if profile.model.kind == "fracevent":
            chunk_events = chunk_events or max(2 * pixels, 2**20)
            self._model = PixelArray(first, profile, threads, self.chunk_frames, chunk_events)
        else:
            self._model = baseline(profile.model.kind)(first, profile, threads)

    def advance(self, frames: Sequence[Frame]) -> Iterator[Events]:
        """Take up to `chunk_frames` more frames. Chunks are sorted within and among themselves."""
        for chunk in self._model.advance(frames):
            yield from self._ties.pass_on(chunk)

    def flush(self) -> Iterator[Events]:
        """The events that wait for later ones to be ordered with."""
        return self._ties.flush()


def simulate_profiles(
    frames: Iterable[Frame], profiles: Sequence[SensorProfile], **settings: int | None
) -> Generator[tuple[int, Events], None, None]:
    """Several sensors watching the same frames. Each chunk comes with its profile's number."""
    frames = iter(frames)
    first = next(frames, None)
    if first is None:
        return
    engines = [Engine(first, profile, **settings) for profile in profiles]
    while group := list(itertools.islice(frames, engines[0].chunk_frames)):
        for number, engine in enumerate(engines):
            yield from ((number, chunk) for chunk in engine.advance(group))
    for number, engine in enumerate(engines):
        yield from ((number, chunk) for chunk in engine.flush())


def simulate_frames(
    frames: Iterable[Frame], profile: SensorProfile, **settings: int | None
) -> Generator[Events, None, None]:
    return (chunk for _, chunk in simulate_profiles(frames, [profile], **settings))
