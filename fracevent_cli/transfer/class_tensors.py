"""One stacked histogram for each member of a class, of simulated or of real events."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, Dataset

from fracevent_cli.core.cores import default_threads
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Array, Events, Size
from fracevent_cli.formats.reader import Reader
from fracevent_cli.frames.footage import Footage, open_footage
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.pipeline.sensor import Sensor
from fracevent_cli.pipeline.settings import resolve
from fracevent_cli.representations.kinds import Representation
from fracevent_cli.sensors.profile import SEED, SensorProfile
from fracevent_cli.transfer.class_folders import ClassMember

HISTOGRAM = Representation("histogram", bins=6)
LONGEST_SIDE = 64  # larger sensors have their pixels joined, which keeps training quick
_PICTURES_A_JOB = 50
_SHARED_PIXELS = 2**16  # of a sensor that several pictures share

OnProgress = Callable[[int, int], None]


def histogram_of(events: Events, size: Size, start: float, end: float) -> Array:
    step = -(-max(size) // LONGEST_SIDE)
    joined = dataclasses.replace(events, x=events.x // step, y=events.y // step)
    return HISTOGRAM.of(joined, Size(*(-(-side // step) for side in size)), start, end)


def recorded_histograms(readers: Sequence[Reader], size: Size, on_file: OnProgress) -> Array:
    """The bins span a file's frames or, if it has none, its events."""
    histograms = []
    for reader in readers:
        events, index = Events.join([*reader.chunks()]), reader.frame_index()
        times = index["t"] if index else events.t if len(events) else [0.0]
        start, end = float(times[0]), float(times[-1])
        histograms.append(histogram_of(events, size, start, end if end > start else start + 1))
        on_file(len(histograms), len(readers))
    return np.stack(histograms)


def simulated_histograms(
    pictures: Sequence[ClassMember],
    options: ConvertOptions,
    profile: SensorProfile,
    on_picture: OnProgress,
) -> Array:
    """`options` must give all pictures one size. Each core gets a process, for they are small."""
    jobs = _SimulationJobs(pictures, dataclasses.replace(options, threads=1), profile)
    parts = [jobs.histograms(0)]  # here, so that the kernels are compiled only once
    cores = min(options.threads or default_threads(), len(jobs) - 1)
    rest = DataLoader(
        jobs, None, sampler=range(1, len(jobs)), num_workers=cores * (cores > 1), collate_fn=_as_is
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
        return -(-len(self.pictures) // _PICTURES_A_JOB)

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
        with contextlib.ExitStack() as stack:
            for number in range(len(self.pictures))[job * _PICTURES_A_JOB :][:_PICTURES_A_JOB]:
                settings = resolve(self.options, self._own(number)).footage
                opened = open_footage(self.pictures[number].path, settings)
                footage = stack.enter_context(opened)
                together = max(can_share * _SHARED_PIXELS // math.prod(footage.size), 1)
                key = footage.source.expected_frames, number % _PICTURES_A_JOB // together
                groups.setdefault(key, {})[number] = footage
            for group in groups.values():
                histograms = self._watch([*group.values()], self._own(min(group)))
                found |= zip(group, histograms, strict=True)
        return np.stack([found[number] for number in sorted(found)])

    def _own(self, number: int) -> SensorProfile:
        seed = np.random.default_rng([self.options.seed or 0, number]).integers(int(SEED.high))
        noise = dataclasses.replace(self.profile.noise, seed=int(seed))
        return dataclasses.replace(self.profile, noise=noise)

    def _watch(self, footages: Sequence[Footage], profile: SensorProfile) -> Iterator[Array]:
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
