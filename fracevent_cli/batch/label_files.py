"""A clip's labels in a batch: whether they have changed, and which old ones are ours."""

import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from fracevent_cli.batch.draws import digest
from fracevent_cli.batch.manifest import Entry
from fracevent_cli.batch.settings import ClipSettings
from fracevent_cli.batch.stamps import Stamp
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.ownership import checksum
from fracevent_cli.frames.stills import layouts
from fracevent_cli.frames.times.reading import SEQUENCE_FILE
from fracevent_cli.labels.clip import LabelledClip
from fracevent_cli.labels.sidecars import Description, our_description


def source_mark(path: Path, settings: ClipSettings) -> str | None:
    """It changes when the labels that the dataset has for this clip do."""
    if not settings.labels.paths:
        return None
    try:
        return digest([*_marks(_labelled_clip(path, settings), settings)])
    except (FraceventError, OSError):  # the conversion says what is wrong
        return ""


def source_files(clips: Iterable[tuple[Path, ClipSettings]]) -> Iterator[Path]:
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
    if settings.moves_a_still:
        return LabelledClip(path, [path], is_still=True)
    return LabelledClip(path, sorted(layouts.find_frames(path)) if path.is_dir() else [])


def _marks(clip: LabelledClip, settings: ClipSettings) -> Iterator[object]:
    from fracevent_cli.labels.boxes import may_serve_many_clips, read_boxes
    from fracevent_cli.labels.class_names import NAME_LISTS
    from fracevent_cli.labels.finding import label_paths
    from fracevent_cli.labels.flow_files import flow_files
    from fracevent_cli.labels.masks import mask_files

    for kind, path in label_paths(clip, settings.labels.paths).items():
        if kind != "boxes":
            yield Stamp((mask_files if kind == "masks" else flow_files)(path, clip)).mark
        elif may_serve_many_clips(path):  # only what it says about this clip counts
            boxes = read_boxes(path, clip)
            yield (
                zlib.crc32(boxes.table.between(0, 2**31 - 2).tobytes()),
                [*boxes.classes.items()],
                boxes.size,
            )
        else:
            beside = [*map(path.with_name, NAME_LISTS), path.parent.parent / SEQUENCE_FILE]
            yield Stamp([path, *filter(Path.is_file, beside)]).mark


def output_mark(description: Description | None) -> str | None:
    """It changes when a label file that we wrote does. The user's own files do not count."""
    return Stamp(description.listed_files()).mark if description else None


def output_checksums(description: Description) -> dict[str, str]:
    return {kind: checksum(description.files_of(kind)) for kind in description.kinds}


def old_description(sidecars: Mapping[str, Path], entry: Entry | None) -> Description | None:
    """Our record of the labels that are in place. If it was deleted, the manifest stands in."""
    path = sidecars["description"]
    if path.exists() or not (entry and entry.labels and entry.label_checksums):
        return our_description(path)
    stand_in = Description(path, {**entry.labels, "events": {Path(entry.output).name: ""}})
    for kind, found in output_checksums(stand_in).items():
        if stand_in.files_of(kind) and found != entry.label_checksums.get(kind):
            return None
    return stand_in
