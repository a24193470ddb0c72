"""A clip whose events a batch has stored. Its frames are read from its input."""

import contextlib
import dataclasses
import functools
import logging
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from fracevent_cli.batch.manifest import Entry
from fracevent_cli.clips.settings import ClipSettings, profile_of
from fracevent_cli.clips.stamps import Stamp, input_stamp, output_stamp
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.intervals import interval_edges
from fracevent_cli.core.stored_paths import find_stored_path
from fracevent_cli.core.types import Array, Frame
from fracevent_cli.dataset.clip import (
    DatasetClip,
    PictureStack,
    SampleContent,
    events_by_window,
    sample_labels,
)
from fracevent_cli.dataset.frame_reader import FrameReader, ReaderCache
from fracevent_cli.dataset.sampling import SampleChoices, SamplingRules
from fracevent_cli.formats.contents import Header
from fracevent_cli.formats.registry import FORMATS, open_reader
from fracevent_cli.labels.settings import LABEL_KINDS
from fracevent_cli.labels.stored import StoredLabels
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.pipeline.settings import Settings, as_converted, resolve

log = logging.getLogger(__name__)

_LONG_CLIP = 1000  # frames; listing those of a shorter one costs about as much as a sample


class StoredClip(DatasetClip):
    def __init__(
        self, outdir: Path, entry: Entry, labels: Mapping[str, object], cache: ReaderCache
    ) -> None:
        """`labels` has a path for each wanted kind. "auto" prefers those beside the events."""
        if kind := entry.options.get("represent"):
            raise FraceventError(
                f"{outdir / entry.output} holds {kind} tensors, and a dataset is cut from events. "
                f"Run the batch without --represent, and pass represent={kind!r} here."
            )
        entry = entry.with_found_paths(outdir)
        self.name, self.columns, self.identity = entry.clip, entry.columns, entry.output
        self._outdir, self._entry, self._cache = outdir, entry, cache
        stored = set(entry.labels or ())
        if "flow" in FORMATS[entry.format].traits:  # it lies in the event file, as a velocity
            stored -= {"flow"}
        self._stored_kinds = [k for k, where in labels.items() if where == "auto" and k in stored]
        self._labels = {  # those that are read from the dataset
            kind: entry.options.get(kind, where) if where == "auto" else where
            for kind, where in labels.items()
            if kind not in self._stored_kinds
        }
        self._accepted_marks = {entry.input_stamp, entry.output_stamp}
        self._folder_is_checked = False  # only once, as it means looking at every frame's file

    @property
    def frame_count(self) -> int:
        return self._entry.frames

    @property
    def is_linear(self) -> bool:
        return self._reader().tone != "display"

    def prepare(self, rules: SamplingRules) -> bool:
        if (rules.frames or self._labels) and self.frame_count >= _LONG_CLIP:
            with contextlib.suppress(FraceventError):  # the sample that needs it will say so
                self._reader()
        return True

    def take(self, choices: SampleChoices) -> SampleContent:
        entry, path = self._entry, self._outdir / self._entry.output
        events = open_reader(path, entry.format)
        if stamp := output_stamp(path):
            self._check_unchanged(path, stamp, entry.output_checksum, stamp.size == entry.bytes)
        if not (index := events.frame_index()):
            raise FraceventError(
                f"{path} stores no frame times. Run the batch with a format that does, such as h5."
            )
        rules, indices = choices.rules, choices.frame_indices(self.frame_count)
        times, cuts = index["t"][indices].copy(), index["cut"][indices]
        view = choices.view(events.size, float(index["t"][0]))
        opens_clip = indices.start == 0
        chunks = list(events.chunks(*interval_edges(times[[0, -1]], opens_clip)))
        windows = events_by_window(chunks, times, rules, opens_clip, events.has_noise_labels)
        pictures, labels = PictureStack(len(times)), {}
        if rules.frames or self._labels:
            reader = self._reader()
            frames = self._frames(reader, index["number"][indices], times, cuts, rules.frames)
            labels = sample_labels(reader.labels, frames, view, rules)
            if rules.frames:
                for frame in frames:
                    pictures.add(view.picture(frame.pixels))
        if self._stored_kinds:
            no_pixels = np.empty((0, 0))  # stored labels know a frame by its time
            frames = [Frame(t, 0, no_pixels, 0, cut) for t, cut in zip(times, cuts, strict=True)]
            labels |= sample_labels(self._stored_labels, frames, view, rules)
        return SampleContent(
            view,
            map(view.events, windows),
            view.times(times),
            cuts,
            pictures.array(),
            labels,
            entry.draw,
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

    def _frames(
        self, reader: FrameReader, numbers: Array, times: Array, cuts: Array, with_pixels: bool
    ) -> list[Frame]:
        """Found by their numbers, and at the times that the events have for them."""
        indices = reader.numbers.searchsorted(numbers).clip(max=len(reader) - 1)
        if len(reader) < self.frame_count or not np.array_equal(reader.numbers[indices], numbers):
            raise FraceventError(
                f"{reader.name} no longer has the frames of {self._entry.output}. "
                "Run the batch again."
            )
        estimates_flow = reader.labels and reader.labels.found.flow_source == "estimated"
        read = reader.frames if with_pixels or estimates_flow else reader.blank_frames
        stored = zip(read(indices), times.tolist(), cuts.tolist(), strict=True)
        return [dataclasses.replace(frame, t=t, cut=bool(cut)) for frame, t, cut in stored]

    def _reader(self) -> FrameReader:
        entry = self._entry
        source = find_stored_path(entry.input, self._outdir)
        if not source.exists():
            and_labels = f" and no {' or '.join(self._labels)}" if self._labels else ""
            raise FraceventError(
                f"{source} is gone, and {entry.output} stores no frames. "
                "Restore it, run the batch again to tell it where the input is, or pass "
                f"frames=False{and_labels}."
            )
        if not self._folder_is_checked:
            named = ClipSettings(self._options, entry.profile).inputs_beside(source)
            stamp = input_stamp(source, named, self._options.series)
            if source.is_file() and stamp.mark not in self._accepted_marks:
                # An `fps.txt` beside it may have come or changed, since times are not read again.
                alone = Stamp([source, *named])
                is_same = (
                    alone.mark in self._accepted_marks or alone.checksum == entry.input_checksum
                )
                stamp = alone if is_same else stamp
            self._check_unchanged(source, stamp, entry.input_checksum)
            self._folder_is_checked = source.is_dir()
        return self._cache.get(source, self._settings.footage, self._settings.labels)

    @functools.cached_property
    def _stored_labels(self) -> StoredLabels:
        return StoredLabels(self._outdir / self._entry.output, self._stored_kinds)

    @functools.cached_property
    def _options(self) -> ConvertOptions:
        unwanted = dict.fromkeys([*LABEL_KINDS, "label_rate"])
        if "boxes" not in self._labels:
            unwanted |= dict.fromkeys(["boxes_format", "classes", "min_box", "min_visibility"])
        return ConvertOptions.parse(self._entry.options | unwanted | self._labels | {"threads": 1})

    @functools.cached_property
    def _settings(self) -> Settings:
        """The output already says which frames it has, and where the cuts are."""
        profile = profile_of(self._entry.profile, self._entry.output)
        given = dataclasses.replace(profile.input, scene_cuts="ignore", repeats="keep")
        settings = resolve(self._options, dataclasses.replace(profile, input=given))
        events = open_reader(self._outdir / self._entry.output, self._entry.format)
        if not (index := events.frame_index()):
            return settings
        header = events.header or Header(events.size, options={"series": self._options.series})
        footage = as_converted(settings.footage, header, index["number"])
        return dataclasses.replace(settings, footage=footage.with_stored_path(header.source))
