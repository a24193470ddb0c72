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
_WHOLE_NUMBER = re.compile(r"(\d+)")
_DECIMAL = re.compile(r"(\d+(?:\.\d+)?)")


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
    inner = Path(os.path.abspath(folder)).name in _PICTURE_FOLDERS
    places = [folder, Path(os.path.normpath(folder / os.pardir))] if inner else [folder]
    for place in places:
        found = [place / name for name in _TIME_LISTS if (place / name).is_file()]
        if len(found) > 1:
            raise FraceventError(
                f"{place} has both {found[0].name} and {found[1].name}. Pick one with --timestamps."
            )
        if found:
            return found[0]
    return None


def _picture_places(folder: Path) -> list[Path]:
    return [folder, *(folder / name for name in _PICTURE_FOLDERS if (folder / name).is_dir())]


def _all_pictures(folder: Path) -> list[Path]:
    pictures = max(map(_pictures_in, _picture_places(folder)), key=len)
    if not pictures:
        raise FraceventError(
            f"{folder} holds no pictures that can be read, such as PNG, JPEG or TIFF. "
            "Name the folder that has the frames."
        )
    series = {_DECIMAL.sub("0", path.name.lower()): path.name for path in pictures}
    if len(series) > 1:
        log.warning(
            f"{folder} mixes names such as {' and '.join(sorted(series.values())[:2])}, and all "
            "are taken as one clip. To pick some, list them in a --timestamps file."
        )
    return _in_natural_order(pictures)


def _pictures_in(folder: Path) -> list[Path]:
    visible = (path for path in folder.iterdir() if not path.name.startswith("."))
    return [path for path in visible if path.suffix.lower() in picture_suffixes()]


def _in_natural_order(pictures: list[Path]) -> list[Path]:
    """2.png comes before 10.png, and 0.25.png before 0.5.png."""

    def ordered(number: re.Pattern[str]) -> list[Path]:
        def key(path: Path) -> tuple[list[Decimal | str], str]:
            parts = enumerate(number.split(path.stem.lower()))
            return [Decimal(part) if place % 2 else part for place, part in parts], path.name

        return sorted(pictures, key=key)

    by_value = ordered(_DECIMAL)
    if not all(_DECIMAL.fullmatch(path.stem) for path in pictures):
        # After a prefix, 1.10 may as well be take 1, frame 10.
        for one, other in zip(by_value, ordered(_WHOLE_NUMBER), strict=True):
            if one != other:
                raise FraceventError(
                    f"{one.parent}: either of {one.name} and {other.name} could come first. "
                    "Pad the numbers with zeros, or list the names in a --timestamps file."
                )
    return by_value


def _named_pictures(folder: Path, listing: TimeList) -> list[Path]:
    """The listed names, looked up where the first is found. The folder that was asked for wins."""
    names = [Path(name.replace("\\", "/")) for name in listing.names]
    home = None
    if not os.path.isfile(folder / names[0]):
        places = _picture_places(folder)
        home = next((place for place in places if os.path.isfile(place / names[0].name)), None)
    files = [home / name.name if home else folder / name for name in names]
    if missing := next((path for path in files if not os.path.isfile(path)), None):
        raise FraceventError(
            f"{listing.path} lists {missing}, which does not exist. Restore it, or remove its line."
        )
    return files
