"""Optical flow on disk: Middlebury's `.flo`, and the 16-bit PNGs of KITTI and DSEC."""

import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.table import TextTable
from fracevent_cli.core.types import Array, Size
from fracevent_cli.frames.source import refuse_huge
from fracevent_cli.frames.stills.images import open_image
from fracevent_cli.frames.stills.layouts import is_flow_picture
from fracevent_cli.labels.clip import (
    LabelledClip,
    LastLabel,
    by_frame,
    files_in,
    own_folder,
    reading,
)
from fracevent_cli.labels.sidecars import DSEC_FOLDER, DSEC_TIMES

DSEC_HEADING = "# from_timestamp_us, to_timestamp_us\n"

_STEPS = {"KITTI": 64, "DSEC": 128}  # a PNG's units in one pixel of flow
_ZERO = 2**15  # a PNG's value for no motion
_FLO_TAG = b"PIEH"
_FLO_UNKNOWN = 1e9  # a longer vector marks unknown flow
_WAY_OUT = "Give .flo files, or the 16-bit PNGs of KITTI or DSEC."


class SourceFlow(NamedTuple):
    """File k has the motion over span k: in frames, or in microseconds on the input's clock."""

    path: Path
    layout: str
    files: list[Path]
    spans: Array  # [file, start or end]
    is_timed: bool  # whether the spans are in microseconds
    last: LastLabel | None = None


def flow_files(path: Path, clip: LabelledClip) -> list[Path]:
    """The clip's flow files, and last the list of their times, if there is one."""
    if not path.is_dir():
        return [path]
    folder = own_folder(path, clip)
    folder = folder / DSEC_FOLDER if (folder / DSEC_FOLDER).is_dir() else folder
    files = files_in(folder, [".flo"]) or files_in(folder, [".png"])
    if os.path.abspath(folder) == str(clip.place):  # the frames are there too
        files = [file for file in files if file.suffix.lower() == ".flo" or is_flow_picture(file)]
    if not files:
        raise FraceventError(f"{path} holds no flow for {clip.path}. {_WAY_OUT}")
    lists = [folder / DSEC_TIMES]
    if folder != clip.place:  # among the frames, this name is for the frames' own times
        lists.append(folder / "timestamps.txt")
    if folder.name == DSEC_FOLDER:
        lists.append(folder.parent / DSEC_TIMES)
    listing = next(filter(Path.is_file, lists), None)
    return [*files, listing] if listing else files


def open_flow(path: Path, clip: LabelledClip) -> SourceFlow:
    files = flow_files(path, clip)
    listing = files.pop() if len(files) > 1 and files[-1].suffix == ".txt" else None
    if files[0].suffix.lower() == ".flo":
        layout = ".flo"
    elif listing or Path(os.path.abspath(files[0])).parent.name == DSEC_FOLDER:
        layout = "DSEC"
    else:
        layout = "KITTI"
    if listing:
        return SourceFlow(path, layout, files, read_spans(listing, len(files)), True)
    is_one_pair = len(files) == 1 and len(clip.pictures) <= 2
    frames = {0: files[0]} if is_one_pair else dict(sorted(by_frame(files, clip).files.items()))
    spans = np.array([(frame, frame + 1) for frame in frames])
    last = LastLabel(max(frames), str(frames[max(frames)]))  # some datasets give every frame a flow
    return SourceFlow(path, layout, list(frames.values()), spans, False, last)


def read_spans(path: Path, count: int) -> Array:
    with reading(path, "Give `from, to` in whole microseconds for each flow file, in order."):
        spans: list[tuple[int, int]] = []
        for row in TextTable(path, 2, lambda cells: False).rows():
            is_whole = all(re.fullmatch(r"-?\d{1,18}", row.cell(column)) for column in (0, 1))
            start, end = map(int, row.cells[:2]) if is_whole else (0, 0)
            if end <= start or (spans and start < spans[-1][1]):
                raise ValueError(f"{row.place} is no span that follows the one before")
            spans.append((start, end))
        if len(spans) != count:
            raise ValueError(f"it has {len(spans)} spans for {count} files")
    return np.array(spans)


def read_flow(path: Path, layout: str) -> Array:
    """float32 [height, width, x or y] in pixels, with NaN where the flow is unknown."""
    with reading(path, _WAY_OUT):
        if layout == ".flo":
            return _read_flo(path.read_bytes())
        import cv2  # Pillow drops the low byte of 16-bit colour

        with open_image(path) as image:
            refuse_huge(path, Size(*image.size))
            try:
                image.verify()  # OpenCV would print its own complaint
            except SyntaxError as error:
                raise ValueError(str(error)) from error
        stored = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)
        if stored is None or stored.dtype != np.uint16 or stored.shape[2:] != (3,):
            raise ValueError("it is no PNG with three channels of 16 bits")
    valid, y, x = np.moveaxis(stored, 2, 0)  # OpenCV gives blue, green and red
    vectors = (np.dstack([x, y]).astype(np.float32) - _ZERO) / _STEPS[layout]
    vectors[valid == 0] = np.nan
    return vectors


def _read_flo(content: bytes) -> Array:
    if not content.startswith(_FLO_TAG) or len(content) < 12:
        raise ValueError(f"it does not begin with {_FLO_TAG.decode()}")
    width, height = np.frombuffer(content, "<i4", 2, 4).tolist()
    if min(width, height) < 1 or len(content) != 12 + 8 * width * height:
        raise ValueError(f"it has {len(content):,} bytes, which does not fit {width}x{height}")
    vectors = np.frombuffer(content, "<f4", offset=12).reshape(height, width, 2)
    is_known = (np.abs(vectors) < _FLO_UNKNOWN).all(2, keepdims=True)
    return np.where(is_known, vectors, np.float32(np.nan))


def write_dsec_flow(path: Path, flow: Array, valid: Array) -> int:
    """Returns how many vectors are too long for the format. They are stored as not valid."""
    import cv2

    steps = np.rint(flow * _STEPS["DSEC"] + _ZERO)
    fits = ((steps >= 0) & (steps < 2**16)).all(0)
    x, y = np.where(fits, steps, _ZERO)
    stored = np.dstack([valid & fits, y, x]).astype(np.uint16)
    path.write_bytes(cv2.imencode(".png", stored)[1].tobytes())
    return int((valid & ~fits).sum())
