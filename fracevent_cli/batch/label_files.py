"""A clip's labels in a batch: whether they have changed, and putting them in place."""

import contextlib
import os
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

from fracevent_cli.batch.draws import digest
from fracevent_cli.batch.manifest import Entry
from fracevent_cli.batch.settings import ClipSettings
from fracevent_cli.batch.stamps import Stamp
from fracevent_cli.core.atomic import replacing
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.frames.stills import layouts
from fracevent_cli.frames.times.reading import SEQUENCE_FILE
from fracevent_cli.labels.clip import LabelledClip
from fracevent_cli.labels.sidecars import files_below, kind_of, reserving


def source_mark(path: Path, settings: ClipSettings) -> str | None:
    """It changes when this clip's labels do."""
    if not settings.labels.paths:
        return None
    try:
        pictures = sorted(layouts.find_frames(path)) if path.is_dir() else []
        is_still = settings.moves_a_still
        return digest(
            [*_marks(LabelledClip(path, [path] if is_still else pictures, is_still), settings)]
        )
    except (FraceventError, OSError):  # the conversion says what is wrong
        return ""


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


def output_mark(paths: Iterable[Path]) -> str | None:
    """None if there are no such files, or one is missing."""
    with contextlib.suppress(OSError):
        files = files_below(paths)
        return Stamp(files).mark if files else None
    return None


def files_of(entry: Entry | None, outdir: Path) -> list[Path]:
    return [outdir / name for name in entry.labels["files"]] if entry and entry.labels else []


@contextlib.contextmanager
def placing(stage: Path, outdir: Path, entry: Entry, before: Entry | None) -> Iterator[None]:
    """The labels that the output had `before` go. All is undone if the block fails."""
    news: dict[Path, Path | None] = dict.fromkeys(files_of(before, outdir))
    news |= {path: stage / path.name for path in files_of(entry, outdir)}
    for path in filter(os.path.lexists, news):
        with reserving(kind_of(path), path, overwrite=True):
            pass  # it refuses a folder that holds other things
    with replacing(news):
        yield
