"""YOLO's poses: `class x y w h`, then keypoints, and in results a confidence and a track."""

import math

from fracevent_cli.labels.box_file import BoxFile, Evidence
from fracevent_cli.labels.box_table import NO_TRACK, SourceBoxes
from fracevent_cli.labels.class_names import find_keypoint_shape
from fracevent_cli.labels.layouts.yolo import (
    Shape,
    folders_above,
    has_keypoints,
    may_have_keypoints,
    read_shares,
)


def recognise(file: BoxFile) -> Evidence:
    """Without `kpt_shape`, a few points may not show that they are no outline."""
    lengths = {*map(len, file.sample_of_frames)}
    is_shown = has_keypoints(file)
    is_possible = (len(lengths) == 1 and min(lengths) > 9) or may_have_keypoints(file)
    return Evidence.of(is_shown or is_possible, is_shown)


def read(file: BoxFile) -> SourceBoxes:
    keypoints = find_keypoint_shape(folders_above(file))

    def shape(cells: list[str]) -> Shape:
        values = [*map(float, cells)]
        rest = values[4 + math.prod(keypoints) :] if keypoints else []
        track = rest.pop() if rest and cells[-1].isdecimal() else NO_TRACK
        return values[:4], rest[0] if rest else 1, track

    return read_shares(file, "YOLO pose", shape)
