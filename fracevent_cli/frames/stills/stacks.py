"""One file that holds every frame as a source: NPY, NPZ, HDF5 or a multi-page TIFF."""

import functools
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from fracevent_cli.core.errors import FraceventError, raise_if_system_fault, reason, suggest
from fracevent_cli.core.types import Array, Size
from fracevent_cli.frames.archives import StoredArray, open_archive
from fracevent_cli.frames.intensity import is_one_picture
from fracevent_cli.frames.source import (
    Clock,
    Picture,
    ReadSettings,
    Source,
    refuse_huge,
    watch_size,
)
from fracevent_cli.frames.stills import names
from fracevent_cli.frames.stills.images import TiffPages
from fracevent_cli.frames.stills.indexed import ReadPicture, Reopen, indexed_source, no_times
from fracevent_cli.frames.times.columns import names_a_time, unit_in
from fracevent_cli.frames.times.reading import TimeList, read_time_list, time_list_of

_MOST_CHANNELS = 4


_NUMBER = re.compile(r"(?<![^/])-?\d+(?:\.\d+)?|\d+(?:\.\d+)?")
_WIDEST_TABLE = 4  # columns, as of events or a camera's matrix


def open_tiff(path: Path, settings: ReadSettings, resources: ExitStack) -> Source:
    try:
        pages = resources.enter_context(TiffPages(path))
    except Exception as error:  # tifffile raises many kinds on a damaged file
        raise_if_system_fault(error, path)
        raise _unreadable(path, error) from error
    if pages.count < 2:
        raise _single_picture(path)
    reopen = functools.partial(_reopen_tiff, path)
    return _stack_source(path, pages.count, pages.read, reopen, settings, None, [])


@contextmanager
def _reopen_tiff(path: Path) -> Iterator[ReadPicture]:
    with TiffPages(path) as pages:
        yield pages.read


def open_stack(path: Path, settings: ReadSettings, resources: ExitStack) -> Source:
    try:
        arrays = resources.enter_context(open_archive(path))
        members: dict[str, list[Path]] = {}
        if not _has_stack(arrays, settings.array):
            arrays, members = _join_series(arrays)
        name = _frames_among(arrays, settings.array, path)
        own_times = None if settings.fps or settings.timestamps else _own_times(arrays, name, path)
    except ValueError as error:
        raise _unreadable(path, error) from error
    if is_one_picture(arrays[name].shape):
        raise _single_picture(path)
    read, reopen = _reader_of(arrays[name], path), functools.partial(_reopen_array, path, name)
    count = arrays[name].shape[0]
    return _stack_source(path, count, read, reopen, settings, own_times, members.get(name, []))


@contextmanager
def _reopen_array(path: Path, name: str) -> Iterator[ReadPicture]:
    with open_archive(path) as arrays:
        named = arrays if name in arrays else _join_series(arrays)[0]
        yield _reader_of(named[name], path)


def _reader_of(stack: StoredArray, path: Path) -> ReadPicture:
    shape = stack.shape[1:]
    channels_first = len(shape) == 3 and shape[0] <= _MOST_CHANNELS < shape[2]
    refuse_huge(path, Size(*reversed(shape[1:] if channels_first else shape[:2])))

    def read(number: int) -> Picture:
        values = stack.rows(number, number + 1)[0]
        return Picture(np.moveaxis(values, 0, -1) if channels_first else values)

    return read


def _has_stack(arrays: dict[str, StoredArray], wanted: str | None) -> bool:
    """Whether one array plainly holds all frames, so that numbered ones beside it do not."""
    if wanted is not None:
        return wanted.strip("/") in arrays
    shapes = [array.shape for name, array in arrays.items() if not re.search(r"\d", name)]
    return any(len(shape) in (3, 4) and not is_one_picture(shape) for shape in shapes)


def _frames_among(arrays: dict[str, StoredArray], wanted: str | None, path: Path) -> str:
    stacks = [name for name, array in arrays.items() if len(array.shape) in (3, 4)]
    if not stacks:
        if any(len(array.shape) == 2 for array in arrays.values()) and len(arrays) == 1:
            raise _single_picture(path)
        if {"x", "y", "t", "events"} & {name.split("/")[0] for name in arrays}:
            raise FraceventError(f"{path} holds events, not frames. Use fracevent recode.")
        raise ValueError("it holds no array of frames")
    if wanted is not None and wanted.strip("/") not in stacks:
        choices = suggest(wanted, stacks) if stacks != [""] else "Drop --array."
        raise FraceventError(f"{path} has no frames named {wanted}. {choices}")
    if wanted is None and len(stacks) > 1 and "frames" not in stacks:
        raise FraceventError(
            f"{path} has several arrays of frames: {', '.join(stacks[:6])}. Pick one with --array."
        )
    if wanted:
        return wanted.strip("/")
    return "frames" if "frames" in stacks else stacks[0]


