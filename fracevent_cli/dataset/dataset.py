"""Windows of events for a `DataLoader`, which needs only `len` and indexing."""

import bisect
import ctypes
import itertools
import logging
import multiprocessing
import operator
import os
from collections.abc import Mapping, Sequence
from multiprocessing.context import get_spawning_popen
from pathlib import Path
from typing import Any, NotRequired, Self, TypedDict

import numpy as np
from numpy.typing import NDArray

from fracevent_cli.api.events import EventArray, inside_interval
from fracevent_cli.api.files import PathLike
from fracevent_cli.batch.discovery import find_clips
from fracevent_cli.batch.draws import parse_vary, random_bits
from fracevent_cli.batch.manifest import Manifest
from fracevent_cli.batch.settings import RunSettings
from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.types import to_intensity
from fracevent_cli.dataset.clip_windows import SimulatedClip, StoredClip
from fracevent_cli.pipeline.options import ConvertOptions

log = logging.getLogger(__name__)


class Sample(TypedDict):
    clip: str
    columns: dict[str, str]
    draw: dict[str, float]
    times: NDArray[np.float64]
    events: NotRequired[EventArray]
    voxels: NotRequired[NDArray[np.float32]]
    frames: NotRequired[NDArray[np.float32]]


class EventDataset:
    """Made by `from_batch` or `from_videos`. A sample is a dict for `window` frame intervals.

    It has `voxels` if `bins` is given, and else `events`. `where` keeps the clips whose columns
    have these values. A clip gives all its whole windows in turn, or `windows_per_clip` windows at
    places that the seed and the epoch decide. With `window=None`, the whole clip is one window.
    """

    def __init__(
        self,
        clips: Sequence[StoredClip | SimulatedClip],
        window: int | None,
        bins: int | None,
        frames: bool,
        windows_per_clip: int | None,
        where: Mapping[str, object] | None,
        seed: int,
    ) -> None:
        for name, value in {
            "window": window,
            "bins": bins,
            "windows_per_clip": windows_per_clip,
        }.items():
            if value is not None and operator.index(value) < 1:
                raise UsageError(f"{name} is {value}. It must be at least 1.")
        wanted = {name: str(value) for name, value in (where or {}).items()}
        self._clips = [clip for clip in clips if wanted.items() <= clip.columns.items()]
        if not self._clips:
            raise FraceventError(f"no clip has the columns {wanted}. Check the CSV list.")
        counts = [
            windows_per_clip or (1 if window is None else (clip.frame_count - 1) // window)
            for clip in self._clips
        ]
        if not all(counts):
            log.warning(f"clips left out, as they are shorter than a window: {counts.count(0):,}.")
        self._starts = [0, *itertools.accumulate(counts)]
        self._window, self._bins, self._frames = window, bins, frames
        self._is_random, self._seed = windows_per_clip is not None, seed
        self._epoch = _SharedNumber(0)

    @classmethod
    def from_batch(
        cls,
        outdir: PathLike,
        *,
        window: int | None = 1,
        bins: int | None = None,
        frames: bool = True,
        windows_per_clip: int | None = None,
        where: Mapping[str, object] | None = None,
        seed: int = 0,
    ) -> Self:
        """The outputs of `fracevent batch`. Frames are read from the inputs."""
        folder = Path(os.path.abspath(outdir))
        entries = [entry for _, entry in sorted(Manifest(folder).entries.items())]
        done = [e for e in entries if e.status == "done" and (folder / e.output).exists()]
        if not done:
            raise FraceventError(f"{outdir} holds no finished batch. Name the OUTDIR of one.")
        if len(done) < len(entries):
            log.warning(f"{outdir}: left out as failed or missing: {len(entries) - len(done):,}.")
        if len({entry.run_fingerprint for entry in done}) > 1:
            log.warning(f"{outdir} holds the outputs of runs with different settings.")
        clips = [StoredClip(folder, entry) for entry in done]
        return cls(clips, window, bins, frames, windows_per_clip, where, seed)

    @classmethod
    def from_videos(
        cls,
        inputs: PathLike | Sequence[PathLike],
        *,
        vary: Mapping[str, tuple[float, float]] | None = None,
        window: int | None = 1,
        bins: int | None = None,
        frames: bool = True,
        windows_per_clip: int | None = None,
        where: Mapping[str, object] | None = None,
        **options: Any,
    ) -> Self:
        """Simulates each sample when it is asked for. Epoch k has the draws of a batch's copy k."""
        ranges = [f"{key}={low}:{high}" for key, (low, high) in (vary or {}).items()]
        run_settings = RunSettings(ConvertOptions.from_keywords(options), parse_vary(ranges))
        paths = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
        names = [os.fspath(path) for path in paths]
        found = find_clips(names, stills=bool(options.get("motion")))
        clips = [SimulatedClip(clip, run_settings) for clip in found]
        return cls(clips, window, bins, frames, windows_per_clip, where, options.get("seed") or 0)

    def set_epoch(self, epoch: int) -> None:
        """Call it before each pass. It reaches persistent workers too."""
        self._epoch.cell.value = operator.index(epoch)

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, index: int) -> Sample:
        index, epoch = range(len(self))[operator.index(index)], self._epoch.cell.value
        number = bisect.bisect_right(self._starts, index) - 1
        clip, place = self._clips[number], index - self._starts[number]
        window = self._window or clip.frame_count - 1
        first = place * window
        if self._is_random:
            if clip.frame_count <= window:
                raise FraceventError(
                    f"{clip.name} has only {clip.frame_count} frames. Lower window, or drop it."
                )
            bits = random_bits("window", self._seed, clip.identity, epoch, place)
            first = bits % (clip.frame_count - window)
        events, times, frames, draw = clip.window(first, window, epoch, self._frames)
        sample = Sample(clip=clip.name, columns=dict(clip.columns), draw=dict(draw), times=times)
        if self._bins is None:
            sample["events"] = events
        else:
            inside = inside_interval(events, times[0], times[-1])
            sample["voxels"] = inside.voxel_grid(self._bins, start=times[0], end=times[-1])
        if self._frames:
            sample["frames"] = np.stack([to_intensity(frame.pixels) for frame in frames])
        return sample


class _SharedNumber:
    """A number that child processes share. A copy made by plain pickling is independent."""

    def __init__(self, value: int) -> None:
        self.cell = multiprocessing.RawValue(ctypes.c_int64, value)

    def __reduce__(self) -> tuple[Any, ...]:
        state = vars(self) if get_spawning_popen() else None
        return type(self), (self.cell.value,), state
