"""What the tree of a dataset says about its clips: which folders hold labels, and the classes."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

from fracevent_cli.batch.clip import Clip

_LABELS = re.compile(r"annotations\w*|masks?|flow(_\w+)?|segmentation(class|object)\w*", re.I)
_PICTURES = re.compile(r"jpegimages|images?|imgs?1?|frames|videos|rgb|clean|final|image_\d+", re.I)
_SPLITS = re.compile(
    r"(train|val|test|dev|eval)(ing|id|idation|val|-dev|-challenge)?[_-]?\d*", re.I
)
_SIZES = re.compile(r"\d+p|full-resolution", re.I)


def label_folders(folders: Sequence[str], holds_frames: bool) -> set[str]:
    """Those of the `folders` in one folder whose pictures are masks or flow, and so no clips."""
    has_pictures = holds_frames or any(map(_PICTURES.fullmatch, folders))
    return {*filter(_LABELS.fullmatch, folders)} if has_pictures else set()


def with_classes(clips: list[Clip]) -> list[Clip]:
    """If every clip lies in a folder that may name a class, that name becomes its `class`."""
    names = [PurePosixPath(clip.name).parent.name for clip in clips]
    usual = (_PICTURES, _SPLITS, _SIZES)
    if any(not name or any(kind.fullmatch(name) for kind in usual) for name in {*names}):
        return clips
    return [
        dataclasses.replace(clip, columns={"class": name})
        for clip, name in zip(clips, names, strict=True)
    ]


def is_picture_dataset(root: Path) -> bool:
    """Whether `root` is in a YOLO or COCO dataset whose pictures are no frames of a video."""
    from fracevent_cli.labels.finding import describes_pictures

    return any(map(describes_pictures, [root, *root.parents[:2]]))
