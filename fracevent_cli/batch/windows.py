"""A few frame intervals of a clip: read from its output, or simulated on the spot."""

import dataclasses
import functools
import itertools
import math
import os
from collections import deque
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fracevent_cli.api.events import EventArray, event_array
from fracevent_cli.api.files import open_events
from fracevent_cli.batch.clip import Clip
from fracevent_cli.batch.draws import SEED_KEY
from fracevent_cli.batch.manifest import Entry
from fracevent_cli.batch.settings import Recipe, profile_of
from fracevent_cli.batch.stamps import output_stamp
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Array, Events, Frame
from fracevent_cli.pipeline.footage import open_footage
from fracevent_cli.pipeline.options import ConvertOptions

_SAME_TIME = 1e-6  # seconds


class Window(NamedTuple):
    events: EventArray
    times: Array
    frames: list[Frame]
    draw: Mapping[str, float]


def _varied(draw: Mapping[str, float]) -> dict[str, float]:
    return {key: value for key, value in draw.items() if key != SEED_KEY}


class StoredClip:
    def __init__(self, outdir: Path, entry: Entry) -> None:
        self.name, self.columns, self.frame_count = entry.clip, entry.columns, entry.frames
        self.identity = entry.output
        self._outdir, self._entry = outdir, entry

    def window(self, first: int, count: int, epoch: int, with_frames: bool) -> Window:
        entry, path = self._entry, self._outdir / self._entry.output
        file = open_events(path, format=entry.format)
        if (stamp := output_stamp(path)) and stamp.size != entry.bytes:
            raise FraceventError(f"{path} has changed since it was made. Run the batch again.")
        events = file.interval(first, count)
        times = file.frame_times[first : first + count + 1].copy()
        return Window(
            events, times, self._frames(times) if with_frames else [], _varied(entry.draw)
        )

    def _frames(self, times: Array) -> list[Frame]:
        entry = self._entry
        moved = Path(os.path.normpath(self._outdir / entry.input))
        source = moved if moved.exists() else Path(entry.absolute_input)
        if not source.exists():
            raise FraceventError(
                f"{source} is gone, and {entry.output} stores no frames. "
                "Restore it, or pass frames=False."
            )
        options = ConvertOptions.parse(entry.options | {"threads": 1})
        with open_footage(source, options, profile_of(entry.profile, entry.output)) as footage:
            later = (frame for frame in footage.frames if frame.t >= times[0] - _SAME_TIME)
            frames = [*itertools.islice(later, len(times))]
        found = [frame.t for frame in frames]
        if len(found) < len(times) or not np.allclose(found, times, rtol=0, atol=_SAME_TIME):
            raise FraceventError(
                f"{source} no longer has the frames of {entry.output}. Run the batch again."
            )
        return frames


class SimulatedClip:
    def __init__(self, clip: Clip, recipe: Recipe) -> None:
        self.name, self.columns, self.identity = clip.name, clip.columns, clip.name
        self._clip, self._recipe, self._settings = clip, recipe, recipe.settings_of(clip)

    @property
    def _options(self) -> ConvertOptions:
        """A `DataLoader` has a process for each core already."""
        options = self._settings.options
        return dataclasses.replace(options, threads=options.threads or 1)

    @functools.cached_property
    def frame_count(self) -> int:
        """A video's header only estimates it."""
        profile = profile_of(self._settings.keys, self.name)
        with open_footage(self._clip.path, self._options, profile) as footage:
            return sum(1 for _ in footage.frames)

    def window(self, first: int, count: int, epoch: int, with_frames: bool) -> Window:
        """Pixels remember, so the simulation starts at the clip's first frame."""
        from fracevent_cli.pixels.engine import simulate_frames

        draw = self._recipe.draw_for(self._clip, self._settings, epoch)
        profile = profile_of({**self._settings.keys, **draw}, self.name)
        frames: deque[Frame] = deque(maxlen=count + 1)
        start, chunks = math.inf, []

        def noted(stream: Iterator[Frame]) -> Iterator[Frame]:
            nonlocal start
            for number, frame in enumerate(itertools.islice(stream, first + count + 1)):
                start = frame.t if number == first else start
                frames.append(frame)
                yield frame

        with open_footage(self._clip.path, self._options, profile) as footage:
            threads = self._options.threads
            for chunk in simulate_frames(noted(footage.frames), profile, threads=threads):
                chunks.append(chunk[chunk.t >= start])
        events = event_array(Events.join(chunks), footage.size)
        if first + count < self.frame_count - 1:  # as `EventFile.interval` has it
            events = events.between(end=frames[-1].t)
        return Window(events, np.array([frame.t for frame in frames]), [*frames], _varied(draw))
