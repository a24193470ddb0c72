"""Windows of events for a `DataLoader`, which needs only `len` and indexing."""

import bisect
import ctypes
import itertools
import logging
import multiprocessing
import operator
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.context import get_spawning_popen
from pathlib import Path
from typing import Any, Self

from fracevent_cli.api.keywords import ConvertKeywords, PathLike
from fracevent_cli.batch.discovery import find_clips
from fracevent_cli.batch.manifest import Manifest
from fracevent_cli.core.cores import default_threads
from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.dataset.cameras import Cameras
from fracevent_cli.dataset.reel import ReelKeeper
from fracevent_cli.dataset.sample import Sample, SampleForm
from fracevent_cli.dataset.sampling import Pick, SamplingRules, check_at_least
from fracevent_cli.dataset.simulated_clip import SimulatedClip
from fracevent_cli.dataset.stored_clip import StoredClip
from fracevent_cli.dataset.stretch import DatasetClip
from fracevent_cli.labels.settings import LABEL_KINDS
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.representations.kinds import TensorKind

log = logging.getLogger(__name__)

Transform = Callable[[Sample], Any]
LabelsWanted = PathLike | bool | None  # where they are, or "auto" or True to find them

_CLASS = "class"  # the column
_STILL_BYTES = 2**27  # what a process keeps of still pictures, shared evenly among the clips


