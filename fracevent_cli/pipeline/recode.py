"""Copies the events of one file into other formats."""

import dataclasses
import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Size
from fracevent_cli.formats.contents import FrameIndex, Header
from fracevent_cli.formats.reader import Reader
from fracevent_cli.formats.registry import open_reader
from fracevent_cli.pipeline.outputs import Outputs, Target, open_outputs
from fracevent_cli.pipeline.recorded_frames import recorded_frames

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RecodeSummary:
    """Its fields are the keys of `--json`."""

    output: str  # the first of `outputs`
    format: str
    outputs: list[dict[str, str]]  # the `output` and `format` of each
    events: int
    width: int
    height: int
    time_offset: float
    elapsed: float


def recode(
    path: Path,
    targets: Sequence[Target],
    *,
    input_format: str | None = None,
    size: Size | None = None,
    from_zero: bool = False,
    overwrite: bool = False,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
) -> RecodeSummary:
    """`on_progress` gets the events written, and their total."""
    began = time.perf_counter()
    reader = open_reader(path, input_format, size)
    with open_outputs(targets, inputs=[path], overwrite=overwrite) as outputs:
        header = reader.header or _header_of_recording(path, reader)
        frames, span = reader.frame_index(), reader.span()
        # A camera's first events may precede its first frame, and must not become negative.
        first = min([*(span or ()), *(frames["t"][:1].tolist() if frames else ())], default=0.0)
        origin = first if from_zero else 0.0
        header = dataclasses.replace(header, time_offset=header.time_offset + origin)
        if header.labels_noise and not reader.has_noise_labels:  # its format had no room for them
            header = dataclasses.replace(header, options=header.options | {"label_noise": False})
        outputs.start(header, span and (first - origin, span[1] - origin))

        index = FrameIndex()
        if frames:
            index = FrameIndex.from_columns(frames | {"t": frames["t"] - origin})
            _add_frames(reader, index, origin, outputs)
        index.truncated = reader.truncated
        for chunk in reader.chunks():
            events = dataclasses.replace(chunk, t=chunk.t - origin) if origin else chunk
            outputs.write(events)
            index.add_events(events)
            on_progress(index.event_count, reader.count())
        outputs.finish(index)

    written = [{"output": target.name, "format": target.format.name} for target in targets]
    return RecodeSummary(
        targets[0].name,
        targets[0].format.name,
        written,
        index.event_count,
        *header.size,
        time_offset=header.time_offset,
        elapsed=time.perf_counter() - began,
    )


def _header_of_recording(path: Path, reader: Reader) -> Header:
    if not reader.size_is_stated:
        if not reader.count():
            raise FraceventError(f"{path} states no size and has no events. Add --size WxH.")
        log.warning(
            f"{path} states no size, so it is taken from the events: {reader.size}. "
            "If the sensor is larger, add --size WxH."
        )
    source = {
        "path": str(path),
        **reader.size._asdict(),
        "times_from": f"its {reader.format} events",
    }
    return Header(reader.size, source=source)


def _add_frames(reader: Reader, index: FrameIndex, origin: float, outputs: Outputs) -> None:
    if outputs.wants_pictures and reader.has_pictures:
        for frame in recorded_frames(reader):
            outputs.add_frame(dataclasses.replace(frame, t=frame.t - origin))
    else:
        for t in index.columns()["t"].tolist():
            outputs.add_frame_time(t)
