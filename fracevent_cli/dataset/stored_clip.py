"""A clip whose events a batch has stored. Its frames are read from its input."""

import contextlib
import dataclasses
import functools
import logging
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from fracevent_cli.batch.manifest import Entry
from fracevent_cli.batch.settings import ClipSettings, profile_of
from fracevent_cli.batch.stamps import Stamp, input_stamp, output_stamp
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.intervals import interval_edges
from fracevent_cli.core.types import Array, Frame
from fracevent_cli.dataset.cameras import varied
from fracevent_cli.dataset.reel import Reel, ReelKeeper
from fracevent_cli.dataset.sample_labels import labels_of
from fracevent_cli.dataset.sampling import Pick, SamplingRules
from fracevent_cli.dataset.stretch import DatasetClip, Pictures, Stretch, by_window
from fracevent_cli.formats.registry import open_reader
from fracevent_cli.labels.settings import LABEL_KINDS
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.pipeline.settings import Settings, resolve

log = logging.getLogger(__name__)

_LONG_CLIP = 1000  # frames; listing those of a shorter one costs about as much as a sample


class StoredClip(DatasetClip):
    def __init__(
        self, outdir: Path, entry: Entry, labels: Mapping[str, object], reels: ReelKeeper
    ) -> None:
        """`labels` has the kinds that are wanted. `auto` is what the batch took, if it took any."""
        if kind := entry.options.get("represent"):
            raise FraceventError(
                f"{outdir / entry.output} holds {kind} tensors, and a dataset is cut from events. "
                f"Run the batch without --represent, and pass represent={kind!r} here."
            )
        self.name, self.columns, self.identity = entry.clip, entry.columns, entry.output
        self._outdir, self._entry, self._reels = outdir, entry, reels
        self._labels = {
            kind: entry.options.get(kind, where) if where == "auto" else where
            for kind, where in labels.items()
        }
        self._accepted_marks = {entry.input_stamp, entry.output_stamp}
        self._folder_is_checked = False  # once is all, since it means looking at every frame's file

    @property
    def frame_count(self) -> int:
        return self._entry.frames

    def prepare(self, sampling: SamplingRules) -> bool:
        if (sampling.frames or self._labels) and self.frame_count >= _LONG_CLIP:
            with contextlib.suppress(FraceventError):  # the sample that needs it will say so
                self._reel()
        return True

    def take(self, pick: Pick) -> Stretch:
        entry, path = self._entry, self._outdir / self._entry.output
        reader = open_reader(path, entry.format)
        if stamp := output_stamp(path):
            self._check_unchanged(path, stamp, entry.output_checksum, stamp.size == entry.bytes)
        if not (index := reader.frame_index()):
            raise FraceventError(
                f"{path} stores no frame times. Run the batch with a format that does, such as h5."
            )
        places = pick.places(self.frame_count)
        times, view = index["t"][places].copy(), pick.view(reader.size, float(index["t"][0]))
        chunks = reader.chunks(*interval_edges(times[[0, -1]], opens_clip=not places.start))
        window = pick.sampling.window
        windows = by_window([*chunks], times, window, not places.start, reader.has_noise_labels)
        cuts, frames, labels = index["cut"][places], list[Frame](), {}
        if pick.sampling.frames or self._labels:
            reel = self._reel()
            frames = self._frames(reel, times, cuts, pick.sampling.frames)
            labels = labels_of(reel.labels, frames, view, window)
        pictures = Pictures(len(times))
        for frame in frames if pick.sampling.frames else ():
            pictures.add(view.picture(frame.pixels))
        return Stretch(
            view,
            map(view.events, windows),
            view.times(times),
            cuts,
            pictures.stack(),
            labels,
            varied(entry.draw),
        )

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

    def _frames(self, reel: Reel, times: Array, cuts: Array, are_wanted: bool) -> list[Frame]:
        places = reel.times.searchsorted(times).clip(max=len(reel) - 1)
        if not np.array_equal(reel.times[places], times):
            raise FraceventError(
                f"{reel.name} no longer has the frames of {self._entry.output}. "
                "Run the batch again."
            )
        estimates_flow = reel.labels and reel.labels.found.flow_source == "estimated"
        frames = reel.frames(places) if are_wanted or estimates_flow else reel.blank_frames(places)
        return [dataclasses.replace(f, cut=bool(cut)) for f, cut in zip(frames, cuts, strict=True)]

    def _reel(self) -> Reel:
        entry = self._entry
        moved = Path(os.path.normpath(self._outdir / entry.input))
        source = moved if moved.exists() else Path(entry.absolute_input)
        if not source.exists():
            raise FraceventError(
                f"{source} is gone, and {entry.output} stores no frames. "
                f"Restore it, or pass frames=False{' and no labels' * bool(self._labels)}."
            )
        if not self._folder_is_checked:
            stamp = input_stamp(source, ClipSettings(self._options, entry.profile).files.values())
            self._check_unchanged(source, stamp, entry.input_checksum)
            self._folder_is_checked = source.is_dir()
        return self._reels.get(source, self._settings.footage, self._settings.labels, False)

    @functools.cached_property
    def _options(self) -> ConvertOptions:
        unwanted = dict.fromkeys([*LABEL_KINDS, "label_rate"])
        return ConvertOptions.parse(self._entry.options | unwanted | self._labels | {"threads": 1})

    @functools.cached_property
    def _settings(self) -> Settings:
        """The output already says which frames were kept, and where the cuts are."""
        profile = profile_of(self._entry.profile, self._entry.output)
        given = dataclasses.replace(profile.input, scene_cuts="ignore", repeats="keep")
        return resolve(self._options, dataclasses.replace(profile, input=given))
