"""A folder of pictures as a source."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Iterator
from pathlib import Path

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.notices import Notice
from fracevent_cli.frames.findings import Correction
from fracevent_cli.frames.source import Clock, NoTimes, ReadSettings, Source
from fracevent_cli.frames.stills import layouts, names, series
from fracevent_cli.frames.stills.images import read_picture
from fracevent_cli.frames.stills.indexed import ReadPicture, indexed_source, no_times
from fracevent_cli.frames.times.reading import TimeList, read_rate_clock, read_time_list

_DAVIS_FPS = 24  # as its paper states; its files do not


class NoPictures(FraceventError):
    """The folder has no pictures. The caller may still find a video in it."""


def open_folder(folder: Path, settings: ReadSettings) -> Source:
    notices: list[Notice] = []
    listing = _listing(folder, settings, notices)
    found: list[Path] = []
    if not (listing and listing.names):
        found = layouts.find_frames(folder)
        if not found:
            raise NoPictures(
                f"{folder} holds no pictures that can be read, such as PNG, JPEG or TIFF. "
                "Name the folder that has the frames."
            )
        if listing is None and found[0].parent != folder:
            listing = _listing(found[0].parent, settings, notices)
    left_out: list[Correction] = []
    if listing and listing.names:
        listing = _rows_of_series(listing, settings.series)
        files = _named_pictures(folder, listing)
    else:
        files = names.in_natural_order(series.one_series(found, settings.series))
        if settings.series is None and (strays := sorted({*found} - {*files})):
            more = f" and {len(strays) - 1} more" if len(strays) > 1 else ""
            words = f"left out {strays[0].name}{more}, which the frames' names do not fit"
            left_out.append(Correction("strays_left_out", len(strays), words))

    clock = _clock(folder, files, listing, settings)
    if settings.gaps or not (listing and listing.names):  # a list leaves frames out on purpose
        clock = names.clock_over_gaps(clock, files, settings, files[0].parent)
    source = indexed_source(
        len(files),
        lambda number: read_picture(files[number]),
        lambda number: f"frame {files[number]}",
        clock,
        settings.selection,
        [*files, listing.file] if listing and listing.file else files,
        settings.threads,
        functools.partial(_reopen, files),
    )
    return dataclasses.replace(
        source, frame_files=files, notices=tuple(notices), corrections=lambda: left_out
    )


@contextlib.contextmanager
def _reopen(files: list[Path]) -> Iterator[ReadPicture]:
    yield lambda number: read_picture(files[number])


def _listing(folder: Path, settings: ReadSettings, notices: list[Notice]) -> TimeList | None:
    try:
        path = settings.timestamps or layouts.find_time_list(folder, plain_only=bool(settings.fps))
        return read_time_list(path) if path else None
    except FraceventError as error:
        if not settings.fps:
            raise
        text = f"With --fps, the pictures are taken in name order. Left unused: {error}"
        notices.append(Notice.remark(text))
        return None


def _rows_of_series(listing: TimeList, pattern: str | None) -> TimeList:
    if pattern is None:
        return listing
    paths = [Path(name.replace("\\", "/")) for name in listing.names]
    wanted = {*series.one_series(paths, pattern)}
    rows = [row for row, path in enumerate(paths) if path in wanted]
    return dataclasses.replace(
        listing,
        values=[listing.values[row] for row in rows],
        names=[listing.names[row] for row in rows],
    )


def _clock(
    folder: Path, files: list[Path], listing: TimeList | None, settings: ReadSettings
) -> Clock:
    if settings.fps:
        return Clock.at_rate(settings.fps)
    if listing is None and (rate_file := layouts.find_rate_file(files[0].parent)):
        return read_rate_clock(rate_file)
    listing = listing or _times_in_names(files, settings)
    if listing is None and layouts.is_davis_sequence(folder):
        return Clock.at_rate(_DAVIS_FPS, f"the DAVIS dataset's {_DAVIS_FPS} fps")
    if listing is None:
        raise NoTimes(f"{no_times(folder)} For still pictures, use batch with --motion.")
    listing.check_count(len(files), folder)
    return listing.clock(settings.unit)


def _times_in_names(files: list[Path], settings: ReadSettings) -> TimeList | None:
    listing = names.times_in_names(files, settings.unit is not None)
    if listing is None:
        return None
    look_like_times = names.times_in_names(files, False) is not None
    if likely := layouts.find_likely_list(files[0].parent, len(files), look_like_times):
        raise FraceventError(
            f"{files[0].parent}: the times may be in {likely.name} or in the file names. "
            f"Add --timestamps {likely}, or move that file away."
        )
    return listing


def _named_pictures(folder: Path, listing: TimeList) -> list[Path]:
    listed = [Path(name.replace("\\", "/")) for name in listing.names]
    home, skipped = _find_first(folder, listed[0])
    files = [home.joinpath(*name.parts[skipped:]) for name in listed]
    if not os.path.isfile(files[0]) and (pictures := layouts.find_frames(folder)):
        by_stem = {path.stem: path for path in pictures}  # the list may leave the suffixes out
        if len(by_stem) == len(pictures):
            files = [by_stem.get(path.name, path) for path in files]
    if missing := next((path for path in files if not os.path.isfile(path)), None):
        raise FraceventError(
            f"{listing.origin} lists {missing}, which does not exist. "
            "Restore it, or remove its line."
        )
    return files


def _find_first(folder: Path, name: Path) -> tuple[Path, int]:
    """The folder that holds a listed name, and the index of the name's first part to keep.

    A list's paths often start where it was made, so leading parts are dropped until one is found.
    """
    for skipped in range(len(name.parts)):
        if os.path.isfile(folder.joinpath(*name.parts[skipped:])):
            # A negative index keeps as many last parts of each name, however deep its folder.
            return folder, (skipped - len(name.parts) if skipped else 0)
    homes = [place for place in layouts.picture_places(folder) if os.path.isfile(place / name.name)]
    if len(homes) > 1:
        homes = [path.parent for path in layouts.find_frames(folder)[:1]]
    return (homes[0], -1) if homes else (folder, 0)
