"""A few frame intervals of a clip: read from its output, or simulated on the spot."""

import dataclasses
import functools
import itertools
import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fracevent_cli.api.events import EventArray, event_array
from fracevent_cli.api.files import open_events
from fracevent_cli.batch.clip import Clip
from fracevent_cli.batch.draws import SEED_KEY
from fracevent_cli.batch.manifest import Entry
from fracevent_cli.batch.settings import ClipSettings, RunSettings, profile_of
from fracevent_cli.batch.stamps import Stamp, input_stamp, output_stamp
from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.intervals import interval_edges
from fracevent_cli.core.profile import SensorProfile
from fracevent_cli.core.types import Array, Events, Frame
from fracevent_cli.pipeline.footage import open_footage
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.pipeline.sensor import Sensor

log = logging.getLogger(__name__)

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
        self._accepted_marks = {entry.input_stamp, entry.output_stamp}

    def window(self, first: int, count: int, epoch: int, with_frames: bool) -> ClipWindow:
        entry, path = self._entry, self._outdir / self._entry.output
        file = open_events(path, format=entry.format)
        if stamp := output_stamp(path):
            self._check_unchanged(path, stamp, entry.output_checksum, stamp.size == entry.bytes)
        events = file.interval(first, count)
        times = file.frame_times[first : first + count + 1].copy()
        frames = self._frames(times) if with_frames else []
        return ClipWindow(events, times, frames, _varied(entry.draw))

    def _check_unchanged(
        self, path: Path, now: Stamp, checksum: str | None, size_fits: bool = True
    ) -> None:
        if now.mark in self._accepted_marks:
            return
        if not size_fits or (checksum and checksum != now.checksum):
            raise FraceventError(f"{path} has changed since the batch ran. Run the batch again.")
        if not checksum:
            log.warning(
                f"{path} was copied or replaced since the batch ran, and its manifest is too old "
                "to tell which. If it was replaced, run the batch again."
            )
        self._accepted_marks.add(now.mark)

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
        stamp = input_stamp(source, ClipSettings(options, entry.profile).files.values())
        self._check_unchanged(source, stamp, entry.input_checksum)
        with open_footage(source, options, profile_of(entry.profile, entry.output)) as footage:
            later = (frame for frame in footage.frames if frame.t >= times[0])
            frames = [*itertools.islice(later, len(times))]
        if [frame.t for frame in frames] != times.tolist():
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
        with open_footage(self._clip.path, self._options, self._profile({})) as footage:
            count = sum(1 for _ in footage.frames)
            footage.warn_of_depth()
        return count

    def window(self, first: int, count: int, epoch: int, with_frames: bool) -> ClipWindow:
        """Pixels remember, so the simulation starts at the clip's first frame."""
        draw = self._run_settings.draw_for(self._clip, self._settings, epoch)
        sensor = Sensor(self._profile(draw), self._options, _FRAMES_AT_ONCE)
        frames, chunks = list[Frame](), [Events.allocate(0, self._options.label_noise)]

        def noted(stream: Iterator[Frame]) -> Iterator[Frame]:
            for number, frame in enumerate(stream):
                if first <= number <= first + count:
                    frames.append(frame)
                yield frame

        # The seed steers `motion` too. Without `vary`, only the noise is new in each epoch.
        profile = self._profile(draw if self._run_settings.is_random else {})
        with (
            open_footage(self._clip.path, self._options, profile) as footage,
            closing(sensor.watch(noted(footage.frames))) as simulated,
        ):
            for chunk in simulated:
                chunks += [chunk] if frames else []
                # With jitter, frames after the window can still put events into it.
                if len(frames) > count and chunk.t[-1] >= interval_edges([frames[-1].t])[0]:
                    break
        if len(frames) <= count:
            raise FraceventError(f"{self._clip.path} has changed. Make the dataset again.")
        times = np.array([frame.t for frame in frames])
        events = Events.join(chunks).between(*interval_edges(times[[0, -1]], opens_clip=not first))
        return ClipWindow(event_array(events, footage.size), times, frames, _varied(draw))

    def _profile(self, draw: Mapping[str, float]) -> SensorProfile:
        return profile_of({**self._settings.keys, **draw}, self.name)
