"""The frames that a camera stored beside its events, as a source."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any, get_args

from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.ownership import files_below
from fracevent_cli.core.types import Frame, Tone
from fracevent_cli.formats.reader import Reader, SeveralCameras, explaining, pick_camera
from fracevent_cli.formats.registry import ECD_EVENTS, bag_format, open_reader
from fracevent_cli.formats.streams import CameraFrame, StoredStreams
from fracevent_cli.frames.archives import file_kind
from fracevent_cli.frames.opening import open_source
from fracevent_cli.frames.preparer import FramePreparer, PrepareSettings
from fracevent_cli.frames.source import Clock, FrameTime, Picture, ReadSettings, Source, watch_size
from fracevent_cli.frames.tone import tone_as_recorded, tone_beside_events, tone_of_davis

_AEDAT = b"#!AER-DAT"


@contextlib.contextmanager
def open_any_source(path: Path, request: ReadSettings) -> Iterator[Source]:
    """`open_source`, for recordings too."""
    reader, opening = None, None
    if request.array is None and (cameras := cameras_without_events(path)):
        with explaining(str(path)):
            camera = [*cameras.values()][pick_camera([*cameras], request.camera)]
        opening = _recorded_source(path, _explained(path, camera), request)
    elif request.array is None and (reader := reader_of_recording(path, request.camera)):
        opening = _open_frames_of(reader, path, request)
    with opening or open_source(path, request) as source:
        tone_of = _tone_in_recording(reader, path) if reader else _tone_in_folder(source)
        yield dataclasses.replace(source, tone_of=tone_of)


def _open_frames_of(
    reader: Reader, path: Path, request: ReadSettings
) -> contextlib.AbstractContextManager[Source]:
    if reader.picture_stack:  # it is read like any other stack
        name, _, per_second = reader.picture_stack
        unit = request.unit or (None if request.timestamps else 1 / Decimal(per_second))
        return open_source(path, dataclasses.replace(request, array=name, unit=unit))
    return _recorded_source(path, reader.pictures(), request)


def _tone_in_recording(reader: Reader, path: Path) -> Callable[[Picture], Tone]:
    if reader.header and reader.header.profile:
        return _tone_as_stated(reader.header.source)
    is_mvsec = reader.picture_stack is not None and "davis" in reader.picture_stack[0]
    return tone_of_davis if is_mvsec or _is_aedat(path) else tone_beside_events


def _tone_in_folder(source: Source) -> Callable[[Picture], Tone] | None:
    """For frames in the Event Camera Dataset's layout, which lie beside or below their events."""
    folders = Path(os.path.abspath(source.frame_files[0])).parents[:2] if source.frame_files else ()
    for folder in folders:
        if any(os.path.isfile(folder / name) for name in ECD_EVENTS):
            from fracevent_cli.formats.ecd_folder import stated_header

            header = stated_header(folder)
            return (
                _tone_as_stated(header.source) if header and header.profile else tone_beside_events
            )
    return None


def _tone_as_stated(facts: Mapping[str, Any]) -> Callable[[Picture], Tone]:
    """`facts` are the `source` in the metadata of a recording that was simulated."""
    stated: Tone = next((t for t in get_args(Tone) if t == facts.get("frames_tone")), "display")
    return functools.partial(tone_as_recorded, stated)


def _is_aedat(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_AEDAT)) == _AEDAT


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
        is_cameras = bool(_bag_format(path)) or _is_aedat(path)
        if not (is_cameras or path.is_file()):
            return None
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
