"""Windows of events for a `DataLoader`, which needs only `len` and indexing."""

import bisect
import ctypes
import dataclasses
import inspect
import itertools
import logging
import multiprocessing
import operator
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.context import get_spawning_popen
from pathlib import Path
from typing import Any, Self, Unpack

from fracevent_cli.api.keywords import (
    ConvertKeywords,
    FootageKeywords,
    Function,
    PathLike,
    lists_keywords,
)
from fracevent_cli.batch.manifest import finished_entries
from fracevent_cli.clips.classes import renumberings
from fracevent_cli.clips.draws import parse_vary
from fracevent_cli.clips.finding import find_clips
from fracevent_cli.clips.settings import Clip, RunSettings
from fracevent_cli.clips.stamps import survey_labels
from fracevent_cli.core.cores import default_threads
from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.types import Array
from fracevent_cli.dataset.clip import DatasetClip
from fracevent_cli.dataset.frame_reader import ReaderCache
from fracevent_cli.dataset.sample import Sample, SampleForm
from fracevent_cli.dataset.sampling import SampleChoices, SamplingRules, check_at_least
from fracevent_cli.dataset.simulated_clip import SimulatedClip
from fracevent_cli.dataset.stored_clip import StoredClip
from fracevent_cli.labels.settings import LABEL_KINDS
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.representations.kinds import TensorKind

log = logging.getLogger(__name__)

Transform = Callable[[Sample], Any]
LabelsWanted = PathLike | bool | None  # where they are, or "auto" or True to find them

_CLASS_COLUMN = "class"
_MOST_COUNTERS = 2**22  # of requests; in a longer dataset, several indices share one
_PICTURE_BYTES = 2**27  # what a process keeps of moving pictures, shared evenly among the clips

_SAMPLE_KEYWORDS = """\
window : int or None
    Frame intervals in a window, or None for the whole clip.
sequence : int
    Give this many windows in a row, along a new first axis.
windows_per_clip : int
    Give this many samples of each clip, at places that the seed and the epoch
    decide. Without it, a clip gives all its whole samples in turn.
where : dict
    Keep the clips whose columns have these values, as in {"split": "train"}.
represent : str
    Give a `tensor` of this kind in place of `events`.
bins : int
    The tensor's time bins. Without `represent`, a sample has `voxels`.
frames : bool
    False leaves out `frames`.
blur : bool
    Take each window as one exposure, and add its `blurred` and `sharp` frame.
random_crop : (width, height)
    Crop frames, events and labels alike, at a random place.
flip : bool
    Mirror half of the samples from left to right.
speed : (low, high)
    Play each sample faster by a random factor in this range.
boxes, masks, flow : path, "auto" or True
    Where the labels are. "auto" and True find them.
transform : function
    Applied to each sample."""


def _with_sample_keywords(function: Function) -> Function:
    """Adds the keywords that both constructors have to the end of the docstring."""
    function.__doc__ = f"{inspect.getdoc(function)}\n{_SAMPLE_KEYWORDS}"
    return function


