"""A small picture of one output."""

import functools
import io
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fracevent_cli.batch.manifest import Entry
from fracevent_cli.batch.sheet.glimpses import glimpse_of
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Array, Size
from fracevent_cli.formats.contents import Header
from fracevent_cli.pictures.canvas import Bounds, Canvas
from fracevent_cli.pictures.colours import gif_tables, inks_of, typical_count
from fracevent_cli.pictures.overlay import Overlay
from fracevent_cli.pipeline.stored_labels import overlay_beside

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
