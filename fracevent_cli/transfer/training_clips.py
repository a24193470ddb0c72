"""Training footage on disk: its frames once, its events for each profile, and examples of it."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from fracevent_cli.api.files import EventFile, open_events
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.hdf5 import open_hdf5
from fracevent_cli.core.intervals import interval_edges
from fracevent_cli.core.notices import Notice, tell
from fracevent_cli.core.types import Array, Events, Frame, Size, to_intensity
from fracevent_cli.dataset.clip import DatasetClip, PictureStack, SampleContent, events_by_window
from fracevent_cli.dataset.dataset import EventDataset
from fracevent_cli.dataset.sampling import SampleChoices, SamplingRules
from fracevent_cli.frames.footage import open_footage
from fracevent_cli.frames.motion import Motion
from fracevent_cli.frames.stills.layouts import is_picture_suffix
from fracevent_cli.labels.flow import estimated_flow
from fracevent_cli.pipeline.convert import SensorJob, run_conversion
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.pipeline.settings import resolve
from fracevent_cli.pipeline.targets import targets_for
from fracevent_cli.representations.event_array import EventArray
from fracevent_cli.sensors.loading import profile_from_dict
from fracevent_cli.sensors.profile import SEED, SensorProfile, SensorSection
from fracevent_cli.sensors.saving import profile_as_dict
from fracevent_cli.transfer.recipes import Recipe
from fracevent_cli.transfer.run_folder import RunFile

BACKWARD_FLOW = "backward_flow"  # from each frame to the one before
Represent = Callable[[EventArray, float, float], Array]  # the events between two times

_MOST_EVENTS_IN_MEMORY = 30_000_000  # more are read from their files, which is slower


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
        """Every frame that is followed by `span` intervals without a cut."""
        scene = np.cumsum(self.cuts)
        return np.flatnonzero(scene[span:] == scene[:-span])


class ClipWithEvents(DatasetClip):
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

    def take(self, choices: SampleChoices) -> SampleContent:
        clip, places = self._clip, choices.frame_indices(self.frame_count)
        times, view = clip.times[places], choices.view(clip.size, float(clip.times[0]))
        found = self._events.between(*interval_edges(times[[0, -1]], not places.start))
        events = view.events(Events(found.x, found.y, found.t, found.p))
        windows = events_by_window([events], times, choices.rules, not places.start)
        pictures, labels = PictureStack(len(times)), {}
        with open_hdf5(clip.path) as file:
            for pixels in file["frames"][places]:
                pictures.add(view.picture(pixels))
            if self._with_flow:
                labels[BACKWARD_FLOW] = np.stack([*map(view.flow, file[BACKWARD_FLOW][places][1:])])
        return SampleContent(view, windows, times, clip.cuts[places], pictures.array(), labels, {})


def gray_levels(frame: Frame) -> Array:
    return np.asarray(np.rint(255 * to_intensity(frame.pixels).clip(0, 1)), np.uint8)


def options_for(source: Path, number: int, options: ConvertOptions) -> ConvertOptions:
    """The options of one clip. Only still pictures move, each along its own path."""
    seed = np.random.default_rng([options.seed or 0, number]).integers(int(SEED.high))
    options = dataclasses.replace(
        options, seed=int(seed), resize=options.resize or "sensor", scene_cuts="reset"
    )
    # Every profile must see the same frames.
    options = dataclasses.replace(options, repeats="keep", deinterlace=False)
    if options.motion and source.is_file() and is_picture_suffix(source.suffix):
        # Without --fps, a moving picture's frames are too close to need interpolation.
        fine = None if options.fps else "off"
        return dataclasses.replace(options, interpolate=options.interpolate or fine)
    return dataclasses.replace(options, motion=None, duration=None)


def store_frames(
    source: Path,
    options: ConvertOptions,
    stored: RunFile,
    sensor: Size,
    stride: int,
    with_flow: bool,
) -> TrainingClip:
    """`sensor` is the size that `--resize sensor` means. A file from an earlier run is kept."""
    profile = _sized(dataclasses.replace(options, sensor="ideal", overrides={}).profile(), sensor)
    settings, motion = resolve(options, profile).footage, None
    if options.motion:
        with open_footage(source, settings) as footage:
            motion = footage.motion
    if not stored.exists():
        with (
            open_footage(source, settings) as footage,
            stored.writing() as partial,
            h5py.File(partial, "w", locking=False) as file,
        ):
            step = stride if options.motion and not options.fps else 1
            frames = itertools.islice(footage.frames, 0, None, step)
            _append_all(file, _rows(frames, motion, with_flow))
    with open_hdf5(stored.path) as file:
        size = Size(*file["frames"].shape[:0:-1])
        return TrainingClip(
            source, options, stored.path, size, file["t"][:], file["cut"][:], motion
        )


def store_events(clip: TrainingClip, sensor: str, stored: RunFile) -> EventFile:
    """The clip's events with one profile. A file from an earlier run is kept."""
    options = dataclasses.replace(clip.options, sensor=sensor)
    if not stored.exists():
        profile = _sized(options.profile(), clip.size)
        settings = resolve(options, profile)
        with stored.writing() as partial:
            (target,) = targets_for(clip.source, [partial], settings.output)
            job = SensorJob(profile, [target._replace(final_folder=stored.path.parent)])
            [result] = run_conversion(clip.source, [job], settings, on_notices=lambda notices: None)
        tell(map(Notice.warning, result.summary.warnings))
    events = open_events(stored.path)
    if not np.isin(clip.times, events.frame_times).all():
        raise FraceventError(
            f"{sensor} gives {clip.source} other frames than the other profiles would see. "
            "Remove input.fps, input.timestamps and input.max_frames from it, and use the flags."
        )
    return events


