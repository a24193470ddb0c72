"""One stacked histogram for each member of a class, of simulated or of real events."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from torch.utils.data import DataLoader, Dataset

from fracevent_cli.core.cores import default_threads
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.profile import SEED, SensorProfile
from fracevent_cli.core.types import Array, Events, Size
from fracevent_cli.formats.reader import Reader
from fracevent_cli.pipeline.footage import open_footage
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.pipeline.sensor import Sensor
from fracevent_cli.representations.kinds import Representation
from fracevent_cli.transfer.class_folders import ClassMember

HISTOGRAM = Representation("histogram", bins=6)
LONGEST_SIDE = 64  # larger sensors have their pixels joined, which keeps training quick
_PICTURES_A_JOB = 50
_CHUNK_FRAMES, _EVENTS_A_PIXEL = 256, 16  # the engine's usual buffers dwarf a small picture's work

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
    """A picture is too small to share among threads, so each core gets a process."""
    simulation = _Simulation(pictures, options, profile)
    first = simulation.histogram(0)  # here, so that the kernels are compiled only once
    histograms = np.empty((len(pictures), *first.shape), first.dtype)
    cores = min(options.threads or default_threads(), len(pictures) // _PICTURES_A_JOB)
    workers = cores if cores > 1 else 0
    jobs = DataLoader(simulation, _PICTURES_A_JOB, num_workers=workers, collate_fn=list)
    for number, result in enumerate(result for job in jobs for result in job):
        if isinstance(result, FraceventError):
            raise result
        histograms[number] = result
        on_picture(number + 1, len(pictures))
    return histograms


@dataclasses.dataclass(frozen=True)
class _Simulation(Dataset[Array | FraceventError]):
    pictures: Sequence[ClassMember]
    options: ConvertOptions
    profile: SensorProfile

    def __len__(self) -> int:
        return len(self.pictures)

    def __getitem__(self, index: int) -> Array | FraceventError:
        try:
            return self.histogram(index)
        except FraceventError as error:  # PyTorch would add a traceback to its message
            return error

    def histogram(self, number: int) -> Array:
        """Each picture has its own noise, and its own path if the motion is a random one."""
        seed = np.random.default_rng([self.options.seed or 0, number]).integers(int(SEED.high))
        noise = dataclasses.replace(self.profile.noise, seed=int(seed))
        profile = dataclasses.replace(self.profile, noise=noise)
        options = dataclasses.replace(self.options, threads=1)
        with open_footage(self.pictures[number].path, options, profile) as footage:
            size = footage.size
            chunking = _CHUNK_FRAMES, _EVENTS_A_PIXEL * size.width * size.height
            sensor = Sensor(profile, options, *(chunking if max(size) <= LONGEST_SIDE else ()))
            events = Events.join([*sensor.watch(footage.frames)])
        return histogram_of(events, size, *footage.expected_span)
