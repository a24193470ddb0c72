"""The outputs of one job: which format each gets, and writing all of them or none."""

import contextlib
import logging
import math
import os
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from typing import NamedTuple

from fracevent_cli.core.atomic import (
    atomic_folder,
    atomic_output,
    refuse_overwriting_inputs,
    write_failure,
)
from fracevent_cli.core.errors import FraceventError, UsageError, reason
from fracevent_cli.core.notices import muted
from fracevent_cli.core.streams import STANDARD_OUTPUT
from fracevent_cli.core.types import Array, Events, Frame, Size
from fracevent_cli.formats.contents import FrameIndex, Header, Writer
from fracevent_cli.formats.registry import (
    FORMATS,
    Format,
    Trait,
    choose_format,
    formats_with_suffix,
)
from fracevent_cli.formats.tensor_writer import TensorWriter
from fracevent_cli.frames.intensity import luma
from fracevent_cli.frames.opening import clip_stem
from fracevent_cli.pipeline.footage import open_footage
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.pipeline.tensor_formats import (
    TENSOR_NAMES,
    check_tensor_size,
    choose_tensor_format,
    header_for,
    tell_of_tensors,
    tensor_format_of,
)
from fracevent_cli.representations.kinds import Representation

log = logging.getLogger(__name__)


class Target(NamedTuple):
    path: Path
    format: Format
    compress: bool
    representation: Representation | None = None  # for a format of tensors, as is `window`
    window: float | None = None

    @property
    def name(self) -> str:
        """As the command line spells it."""
        return "-" if self.path == STANDARD_OUTPUT else str(self.path)


def targets_for(path: Path, outputs: Sequence[Path], options: ConvertOptions) -> list[Target]:
    """The outputs of converting `path`."""
    stem = clip_stem(path)
    if options.representation:
        return _tensor_targets(outputs, stem, options)
    size = options.named_size
    if not outputs and is_named_by_footage(options):
        size = _size_of(path, options)
    return plan_targets(outputs, options.format, stem, options.compress, size)


def is_named_by_footage(options: ConvertOptions) -> bool:
    """RVT's names depend on the size, which the flags may not state."""
    return (options.format or "").lower() == "rvt" and not options.named_size


def _size_of(path: Path, options: ConvertOptions) -> Size | None:
    if not (os.path.isfile(path) or os.path.isdir(path)):  # a pipe can be read only once
        return None
    # The conversion itself gives the notices, and any error.
    with (
        muted(),
        contextlib.suppress(FraceventError),
        open_footage(path, options, options.profile()) as footage,
    ):
        return footage.size
    return None


def _tensor_targets(paths: Sequence[Path], stem: str, options: ConvertOptions) -> list[Target]:
    """Among several outputs, those with the suffix of another format get the events."""
    named = None if options.format is None else choose_tensor_format(options.format)
    paths = paths or [Path((named or choose_tensor_format("h5")).default_name(stem))]
    targets = []
    for path in paths:
        if row := tensor_format_of(path, named, alone=len(paths) == 1):
            compress = options.compress and "compressible" in row.traits
            targets.append(Target(path, row, compress, options.representation, options.window))
        else:
            targets.append(_target(path, _format_of(path, None, alone=False), options.compress))
    if not any(target.representation for target in targets):
        raise UsageError(f"{targets[0].name} cannot hold tensors. {TENSOR_NAMES}")
    if named and named not in [target.format for target in targets]:
        raise _unused_format(options.format)
    if options.compress and not any(target.compress for target in targets):
        raise UsageError("--compress does not apply to tensors in .npy. Name an .h5 file.")
    return _each_once(targets)


def plan_targets(
    paths: Sequence[Path],
    format: str | None = None,
    stem: str = "events",
    compress: bool = False,
    size: Size | None = None,
) -> list[Target]:
    """Give each output its format. With no paths there is one output, named after `stem`.

    Among several outputs, `format` skips those whose suffix belongs to other formats, and
    `compress` those that have no compression. The events' `size` can affect that one's name.
    """
    named = None if format is None else choose_format(format, None)
    if not paths:
        default = named or choose_format(None, None)
        paths = [Path(default.default_name(stem, size))]
    formats = [_format_of(path, named, alone=len(paths) == 1) for path in paths]
    if named and named not in formats:
        raise _unused_format(format)
    targets = [_target(path, row, compress) for path, row in zip(paths, formats, strict=True)]
    if compress and not any(target.compress for target in targets):
        raise UsageError(
            f"--compress does not apply to {formats[0].name}. It is for "
            f"{_formats_with('compressible')}; text is compressed if its name ends in .gz."
        )
    return _each_once(targets)


def _unused_format(format: str | None) -> UsageError:
    return UsageError(f"--format {format} fits the suffix of no output. Drop it, or rename one.")


def _each_once(targets: list[Target]) -> list[Target]:
    places = [os.path.realpath(target.path) for target in targets]
    for number, target in enumerate(targets):
        if places[number] in places[:number]:
            raise UsageError(f"{target.name} is named twice as an output. Name it once.")
    return targets


def _format_of(path: Path, named: Format | None, alone: bool) -> Format:
    by_suffix = formats_with_suffix(path)
    # Any format may be called .bin, and any text .csv, so those suffixes give way to --format.
    generic = (".bin", ".csv", ".csv.gz") if named and "text" in named.traits else (".bin",)
    is_open = not by_suffix or path.name.lower().endswith(generic)
    if named and (alone or is_open or named in by_suffix):
        return named
    return FORMATS["txt"] if path == STANDARD_OUTPUT else choose_format(None, path)


