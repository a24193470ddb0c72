"""The frames that a camera stored beside its events, as a source."""

import contextlib
import dataclasses
from collections.abc import Generator, Iterable, Iterator, Mapping
from decimal import Decimal
from pathlib import Path

from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.ownership import files_below
from fracevent_cli.core.types import Frame
from fracevent_cli.formats.reader import Reader, SeveralCameras, explaining, pick_camera
from fracevent_cli.formats.registry import bag_format, open_reader
from fracevent_cli.formats.streams import CameraFrame, StoredStreams
from fracevent_cli.frames.archives import file_kind
from fracevent_cli.frames.opening import open_source
from fracevent_cli.frames.preparer import FramePreparer, PrepareSettings
from fracevent_cli.frames.source import Clock, FrameTime, Picture, ReadSettings, Source, watch_size

_AEDAT = b"#!AER-DAT"


def open_any_source(path: Path, request: ReadSettings) -> contextlib.AbstractContextManager[Source]:
    """`open_source`, for recordings too."""
    if request.array is not None:
        return open_source(path, request)
    if cameras := cameras_without_events(path):
        with explaining(str(path)):
            camera = [*cameras.values()][pick_camera([*cameras], request.camera)]
        return _recorded_source(path, _explained(path, camera), request)
    if (reader := reader_of_recording(path, request.camera)) is None:
        return open_source(path, request)
    if reader.picture_stack:  # it is read like any other stack
        name, _, per_second = reader.picture_stack
        unit = request.unit or (None if request.timestamps else 1 / Decimal(per_second))
        return open_source(path, dataclasses.replace(request, array=name, unit=unit))
    return _recorded_source(path, reader.pictures(), request)


def recorded_frames(reader: Reader) -> Iterator[Frame]:
    """In gray and otherwise unchanged, to be drawn or copied."""
    source = _source(Path(reader.name), reader.pictures(), ReadSettings())
    preparer = FramePreparer(reader.name, PrepareSettings(), source.name_of)
    return (frame for stored in source.pictures for frame in preparer.push(*stored))


def cameras_without_events(path: Path) -> Mapping[str, StoredStreams]:
    """The cameras of a bag that holds frames and no events. Empty for any other input."""
    if not (format := _bag_format(path)):
        return {}
    from fracevent_cli.formats.rosbag import bag_cameras

    return bag_cameras(path, format)


def reader_of_recording(path: Path, camera: str | None) -> Reader | None:
    """None unless the input is a file of events with frames."""
    try:
        is_cameras = bool(_bag_format(path))
        if not is_cameras:
            if not path.is_file():
                return None
            with path.open("rb") as file:
                is_cameras = file.read(len(_AEDAT)) == _AEDAT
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


def is_recording(path: Path) -> bool:
    """Whether the input is a file of events with frames, of one camera or of several."""
    try:
        return reader_of_recording(path, None) is not None
    except FraceventError as error:
        if isinstance(error.__cause__, SeveralCameras):
            return True
        raise


def _bag_format(path: Path) -> str | None:
    with contextlib.suppress(OSError):  # `open_source` words the error
        if path.is_file() or any(path.glob("*.mcap*")) or any(path.glob("*.db3*")):
            return bag_format(path)
    return None


def _explained(path: Path, camera: StoredStreams) -> Iterator[CameraFrame]:
    with explaining(str(path)):
        yield from camera.frames()


def _recorded_source(
    path: Path, frames: Iterable[CameraFrame], request: ReadSettings
) -> contextlib.AbstractContextManager[Source]:
    if request.timestamps:
        raise UsageError(f"{path} states the times of its frames. Drop --timestamps.")
    return contextlib.nullcontext(_source(path, frames, request))


def _source(path: Path, frames: Iterable[CameraFrame], request: ReadSettings) -> Source:
    clock = Clock.at_rate(request.fps) if request.fps else Clock((), "the recording")

    def timed() -> Iterator[tuple[FrameTime, Picture]]:
        first, given = None, iter(clock.moments)
        check_size = watch_size(path)
        for t, pixels, *_ in frames:
            check_size()
            # In decimals, as for listed times, because an epoch time in float64 is coarse.
            first = Decimal(repr(t)) if first is None else first
            yield next(given, FrameTime(t, float(Decimal(repr(t)) - first))), Picture(pixels)
        check_size()

    def pictures() -> Generator[tuple[int, FrameTime, Picture], None, None]:
        yield from request.selection.apply(timed())

    files = [*files_below(path)] if path.is_dir() else [path]
    return Source(pictures(), lambda n: f"frame {n} of {path}", clock, None, None, files)
