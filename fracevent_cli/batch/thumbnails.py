"""A small picture of one output of any format, at a cost that does not grow with its length."""

import functools
import io
import json
import os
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
from fracevent_cli.formats.registry import PNG_SPAN, TENSORS, open_reader
from fracevent_cli.pictures.canvas import Bounds, Canvas, Overlay, seconds_text
from fracevent_cli.pictures.colours import counts_of, gif_tables, inks_of, typical_count
from fracevent_cli.pipeline.stored_labels import overlay_beside
from fracevent_cli.pipeline.tensor_pictures import picture_name
from fracevent_cli.representations.kinds import CountAccumulator

_SHORTEST = 0.03  # seconds; a fast camera's single interval shows too little
_SEARCHABLE = (".h5", ".npy")
_MOST_SKIPPED = 10**6  # events, in the other formats, which decode all that precedes a moment


class Glimpse(NamedTuple):
    counts: Array  # [OFF or ON, height, width]
    end: float | None  # on the output's clock, if the format tells; labels are drawn for it
    caption: str


def glimpse_of(path: Path, entry: Entry) -> Glimpse:
    if not entry.format.startswith(TENSORS):
        return _of_events(path, entry)
    with explaining(str(path)):
        return _of_tensors(path, entry)


def _of_events(path: Path, entry: Entry) -> Glimpse:
    size = Size(entry.width, entry.height)
    reader = open_reader(path, entry.format, size)
    offset = entry.duration / 2
    if path.suffix not in _SEARCHABLE:
        offset = min(offset, entry.duration * _MOST_SKIPPED / max(entry.events, 1))
    if index := reader.frame_index():  # labels are at the times of frames
        times = index["t"]
        number = max(int(times.searchsorted(times[0] + offset)), 1)
        first, end, interval = times[0], times[number], times[number] - times[number - 1]
    else:
        with closing(reader.chunks()) as chunks:
            first = next((chunk.t[0] for chunk in chunks), 0.0)
        interval = entry.duration / (entry.frames - 1)
        end = first + max(offset, interval)
    start = max(end - max(interval, _SHORTEST), first)
    counter = CountAccumulator(size)
    for chunk in reader.chunks(*interval_edges([start, end], opens_clip=start == first)):
        counter.add(chunk)
    return Glimpse(counter.tensor(), float(end), _seconds(start - first, end - first))


def _of_tensors(path: Path, entry: Entry) -> Glimpse:
    kind, end = entry.options["represent"], None
    if path.is_dir():
        number = len(os.listdir(path)) // 2
        with Image.open(path / picture_name(number)) as picture:
            # OFF is blue, so it takes red from the white ground, and ON takes blue.
            counts = 255 - np.asarray(picture, int).transpose(2, 0, 1)[::2]
            _, end = json.loads(picture.info[PNG_SPAN])
    elif path.suffix == ".npy":
        tensors = np.load(path, mmap_mode="r")
        counts = counts_of(tensors[number := len(tensors) // 2], kind)
    else:
        with open_hdf5(path) as file:
            counts = counts_of(file["tensors"][number := len(file["spans"]) // 2], kind)
            _, end = file["spans"][number].tolist()
    return Glimpse(counts, end, f"{kind}, tensor {number:,}")


def _seconds(start: float, end: float) -> str:
    return " to ".join(seconds_text(t, (end - start) / 10) for t in (start, end)) + " s"


_BOUNDS = Bounds(grow_to=(400, 320), shrink_to=(400, 320))
_tables = functools.cache(gif_tables)  # a palette keeps the page small


class Thumbnail(NamedTuple):
    png: bytes | None
    caption: str = ""  # in place of the picture


def thumbnail_of(path: Path, entry: Entry) -> Thumbnail:
    if not entry.events:
        return Thumbnail(None, "No events")
    try:
        glimpse = glimpse_of(path, entry)
        overlay = _overlay(path, entry, glimpse.end)
    except FraceventError as error:  # one output that cannot be read must not cost the sheet
        return Thumbnail(None, str(error))
    entries, palette = _tables()
    canvas = Canvas(Size(entry.width, entry.height), "events", _BOUNDS, entries)
    counts = _shrunk(glimpse.counts, canvas.shrink)
    inks = inks_of(counts, typical_count(counts) or 1)
    picture = canvas.draw(inks, None, glimpse.caption, overlay)
    picture.putpalette(palette.tobytes())
    picture.save(file := io.BytesIO(), "PNG")
    return Thumbnail(file.getvalue())


def _overlay(path: Path, entry: Entry, t: float | None) -> Overlay | None:
    if t is None or not entry.labels:
        return None
    # Not every format stores its options and its frames' times, but the manifest knows enough.
    header = Header(Size(entry.width, entry.height), options=entry.options)
    overlay_at = overlay_beside(path, header, np.linspace(0, entry.duration, entry.frames))
    return overlay_at(t) if overlay_at else None


def _shrunk(counts: Array, factor: int) -> Array:
    for axis in (1, 2) if factor > 1 else ():
        counts = np.add.reduceat(counts, np.arange(0, counts.shape[axis], factor), axis)
    return counts