def _target(path: Path, row: Format, compress: bool) -> Target:
    if "text" in row.traits:
        return Target(path, row, path.suffix.lower() == ".gz")
    if path == STANDARD_OUTPUT:
        raise UsageError(
            f"{row.name} cannot go to standard output. Name a file, or use {_formats_with('text')}."
        )
    return Target(path, row, compress and "compressible" in row.traits)


def _formats_with(trait: Trait) -> str:
    return ", ".join(name for name, row in FORMATS.items() if trait in row.traits)


class Outputs:
    """Call `start`, then the `add_` methods and `write`, then `finish`.

    Frames must come before the events at or after their time, and may come from another thread.
    """

    def __init__(self, partials: dict[Target, Path]) -> None:
        self._partials = partials
        self._writers: dict[Target, Writer] = {}
        self._locks = {target: threading.Lock() for target in partials}
        self._first_frame = self._first_event = math.inf
        self._has_pictures = self._has_flow = False
        self.is_finished = False

    @property
    def wants_pictures(self) -> bool:
        return any("pictures" in target.format.traits for target in self._partials)

    def start(
        self, header: Header, expected_span: tuple[float, float | None] | None = None
    ) -> None:
        """`expected_span` is the first and last time on the events' clock, as far as is known."""
        for target in self._partials:
            if problem := target.format.limits.size_problem(header.size):
                raise _refusal(
                    target, problem, "Choose another format, or convert with --resize or --crop."
                )
            if target.representation:
                check_tensor_size(target.name, target.representation, header.size)
        if expected_span is not None:
            first, last = expected_span
            self._check_times(first, first if last is None else last)
        for target, partial in self._partials.items():
            with self._writing(target):
                own = header_for(header, target.representation, target.window)
                self._writers[target] = target.format.writer()(partial, own, target.compress)
            if header.labels_noise and "labels" not in target.format.traits:
                others = _formats_with("labels")
                log.warning(f"{target.name} has no room for noise labels. These have: {others}.")
            if header.time_offset and "no metadata" in target.format.traits:
                log.info(f"{target.name} cannot store its time offset, {header.time_offset!r} s.")

    def add_frame(self, frame: Frame) -> None:
        self.add_frame_time(frame.t)
        self._has_pictures = True
        for target, writer in list(self._writers.items()):
            if "pictures" in target.format.traits:  # no other writer should hold up the frames
                with self._writing(target):
                    writer.add_picture(frame.t, luma(frame.pixels))

    def add_flow(self, start: float, end: float, flow: Array, valid: Array) -> None:
        """For the formats that hold flow."""
        self._has_flow = True
        for target, writer in list(self._writers.items()):
            if "flow" in target.format.traits:
                with self._writing(target):
                    writer.add_flow(start, end, flow, valid)

    def add_frame_time(self, t: float) -> None:
        """In place of `add_frame`, for a frame whose pixels are not at hand."""
        self._first_frame = min(self._first_frame, t)
        for writer in list(self._writers.values()):
            writer.add_frame_time(t)

    def write(self, events: Events) -> None:
        if not events:
            return
        self._first_event = min(self._first_event, float(events.t[0]))
        self._check_times(min(self._first_frame, self._first_event), float(events.t[-1]))
        for target, writer in self._writers.items():
            with self._writing(target):
                writer.write(events)

    def finish(self, index: FrameIndex) -> None:
        for target, writer in self._writers.items():
            with self._writing(target):
                writer.finish(index)
                writer.close()
            if isinstance(writer, TensorWriter):
                tell_of_tensors(target.name, writer)
            if index.truncated and "no metadata" in target.format.traits:
                log.warning(f"{target.name} cannot store the mark that it is truncated.")
            if "pictures" in target.format.traits and not self._has_pictures:
                log.warning(
                    f"{target.name} has no frames, because the input has none. "
                    "Training code needs them: write this format with fracevent convert."
                )
            elif "flow" in target.format.traits and not self._has_flow:
                log.warning(
                    f"{target.path.name} has no flow, and E2VID-style training then uses zeros. "
                    "Make it with fracevent convert --flow auto."
                )
        self.is_finished = True

    def _abandon(self) -> None:
        for target, writer in self._writers.items():
            # The failure that led here is the one to report.
            with self._locks[target], contextlib.suppress(OSError):
                writer.close()

    def _check_times(self, first: float, last: float) -> None:
        for target in self._partials:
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
            if isinstance(error, BrokenPipeError) and len(self._partials) == 1:
                raise  # this is how `| head` ends, so no error is printed
            raise FraceventError(f"cannot write standard output: {reason(error)}.") from error


def _refusal(target: Target, problem: str, way_out: str) -> FraceventError:
    return FraceventError(f"cannot write {target.name}: {target.format.name} {problem}. {way_out}")


@contextlib.contextmanager
def open_outputs(
    targets: Sequence[Target],
    *,
    inputs: Iterable[Path] = (),
    overwrite: bool = False,
    keep: bool = True,
) -> Iterator[Outputs]:
    """The targets appear when the block ends, once all are whole. Without `keep` none does."""
    inputs = list(inputs)
    for target in targets:
        refuse_overwriting_inputs(target.path, inputs)
    with ExitStack() as commits:
        outputs = Outputs({t: commits.enter_context(_partial(t, overwrite, keep)) for t in targets})
        try:
            yield outputs
        finally:
            if not outputs.is_finished:
                outputs._abandon()
        if keep and not outputs.is_finished:
            raise RuntimeError("outputs cannot be kept without a call of finish")


def _partial(target: Target, overwrite: bool, keep: bool) -> AbstractContextManager[Path]:
    if pattern := target.format.folder_files:
        return atomic_folder(target.path, pattern, overwrite=overwrite, keep=keep)
    if target.path == STANDARD_OUTPUT and not keep:
        return contextlib.nullcontext(Path(os.devnull))
    return atomic_output(target.path, overwrite=overwrite, keep=keep)
