"""A few frame intervals of a clip: read from its output, or simulated on the spot."""

import dataclasses
import functools
import itertools
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fracevent_cli.api.events import EventArray, event_array
from fracevent_cli.api.files import just_after_last_frame, open_events
from fracevent_cli.batch.clip import Clip
from fracevent_cli.batch.draws import SEED_KEY
from fracevent_cli.batch.manifest import Entry
from fracevent_cli.batch.settings import RunSettings, profile_of
from fracevent_cli.batch.stamps import output_stamp
from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.types import Array, Events, Frame
from fracevent_cli.pipeline.footage import open_footage
from fracevent_cli.pipeline.optics import Optics
from fracevent_cli.pipeline.options import ConvertOptions

_SAME_TIME = 1e-6  # seconds
_FRAMES_AT_ONCE = 8  # little is simulated beyond the end of a window


class ClipWindow(NamedTuple):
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

    def window(self, first: int, count: int, epoch: int, with_frames: bool) -> ClipWindow:
        entry, path = self._entry, self._outdir / self._entry.output
        file = open_events(path, format=entry.format)
        if (stamp := output_stamp(path)) and stamp.size != entry.bytes:
            raise FraceventError(f"{path} has changed since it was made. Run the batch again.")
        events = file.interval(first, count)
        times = file.frame_times[first : first + count + 1].copy()
        return ClipWindow(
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
    def __init__(self, clip: Clip, run_settings: RunSettings) -> None:
        self.name, self.columns, self.identity = clip.name, clip.columns, clip.name
        self._clip, self._run_settings, self._settings = (
            clip,
            run_settings,
            run_settings.settings_of(clip),
        )
        if run_settings.is_random and self._options.motion and not self._options.fps:
            raise UsageError("with motion and vary, each draw would have its own length. Add fps.")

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

    def window(self, first: int, count: int, epoch: int, with_frames: bool) -> ClipWindow:
        """Pixels remember, so the simulation starts at the clip's first frame."""
        from fracevent_cli.pixels.engine import simulate_frames

        draw = self._run_settings.draw_for(self._clip, self._settings, epoch)
        profile = profile_of({**self._settings.keys, **draw}, self.name)
        options, frames, chunks = self._options, list[Frame](), []

        def noted(stream: Iterator[Frame]) -> Iterator[Frame]:
            for number, frame in enumerate(stream):
                if first <= number <= first + count:
                    frames.append(frame)
                yield frame

        with open_footage(self._clip.path, options, profile) as footage:
            optics = Optics(profile, options.scene_cuts, options.threads)
            for chunk in simulate_frames(
                optics.expand(noted(footage.frames)),
                profile,
                threads=options.threads,
                label_noise=options.label_noise,
                chunk_frames=_FRAMES_AT_ONCE,
            ):
                if frames:
                    chunks.append(chunk)
                # With jitter, frames after the window can still put events into it.
                if len(frames) > count and (chunk.t > frames[-1].t + _SAME_TIME).any():
                    break
        if len(frames) <= count:
            raise FraceventError(f"{self._clip.path} has changed. Make the dataset again.")
        is_last = first + count == self.frame_count - 1
        end = just_after_last_frame(frames[-1].t) if is_last else frames[-1].t
        joined = Events.join([Events.allocate(0, options.label_noise), *chunks])
        events = event_array(joined, footage.size).between(frames[0].t, end)
        return ClipWindow(events, np.array([frame.t for frame in frames]), frames, _varied(draw))
