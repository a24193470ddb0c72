"""Copies the events of one file into other formats."""

import dataclasses
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.notices import Notice, tell, warnings_among
from fracevent_cli.core.ownership import files_below
from fracevent_cli.core.ticks import MICROSECONDS, to_tick
from fracevent_cli.core.types import Array
from fracevent_cli.formats.contents import FrameIndex, Header, with_found_paths
from fracevent_cli.formats.reader import Reader, ReadOptions, survey_of
from fracevent_cli.formats.registry import open_reader
from fracevent_cli.frames.recordings import recorded_frames
from fracevent_cli.pipeline.outputs import Outputs
from fracevent_cli.pipeline.targets import Target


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
    dry_run: bool
    tensors: dict[str, int] | None  # their `count`, and their `bytes` before compression
    warnings: list[str]


def recode(
    path: Path,
    targets: Sequence[Target],
    *,
    reading: ReadOptions | None = None,
    start: float | None = None,
    end: float | None = None,
    from_zero: bool = False,
    overwrite: bool = False,
    dry_run: bool = False,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
) -> RecodeSummary:
    """`start` and `end` count from the first frame or event, and `end` is not included.

    `on_progress` gets the events written, and their total.
    """
    began = time.perf_counter()
    reader = open_reader(path, *(reading or ()))
    inputs = [path, *files_below(path.resolve())]
    with Outputs(targets, inputs=inputs, overwrite=overwrite, dry_run=dry_run) as outputs:
        header = _header_of(path, reader)
        if not reader.size_is_stated:
            outputs.notices.append(_guessed_size(path, reader))
        frames, span = reader.frame_index(), reader.span()
        total, kept = reader.count(), (-math.inf, math.inf)
        if start or end is not None:
            kept = _kept_times(_first_time(span, frames), start, end)
            survey = survey_of(reader.chunks(*kept))
            if not survey.events:
                length = span[1] - _first_time(span, frames) if span else 0
                raise FraceventError(
                    f"{path} lasts {length:g} s, and has no events from --start to --end. "
                    "Widen the range."
                )
            total, span, frames = survey.events, survey.span, frames and _within(frames, *kept)
        # Tensors lie between the frames, or without two frames between the first and last event.
        frame_times = frames["t"].tolist() if frames and len(frames["t"]) > 1 else []
        for target in targets:
            if target.tensors and not frame_times:
                _check_windows(path, target.tensors.window, span)
        origin = _first_time(span, frames) if from_zero else 0.0
        header = dataclasses.replace(header, time_offset=header.time_offset + origin)
        if header.labels_noise and not reader.has_noise_labels:  # its format had no room for them
            header = dataclasses.replace(header, options=header.options | {"label_noise": False})
        covered = frame_times or span or [0.0]
        expected_span = span and (_first_time(span, frames) - origin, span[1] - origin)
        outputs.start(header, expected_span, covered[-1] - covered[0], len(frame_times))

        if not dry_run:
            index = _copy(reader, frames, kept, origin, outputs, lambda n: on_progress(n, total))
            outputs.commit()
            total = index.event_count

    tell(outputs.notices)
    written = [{"output": target.name, "format": target.format.name} for target in targets]
    return RecodeSummary(
        targets[0].name,
        targets[0].format.name,
        written,
        total,
        *header.size,
        time_offset=header.time_offset,
        elapsed=time.perf_counter() - began,
        dry_run=dry_run,
        tensors=outputs.tensors,
        warnings=warnings_among(reader.notices + outputs.notices),
    )


def _copy(
    reader: Reader,
    frames: dict[str, Array] | None,
    kept: tuple[float, float],
    origin: float,
    outputs: Outputs,
    on_written: Callable[[int], None],
) -> FrameIndex:
    """Write the frames and the events within the times `kept`, with `origin` as time 0."""
    index = FrameIndex()
    if frames:
        index = FrameIndex.from_columns(frames | {"t": frames["t"] - origin})
        _add_frames(reader, index, kept, origin, outputs)
    index.truncated, index.corrections = reader.truncated, reader.corrections
    index.warnings = reader.warnings + warnings_among(reader.notices)
    for chunk in reader.chunks(*kept):
        events = dataclasses.replace(chunk, t=chunk.t - origin) if origin else chunk
        outputs.write(events)
        index.add_events(events)
        on_written(index.event_count)
    outputs.finish(index)
    return index


def _check_windows(path: Path, window: float | None, span: tuple[float, float] | None) -> None:
    if not window:
        raise FraceventError(
            f"{path} has no frame intervals to make tensors of. Add --window S, such as 0.05."
        )
    if not span or len({to_tick(t, MICROSECONDS) for t in span}) < 2:
        raise FraceventError(
            f"the events of {path} span no time, so they give no window. Name a longer recording."
        )


def _first_time(span: tuple[float, float] | None, frames: dict[str, Array] | None) -> float:
    """A camera's first events may precede its first frame, and must not become negative."""
    return min([*(span or ()), *(frames["t"][:1].tolist() if frames else ())], default=0.0)


def _kept_times(first: float, start: float | None, end: float | None) -> tuple[float, float]:
    def after(seconds: float) -> float:  # in decimals, so that 0.1 + 0.2 meets an event at 0.3
        return float(Decimal(repr(first)) + Decimal(repr(seconds)))

    return after(start or 0), math.inf if end is None else after(end)


def _within(frames: dict[str, Array], start: float, end: float) -> dict[str, Array] | None:
    """The frames from `start` to `end`. Their `first_event` is found again as events are added."""
    rows = slice(*frames["t"].searchsorted([start, end]))
    kept = {name: column[rows] for name, column in frames.items()}
    return kept | {"first_event": kept["first_event"][:0]} if len(kept["t"]) else None


def _guessed_size(path: Path, reader: Reader) -> Notice:
    if not reader.count():
        raise FraceventError(f"{path} states no size and has no events. Add --size WxH.")
    return Notice.warning(
        f"{path} states no size, so it is taken from the events: {reader.size}. "
        "If the sensor is larger, add --size WxH."
    )


def _header_of(path: Path, reader: Reader) -> Header:
    if header := reader.header:  # its paths count from its own folder, and the output may not
        return with_found_paths(header, path.parent)
    source = {
        "path": str(path),
        **reader.size._asdict(),
        "times_from": f"its {reader.format} events",
    }
    return Header(reader.size, source=source)


def _add_frames(
    reader: Reader, index: FrameIndex, kept: tuple[float, float], origin: float, outputs: Outputs
) -> None:
    if outputs.wants_pictures and reader.has_pictures:
        for frame in recorded_frames(reader):
            if kept[0] <= frame.t < kept[1]:
                outputs.add_frame(dataclasses.replace(frame, t=frame.t - origin))
    else:
        for t in index.columns()["t"].tolist():
            outputs.add_frame_time(t)