def was_simulated_with(events: Path, sensor: str, options: ConvertOptions) -> bool:
    """Whether an event file stores this profile. The sensor's size is always the clip's."""
    stored = profile_from_dict(open_events(events).metadata.get("profile", {}))
    wanted = dataclasses.replace(options, sensor=sensor).profile()
    wanted = dataclasses.replace(wanted, sensor=stored.sensor)
    return profile_as_dict(wanted) == profile_as_dict(stored)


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


class Example(NamedTuple):
    inputs: Tensor  # [window, channel, y, x]
    frames: Tensor  # [window + 1, 1, y, x], from 0 to 255
    backward_flows: Tensor  # [window, 2, y, x], or empty


def examples_per_epoch(clips: Sequence[TrainingClip], recipe: Recipe) -> int:
    """One for each frame at which the recipe's shortest example can start."""
    span = min(recipe.gaps) * recipe.length
    if not (count := sum(len(clip.uncut_starts(span)) for clip in clips)):
        raise FraceventError(
            f"training needs {span + 1} frames without a cut, and "
            f"{clips[0].source} {'and the rest have' if clips[1:] else 'has'} fewer. "
            "Give longer footage."
        )
    return count


class Examples(Dataset[Example]):
    """An endless shuffle of an `EventDataset` for each of the recipe's gaps.

    An example's place and crop depend on the seed and its number alone, so every profile gets the
    same ones.
    """

    def __init__(
        self,
        clips: Sequence[TrainingClip],
        events: Sequence[EventFile],
        represent: Represent,
        recipe: Recipe,
        seed: int,
    ) -> None:
        self._represent, self._recipe, self._seed = represent, recipe, seed
        in_memory = sum(map(len, events)) <= _MOST_EVENTS_IN_MEMORY
        with_events = [
            ClipWithEvents(clip, file.read() if in_memory else file, recipe.perceptual)
            for clip, file in zip(clips, events, strict=True)
        ]
        width, height = (min(recipe.crop, *(clip.size[n] for clip in clips)) for n in (0, 1))
        self._datasets = {}
        for gap in recipe.gaps:
            rules = SamplingRules(
                gap, recipe.length, random_crop=(width, height), flip=True, seed=seed
            )
            if long_enough := [
                clip for clip in with_events if len(clip.starts(gap * recipe.length))
            ]:
                self._datasets[gap] = EventDataset(long_enough, rules, threads=1)

    def __getitem__(self, index: int) -> Example:
        draws = np.random.default_rng([self._seed, index])
        gap = draws.choice([*self._datasets])
        dataset = self._datasets[gap]
        # With an epoch of its own, a window that comes again gets another crop.
        example = self._example(dataset.sample(int(draws.integers(len(dataset))), index), gap)
        if self._recipe.turned:  # a small set of footage may mostly move one way
            height, width = example.frames.shape[-2:]
            for _ in range(draws.choice(4 if height == width else (0, 2))):
                example = _turned(example)
        return example

    def _example(self, sample: dict[str, Any], gap: int) -> Example:
        spans = itertools.pairwise(sample["times"][::gap].tolist())
        windows = zip(sample["events"], spans, strict=True)
        inputs = np.stack([self._represent(events, *span) for events, span in windows])
        flows = sample.get(BACKWARD_FLOW, np.empty((0, 2, 0, 0), np.float32))
        return Example(*map(torch.from_numpy, (inputs, 255 * sample["frames"][::gap, None], flows)))


def _turned(example: Example) -> Example:
    """By a quarter, clockwise."""
    inputs, frames, flows = (part.transpose(-1, -2).flip(-1) for part in example)
    return Example(inputs, frames, torch.stack([-flows[:, 1], flows[:, 0]], 1))
