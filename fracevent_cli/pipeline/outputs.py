"""Writes the event files of one sensor, and places them with their labels: all or none."""

import contextlib
import copy
import dataclasses
import math
import os
import shutil
import threading
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from fracevent_cli.core.atomic import Staging, write_failure, writing
from fracevent_cli.core.errors import FraceventError, UsageError, reason
from fracevent_cli.core.notices import Notice, warnings_among
from fracevent_cli.core.ownership import (
    Destination,
    check_destinations,
    refuse_overwriting_inputs,
)
from fracevent_cli.core.stored_paths import without_absolute_paths
from fracevent_cli.core.streams import STANDARD_OUTPUT
from fracevent_cli.core.ticks import MICROSECONDS, to_tick
from fracevent_cli.core.types import Array, Events, Frame
from fracevent_cli.formats.contents import FrameIndex, Header, Writer
from fracevent_cli.formats.streams import CameraFrame, Samples
from fracevent_cli.formats.tensor_writer import TensorWriter
from fracevent_cli.frames.intensity import luma
from fracevent_cli.labels.sidecars import label_destinations, our_description, write_description
from fracevent_cli.pipeline.interleaving import Piece
from fracevent_cli.pipeline.targets import Target, formats_with_trait, label_paths_of
from fracevent_cli.representations.kinds import DEFAULT_BINS


