"""Draws an event file, with the frames that it was made from where they can be found."""

import contextlib
import logging
import math
import os
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

from fracevent_cli.core.atomic import atomic_output
from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.intervals import just_after
from fracevent_cli.core.ownership import files_below, refuse_overwriting_inputs
from fracevent_cli.core.types import Frame, Size
from fracevent_cli.formats.contents import Header, with_found_paths
from fracevent_cli.formats.reader import Reader
from fracevent_cli.formats.registry import open_reader
from fracevent_cli.frames.footage import open_footage
from fracevent_cli.frames.recordings import recorded_frames
from fracevent_cli.labels.overlay import overlay_beside
from fracevent_cli.labels.sidecars import sidecar_paths
from fracevent_cli.pictures.canvas import Layout
from fracevent_cli.pictures.plots import draw_space_time
from fracevent_cli.pictures.previews import VideoKind, VideoPlan, draw_window, write_video
from fracevent_cli.pipeline.settings import as_converted, resolve_stored
from fracevent_cli.sensors.loading import profile_from_dict
from fracevent_cli.sensors.profile import SensorProfile

log = logging.getLogger(__name__)

_SIGNATURE = b"Drawn by fracevent"
_STILL_WINDOW = 0.05  # seconds, as in the paper
_FEW_PICTURES = 4
_FAST_FOOTAGE = 4  # frames for each picture
_SAME_TIME = 1e-5  # seconds; well above a format's rounding


@dataclass(frozen=True)
class View:
    """What to show. Times are seconds from the file's first frame or event."""

    start: float | None = None
    end: float | None = None
    window: float | None = None
    slow: float = 1.0
    layout: Layout | None = None
    space_time: bool = False
    frames: Path | None = None
    fps: float | None = None  # of `frames`
    timestamps: Path | None = None


def check_output(output: Path, inputs: Iterable[Path], overwrite: bool, named: bool = True) -> str:
    """Refuses an output before any work is done for it. Returns its kind."""
    kind = output.suffix.lower()[1:]
    if kind not in ("mp4", "gif", "png"):
        raise UsageError(f"{output}: its suffix names no kind of preview. Use .mp4, .gif or .png.")
    with signed_output(output, overwrite, named, inputs, keep=False):
        return kind


@contextlib.contextmanager
def signed_output(
    output: Path, overwrite: bool, named: bool, inputs: Iterable[Path] = (), keep: bool = True
) -> Iterator[Path]:
    """As `atomic_output`, for an MP4, GIF or PNG. A comment at its end shows that it is ours."""
    with atomic_output(
        output, overwrite=overwrite, inputs=inputs, named=named, is_ours=_is_signed, keep=keep
    ) as partial:
        yield partial
        if keep:
            _sign(partial, output.suffix.lower())


def _sign(path: Path, suffix: str) -> None:
    if suffix == ".mp4":  # a box of the type that players skip
        comment, ending = (8 + len(_SIGNATURE)).to_bytes(4) + b"free" + _SIGNATURE, 0
    elif suffix == ".gif":  # a comment extension, before the trailer
        comment, ending = b"!\xfe" + bytes([len(_SIGNATURE)]) + _SIGNATURE + b"\0", 1
    else:  # a text chunk, before the IEND chunk
        chunk = b"tEXtComment\0" + _SIGNATURE
        comment, ending = (len(chunk) - 4).to_bytes(4) + chunk + zlib.crc32(chunk).to_bytes(4), 12
    with path.open("r+b") as file:
        place = file.seek(-ending, os.SEEK_END)
        rest = file.read()
        file.seek(place)
        file.write(comment + rest)


def _is_signed(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 64, 0))
        return _SIGNATURE in file.read()


def preview(
    path: Path,
    output: Path,
    view: View,
    *,
    reader: Reader | None = None,
    header: Header | None = None,
    overwrite: bool = False,
    named: bool = True,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
) -> None:
    """`header` tells how the events were made, if their format has no room for it.

    `named` is false if fracevent chose the name of the output.
    """
    reader = reader or open_reader(path)
    header = header or (reader.header and with_found_paths(reader.header, path.parent))
    source = view.frames or _find_source(path, header)
    stored = [path, *sidecar_paths(path, path.is_dir()).values()]
    inputs = [file for place in stored for file in files_below(place.resolve())]
    inputs += filter(None, [source, view.timestamps])
    kind = check_output(output, inputs, overwrite, named)
    if view.space_time and kind != "png":
        raise UsageError(f"--space-time draws one picture, and {output} is a video. Name a .png.")
    origin, start, end = _range(path, reader, view, still=kind == "png")
    with contextlib.ExitStack() as stack:
        partial = stack.enter_context(signed_output(output, overwrite, named))
        chunks = stack.enter_context(contextlib.closing(reader.chunks(start, just_after(end))))
        frames = None
        if not view.space_time:
            frames, frame_files = _frames(path, reader, header, source, view, stack)
            refuse_overwriting_inputs(output, frame_files)
        index = reader.frame_index()
        overlay_at = overlay_beside(path, header, index["t"] if index else None, reader)
        if kind == "png":
            shown = chunks, reader.size, start, end
            picture = (
                draw_space_time(*shown, title=path.name, origin=origin)
                if view.space_time
                else draw_window(
                    *shown, frames=frames, layout=view.layout, origin=origin, overlay_at=overlay_at
                )
            )
            picture.save(partial, "PNG")
            return
        plan = VideoPlan(cast(VideoKind, kind), start, end, slow=view.slow, window=view.window)
        if view.slow == 1:
            _advise_slow_motion(path, plan, reader)
        write_video(
            partial,
            plan,
            chunks,
            reader.size,
            frames=frames,
            layout=view.layout,
            origin=origin,
            overlay_at=overlay_at,
            on_picture=lambda done: on_progress(done, plan.pictures),
        )


