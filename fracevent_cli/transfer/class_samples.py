"""Finds the samples in folders of classes, such as `digits/7/a.png`, and gives each a histogram."""

import contextlib
import dataclasses
import logging
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch.utils.data import DataLoader, Dataset

from fracevent_cli.clips.finding import find_clips
from fracevent_cli.clips.stamps import Stamp
from fracevent_cli.core.cores import default_threads
from fracevent_cli.core.errors import FraceventError, UsageError, reason
from fracevent_cli.core.hashing import digest
from fracevent_cli.core.types import Array, Events, Size
from fracevent_cli.formats.reader import Reader
from fracevent_cli.formats.registry import NUMBERED_NPZ, formats_with_suffix
from fracevent_cli.frames.footage import Footage, open_footage
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.pipeline.sensor import Sensor
from fracevent_cli.pipeline.settings import resolve
from fracevent_cli.representations.kinds import Representation
from fracevent_cli.sensors.profile import SEED, SensorProfile
from fracevent_cli.transfer.run_folder import OnProgress

log = logging.getLogger(__name__)


HISTOGRAM = Representation("histogram", bins=6)
LONGEST_SIDE = 64  # larger sensors have their pixels joined, which keeps training quick
_PICTURES_A_JOB = 50
_SHARED_PIXELS = 2**16  # of a sensor that several pictures share
_ONLY_READ = (".es", ".mcap", ".db3")  # suffixes of formats that have no writer
_LAYOUT = "Give a folder that has one folder for each class"


class ClassMember(NamedTuple):
    path: Path
    label: str


def find_pictures(folders: Sequence[Path]) -> list[ClassMember]:
    def pictures_in(folder: Path) -> list[Path]:
        try:
            return [clip.path for clip in find_clips([str(folder)], stills=True).clips]
        except FraceventError as error:
            if any(_event_files(folder, any_suffix=False)):
                raise UsageError(
                    f"--train takes pictures, and {folder} holds events. Use --train-real."
                ) from error
            raise

    return _members(folders, "--train", "pictures", pictures_in)


def find_recordings(folders: Sequence[Path], flag: str, any_suffix: bool) -> list[ClassMember]:
    """`any_suffix` is for when the user has named the format."""
    return _members(folders, flag, "event files", lambda folder: _event_files(folder, any_suffix))


def checksum_of(members: Sequence[ClassMember]) -> str:
    """Of the contents and the classes, wherever the folders lie."""
    files = [
        f for path, _ in members for f in (sorted(path.iterdir()) if path.is_dir() else [path])
    ]
    return digest(Stamp(files).checksum, [member.label for member in members])


def _members(
    folders: Sequence[Path], flag: str, noun: str, find: Callable[[Path], Iterable[Path]]
) -> list[ClassMember]:
    members: dict[Path, str] = {}
    for given in folders:
        if not given.is_dir():
            cause = "is not a folder" if given.exists() else "does not exist"
            raise FraceventError(f"{flag} {given} {cause}. {_LAYOUT}.")
        folder = Path(os.path.abspath(given))
        places = {path: path.relative_to(folder).parts for path in find(folder)}
        if not places:
            raise FraceventError(f"{flag} {given} holds no {noun}. {_LAYOUT}, with {noun} inside.")
        inside = {path: parts[0] for path, parts in places.items() if len(parts) > 1}
        if inside and len(inside) < len(places):
            log.info(f"Left out {len(places) - len(inside):,} in {given} that are in no class.")
        members |= inside or dict.fromkeys(places, folder.name)  # it may itself be one class
    return [ClassMember(*member) for member in members.items()]


