"""A video file as a source."""

from collections.abc import Generator, Iterator
from contextlib import closing
from decimal import Decimal
from pathlib import Path

from fracevent_cli.core.errors import FraceventError, reason
from fracevent_cli.core.types import Array, Frame
from fracevent_cli.frames.ffmpeg import Decoded, decode, probe
from fracevent_cli.frames.ffmpeg_log import DecodeError, Stream
from fracevent_cli.frames.source import Moment, Selection, Source, constant_rate
from fracevent_cli.frames.timestamps import read_time_list

Timed = Iterator[tuple[Moment, Array]]


def open_video(
    path: Path,
    selection: Selection,
    fps: float | None,
    timestamps: Path | None,
    unit: Decimal | None,
) -> Source:
    try:
        stream = probe(path)
    except DecodeError as error:
        cause = "the file is empty" if path.stat().st_size == 0 else reason(error)
        raise FraceventError(
            f"cannot read {path} as video: {cause}. Give a whole video file or a folder of frames."
        ) from error

    decoded = _decode(path, stream)  # ffmpeg starts with the first frame that is asked for
    expected = None
    if stream.duration and stream.fps:
        rate = fps or stream.fps
        expected = selection.estimate(stream.duration * stream.fps / rate, rate)
    if timestamps:
        listed, times_from = read_time_list(timestamps).moments(unit)
        expected = sum(1 for _ in selection.apply((moment, None) for moment in listed))
        timed = _at_listed_times(decoded, listed, path, timestamps)
    elif fps:
        times_from = f"--fps {fps:g}"
        timed = zip(constant_rate(fps), (pixels for _, pixels in decoded), strict=False)
    else:
        times_from, timed = "the video", _at_own_times(decoded, stream, path)

    def frames() -> Generator[Frame, None, None]:
        with closing(decoded):
            for number, moment, pixels in selection.apply(timed):
                yield Frame(*moment, pixels, number)

    inputs = [path, timestamps] if timestamps else [path]
    return Source(frames(), expected, times_from, timestamps, inputs)


def _decode(path: Path, stream: Stream) -> Decoded:
    count = 0
    try:
        with closing(decode(path, stream, "gray16le" if stream.deep else "gray")) as decoded:
            for frame in decoded:
                yield frame
                count += 1
    except DecodeError as error:
        # Decoding runs ahead of us, so the count is close to the damage but not exact.
        raise FraceventError(
            f"cannot decode {path} after about {count} frames: {reason(error)}. If it is damaged "
            "or cut short, fetch it again, re-encode it, or stop well before with --max-frames."
        ) from error


def _at_own_times(decoded: Decoded, stream: Stream, path: Path) -> Timed:
    first = previous = None
    for number, (time, pixels) in enumerate(decoded):
        if previous is not None and (time <= previous or stream.may_be_guessed(time - previous)):
            cause = f"frame {number} is no later than the frame before it"
            raise FraceventError(
                f"{path}: {cause if time <= previous else 'a bare stream stores no frame times'}. "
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
