"""The frames that a camera stored beside its events, as a source."""

import contextlib
import dataclasses
from collections.abc import Generator, Iterator
from decimal import Decimal
from pathlib import Path

from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.types import Frame
from fracevent_cli.formats.reader import Reader, SeveralCameras
from fracevent_cli.formats.registry import open_reader
from fracevent_cli.frames.archives import file_kind
from fracevent_cli.frames.opening import open_source
from fracevent_cli.frames.preparer import FramePreparer, PrepareSettings
from fracevent_cli.frames.source import Clock, FrameTime, Picture, ReadSettings, Source, watch_size

_CAMERA_FILES = (b"#!AER-DAT", b"#ROSBAG")


def open_any_source(path: Path, request: ReadSettings) -> contextlib.AbstractContextManager[Source]:
    """`open_source`, for recordings too."""
    reader = _reader_of_recording(path, request.camera) if request.array is None else None
    if reader is None:
        return open_source(path, request)
    if reader.picture_stack:  # it is read like any other stack
        name, _, per_second = reader.picture_stack
        unit = request.unit or (None if request.timestamps else 1 / Decimal(per_second))
        return open_source(path, dataclasses.replace(request, array=name, unit=unit))
    if request.timestamps:
        raise UsageError(f"{path} states the times of its frames. Drop --timestamps.")
    return contextlib.nullcontext(_source(reader, request))


def recorded_frames(reader: Reader) -> Iterator[Frame]:
    """In gray and otherwise unchanged, to be drawn or copied."""
    source = _source(reader, ReadSettings())
    preparer = FramePreparer(reader.name, PrepareSettings(), source.name_of)
    return (frame for stored in source.pictures for frame in preparer.push(*stored))


def _reader_of_recording(path: Path, camera: str | None) -> Reader | None:
    try:
        if not path.is_file():
            return None
        with path.open("rb") as file:
            is_cameras = file.read(16).startswith(_CAMERA_FILES)
    except OSError:  # `open_source` words the error
        return None
    if is_cameras:
        if not (reader := open_reader(path, camera=camera)).has_pictures:
            raise FraceventError(f"{path} holds events, not frames. Use fracevent recode.")
        return reader
    try:
        if file_kind(path) == "h5" and (reader := open_reader(path, camera=camera)).has_pictures:
            return reader
    except FraceventError as error:  # most HDF5 inputs hold no events
        if camera or isinstance(error.__cause__, SeveralCameras):
            raise
    return None


def _source(reader: Reader, request: ReadSettings) -> Source:
    path = Path(reader.name)
    clock = Clock.at_rate(request.fps) if request.fps else Clock((), "the recording")

    def timed() -> Iterator[tuple[FrameTime, Picture]]:
        first, given = None, iter(clock.moments)
        check_size = watch_size(path)
        for t, pixels in reader.pictures():
            check_size()
            # In decimals, as for listed times, because an epoch time in float64 is coarse.
            first = Decimal(repr(t)) if first is None else first
            yield next(given, FrameTime(t, float(Decimal(repr(t)) - first))), Picture(pixels)
        check_size()

    def pictures() -> Generator[tuple[int, FrameTime, Picture], None, None]:
        yield from request.selection.apply(timed())

    return Source(pictures(), lambda n: f"frame {n} of {reader.name}", clock, None, None, [path])