def _own_times(arrays: dict[str, StoredArray], frames: str, path: Path) -> TimeList | None:
    group = frames[: frames.rfind("/") + 1]
    places = (f"{frames}/", group)  # a series of frames may be a group, with its times inside
    beside = (place + name for place in places for name in ("timestamps", "timestamp", "times"))
    name = next((name for name in (f"{frames}_ts", *beside) if name in arrays), None)
    if name is None:  # such as `t` or `timestamps_us`, if nothing else could be meant
        fitting = [n for n, array in arrays.items() if array.shape == arrays[frames].shape[:1]]
        timed = [n for n in fitting if n.startswith(group) and names_a_time(n[len(group) :])]
        name = timed[0] if len(timed) == 1 else None
    return None if name is None else time_list_of(arrays[name], name, f"{name} of {path}")


def _stack_source(
    path: Path,
    count: int,
    read: ReadPicture,
    reopen: Reopen,
    settings: ReadSettings,
    own: TimeList | None,
    members: list[Path],
) -> Source:
    """`members` has the names of the frames, if each is an array of its own."""
    if settings.fps:
        clock = names.clock_over_gaps(Clock.at_rate(settings.fps), members, settings, path)
    else:
        listing = read_time_list(settings.timestamps) if settings.timestamps else own
        if not listing:
            raise no_times(path)
        listing.check_count(count, path)
        clock = listing.clock(settings.unit)
    check_size = watch_size(path)

    def checked(number: int) -> Picture:
        try:
            return read(number)
        finally:  # HDF5 reads zeros past the end
            check_size()

    def name_of(number: int) -> str:
        return f"frame {number} of {path}"

    return indexed_source(count, checked, name_of, clock, settings.selection, [path], reopen=reopen)


def _single_picture(path: Path) -> FraceventError:
    return FraceventError(
        f"{path} holds only one frame, and events need two. Give a stack, or a folder of frames."
    )


def _unreadable(path: Path, error: Exception) -> FraceventError:
    return FraceventError(
        f"cannot read {path}: {reason(error)}. "
        "Give a whole stack shaped (frames, height, width), with or without a last axis of colours."
    )


def _join_series(
    arrays: dict[str, StoredArray],
) -> tuple[dict[str, StoredArray], dict[str, list[Path]]]:
    """Replace numbered arrays, one for each frame, by their stack, and list its members.

    The stack takes the name of their group, or else one like `frame_#`.
    """
    found = defaultdict(list)
    for name, array in arrays.items():
        if _may_be_a_frame(array.shape) and (numbers := [*_NUMBER.finditer(name)]):
            found[f"{name[: numbers[-1].start()]}#{name[numbers[-1].end() :]}"].append(name)
    joined, orders = dict(arrays), {}
    for pattern, members in found.items():
        shape = arrays[members[0]].shape
        # Two arrays with three planes each are more likely short clips from two cameras.
        if len(members) < (2 if len(shape) == 2 or is_one_picture(shape) else 3):
            continue
        group = os.path.dirname(pattern)
        is_alone = sum(os.path.dirname(other) == group for other in found) == 1
        name = group if group and is_alone and "#" not in group else pattern
        as_files = {
            Path(f"{member.replace('/', '_')}{names.ARRAY_SUFFIX}"): member for member in members
        }
        order = names.in_natural_order([*as_files])
        frames = [joined.pop(as_files[file]) for file in order]
        joined[name] = _stack(frames)
        if times := _times(frames):
            joined.setdefault(f"{name}_ts", times)
        orders[name] = order
    return joined, orders


def _may_be_a_frame(shape: tuple[int, ...]) -> bool:
    if len(shape) == 2:
        return shape[1] > _WIDEST_TABLE
    return len(shape) == 3 and (is_one_picture(shape) or shape[2] == 1 or shape[0] in (1, 3))


def _stack(frames: list[StoredArray]) -> StoredArray:
    def rows(begin: int, end: int) -> Array:
        return np.stack([frame.whole() for frame in frames[begin:end]])

    return StoredArray((len(frames), *frames[0].shape), frames[0].dtype, rows)


def _times(frames: list[StoredArray]) -> StoredArray | None:
    stamps = [frame.time_attribute for frame in frames if frame.time_attribute]
    if len(stamps) < len(frames):
        return None
    values = np.array([value for _, value in stamps])
    unit = frames[0].unit or unit_in(stamps[0][0])
    return StoredArray(values.shape, values.dtype, lambda begin, end: values[begin:end], unit)
