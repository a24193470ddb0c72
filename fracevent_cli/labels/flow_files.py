"""Optical flow on disk: Middlebury's `.flo`, PFM, `.npy`, and the PNGs of KITTI and DSEC."""

import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.table import TextTable
from fracevent_cli.core.types import Array, Frame, Size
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
    refuse_other_series,
)
from fracevent_cli.labels.flow import warping_errors
from fracevent_cli.labels.sidecars import DSEC_FOLDER, DSEC_TIMES

DSEC_HEADING = "# from_timestamp_us, to_timestamp_us\n"

_STEPS = {"KITTI": 64, "DSEC": 128}  # a PNG's units in one pixel of flow
_ZERO = 2**15  # a PNG's value for no motion
_FLO_TAG = b"PIEH"
_FLO_UNKNOWN = 1e9  # a longer vector marks unknown flow
_TELLING_FLOW, _TELLING_PIXELS = 1, 100  # so many pixels must differ so far, to judge
_CLEARLY_BETTER = 0.6  # times the difference that is left after warping
_SUFFIXES = (".flo", ".pfm", ".npy", ".png")  # the first that a folder has is read
_PFM_HEADER = re.compile(rb"PF\s+(\d{1,9})\s+(\d{1,9})\s+(-?)[\d.eE+]+\r?\n")
_NOT_FORWARD = re.compile(r"backward|intopast|(?<![a-z])(bwd?|mask|occ|valid|viz)(?![a-z])", re.I)
_WAY_OUT = "Give .flo, .pfm or .npy files, or the 16-bit PNGs of KITTI or DSEC."


class SourceFlow(NamedTuple):
    """File k has the motion over span k: in frames, or in microseconds on the input's clock."""

    path: Path
    layout: str
    files: list[Path]
    spans: Array  # [file, start or end]
    is_timed: bool  # whether the spans are in microseconds
    last: LastLabel | None = None


def is_flow_file(path: Path) -> bool:
    """Among frames, whose own files may be arrays or pictures too."""
    suffix = path.suffix.lower()
    is_named = suffix in (".pfm", ".npy") and "flow" in path.name.lower()
    return suffix == ".flo" or is_named or is_flow_picture(path)


def flow_files(path: Path, clip: LabelledClip) -> list[Path]:
    """The clip's flow files, and last the list of their times, if there is one."""
    if not path.is_dir():
        return [path]
    folder = own_folder(path, clip)
    folder = folder / DSEC_FOLDER if (folder / DSEC_FOLDER).is_dir() else folder
    files = [file for file in files_in(folder, _SUFFIXES) if not _NOT_FORWARD.search(file.stem)]
    if os.path.abspath(folder) == str(clip.place):  # the frames are there too
        files = [*filter(is_flow_file, files)]
    suffix = min((file.suffix.lower() for file in files), key=_SUFFIXES.index, default=None)
    files = [file for file in files if file.suffix.lower() == suffix]
    if not files:
        raise FraceventError(f"{path} holds no forward flow for {clip.path}. {_WAY_OUT}")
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
    if files[0].suffix.lower() in _READERS:
        layout = files[0].suffix.lower()
    elif listing or Path(os.path.abspath(files[0])).parent.name == DSEC_FOLDER:
        layout = "DSEC"
    else:
        layout = "KITTI"
    if listing:
        return SourceFlow(path, layout, files, read_spans(listing, len(files)), True)
    is_one_pair = len(files) == 1 and len(clip.pictures) <= 2
    if is_one_pair:
        refuse_other_series(files[0], clip)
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
        if layout in _READERS:
            vectors = _READERS[layout](path)
            is_known = (np.abs(vectors) < _FLO_UNKNOWN).all(2, keepdims=True)
            return np.where(is_known, vectors, np.nan).astype(np.float32, copy=False)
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
        # Virtual KITTI and Kubric scale their PNGs otherwise, and have no such marks.
        if layout == "KITTI" and stored[..., 0].max() != 1:
            raise ValueError("its third channel does not mark valid pixels with 1, as KITTI's does")
    valid, y, x = np.moveaxis(stored, 2, 0)  # OpenCV gives blue, green and red
    vectors = (np.dstack([x, y]).astype(np.float32) - _ZERO) / _STEPS[layout]
    vectors[valid == 0] = np.nan
    return vectors


