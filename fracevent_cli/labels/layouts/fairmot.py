"""The `labels_with_ids` of FairMOT and JDE: as YOLO's boxes, but with a track after the class."""

from fracevent_cli.labels.box_file import BoxFile, Evidence
from fracevent_cli.labels.box_table import SourceBoxes
from fracevent_cli.labels.layouts.yolo import Shape, read_shares, starts_with_tracks


def recognise(file: BoxFile) -> Evidence:
    return Evidence.of(starts_with_tracks(file))


def read(file: BoxFile) -> SourceBoxes:
    return read_shares(file, "FairMOT", _shape)


def _shape(cells: list[str]) -> Shape:
    track, *box = map(float, cells)
    return box[:4], 1, track