def _event_files(folder: Path, any_suffix: bool, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    if (real := folder.resolve()) in above:  # a link may lead in a circle
        return
    try:
        paths = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError as error:
        raise FraceventError(
            f"cannot read {folder}: {reason(error)}. Check its permissions."
        ) from error
    is_below_a_class = len(above) > 1
    if is_below_a_class and any(p.name == "metadata.yaml" or p.match(NUMBERED_NPZ) for p in paths):
        yield folder  # a ROS 2 bag or a vid2e folder is one recording
        return
    for path in paths:
        if path.is_dir():
            yield from _event_files(path, any_suffix, (*above, real))
        elif path.name.endswith("_bbox.npy"):
            continue
        elif any_suffix or formats_with_suffix(path) or path.suffix.lower() in _ONLY_READ:
            yield path


def histogram_of(events: Events, size: Size, start: float, end: float) -> Array:
    step = math.ceil(max(size) / LONGEST_SIDE)
    joined = dataclasses.replace(events, x=events.x // step, y=events.y // step)
    return HISTOGRAM.of(joined, Size(*(math.ceil(side / step) for side in size)), start, end)


def recorded_histograms(readers: Sequence[Reader], size: Size, on_file: OnProgress) -> Array:
    """The bins span a file's frames or, if it has none, its events."""
    histograms = []
    for reader in readers:
        events, index = Events.join([*reader.chunks()]), reader.frame_index()
        times = index["t"] if index else events.t
        start, end = (float(times[0]), float(times[-1])) if len(times) else (0.0, 0.0)
        histograms.append(histogram_of(events, size, start, end if end > start else start + 1))
        on_file(len(histograms), len(readers))
    return np.stack(histograms)


def simulated_histograms(
    pictures: Sequence[ClassMember],
    options: ConvertOptions,
    profile: SensorProfile,
    on_picture: OnProgress,
) -> Array:
    """`options` must give all pictures one size. Threads gain little on them, so processes work."""
    jobs = _SimulationJobs(pictures, dataclasses.replace(options, threads=1), profile)
    parts = [jobs.histograms(0)]  # here, so that the kernels are compiled only once
    cores = min(options.threads or default_threads(), len(jobs) - 1)
    workers = cores if cores > 1 else 0
    rest = DataLoader(
        jobs, None, sampler=range(1, len(jobs)), num_workers=workers, collate_fn=_as_is
    )
    for part in rest:
        if isinstance(part, FraceventError):
            raise part
        parts.append(part)
        on_picture(sum(map(len, parts)), len(pictures))
    return np.concatenate(parts)


def _as_is(part: Any) -> Any:
    return part


@dataclasses.dataclass(frozen=True)
class _SimulationJobs(Dataset[Array | FraceventError]):
    pictures: Sequence[ClassMember]
    options: ConvertOptions
    profile: SensorProfile

    def __len__(self) -> int:
        return math.ceil(len(self.pictures) / _PICTURES_A_JOB)

    def __getitem__(self, index: int) -> Array | FraceventError:
        try:
            return self.histograms(index)
        except FraceventError as error:  # PyTorch would add a traceback to its message
            return error

    def histograms(self, job: int) -> Array:
        """Each picture has its own noise, and its own path if the motion is a random one."""
        found: dict[int, Array] = {}
        groups: dict[tuple[int | None, int], dict[int, Footage]] = {}
        # A sensor's work for each frame dwarfs that of a small picture, so pictures share one.
        # Its pixels are independent, unless it has a colour pattern or follows the flow.
        can_share = self.profile.input.steps == 1 and not self.profile.effects.need_colour
        shared_pixels = _SHARED_PIXELS if can_share else 0
        with contextlib.ExitStack() as stack:
            for number in range(len(self.pictures))[job * _PICTURES_A_JOB :][:_PICTURES_A_JOB]:
                settings = resolve(self.options, self._seeded_profile(number)).footage
                opened = open_footage(self.pictures[number].path, settings)
                footage = stack.enter_context(opened)
                together = max(shared_pixels // math.prod(footage.size), 1)
                key = footage.source.expected_frames, number % _PICTURES_A_JOB // together
                groups.setdefault(key, {})[number] = footage
            for group in groups.values():
                histograms = self._simulate_together(
                    [*group.values()], self._seeded_profile(min(group))
                )
                found |= zip(group, histograms, strict=True)
        return np.stack([found[number] for number in sorted(found)])

    def _seeded_profile(self, number: int) -> SensorProfile:
        seed = np.random.default_rng([self.options.seed or 0, number]).integers(int(SEED.high))
        noise = dataclasses.replace(self.profile.noise, seed=int(seed))
        return dataclasses.replace(self.profile, noise=noise)

    def _simulate_together(
        self, footages: Sequence[Footage], profile: SensorProfile
    ) -> Iterator[Array]:
        """Footage of one size and with the same times, one below the other on one sensor."""
        frames = (
            dataclasses.replace(same_time[0], pixels=np.vstack([f.pixels for f in same_time]))
            for same_time in zip(*(footage.frames for footage in footages), strict=True)
        )
        events = Events.join([*Sensor(profile, threads=1).watch(frames)])
        size, span = footages[0].size, footages[0].expected_span
        place, y = np.divmod(events.y, size.height)
        events = dataclasses.replace(events, y=y)
        for own in range(len(footages)):
            yield histogram_of(events[np.flatnonzero(place == own)], size, *span)