class EventDataset:
    """Windows of events for training. Make one with `from_batch` or `from_videos`.

    A sample is a dict. It has `events`, or `voxels` if only `bins` is given, or a `tensor` with
    `represent`. It also has `clip`, `columns`, `draw`, `times`, `cut`, and what was asked for of
    `frames`, `boxes`, `masks`, `flow` and `flow_valid`. If the clips have a `class` column, `label`
    is the place of the clip's class in `classes`.
    """

    def __init__(
        self,
        clips: Sequence[DatasetClip],
        rules: SamplingRules,
        form: SampleForm | None = None,
        where: Mapping[str, object] | None = None,
        transform: Transform | None = None,
        threads: int | None = None,
    ) -> None:
        if not (transform is None or callable(transform)):
            raise UsageError(f"transform is {transform!r}. It must be a function of a sample.")
        # Classes are numbered before `where` applies, so that all splits of a list agree.
        self.classes = _in_order({clip.columns.get(_CLASS_COLUMN, "") for clip in clips} - {""})
        self._class_ids = {name: number for number, name in enumerate(self.classes)}
        wanted = {name: str(value) for name, value in (where or {}).items()}
        self._clips = [clip for clip in clips if wanted.items() <= clip.columns.items()]
        if not self._clips:
            raise FraceventError(f"no clip has the columns {wanted}. Check the CSV list.")
        self._rules, self._form, self._transform = rules, form or SampleForm(), transform
        pool = ThreadPoolExecutor(threads or default_threads())
        try:
            counts = list(pool.map(self._count_samples, self._clips))
        finally:
            pool.shutdown(cancel_futures=True)
        if not all(counts):
            log.warning(f"clips left out, as they are shorter than a window: {counts.count(0):,}.")
        self._starts = [0, *itertools.accumulate(counts)]  # the index of each clip's first sample
        self._epochs = _Epochs(len(self))

    @classmethod
    @_with_sample_keywords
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
        blur: bool = False,
        random_crop: tuple[int, int] | None = None,
        flip: bool = False,
        speed: tuple[float, float] | None = None,
        boxes: LabelsWanted = None,
        masks: LabelsWanted = None,
        flow: LabelsWanted = None,
        transform: Transform | None = None,
        seed: int = 0,
    ) -> Self:
        """The outputs of `fracevent batch`. Frames are read from the batch's inputs.

        Labels that are True or "auto" are those beside the events, if the batch stored that kind.

        Parameters
        ----------
        outdir : path
            The folder that the batch wrote.
        seed : int
            Decides the samples' random places, crops, flips and speeds.
        """
        rules = SamplingRules(
            window, sequence, windows_per_clip, random_crop, flip, speed, frames, seed, blur
        )
        folder = Path(os.path.abspath(outdir))
        done = finished_entries(folder)
        if len({entry.run_fingerprint for entry in done}) > 1:
            log.warning(f"{outdir} holds the outputs of runs with different settings.")
        labels = _label_options(boxes, masks, flow)
        share = _PICTURE_BYTES / len(done)
        clips = [StoredClip(folder, entry, labels, ReaderCache(share)) for entry in done]
        return cls(clips, rules, SampleForm(represent, bins), where, transform)

    @classmethod
    @lists_keywords(FootageKeywords)
    @_with_sample_keywords
    def from_videos(
        cls,
        inputs: PathLike | Sequence[PathLike],
        *,
        warm_up: int | None = None,
        vary: Mapping[str, tuple[float, float] | tuple[float, float, str]] | None = None,
        random_cameras: bool = False,
        window: int | None = 1,
        sequence: int | None = None,
        windows_per_clip: int | None = None,
        where: Mapping[str, object] | None = None,
        represent: TensorKind | None = None,
        bins: int | None = None,
        frames: bool = True,
        blur: bool = False,
        random_crop: tuple[int, int] | None = None,
        flip: bool = False,
        speed: tuple[float, float] | None = None,
        boxes: LabelsWanted = None,
        masks: LabelsWanted = None,
        flow: LabelsWanted = None,
        transform: Transform | None = None,
        **options: Unpack[FootageKeywords],
    ) -> Self:
        """Simulates each sample when it is asked for. The last keywords are those of `convert`.

        Parameters
        ----------
        inputs : path or list of paths
            Clips, folders of clips, or a CSV list, as `fracevent batch` takes them.
        warm_up : int
            Simulate only this many frames before a sample, and draw `vary` for each
            sample. Without it, epoch k has the events of a batch's copy k.
        vary : dict
            A range (low, high) or (low, high, "log") for keys of the profile. The
            key "off_ratio" is the OFF threshold over the ON threshold.
        random_cameras : bool
            Vary thresholds, mismatch and noise over the range of the fitted profiles.
        """
        check_at_least("warm_up", warm_up, 0)
        seed, form = options.get("seed") or 0, SampleForm(represent, bins)
        rules = SamplingRules(
            window, sequence, windows_per_clip, random_crop, flip, speed, frames, seed, blur
        )
        parsed = ConvertOptions.from_keywords(
            {**options, **_label_options(boxes, masks, flow)}, ConvertKeywords
        )
        cameras = RunSettings(parsed, parse_vary(vary or {}), random_cameras=random_cameras)
        paths = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
        names = [os.fspath(path) for path in paths]
        found = find_clips(names, stills=cameras.common.moves_a_still, series=parsed.series).clips
        found = _with_common_class_ids(found, cameras)
        share = _PICTURE_BYTES / len(found)
        clips = [SimulatedClip(c, cameras, rules, warm_up, ReaderCache(share)) for c in found]
        return cls(clips, rules, form, where, transform, parsed.threads)

    def set_epoch(self, epoch: int) -> None:
        """Fix the random draws to those of this epoch. It reaches persistent workers too.

        Until it is called, each request for an index draws anew: the first as in epoch 0, the
        second as in epoch 1, and so on.
        """
        self._epochs.choose(operator.index(epoch))

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, index: int) -> Any:
        """A `Sample`, or what `transform` makes of it."""
        index = range(len(self))[operator.index(index)]
        return self.sample(index, self._epochs.next_for(index))

    def sample(self, index: int, epoch: int) -> Any:
        """What `dataset[index]` is in that epoch."""
        index = range(len(self))[operator.index(index)]  # as a list takes it: -1 is the last
        clip_number = bisect.bisect_right(self._starts, index) - 1
        clip, number = self._clips[clip_number], index - self._starts[clip_number]
        rules = self._rules
        start = None if rules.windows_per_clip else int(self._sample_starts(clip)[number])
        choices = SampleChoices(rules, clip.identity, operator.index(epoch), number, start)
        sample = self._form.sample(clip, choices)
        if self.classes:
            sample["label"] = self._class_ids.get(clip.columns.get(_CLASS_COLUMN, ""), -1)
        return self._transform(sample) if self._transform else sample

    def _count_samples(self, clip: DatasetClip) -> int:
        if not clip.prepare(self._rules):
            return 0
        return self._rules.windows_per_clip or len(self._sample_starts(clip))

    def _sample_starts(self, clip: DatasetClip) -> range | Array:
        span = self._rules.span
        return clip.starts(span) if span else range(1)  # the whole clip is one sample


