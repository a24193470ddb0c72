"""Tells which files a clip and its labels consist of, and whether they have changed."""

import functools
import os
import stat
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from fracevent_cli.clips.classes import ClipClasses
from fracevent_cli.clips.finding import is_clip, time_files
from fracevent_cli.clips.settings import ClipSettings
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.hashing import digest
from fracevent_cli.core.ownership import checksum, files_below, is_clutter
from fracevent_cli.formats.registry import bag_format
from fracevent_cli.frames.stills import layouts
from fracevent_cli.frames.stills.names import in_natural_order
from fracevent_cli.frames.stills.series import matching, one_series
from fracevent_cli.frames.times.reading import RATE_FILE
from fracevent_cli.labels.clip import LabelledClip


class Stamp:
    """The `mark` is of names, sizes and times. Only the `checksum` reads the files."""

    def __init__(self, files: list[Path]) -> None:
        facts = [(file.name, os.stat(file)) for file in files]
        self._files, self.size = files, sum(status.st_size for _, status in facts)
        self.mark = digest([(name, status.st_size, status.st_mtime_ns) for name, status in facts])

    @functools.cached_property
    def checksum(self) -> str:
        """It stays the same when the files are copied, which gives them new times."""
        return checksum(filter(Path.is_file, self._files))


def input_files(path: Path, series: str | None = None) -> list[Path]:
    """The files of a clip's frames and of their times."""
    if not path.is_dir():
        return [path, *filter(Path.is_file, [path.with_name(RATE_FILE)])]
    if bag_format(path):
        return [*files_below(path.resolve())]
    places = [*layouts.picture_places(path)]
    files = [file for place in places for file in layouts.pictures_in(place)]
    if series is not None:
        files = matching(files, series)
    files = files or [*filter(is_clip, layouts.visible_files(path))]
    return sorted([*files, *{file for place in places for file in time_files(place)}])


def input_stamp(path: Path, others: Iterable[Path] = (), series: str | None = None) -> Stamp:
    """A missing input has the stamp of no files. Its conversion says what is wrong."""
    try:
        return Stamp([*input_files(path, series), *others])
    except OSError:
        return Stamp([])


def output_stamp(path: Path) -> Stamp | None:
    """It does not depend on the folder that the output is in."""
    try:
        is_folder = stat.S_ISDIR(path.stat().st_mode)
        files = [*files_below(path.resolve())] if is_folder else [path]
        return Stamp([file for file in files if not (is_folder and is_clutter(file))])
    except (FileNotFoundError, NotADirectoryError):
        return None


class LabelSurvey(NamedTuple):
    mark: str | None = None  # it changes when the labels that the dataset has for this clip do
    classes: ClipClasses | None = None  # of its boxes


def survey_labels(path: Path, settings: ClipSettings) -> LabelSurvey:
    if not settings.labels.paths:
        return LabelSurvey()
    try:
        return _survey(_labelled_clip(path, settings), settings)
    except (FraceventError, OSError):  # the conversion says what is wrong
        return LabelSurvey("")


def label_files(clips: Iterable[tuple[Path, ClipSettings]]) -> Iterator[Path]:
    """Every file that reading these clips' labels may open."""
    from fracevent_cli.labels.finding import files_read, label_paths

    seen_boxes = set()  # one folder may hold those of every clip
    for path, settings in clips:
        try:
            clip = _labelled_clip(path, settings)
            for kind, place in label_paths(clip, settings.labels.paths).items():
                if kind != "boxes" or place not in seen_boxes:
                    yield from files_read(kind, place, clip)
                if kind == "boxes":
                    seen_boxes.add(place)
        except (FraceventError, OSError):  # the conversion says what is wrong
            continue


def _labelled_clip(path: Path, settings: ClipSettings) -> LabelledClip:
    stated = settings.labels.first_frame, settings.labels.boxes_format
    if settings.moves_a_still:
        return LabelledClip(path, [path], True, *stated)
    pictures = layouts.find_frames(path) if path.is_dir() else []
    if pictures:
        pictures = in_natural_order(one_series(pictures, settings.options.series))
    return LabelledClip(path, pictures, False, *stated)


def _survey(clip: LabelledClip, settings: ClipSettings) -> LabelSurvey:
    from fracevent_cli.labels.boxes import files_beside, may_serve_many_clips, read_boxes
    from fracevent_cli.labels.finding import label_paths
    from fracevent_cli.labels.flow_files import flow_files
    from fracevent_cli.labels.masks import mask_files

    marks: list[object] = []
    classes = None
    for kind, path in label_paths(clip, settings.labels.paths).items():
        if kind != "boxes":
            marks.append(Stamp((mask_files if kind == "masks" else flow_files)(path, clip)).mark)
            continue
        boxes = read_boxes(path, clip)
        classes = ClipClasses.of(boxes)
        if may_serve_many_clips(path):  # only what it says about this clip counts
            rows = boxes.table.between(0, 2**31 - 2)
            labelled = None if boxes.labelled is None else boxes.labelled.tolist()
            marks.append(
                (zlib.crc32(rows.tobytes()), [*boxes.classes.items()], boxes.size, labelled)
            )
        else:
            marks.append(Stamp([path, *files_beside(path)]).mark)
    return LabelSurvey(digest(marks), classes)