class Outputs:
    """Call `start`, then the `add_` methods and `write`, then `finish` and `commit`.

    Entering the block refuses outputs that cannot be written. Without `commit`, leaving it
    discards everything. Frames must come before the events at or after their time, and may come
    from another thread.
    """

    def __init__(
        self,
        targets: Sequence[Target],
        label_kinds: Collection[str] = (),
        inputs: Iterable[Path] = (),
        overwrite: bool = False,
        dry_run: bool = False,
    ) -> None:
        self.targets = targets
        self.label_paths = label_paths_of(targets, label_kinds)  # by kind, as is `label_partials`
        self.label_partials: dict[str, Path] = {}
        self.tensors: dict[str, int] | None = None  # their `count` and `bytes` before compression
        self.notices: list[Notice] = []  # complete after `finish`
        self._inputs, self._overwrite, self._dry_run = inputs, overwrite, dry_run
        self._staging = Staging()
        self._event_partials: dict[Target, Path] = {}
        self._partials: dict[Destination, Path | None] = {}  # in the order of the commit
        self._writers: dict[Target, Writer] = {}
        self._locks = {target: threading.Lock() for target in targets}
        self._free_bytes: dict[Target, int] = {}
        self._header: Header
        self._first_frame = self._first_event = math.inf
        self._event_count = 0
        self._has_pictures = False

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as on_failure:
            on_failure.enter_context(self._staging)
            self._stage()
            on_failure.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        with self._staging:
            for target, writer in self._writers.items():
                # The failure that left it open is the one to report.
                with self._locks[target], contextlib.suppress(OSError):
                    writer.close()

    @property
    def paths(self) -> list[Path]:
        """Every file and folder that `commit` may replace or remove."""
        return [destination.path for destination in self._partials]

    def warn(self, text: str) -> None:
        self.notices.append(Notice.warning(text))

    def writing_labels(self) -> contextlib.AbstractContextManager[None]:
        """Words a failure to write into `label_partials`."""
        return writing(next(iter(self.label_paths.values())))

    def start(
        self,
        header: Header,
        expected_span: tuple[float, float | None] | None = None,
        expected_seconds: float | None = None,
        expected_frames: int | None = None,
    ) -> None:
        """`expected_span` is the first and last time on the events' clock, as far as is known.

        Tensors will cover `expected_seconds`, or the intervals between `expected_frames`.
        """
        self._header = header
        for target in self.targets:
            if problem := target.format.limits.size_problem(header.size):
                raise _refusal(
                    target, problem, "Choose another format, or convert with --resize or --crop."
                )
            if target.tensors:
                self._free_bytes[target] = shutil.disk_usage(target.path.parent).free
        if expected_span is not None:
            first, last = expected_span
            self._check_times(first, first if last is None else last)
        self.expect_tensors(expected_seconds, expected_frames)
        for target, partial in self._event_partials.items():
            with self._writing(target):
                self._writers[target] = target.open_writer(partial, _header_for(target, header))
            if header.labels_noise and "labels" not in target.format.traits:
                others = formats_with_trait("labels")
                self.warn(f"{target.path.name} has no room for noise labels. These have: {others}.")
            if header.time_offset and "no metadata" in target.format.traits:
                lost = f"{target.name} cannot store its time offset, {header.time_offset!r} s."
                self.notices.append(Notice.remark(lost))

    def expect_tensors(self, seconds: float | None, frames: int | None = None) -> None:
        """Refuse tensors that are too many or too large, before they are written."""
        for target, free in self._free_bytes.items():
            assert target.tensors
            count = target.tensors.expected_count(seconds, frames)
            target.tensors.check(target.name, self._header.size, count or 0, free, target.is_packed)
            if count is not None:
                self.tensors = {
                    "count": count,
                    "bytes": count * target.tensors.bytes(self._header.size),
                }

    def add_frame(self, frame: Frame) -> None:
        """A frame that the pixels see. A format that needs frames stores it, if no others come."""
        self.add_frame_time(frame.t)
        for target, writer in list(self._writers.items()):
            if "pictures" in target.format.traits and "frames" not in self._header.streams:
                self._has_pictures = True
                with self._writing(target):
                    writer.add_picture(CameraFrame(frame.t, luma(frame.pixels)), 0)

    def add(self, piece: Piece) -> None:
        """To each format that holds its stream. Pieces come in the order of time."""
        content = piece.content
        if isinstance(content, Events):
            self.write(content, piece.camera)
            return
        stream = content.stream if isinstance(content, Samples) else "frames"
        self._has_pictures |= stream == "frames"
        holders = [target for target in self._writers if stream in target.format.streams]
        self._check_times(piece.t, piece.t, holders)
        for target in holders:
            with self._writing(target):
                if isinstance(content, Samples):
                    self._writers[target].add_samples(content)
                else:
                    self._writers[target].add_picture(content, piece.camera)

    @property
    def holds_flow(self) -> bool:
        return any("flow" in target.format.traits for target in self.targets)

    def add_flow(self, t: float, velocity: Array, valid: Array) -> None:
        """For the formats that hold flow."""
        for target, writer in list(self._writers.items()):
            if "flow" in target.format.traits:
                with self._writing(target):
                    writer.add_flow(t, velocity, valid)

    def add_frame_time(self, t: float) -> None:
        """In place of `add_frame`, for a frame whose pixels are not at hand."""
        self._first_frame = min(self._first_frame, t)
        for writer in list(self._writers.values()):
            writer.add_frame_time(t)

    def write(self, events: Events, camera: int = 0) -> None:
        if not events:
            return
        self._first_event = min(self._first_event, float(events.t[0]))
        self._check_times(min(self._first_frame, self._first_event), float(events.t[-1]))
        for target, writer in self._writers.items():
            with self._writing(target):
                writer.write_from(camera, events)

    def finish(self, index: FrameIndex) -> None:
        """Adds the outputs' own warnings to those of `index`, which every file stores."""
        self._event_count = index.event_count
        for target in self.targets:
            if index.truncated and "no metadata" in target.format.traits:
                self.warn(f"{target.path.name} cannot store the mark that it is truncated.")
            if "pictures" in target.format.traits and not self._has_pictures:
                self.warn(
                    f"{target.path.name} has no frames, because the input has none. "
                    "Training code needs them: write this format with fracevent convert."
                )
        index.warnings = [*dict.fromkeys(index.warnings + warnings_among(self.notices))]
        for target, writer in list(self._writers.items()):
            with self._writing(target):
                writer.finish(_index_for(target, self._header, index))
                del self._writers[target]
                writer.close()
            if isinstance(writer, TensorWriter):
                self.notices += writer.notices(target.name)
                self.tensors = {"count": writer.count, "bytes": writer.bytes}

    def describe_labels(self, facts: Mapping[str, Any], times: Mapping[str, list[int]]) -> None:
        """Write the record that ties the finished labels to the finished events."""
        description = self.label_paths["description"]
        labelled = [t for t in self._files if t.sidecars["description"] == description]
        first_event = to_tick(self._first_event, MICROSECONDS) if self._event_count else 0
        facts = without_absolute_paths({**facts}, labelled[0].folder)
        facts |= {"event_count": self._event_count, "first_event_us": first_event, **times}
        with writing(description):
            events = {target.path.name: self._event_partials[target] for target in labelled}
            write_description(self.label_partials, facts, events)

    def commit(self) -> None:
        if self._writers:
            raise RuntimeError("outputs cannot be kept without a call of finish")
        self._staging.commit(self._partials)

    @property
    def _files(self) -> list[Target]:
        return [target for target in self.targets if target.path != STANDARD_OUTPUT]

    def _stage(self) -> None:
        events = {target: target.destination(self._overwrite) for target in self.targets}
        inputs = list(self._inputs)
        for target, destination in events.items():
            with writing(target.path):
                check_destinations([destination], inputs)
            if target.path == STANDARD_OUTPUT and self._dry_run:
                self._event_partials[target] = Path(os.devnull)
            else:
                self._event_partials[target] = self._staging.add(destination)
        # The labels come first, so that an event file never exists without them.
        by_labels = {target.sidecars["description"]: target for target in self._files}
        for target in by_labels.values():  # a.h5 and a.npz share theirs
            with writing(target.path):
                self._stage_labels(target, inputs)
        self._partials |= {events[target]: self._event_partials[target] for target in self._files}

    def _stage_labels(self, target: Target, inputs: Sequence[Path]) -> None:
        """Make room for the new labels, and mark for removal those of the events that go."""
        description = target.sidecars["description"]
        wanted = self.label_paths if description in self.label_paths.values() else {}
        old = our_description(description)
        if not wanted:
            sharing = [t.path for t in self._files if t.sidecars["description"] == description]
            if not (old and any(old.names(path) or old.fits(path) for path in sharing)):
                return
            if any(old.is_beside(path) and old.names(path) for path in inputs):
                return  # `recode a.h5 a.npz` leaves a.h5 its labels
        overwrite = self._overwrite or self._staging.follows_killed_commit
        destinations = label_destinations(target.sidecars, wanted, old, overwrite)
        refuse_overwriting_inputs([d.path for d in destinations.values()], inputs)
        places = {os.path.realpath(other.path) for other in self._files}
        for kind, destination in destinations.items():
            if os.path.realpath(destination.path) in places:
                raise UsageError(
                    f"{destination.path} would hold both events and labels. Name another output."
                )
            self._partials[destination] = None
            if kind in wanted:
                partial = self._staging.add(destination)
                self._partials[destination] = self.label_partials[kind] = partial
        # Removing old labels needs --overwrite too, which the check of their description asks for.
        checked = [kind for kind in reversed(destinations) if kind in (*wanted, "description")]
        check_destinations(destinations[kind] for kind in checked)

    def _check_times(
        self, first: float, last: float, targets: Sequence[Target] | None = None
    ) -> None:
        for target in self.targets if targets is None else targets:
            limits = target.format.limits
            if problem := limits.time_problem(first, last):
                if limits.holds(0, last - first):
                    raise _refusal(target, problem, "Add --time-origin zero.")
                raise _refusal(target, problem, "Choose another format, such as h5.")

    @contextlib.contextmanager
    def _writing(self, target: Target) -> Iterator[None]:
        try:
            with self._locks[target]:
                yield
        except OSError as error:
            if target.path != STANDARD_OUTPUT:
                raise write_failure(target.path, error) from error
            if isinstance(error, BrokenPipeError) and len(self.targets) == 1:
                raise  # this is how `| head` ends, so no error is printed
            raise FraceventError(f"cannot write standard output: {reason(error)}.") from error


def _refusal(target: Target, problem: str, way_out: str) -> FraceventError:
    return FraceventError(f"cannot write {target.name}: {target.format.name} {problem}. {way_out}")


def _index_for(target: Target, header: Header, index: FrameIndex) -> FrameIndex:
    """With no absolute path in its texts. The header's paths show which those can be."""
    texts = [index.warnings, index.corrections, header.source, header.options]
    stored = copy.copy(index)
    stored.warnings, stored.corrections, *_ = without_absolute_paths(texts, target.folder)
    return stored


def _header_for(target: Target, header: Header) -> Header:
    """With no absolute path, and with options that tell of this file's tensors, not another's."""
    options = header.options
    if target.tensors:
        kind, bins = target.tensors.representation
        bins = bins or DEFAULT_BINS.get(kind)
        options = options | {"represent": kind, "bins": bins, "window": target.tensors.window}
    elif "represent" in options:
        options = options | dict.fromkeys(["represent", "bins", "window"])
    parts = {"source": header.source, "options": options, "profile": header.profile}
    header = dataclasses.replace(header, streams=header.streams & {*target.format.streams})
    return dataclasses.replace(header, **without_absolute_paths(parts, target.folder))
