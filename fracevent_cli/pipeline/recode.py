"""Copies the events of one file, and the streams beside them, into other formats."""

import dataclasses
import math
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.notices import Notice, tell, warnings_among
from fracevent_cli.core.ownership import files_below
from fracevent_cli.core.ticks import MICROSECONDS, to_tick
from fracevent_cli.core.types import Array, Events
from fracevent_cli.formats.contents import FrameIndex, Header, with_found_paths
from fracevent_cli.formats.reader import Reader, ReadOptions, joined_survey, survey_of
from fracevent_cli.formats.registry import READERS, camera_readers, open_reader
from fracevent_cli.formats.streams import SAMPLE_TYPES, Stream, unread_by_all
from fracevent_cli.pipeline.interleaving import (
    Piece,
    count_piece,
    event_pieces,
    in_time_order,
    sample_pieces,
)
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
    streams: dict[str, int]  # the frames or rows of each that were copied beside the events
    left_out: dict[str, list[str]]  # by output, the streams that it has no room for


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
    readers = _open_cameras(path, reading or ReadOptions(), targets)
    reader = readers[0]
    inputs = [path, *files_below(path.resolve())]
    with Outputs(targets, inputs=inputs, overwrite=overwrite, dry_run=dry_run) as outputs:
        if not reader.size_is_stated:
            outputs.notices.append(_guessed_size(path, reader, targets))
        header, others = _with_streams(_header_of(path, reader), readers)
        left_out = {target.name: [*target.format.lacks(header), *others] for target in targets}
        held = {stream for target in targets for stream in target.format.streams}
        header = dataclasses.replace(header, streams=header.streams & held)
        frames, survey = reader.frame_index(), joined_survey([its.survey() for its in readers])
        total, span, kept = survey.events, survey.span, (-math.inf, math.inf)
        if start or end is not None:
            kept = _kept_times(_first_time(span, frames), start, end)
            survey = joined_survey([survey_of(its.chunks(*kept)) for its in readers])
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
        if from_zero:  # a sample may come even earlier, and some formats have no negative times
            strict = {s for t in targets if t.format.limits.earliest == 0 for s in t.format.streams}
            samples = in_time_order(*_samples(reader, header.streams & strict, kept, 0))
            origin = min(origin, next((piece.t for piece in samples), origin))
        header = dataclasses.replace(header, time_offset=header.time_offset + origin)
        if header.labels_noise and not reader.has_noise_labels:  # its format had no room for them
            header = dataclasses.replace(header, options=header.options | {"label_noise": False})
        covered = frame_times or span or [0.0]
        expected_span = span and (_first_time(span, frames) - origin, span[1] - origin)
        outputs.start(header, expected_span, covered[-1] - covered[0], len(frame_times))

        counts: Counter[str] = Counter()
        if not dry_run:
            index = _start_index(frames, origin, outputs)
            index.truncated, index.corrections = reader.truncated, reader.corrections
            index.warnings = reader.warnings + warnings_among(reader.notices)
            for piece in _pieces(readers, header, kept, origin):
                outputs.add(piece)
                count_piece(piece, counts)
                if isinstance(piece.content, Events):
                    index.add_events(piece.content)
                    on_progress(index.event_count, total)
            outputs.finish(index)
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
        streams=dict(counts),
        left_out={name: missing for name, missing in left_out.items() if missing},
    )


def _open_cameras(path: Path, reading: ReadOptions, targets: Sequence[Target]) -> list[Reader]:
    """All of them if the outputs have room for all. Otherwise the user must pick one."""
    if all("cameras" in target.format.traits for target in targets):
        readers = camera_readers(path, reading)
        if len(readers) == 1 or (
            "cameras" in READERS[readers[0].format].traits and len({r.size for r in readers}) == 1
        ):
            return readers
    return [open_reader(path, *reading)]


def _with_streams(header: Header, readers: Sequence[Reader]) -> tuple[Header, list[str]]:
    """The header of a copy with every stream, and the names of those that no copy can have."""
    streams = readers[0].streams.held - {"frames"}
    others = unread_by_all([reader.streams for reader in readers])
    frames = [frame for reader in readers if (frame := next(reader.pictures(), None))]
    if any(frame.pixels.shape[1::-1] != header.size for frame in frames):
        others.append("frames of another size")
    elif frames:
        streams |= {"frames"}
    header = dataclasses.replace(
        header,
        cameras=tuple(reader.calibration for reader in readers),
        streams=streams,
        has_sharp_frames=any(frame.sharp is not None for frame in frames),
    )
    return header, others


def _start_index(frames: dict[str, Array] | None, origin: float, outputs: Outputs) -> FrameIndex:
    if not frames:
        return FrameIndex()
    times = frames["t"] - origin
    for t in times.tolist():
        outputs.add_frame_time(t)
    return FrameIndex.from_columns(frames | {"t": times})


def _pieces(
    readers: Sequence[Reader], header: Header, kept: tuple[float, float], origin: float
) -> Iterator[Piece]:
    """All that is copied within the times `kept`, with `origin` as time 0."""

    def chunks(reader: Reader) -> Iterator[Events]:
        for chunk in reader.chunks(*kept):
            yield dataclasses.replace(chunk, t=chunk.t - origin) if origin else chunk

    if len(readers) == 1 and not header.streams:  # then whole chunks are faster
        return (Piece(float(chunk.t[0]), chunk) for chunk in chunks(readers[0]))
    sources = _samples(readers[0], header.streams, kept, origin)
    for camera, reader in enumerate(readers):
        if "frames" in header.streams:
            sources.append(_frames(reader, camera, kept, origin))
        sources.append(event_pieces(chunks(reader), camera))
    return in_time_order(*sources)


def _frames(
    reader: Reader, camera: int, kept: tuple[float, float], origin: float
) -> Iterator[Piece]:
    first = None
    for frame in reader.pictures():
        form = frame.pixels.shape, frame.pixels.dtype
        if form != (first := first or form):
            raise FraceventError(
                f"the frames of {reader.name} change their size or type at {frame.t:.6f} s. "
                "Choose a format without frames, such as npz."
            )
        if kept[0] <= frame.t < kept[1]:
            exposure = frame.exposure and (frame.exposure[0] - origin, frame.exposure[1] - origin)
            t = frame.t - origin
            yield Piece(t, frame._replace(t=t, exposure=exposure), camera)


def _samples(
    reader: Reader, streams: frozenset[Stream], kept: tuple[float, float], origin: float
) -> list[Iterator[Piece]]:
    return [
        sample_pieces(stream, reader.samples(stream), kept, origin)
        for stream in SAMPLE_TYPES
        if stream in streams
    ]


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

    return after(start) if start else -math.inf, math.inf if end is None else after(end)


def _within(frames: dict[str, Array], start: float, end: float) -> dict[str, Array] | None:
    """The frames from `start` to `end`. Their `first_event` is found again as events are added."""
    rows = slice(*frames["t"].searchsorted([start, end]))
    kept = {name: column[rows] for name, column in frames.items()}
    return kept | {"first_event": kept["first_event"][:0]} if len(kept["t"]) else None


def _guessed_size(path: Path, reader: Reader, targets: Sequence[Target]) -> Notice:
    if not reader.count():
        raise FraceventError(f"{path} states no size and has no events. Add --size WxH.")
    if any(target.tensors for target in targets):
        raise FraceventError(
            f"{path} states no size, which decides the tensors' shape. "
            f"Add --size WxH. Its events fill {reader.size}."
        )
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
