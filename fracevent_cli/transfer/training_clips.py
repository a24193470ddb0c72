"""Training footage on disk: its frames once, and its events for each profile."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from fracevent_cli.api.files import EventFile, open_events
from fracevent_cli.core.atomic import atomic_output
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.hdf5 import open_hdf5
from fracevent_cli.core.intervals import interval_edges
from fracevent_cli.core.types import Array, Events, Frame, Size, to_intensity
from fracevent_cli.dataset.sampling import Pick
from fracevent_cli.dataset.stretch import DatasetClip, Pictures, Stretch, by_window
from fracevent_cli.frames.footage import open_footage
from fracevent_cli.frames.motion import DEFAULT_DURATION, Motion
from fracevent_cli.frames.stills.images import is_picture_suffix
from fracevent_cli.labels.flow import estimated_flow
from fracevent_cli.pipeline.convert import SensorJob, record
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.pipeline.settings import resolve
from fracevent_cli.pipeline.targets import targets_for
from fracevent_cli.representations.event_array import EventArray
from fracevent_cli.sensors.profile import SEED, SensorProfile, SensorSection, SetupSection

BACKWARD_FLOW = "backward_flow"  # from each frame to the one before


class TrainingClip(NamedTuple):
    """The frames of one input, which are the same for every profile."""

    source: Path
    options: ConvertOptions
    path: Path  # an HDF5 file
    size: Size
    times: Array
    cuts: Array
    motion: Motion | None

    def uncut_starts(self, span: int) -> Array:
        """Every frame with so many intervals ahead of it, and no cut among them."""
        scene = np.cumsum(self.cuts)
        return np.flatnonzero(scene[span:] == scene[:-span])


class FilmedClip(DatasetClip):
    """A training clip with one profile's events, for an `EventDataset`."""

    def __init__(self, clip: TrainingClip, events: EventArray | EventFile, with_flow: bool) -> None:
        self.name, self.identity, self.columns = str(clip.source), clip.path.name, {}
        self._clip, self._events, self._with_flow = clip, events, with_flow
        self._starts: dict[int, Array] = {}

    @property
    def frame_count(self) -> int:
        return len(self._clip.times)

    def starts(self, span: int) -> Array:
        if span not in self._starts:
            self._starts[span] = self._clip.uncut_starts(span)
        return self._starts[span]

    def take(self, pick: Pick) -> Stretch:
        clip, places = self._clip, pick.places(self.frame_count)
        times, view = clip.times[places], pick.view(clip.size, float(clip.times[0]))
        found = self._events.between(*interval_edges(times[[0, -1]], not places.start))
        events = view.events(Events(found.x, found.y, found.t, found.p))
        windows = by_window([events], times, pick.sampling.window, not places.start, False)
        pictures, labels = Pictures(len(times)), {}
        with open_hdf5(clip.path) as file:
            for pixels in file["frames"][places]:
                pictures.add(view.picture(pixels))
            if self._with_flow:
                labels[BACKWARD_FLOW] = np.stack([*map(view.flow, file[BACKWARD_FLOW][places][1:])])
        return Stretch(view, windows, times, clip.cuts[places], pictures.stack(), labels, {})


def gray_levels(frame: Frame) -> Array:
    return np.asarray(np.rint(255 * to_intensity(frame.pixels).clip(0, 1)), np.uint8)


def options_for(source: Path, number: int, options: ConvertOptions) -> ConvertOptions:
    """Only still pictures move, each along its own path."""
    seed = np.random.default_rng([options.seed or 0, number]).integers(int(SEED.high))
    options = dataclasses.replace(
        options, seed=int(seed), resize=options.resize or "sensor", scene_cuts="reset"
    )
    # Every profile must see the same frames.
    options = dataclasses.replace(options, repeats="keep", deinterlace=False)
    if options.motion and source.is_file() and is_picture_suffix(source.suffix):
        # Without --fps, their frames lie so close that there is nothing to interpolate.
        fine = None if options.fps else "off"
        return dataclasses.replace(options, interpolate=options.interpolate or fine)
    return dataclasses.replace(options, motion=None, duration=None)


def store_frames(
    source: Path, options: ConvertOptions, path: Path, sensor: Size, stride: int, with_flow: bool
) -> TrainingClip:
    """`sensor` is the size that `--resize sensor` means. A file from an earlier run is kept."""

    def motion_at(size: Size) -> Motion | None:
        duration = options.duration or DEFAULT_DURATION
        return options.motion and Motion(
            SetupSection(motion=options.motion, duration=duration), size, options.seed or 0
        )

    if not path.exists():
        profile = _sized(
            dataclasses.replace(options, sensor="ideal", overrides={}).profile(), sensor
        )
        with (
            open_footage(source, resolve(options, profile).footage) as footage,
            atomic_output(path, overwrite=True) as partial,
            h5py.File(partial, "w", locking=False) as file,
        ):
            step = stride if options.motion and not options.fps else 1
            frames = itertools.islice(footage.frames, 0, None, step)
            _append_all(file, _rows(frames, motion_at(footage.size), with_flow))
    with open_hdf5(path) as file:
        size = Size(*file["frames"].shape[:0:-1])
        return TrainingClip(
            source, options, path, size, file["t"][:], file["cut"][:], motion_at(size)
        )


def simulate(clip: TrainingClip, sensor: str, path: Path) -> EventFile:
    """The clip's events with one profile. A file from an earlier run is kept."""
    options = dataclasses.replace(clip.options, sensor=sensor)
    if not path.exists():
        profile = _sized(options.profile(), clip.size)
        settings = resolve(options, profile)
        job = SensorJob(profile, targets_for(clip.source, [path], settings.output))
        record(clip.source, [job], settings)
    events = open_events(path)
    if not np.isin(clip.times, events.frame_times).all():
        raise FraceventError(
            f"{sensor} gives {clip.source} other frames than the other profiles would see. "
            "Remove input.fps, input.timestamps and input.max_frames from it, and use the flags."
        )
    return events


def _sized(profile: SensorProfile, size: Size) -> SensorProfile:
    return dataclasses.replace(profile, sensor=SensorSection(**size._asdict()))


def _rows(
    frames: Iterable[Frame], motion: Motion | None, with_flow: bool
) -> Iterator[dict[str, Array]]:
    earlier = None
    for frame in frames:
        row = {"t": np.array(frame.t), "cut": np.array(frame.cut), "frames": gray_levels(frame)}
        if with_flow:
            before = earlier or frame
            flow = motion.flow(frame.t, before.t) if motion else estimated_flow(frame, before)[0]
            row[BACKWARD_FLOW] = flow.astype(np.float16)
        yield row
        earlier = frame


def _append_all(file: h5py.File, rows: Iterable[dict[str, Array]]) -> None:
    for number, row in enumerate(rows):
        for name, value in row.items():
            if not number:
                chunk = (max(4096 // math.prod(value.shape), 1), *value.shape)
                file.create_dataset(
                    name,
                    (0, *value.shape),
                    value.dtype,
                    maxshape=(None, *value.shape),
                    chunks=chunk,
                )
            file[name].resize(number + 1, axis=0)
            file[name][number] = value
