"""A video file as a source."""

from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

from fracevent_cli.core.errors import FraceventError, reason
from fracevent_cli.core.types import Array, Frame
from fracevent_cli.frames import ffmpeg
from fracevent_cli.frames.source import Moment, Selection, Source, constant_rate
from fracevent_cli.frames.timestamps import read_time_list

Decoded = Iterable[tuple[Fraction | None, Array]]
Timed = Iterator[tuple[Moment, Array]]


def open_video(
    path: Path,
    selection: Selection,
    fps: float | None,
    timestamps: Path | None,
    unit: Decimal | None,
) -> Source:
    try:
        stream = ffmpeg.probe(path)
    except ffmpeg.DecodeError as error:
        cause = "the file is empty" if path.stat().st_size == 0 else reason(error)
        raise FraceventError(
            f"cannot read {path} as video: {cause}. Give a whole video file or a folder of frames."
        ) from error

    expected = None
    if stream.duration and stream.fps:
        rate = fps or stream.fps
        expected = selection.estimate(stream.duration * stream.fps / rate, rate)
    times_from = f"--fps {fps:g}" if fps else "the video"
    if timestamps:
        listed, times_from = read_time_list(timestamps).moments(unit)
        expected = sum(1 for _ in selection.apply((moment, None) for moment in listed))

    def stamp(decoded: Decoded) -> Timed:
        if timestamps:
            return _at_listed_times(decoded, listed, path, timestamps)
        if fps:
            return zip(constant_rate(fps), (pixels for _, pixels in decoded), strict=False)
        return _at_own_times(decoded, path)

    def frames() -> Generator[Frame, None, None]:
        with closing(_decode(path, stream)) as decoded:
            for number, moment, pixels in selection.apply(stamp(decoded)):
                yield Frame(*moment, pixels, number)

    inputs = [path, timestamps] if timestamps else [path]
    return Source(frames(), expected, times_from, timestamps, inputs)


def _decode(
    path: Path, stream: ffmpeg.Stream
) -> Generator[tuple[Fraction | None, Array], None, None]:
    count = 0
    try:
        with closing(ffmpeg.decode(path, stream.number, stream.pixel_format)) as decoded:
            for frame in decoded:
                yield frame
                count += 1
    except ffmpeg.DecodeError as error:
        raise FraceventError(
            f"cannot decode {path} after {count} frames: {reason(error)}. If it is damaged or cut "
            "short, fetch it again, or stop before the damage with --max-frames or --end."
        ) from error


def _at_own_times(decoded: Decoded, path: Path) -> Timed:
    first = previous = None
    for number, (time, pixels) in enumerate(decoded):
        if time is None or (previous is not None and time <= previous):
            raise FraceventError(
                f"{path}: frame {number} has no time later than the frame before it. "
                "Give the times with --fps or --timestamps."
            )
        first, previous = time if first is None else first, time
        yield Moment(float(time - first), float(time - first)), pixels


def _at_listed_times(decoded: Decoded, listed: list[Moment], path: Path, timestamps: Path) -> Timed:
    count = 0
    for count, (_, pixels) in enumerate(decoded, start=1):
        if count <= len(listed):
            yield listed[count - 1], pixels
    if count != len(listed):
        raise FraceventError(
            f"{timestamps} has {len(listed)} times, but {path} has {count} frames. "
            "Give one time per frame."
        )