def _read_flo(path: Path) -> Array:
    content = path.read_bytes()
    if not content.startswith(_FLO_TAG) or len(content) < 12:
        raise ValueError(f"it does not begin with {_FLO_TAG.decode()}")
    width, height = np.frombuffer(content, "<i4", 2, 4).tolist()
    if min(width, height) < 1 or len(content) != 12 + 8 * width * height:
        raise ValueError(f"it has {len(content):,} bytes, which does not fit {width}x{height}")
    return np.frombuffer(content, "<f4", offset=12).reshape(height, width, 2)


def _read_pfm(path: Path) -> Array:
    """Rows go from the bottom up, a negative scale means little-endian, and a channel is unused."""
    content = path.read_bytes()
    if not (header := _PFM_HEADER.match(content)):
        raise ValueError("it is no PFM with three channels")
    width, height = int(header[1]), int(header[2])
    if not width * height or len(content) != header.end() + 12 * width * height:
        raise ValueError(f"it has {len(content):,} bytes, which does not fit {width}x{height}")
    values = np.frombuffer(content, "<f4" if header[3] else ">f4", offset=header.end())
    return values.reshape(height, width, 3)[::-1, :, :2]


def _read_npy(path: Path) -> Array:
    stored = _load_array(path)
    if stored.ndim != 3 or stored.dtype.kind != "f" or 2 not in stored.shape[::2]:
        raise ValueError(
            f"it holds {stored.dtype} {stored.shape}, and not two floats for each pixel"
        )
    vectors = np.array(stored if stored.shape[2] == 2 else stored.transpose(1, 2, 0), np.float32)
    # TartanAir marks where its flow, which it computes from depth, is not what the frames show.
    marks = path.with_name(path.name.replace("_flow.", "_mask."))
    if marks != path and marks.is_file():
        is_marked = _load_array(marks) != 0
        if is_marked.shape != vectors.shape[:2]:
            raise ValueError(f"{marks.name} has another size")
        vectors[is_marked] = np.nan
    return vectors


def _load_array(path: Path) -> Array:
    """Mapped, so that a header which claims more than the file holds costs no memory."""
    return np.lib.format.open_memmap(path, "r")


_READERS = {".flo": _read_flo, ".pfm": _read_pfm, ".npy": _read_npy}


def check_reading(path: Path, layout: str, flow: Array, earlier: Frame, later: Frame) -> None:
    """Some files do not say what their numbers mean. Refuse if another meaning fits far better."""
    others = {}
    if layout == "KITTI":
        way_out = f"If it is, keep the files in a folder named {DSEC_FOLDER}."
        others[f"as DSEC's flow than as KITTI's, which is twice as long. {way_out}"] = flow / 2
    elif layout == ".npy":
        way_out = "Give x and then y, in pixels, from each frame to the next."
        others[f"with y before x. {way_out}"] = flow[::-1]
        others[f"in the opposite direction. {way_out}"] = -flow
    better = {}  # the share of the difference that each leaves
    for meaning, other in others.items():
        errors = np.stack([warping_errors(earlier, later, each) for each in (flow, other)])
        is_telling = np.isfinite(errors).all(0) & (np.abs(flow - other).max(0) > _TELLING_FLOW)
        as_read, as_other = errors[:, is_telling]
        if len(as_read) >= _TELLING_PIXELS and as_other.mean() < _CLEARLY_BETTER * as_read.mean():
            better[meaning] = as_other.mean() / as_read.mean()
    if better:
        best = min(better, key=better.__getitem__)
        raise FraceventError(f"{path} fits the frames far better {best}")


def write_dsec_flow(path: Path, flow: Array, valid: Array) -> int:
    """Returns how many vectors are too long for the format. They are stored as not valid."""
    import cv2

    steps = np.rint(flow * _STEPS["DSEC"] + _ZERO)
    fits = ((steps >= 0) & (steps < 2**16)).all(0)
    x, y = np.where(fits, steps, _ZERO)
    stored = np.dstack([valid & fits, y, x]).astype(np.uint16)
    path.write_bytes(cv2.imencode(".png", stored)[1].tobytes())
    return int((valid & ~fits).sum())
