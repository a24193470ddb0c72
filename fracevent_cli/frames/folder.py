"""A folder of pictures as a source."""

import logging
import os
import re
from collections.abc import Generator, Iterable
from decimal import Decimal
from pathlib import Path

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Frame
from fracevent_cli.frames.images import picture_suffixes, read_gray
from fracevent_cli.frames.source import Moment, Selection, Source, constant_rate
from fracevent_cli.frames.timestamps import TimeList, read_time_list

log = logging.getLogger(__name__)

_TIME_LISTS = ("images.txt", "timestamps.txt", "times.txt")
_PICTURE_FOLDERS = ("images", "imgs")


def open_folder(
    folder: Path,
    selection: Selection,
    fps: float | None,
    timestamps: Path | None,
    unit: Decimal | None,
) -> Source:
    try:
        timestamps = timestamps or _find_time_list(folder)
        listing = read_time_list(timestamps) if timestamps else None
    except FraceventError as error:
        if not fps:
            raise
        log.warning(f"with --fps, all pictures are taken in name order. Left unused: {error}")
        listing = None
    files = _named_pictures(folder, listing) if listing and listing.names else _all_pictures(folder)

    moments: Iterable[Moment]
    if fps:
        moments, times_from = constant_rate(fps), f"--fps {fps:g}"
    elif listing is None:
        raise FraceventError(
            f"{folder}: its frames have no times. Add --fps N or --timestamps FILE."
        )
    elif len(listing.values) != len(files):
        raise FraceventError(
            f"{listing.path} has {len(listing.values)} times, but {folder} has {len(files)} "
            "frames. Give one time per frame."
        )
    else:
        moments, times_from = listing.moments(unit)

    wanted = list(selection.apply(zip(moments, files, strict=False)))
    inputs = [*files, timestamps] if timestamps else files
    return Source(
        _read_frames(wanted), len(wanted), times_from, None if fps else timestamps, inputs
    )


def _read_frames(wanted: list[tuple[int, Moment, Path]]) -> Generator[Frame, None, None]:
    size = None
    for number, moment, path in wanted:
        frame = Frame(*moment, read_gray(path), number)
        size = size or frame.size
        if frame.size != size:
            raise FraceventError(
                f"{path} is {frame.size}, but the frames before it are {size}. "
                "Remove it, or give all frames one size."
            )
        yield frame


def _find_time_list(folder: Path) -> Path | None:
    places = [folder, folder.parent] if folder.name in _PICTURE_FOLDERS else [folder]
    for place in places:
        found = [place / name for name in _TIME_LISTS if (place / name).is_file()]
        if len(found) > 1:
            raise FraceventError(
                f"{place} has both {found[0].name} and {found[1].name}. Pick one with --timestamps."
            )
        if found:
            return found[0]
    return None


def _all_pictures(folder: Path) -> list[Path]:
    for place in (folder, *(folder / name for name in _PICTURE_FOLDERS)):
        entries = place.iterdir() if place.is_dir() else ()
        pictures = [
            path
            for path in entries
            if path.suffix.lower() in picture_suffixes() and not path.name.startswith(".")
        ]
        if pictures:
            return _in_natural_order(pictures)
    raise FraceventError(f"{folder} holds no pictures. Name the folder that has the frames.")


def _in_natural_order(pictures: list[Path]) -> list[Path]:
    """2.png comes before 10.png, and 0.25.png before 0.5.png."""
    if all(re.fullmatch(r"\d+(\.\d+)?", path.stem) for path in pictures):
        return sorted(pictures, key=lambda path: (Decimal(path.stem), path.name))

    def key(path: Path) -> tuple[list[int | str], str]:
        parts = re.split(r"(\d+)", path.stem.lower())
        return [int(part) if odd % 2 else part for odd, part in enumerate(parts)], path.name

    return sorted(pictures, key=key)


def _named_pictures(folder: Path, listing: TimeList) -> list[Path]:
    """The listed names, looked up where the first is found. The folder that was asked for wins."""
    names = [Path(name.replace("\\", "/")) for name in listing.names]
    lookups = (
        [folder / name for name in names],
        [folder / name.name for name in names],
        *([folder / inner / name.name for name in names] for inner in _PICTURE_FOLDERS),
    )
    files = next((paths for paths in lookups if os.path.isfile(paths[0])), lookups[0])
    if missing := next((path for path in files if not os.path.isfile(path)), None):
        raise FraceventError(
            f"{listing.path} lists {missing}, which does not exist. Restore it, or remove its line."
        )
    return files
