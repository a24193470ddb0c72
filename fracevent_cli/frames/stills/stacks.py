"""One file that holds every frame as a source: NPY, NPZ, HDF5 or a multi-page TIFF."""

import functools
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from fracevent_cli.core.errors import FraceventError, raise_if_system_fault, reason, suggest
from fracevent_cli.core.types import Size
from fracevent_cli.frames.archives import StoredArray, open_archive
from fracevent_cli.frames.intensity import is_one_picture
from fracevent_cli.frames.shrinking import watch_size
from fracevent_cli.frames.source import Clock, Picture, ReadSettings, Source, refuse_huge
from fracevent_cli.frames.stills.indexed import Read, Reopen, indexed_source, no_times
from fracevent_cli.frames.stills.series import join_series
from fracevent_cli.frames.stills.tiff import Pages
from fracevent_cli.frames.times.columns import names_a_time
from fracevent_cli.frames.times.reading import TimeList, read_time_list, time_list_of

_MOST_CHANNELS = 4


def open_tiff(path: Path, request: ReadSettings, resources: ExitStack) -> Source:
    try:
        pages = resources.enter_context(Pages(path))
    except Exception as error:  # tifffile raises many kinds on a damaged file
        raise_if_system_fault(error, path)
        raise _unreadable(path, error) from error
    if pages.count < 2:
        raise _single_picture(path)
    reopen = functools.partial(_reopen_tiff, path)
    return _stack_source(path, pages.count, pages.read, reopen, request, None)


@contextmanager
def _reopen_tiff(path: Path) -> Iterator[Read]:
    with Pages(path) as pages:
        yield pages.read


def open_arrays(path: Path, request: ReadSettings, resources: ExitStack) -> Source:
    try:
        arrays = resources.enter_context(open_archive(path))
        if not _has_stack(arrays, request.array):
            arrays = join_series(arrays, warn_of_gaps=bool(request.fps))
        name = _frames_among(arrays, request.array, path)
        own_times = None if request.fps or request.timestamps else _own_times(arrays, name, path)
    except ValueError as error:
        raise _unreadable(path, error) from error
    if is_one_picture(arrays[name].shape):
        raise _single_picture(path)
    read, reopen = _reader_of(arrays[name], path), functools.partial(_reopen_array, path, name)
    return _stack_source(path, arrays[name].shape[0], read, reopen, request, own_times)


@contextmanager
def _reopen_array(path: Path, name: str) -> Iterator[Read]:
    with open_archive(path) as arrays:
        named = arrays if name in arrays else join_series(arrays, warn_of_gaps=False)
        yield _reader_of(named[name], path)


def _reader_of(stack: StoredArray, path: Path) -> Read:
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
    return wanted.strip("/") if wanted else "frames" if "frames" in stacks else stacks[0]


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
    path: Path, count: int, read: Read, reopen: Reopen, request: ReadSettings, own: TimeList | None
) -> Source:
    if request.fps:
        clock = Clock.at_rate(request.fps)
    elif listing := read_time_list(request.timestamps) if request.timestamps else own:
        listing.check_count(count, path)
        clock = listing.clock(request.unit)
    else:
        raise no_times(path)
    check_size = watch_size(path)

    def checked(number: int) -> Picture:
        try:
            return read(number)
        finally:  # HDF5 reads zeros past the end
            check_size()

    def name_of(number: int) -> str:
        return f"frame {number} of {path}"

    return indexed_source(count, checked, name_of, clock, request.selection, [path], reopen=reopen)


def _single_picture(path: Path) -> FraceventError:
    return FraceventError(
        f"{path} holds only one frame, and events need two. Give a stack, or a folder of frames."
    )


def _unreadable(path: Path, error: Exception) -> FraceventError:
    return FraceventError(
        f"cannot read {path}: {reason(error)}. "
        "Give a whole stack shaped (frames, height, width), with or without a last axis of colours."
    )
