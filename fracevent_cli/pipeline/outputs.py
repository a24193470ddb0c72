"""Writes the outputs of one job: all of them or none."""

import contextlib
import logging
import math
import os
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path

from fracevent_cli.core.atomic import (
    atomic_folder,
    atomic_output,
    write_failure,
)
from fracevent_cli.core.errors import FraceventError, reason
from fracevent_cli.core.ownership import refuse_overwriting_inputs
from fracevent_cli.core.streams import STANDARD_OUTPUT
from fracevent_cli.core.types import Array, Events, Frame
from fracevent_cli.formats.contents import FrameIndex, Header, Writer
from fracevent_cli.formats.tensor_writer import TensorWriter
from fracevent_cli.frames.intensity import luma
from fracevent_cli.pipeline.targets import Target, formats_with_trait
from fracevent_cli.pipeline.tensor_formats import (
    check_tensor_size,
    header_for,
    tell_of_tensors,
)

log = logging.getLogger(__name__)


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
                others = formats_with_trait("labels")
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
