"""A small picture of one output of any format, at a cost that does not grow with its length."""

import json
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from fracevent_cli.batch.manifest import Entry
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.hdf5 import open_hdf5
from fracevent_cli.core.intervals import interval_edges
from fracevent_cli.core.types import Array, Size
from fracevent_cli.formats.contents import Header
from fracevent_cli.formats.reader import explaining
from fracevent_cli.formats.registry import PNG_SPAN, TENSORS, open_written
from fracevent_cli.formats.tensor_png import picture_name
from fracevent_cli.labels.overlay import overlay_beside
from fracevent_cli.pictures.canvas import Bounds, Canvas, Overlay, span_text
from fracevent_cli.pictures.colours import inks_of, palette_tables, tensor_counts
from fracevent_cli.representations.kinds import CountAccumulator

_BOUNDS = Bounds(grow_to=(400, 320), shrink_to=(400, 320))
_SHORTEST_WINDOW = 0.03  # seconds; a fast camera's single interval shows too little
_SEEKABLE_SUFFIXES = (".h5", ".npy")
# The other formats decode all that precedes a window, so theirs lies within this many events.
_MOST_SKIPPED = 10**6


class _WindowCounts(NamedTuple):
    counts: Array  # [OFF or ON, height, width]
    end: float | None  # on the output's clock, if the format tells; labels are drawn for this time
    caption: str


def thumbnail_of(path: Path, entry: Entry) -> Image.Image | str:
    """A picture from the middle of the output, or else the reason why there is none."""
    if not entry.events:
        return "No events"
    read_middle = _middle_tensor if entry.format.startswith(TENSORS) else _middle_events
    try:
        window = read_middle(path, entry)
        overlay = _overlay(path, entry, window.end)
    except FraceventError as error:  # one output that cannot be read must not cost the sheet
        return str(error)
    entries, palette = palette_tables()  # a palette keeps the page small
    canvas = Canvas(Size(entry.width, entry.height), "events", _BOUNDS, entries)
    inks = inks_of(_shrunk(window.counts, canvas.shrink))
    picture = canvas.draw(inks, None, window.caption, overlay)
    picture.putpalette(palette.tobytes())
    return picture


def _middle_events(path: Path, entry: Entry) -> _WindowCounts:
    size = Size(entry.width, entry.height)
    reader = open_written(path, entry.format, size)
    offset = entry.duration / 2
    if path.suffix not in _SEEKABLE_SUFFIXES:
        offset = min(offset, entry.duration * _MOST_SKIPPED / entry.events)
    if index := reader.frame_index():  # the window ends at a frame, because labels belong to frames
        times = index["t"]
        number = max(int(times.searchsorted(times[0] + offset)), 1)
        origin, end, interval = times[0], times[number], times[number] - times[number - 1]
    else:
        with closing(reader.chunks()) as chunks:
            origin = next((chunk.t[0] for chunk in chunks), 0.0)
        interval = entry.duration / (entry.frames - 1)
        end = origin + max(offset, interval)
    start = max(end - max(interval, _SHORTEST_WINDOW), origin)
    counter = CountAccumulator(size)
    for chunk in reader.chunks(*interval_edges([start, end], opens_clip=start == origin)):
        counter.add(chunk)
    return _WindowCounts(counter.tensor(), float(end), span_text(start - origin, end - origin))


def _middle_tensor(path: Path, entry: Entry) -> _WindowCounts:
    kind, end = entry.options["represent"], None
    with explaining(str(path)):
        if path.is_dir():
            number = len([*path.glob("[0-9]" * 6 + ".png")]) // 2
            with Image.open(path / picture_name(number)) as picture:
                red, _, blue = np.asarray(picture, int).transpose(2, 0, 1)
                _, end = json.loads(picture.info[PNG_SPAN])
            # OFF is blue, so it takes red from the white background, and ON takes blue.
            counts = 255 - np.stack([red, blue])
        elif path.suffix == ".npy":
            tensors = np.load(path, mmap_mode="r")
            number = len(tensors) // 2
            counts = tensor_counts(tensors[number], kind)
        else:
            with open_hdf5(path) as file:
                number = len(file["spans"]) // 2
                counts = tensor_counts(file["tensors"][number], kind)
                _, end = file["spans"][number].tolist()
    return _WindowCounts(counts, end, f"{kind}, tensor {number:,}")


def _overlay(path: Path, entry: Entry, t: float | None) -> Overlay | None:
    if t is None or not entry.labels:
        return None
    # Not every format stores its options and its frames' times, but the manifest knows enough.
    header = Header(Size(entry.width, entry.height), options=entry.options)
    overlay_at = overlay_beside(path, header, np.linspace(0, entry.duration, entry.frames))
    return overlay_at(t) if overlay_at else None


def _shrunk(counts: Array, factor: int) -> Array:
    """The sums over blocks of `factor` pixels a side."""
    for axis in (1, 2):
        counts = np.add.reduceat(counts, np.arange(0, counts.shape[axis], factor), axis)
    return counts