def _with_common_class_ids(clips: list[Clip], run_settings: RunSettings) -> list[Clip]:
    classes = []
    for clip in clips:
        settings = run_settings.settings_of(clip)
        needs_ids = settings.keeps_class_ids
        classes.append(survey_labels(clip.path, settings).classes if needs_ids else None)
    return [
        dataclasses.replace(clip, options={**clip.options, "classes": ids}) if ids else clip
        for clip, ids in zip(clips, renumberings(classes), strict=True)
    ]


def _label_options(*wanted: LabelsWanted) -> dict[str, PathLike]:
    """Paths become absolute, since a sample may be asked for from another folder."""
    options: dict[str, PathLike] = {}
    for kind, where in zip(LABEL_KINDS, wanted, strict=True):
        if where is True or where == "auto":
            options[kind] = "auto"
        elif where in ("", "estimate"):  # the options refuse "", which as a Path is this folder
            options[kind] = where
        elif where is not None and where is not False:
            options[kind] = Path(where).absolute()
    return options


def _in_order(classes: set[str]) -> list[str]:
    """By name, as torchvision sorts them, but by value if all are whole numbers."""
    names = sorted(classes)
    return sorted(names, key=int) if all(name.isdecimal() for name in names) else names


class _Epochs:
    """The epoch of each request: the one that was set, or else how often its index was asked for.

    Child processes share it. A copy made by plain pickling is independent.
    """

    def __init__(self, samples: int, chosen: int | None = None, counts: bytes = b"") -> None:
        self.chosen = multiprocessing.RawArray(ctypes.c_int64, [chosen is not None, chosen or 0])
        self.counts = multiprocessing.RawArray(ctypes.c_uint32, min(samples, _MOST_COUNTERS))
        ctypes.memmove(self.counts, counts, len(counts))

    def choose(self, epoch: int) -> None:
        self.chosen[:] = [True, epoch]

    def next_for(self, index: int) -> int:
        is_chosen, epoch = self.chosen
        if not is_chosen:
            place = index % len(self.counts)
            epoch = self.counts[place]
            self.counts[place] = epoch + 1
        return int(epoch)

    def __reduce__(self) -> tuple[Any, ...]:
        if get_spawning_popen():  # shared memory can be pickled only while a worker is spawned
            return type(self), (0,), vars(self)
        is_chosen, epoch = self.chosen
        return type(self), (len(self.counts), epoch if is_chosen else None, bytes(self.counts))