class EventDataset:
    """Made by `from_batch` or `from_videos`. A sample is a dict for `window` frame intervals.

    It has `voxels` if only `bins` is given, a `tensor` with `represent`, and else `events`.
    `where` keeps the clips whose columns have these values. A clip gives all its whole windows in
    turn, or `windows_per_clip` windows at places that the seed and the epoch decide. With
    `window=None`, the whole clip is one window. docs/python.md has every keyword.
    """

    def __init__(
        self,
        clips: Sequence[DatasetClip],
        sampling: SamplingRules,
        form: SampleForm | None = None,
        where: Mapping[str, object] | None = None,
        transform: Transform | None = None,
        threads: int | None = None,
    ) -> None:
        if not (transform is None or callable(transform)):
            raise UsageError(f"transform is {transform!r}. It must be a function of a sample.")
        # Before `where`, so that all splits of one list number their classes alike.
        self.classes = _in_order(filter(None, (clip.columns.get(_CLASS) for clip in clips)))
        self._labels = {name: label for label, name in enumerate(self.classes)}
        wanted = {name: str(value) for name, value in (where or {}).items()}
        self._clips = [clip for clip in clips if wanted.items() <= clip.columns.items()]
        if not self._clips:
            raise FraceventError(f"no clip has the columns {wanted}. Check the CSV list.")
        self._sampling, self._form, self._transform = sampling, form or SampleForm(), transform
        pool = ThreadPoolExecutor(threads or default_threads())
        try:
            counts = [*pool.map(self._count_samples, self._clips)]
        finally:
            pool.shutdown(cancel_futures=True)
        if not all(counts):
            log.warning(f"clips left out, as they are shorter than a window: {counts.count(0):,}.")
        self._starts = [0, *itertools.accumulate(counts)]
        self._epoch = _SharedNumber(0)

    @classmethod
    def from_batch(
        cls,
        outdir: PathLike,
        *,
        window: int | None = 1,
        sequence: int | None = None,
        windows_per_clip: int | None = None,
        where: Mapping[str, object] | None = None,
        represent: TensorKind | None = None,
        bins: int | None = None,
        frames: bool = True,
        random_crop: tuple[int, int] | None = None,
        flip: bool = False,
        speed: tuple[float, float] | None = None,
        boxes: LabelsWanted = None,
        masks: LabelsWanted = None,
        flow: LabelsWanted = None,
        transform: Transform | None = None,
        seed: int = 0,
    ) -> Self:
        """The outputs of `fracevent batch`. Frames are read from the inputs."""
        sampling = SamplingRules(
            window, sequence, windows_per_clip, random_crop, flip, speed, frames, seed
        )
        folder = Path(os.path.abspath(outdir))
        entries = [entry for _, entry in sorted(Manifest(folder).entries.items())]
        done = [e for e in entries if e.status == "done" and (folder / e.output).exists()]
        if not done:
            raise FraceventError(f"{outdir} holds no finished batch. Name the OUTDIR of one.")
        if len(done) < len(entries):
            log.warning(f"{outdir}: left out as failed or missing: {len(entries) - len(done):,}.")
        if len({entry.run_fingerprint for entry in done}) > 1:
            log.warning(f"{outdir} holds the outputs of runs with different settings.")
        labels = _label_options(boxes, masks, flow)
        clips = [StoredClip(folder, e, labels, ReelKeeper(_STILL_BYTES / len(done))) for e in done]
        return cls(clips, sampling, SampleForm(represent, bins), where, transform)

    @classmethod
    def from_videos(
        cls,
        inputs: PathLike | Sequence[PathLike],
        *,
        warm_up: int | None = None,
        vary: Mapping[str, tuple[float, float]] | None = None,
        window: int | None = 1,
        sequence: int | None = None,
        windows_per_clip: int | None = None,
        where: Mapping[str, object] | None = None,
        represent: TensorKind | None = None,
        bins: int | None = None,
        frames: bool = True,
        random_crop: tuple[int, int] | None = None,
        flip: bool = False,
        speed: tuple[float, float] | None = None,
        boxes: LabelsWanted = None,
        masks: LabelsWanted = None,
        flow: LabelsWanted = None,
        transform: Transform | None = None,
        **options: Any,
    ) -> Self:
        """Simulates each sample when it is asked for. `options` are those of `convert`.

        With `warm_up`, only that many frames before a sample are simulated, and `vary` draws for
        each sample. Without it, epoch k has the events of a batch's copy k.
        """
        check_at_least("warm_up", warm_up, 0)
        seed, form = options.get("seed") or 0, SampleForm(represent, bins)
        sampling = SamplingRules(
            window, sequence, windows_per_clip, random_crop, flip, speed, frames, seed
        )
        parsed = ConvertOptions.from_keywords(
            options | _label_options(boxes, masks, flow), ConvertKeywords
        )
        cameras = Cameras(parsed, vary or {})
        paths = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
        names = [os.fspath(path) for path in paths]
        found = find_clips(names, stills=cameras.settings.common.moves_a_still)
        clips = [
            SimulatedClip(c, cameras, sampling, warm_up, ReelKeeper(_STILL_BYTES / len(found)))
            for c in found
        ]
        return cls(clips, sampling, form, where, transform, parsed.threads)

    def set_epoch(self, epoch: int) -> None:
        """Call it before each pass. It reaches persistent workers too."""
        self._epoch.cell.value = operator.index(epoch)

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, index: int) -> Any:
        """A `Sample`, or what `transform` makes of it."""
        return self.sample(index, self._epoch.cell.value)

    def sample(self, index: int, epoch: int) -> Any:
        """What `dataset[index]` is in that epoch."""
        index, sampling = range(len(self))[operator.index(index)], self._sampling
        number = bisect.bisect_right(self._starts, index) - 1
        clip, place = self._clips[number], index - self._starts[number]
        start = None
        if not sampling.windows_per_clip:
            start = int(clip.starts(sampling.span)[place]) if sampling.span else 0
        pick = Pick(sampling, clip.identity, operator.index(epoch), place, start)
        sample = self._form.of(clip, pick, clip.take(pick))
        if self.classes:
            sample["label"] = self._labels.get(clip.columns.get(_CLASS, ""), -1)
        return self._transform(sample) if self._transform else sample

    def _count_samples(self, clip: DatasetClip) -> int:
        sampling = self._sampling
        if not clip.prepare(sampling):
            return 0
        return sampling.windows_per_clip or (
            len(clip.starts(sampling.span)) if sampling.span else 1
        )


def _label_options(*wanted: LabelsWanted) -> dict[str, PathLike]:
    """Paths become absolute, since a sample may be asked for from another folder."""
    return {
        kind: "auto" if where is True or where == "auto" else where and Path(where).absolute()
        for kind, where in zip(LABEL_KINDS, wanted, strict=True)
        if where is not None and where is not False
    }


def _in_order(classes: Iterable[str]) -> list[str]:
    """By name, as torchvision sorts them, but by value if all are whole numbers."""
    names = sorted({*classes})
    return sorted(names, key=int) if all(name.isdecimal() for name in names) else names


class _SharedNumber:
    """A number that child processes share. A copy made by plain pickling is independent."""

    def __init__(self, value: int) -> None:
        self.cell = multiprocessing.RawValue(ctypes.c_int64, value)

    def __reduce__(self) -> tuple[Any, ...]:
        state = vars(self) if get_spawning_popen() else None
        return type(self), (self.cell.value,), state