def _advise_slow_motion(path: Path, plan: VideoPlan, reader: Reader) -> None:
    index, length = reader.frame_index(), plan.end - plan.start
    frames = int(((index["t"] > plan.start) & (index["t"] <= plan.end)).sum()) if index else 0
    is_fast = frames > _FAST_FOOTAGE * plan.pictures
    if length > 0 and (is_fast or plan.pictures < _FEW_PICTURES):
        pictures = frames if is_fast else plan.fps  # one for each frame, or a second's worth
        slow = math.ceil(pictures * plan.step / length)
        log.info(
            f"At the speed of life, {length:.3g} s give a preview of only {plan.pictures} "
            f"{'picture' if plan.pictures == 1 else 'pictures'}. For slow motion, run: "
            f"fracevent preview {path} --slow {slow}"
        )


def _range(path: Path, reader: Reader, view: View, still: bool) -> tuple[float, float, float]:
    """The file's first time, and the first and last to show, on the events' clock."""
    index = reader.frame_index()
    times = [*(reader.span() or ()), *(index["t"][[0, -1]].tolist() if index else ())]
    if not times:
        raise FraceventError(f"{path} has no events, so there is nothing to draw. Name another.")
    origin, length = min(times), max(times) - min(times)
    if (view.start or 0) > length:
        raise FraceventError(f"{path} lasts {length:g} s, so --start {view.start:g} is too late.")
    start, end = view.start or 0, length if view.end is None else min(view.end, length)
    if still and (view.start is None or view.end is None):
        window = view.window or _STILL_WINDOW
        if view.start is None and view.end is None:
            start = max((end - window) / 2, 0)  # the middle, since pixels fire little at first
        elif view.start is None:
            start = max(end - window, 0)
        end = min(start + window, end)
    last = max(times) if end == length else origin + end  # the sum could round below the last event
    return origin, origin + start, last


def _find_source(path: Path, header: Header | None) -> Path | None:
    """The input of the conversion, where it was, or else by its name beside the events or here."""
    if not (header and header.options and (named := header.source.get("path"))):
        return None
    places = (Path(named), path.parent / Path(named).name, Path(Path(named).name))
    stored = (place for place in places if os.path.isfile(place) or os.path.isdir(place))
    return next((place for place in stored if place.parts[:2] != ("/", "dev")), None)


def _frames(
    path: Path,
    reader: Reader,
    header: Header | None,
    source: Path | None,
    view: View,
    stack: contextlib.ExitStack,
) -> tuple[Iterator[Frame] | None, list[Path]]:
    """The frames, and the files other than the events that they are read from."""
    if view.layout == "events":
        return None, []
    if view.frames:
        return _source_frames(view.frames, reader, header, view, stack)
    if reader.has_pictures:
        return recorded_frames(reader), []
    try:
        if source:
            return _source_frames(source, reader, header, view, stack)
    except FraceventError as error:
        log.warning(f"the frames are left out: {error}")
    if view.layout:
        raise FraceventError(f"--layout {view.layout} needs the frames of {path}. Add --frames.")
    return None, []


def _source_frames(
    source: Path, reader: Reader, header: Header | None, view: View, stack: contextlib.ExitStack
) -> tuple[Iterator[Frame], list[Path]]:
    """Read as the conversion read them, but on the input's clock and with no gamma removed."""
    made_here = header is not None and bool(header.options)
    changes = {"gamma": 1, "time_origin": "input", "allow_truncated": True}
    if view.fps or view.timestamps:
        changes |= {"fps": view.fps, "timestamps": view.timestamps}
    if header and made_here:
        stored = resolve_stored(header.options | changes, profile_from_dict(header.profile))
    else:
        stored = resolve_stored(changes, SensorProfile())
    settings = stored.footage.with_reading(colour=False, rereads=True).with_preparing(
        colour=False, scene_cuts="ignore", repeats="keep"
    )
    index, stored_times = reader.frame_index(), None
    if header and made_here and index and not (view.fps or view.timestamps):
        settings = as_converted(settings, header, index["number"])
        stored_times = dict(zip(index["number"].tolist(), index["t"].tolist(), strict=True))
    settings = settings.with_stored_path(header.source if header else {})
    footage = stack.enter_context(open_footage(source, settings))
    offset = header.time_offset if header else 0.0

    way_out = "Name their own source with --frames, or use --layout events."
    size, wanted = footage.size, reader.size
    if header and stored_times and not stored.footage.preparing.size:  # so the source set the size
        size = footage.outline.source_size
        wanted = Size(header.source["width"], header.source["height"])
    if size != wanted:
        raise FraceventError(
            f"{source} gives {size} frames, but the events are {wanted}. {way_out}"
        )
    # Only the time of an input's very first frame does not depend on how its rate is read.
    start = footage.expected_span[0] - offset
    is_known = index and not (stored_times and index["number"][0])
    if made_here and index and is_known and abs(start - index["t"][0]) > _SAME_TIME:
        raise FraceventError(
            f"{source} starts at {start:g} s, but the events' frames at {index['t'][0]:g} s. "
            f"{way_out}"
        )
    if stored_times is None:
        return (replace(frame, t=frame.t - offset) for frame in footage.frames), footage.files
    frames = (
        replace(f, t=stored_times[f.number]) for f in footage.frames if f.number in stored_times
    )
    return frames, footage.files
