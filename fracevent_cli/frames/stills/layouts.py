"""Where datasets keep their pictures and their times."""

import contextlib
import functools
import glob
import os
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.frames.times.columns import names_a_time
from fracevent_cli.frames.times.reading import (
    EXPOSURE_LIST,
    RATE_FILE,
    SEQUENCE_FILE,
    read_time_list,
)

# Under --fps, only the plain lists select frames, because the other names are too generic to trust.
PLAIN_LISTS = ("images.txt", "timestamps.txt", "times.txt")
_OTHER_LISTS = (
    *("data.csv", "images.csv", "rgb.txt", "info.txt", "image_timestamps.txt"),
    *(f"{stem}.{kind}" for stem in ("timestamps", "times") for kind in ("csv", "npy", "json")),
)
_TABLE_SUFFIXES = (".txt", ".csv", ".tsv", ".json", ".npy")
_PLAIN_FOLDERS = ("images", "imgs")
_DSEC_DOWNLOAD = re.compile(r"(.+)_images_(?:rectified|distorted)_(?:left|right)")
_DATASET_FOLDER = re.compile(
    r"images|imgs?|img1|frames|data|rgb|mav\d|cam\d|image_\d\d?|left|right|rectified|distorted|"
    + _DSEC_DOWNLOAD.pattern
)
_DAVIS_SIZES = ("480p", "1080p", "Full-Resolution")
_FLOW_NAME = re.compile(r"(?<![a-z])flow(?![a-z])", re.IGNORECASE)
_NOT_FRAMES = {".h5", ".hdf", ".pdf", ".mpg", ".mpeg", ".ps", ".eps"}  # Pillow lists these too
_COMMON = {".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".exr"}
_DEEPEST = 4
_LONGEST_ROW = 1000  # bytes for each frame; a larger file is no list of their times
_MOST_CAMERAS = 2  # more files whose names differ only in a number are a series


def visible_files(folder: Path) -> list[Path]:
    with os.scandir(folder) as entries:
        return [folder / e.name for e in entries if not e.name.startswith(".") and not e.is_dir()]


@functools.cache
def is_picture_suffix(suffix: str) -> bool:
    suffix = suffix.lower()
    if suffix in _COMMON:
        return True
    from PIL import Image  # slow to import and to list its formats, and video needs neither

    return suffix in Image.registered_extensions() and suffix not in _NOT_FRAMES


def is_flow_picture(path: Path) -> bool:
    return bool(_FLOW_NAME.search(path.name)) and path.suffix.lower() == ".png"


def pictures_in(folder: Path) -> list[Path]:
    files = visible_files(folder)
    pictures = [path for path in files if is_picture_suffix(path.suffix)]
    # A dataset may keep the flow between its frames beside them.
    if len(frames := [path for path in pictures if not is_flow_picture(path)]) > 1:
        return frames
    arrays = [path for path in files if re.search(r"\d\.npy$", path.name)]
    return pictures or arrays


def picture_places(folder: Path, depth: int = _DEEPEST) -> Iterator[Path]:
    """The folder, and those below it whose names datasets use for frames."""
    yield folder
    with os.scandir(folder) as entries:
        names = [entry.name for entry in entries if entry.is_dir()]
    for name in sorted(filter(_DATASET_FOLDER.fullmatch, names)) if depth else ():
        yield from picture_places(folder / name, depth - 1)


def find_frames(folder: Path) -> list[Path]:
    """The frames of the one camera in or below `folder`, in no order. Empty if there are none."""
    plain = [folder, *(folder / name for name in _PLAIN_FOLDERS if (folder / name).is_dir())]
    nearest = max(map(pictures_in, plain), key=len)
    if len(nearest) > 1:  # a single picture is taken for a thumbnail
        return nearest
    cameras = [found for found in map(pictures_in, picture_places(folder)) if len(found) > 1]
    if len(cameras) > 1:
        places = ", ".join(str(pictures[0].parent) for pictures in cameras)
        raise FraceventError(f"{folder} holds several cameras or clips. Convert one of: {places}.")
    return cameras[0] if cameras else nearest


def find_time_list(folder: Path, plain_only: bool) -> Path | None:
    """The list in `folder`, or beside it if it is part of a dataset."""
    download = _DSEC_DOWNLOAD.fullmatch(_name(folder))
    dsec_lists = f"{glob.escape(download[1]) if download else '[!.]*'}_image_timestamps.txt"
    for place in _upwards(folder):
        found = [place / name for name in PLAIN_LISTS if (place / name).is_file()]
        if not (found or plain_only):
            others = [*(place / name for name in _OTHER_LISTS), *sorted(place.glob(dsec_lists))]
            found = [path for path in others if path.is_file() and not _is_note(path)]
        if found:
            return _the_one(found)
    if plain_only or find_rate_file(folder):
        return None
    for place in _upwards(folder):
        if found := [path for path in _tables_in(place) if _is_named_as_times(path)]:
            return _the_one(found)
    return None


def find_likely_list(folder: Path, count: int, by_name_only: bool) -> Path | None:
    """A file that may hold the times of `count` frames, though its name does not settle that."""
    for path in (path for place in _upwards(folder) for path in _tables_in(place)):
        is_named = re.search("time|stamp", path.stem.lower())
        if is_named or not (by_name_only or path.stat().st_size > count * _LONGEST_ROW):
            with contextlib.suppress(FraceventError):
                listed = len(read_time_list(path).values)
                if listed == count or (is_named and not by_name_only):
                    return path
    return None


def _tables_in(folder: Path) -> list[Path]:
    """Numbered files are left out, since they are frames or their labels."""
    files = visible_files(folder) if os.access(folder, os.R_OK) else []
    tables = [path for path in files if path.suffix.lower() in _TABLE_SUFFIXES]
    series = Counter(re.sub(r"\d+", "0", path.name) for path in tables)
    return sorted(
        path for path in tables if series[re.sub(r"\d+", "0", path.name)] <= _MOST_CAMERAS
    )


def _is_named_as_times(path: Path) -> bool:
    is_numbered = any(map(str.isdigit, path.stem))
    return path.name == EXPOSURE_LIST or (names_a_time(path.stem) and not is_numbered)


def _the_one(lists: list[Path]) -> Path:
    if len(lists) > 1:
        raise FraceventError(
            f"{lists[0].parent} has both {lists[0].name} and {lists[1].name}. "
            "Pick one with --timestamps."
        )
    return lists[0]


def find_rate_file(folder: Path) -> Path | None:
    files = (place / name for place in _upwards(folder) for name in (RATE_FILE, SEQUENCE_FILE))
    return next(filter(Path.is_file, files), None)


def is_davis_sequence(folder: Path) -> bool:
    """Of the DAVIS benchmark for segmentation, which has nothing to do with the camera."""
    size = Path(os.path.abspath(folder)).parent
    return size.name in _DAVIS_SIZES and size.parent.name == "JPEGImages"


def _name(folder: Path) -> str:
    return os.path.basename(os.path.abspath(folder))


def _upwards(folder: Path) -> Iterator[Path]:
    """The folder, and its parents for as long as the names are those inside a dataset."""
    yield folder
    for _ in range(_DEEPEST):
        if not _DATASET_FOLDER.fullmatch(_name(folder)):
            return
        folder = Path(os.path.normpath(folder / os.pardir))
        yield folder


def _is_note(path: Path) -> bool:
    """Whether this is an `info.txt` for people, and not DVS-Voltmeter's list."""
    if path.name != "info.txt":
        return False
    with contextlib.suppress(FraceventError):
        return len(read_time_list(path).values) < 2
    return len(re.findall(rb"\d\.(?:png|jpe?g|tiff?|bmp)\s+\d", path.read_bytes())) < 2
