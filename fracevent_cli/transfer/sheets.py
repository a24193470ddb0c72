"""The pictures of a transfer run: the networks' predictions, or their samples class by class."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from fracevent_cli.core.types import Array
from fracevent_cli.pictures.colours import draw_counts, typical_count
from fracevent_cli.representations.event_array import EventArray

_PANEL_WIDTH, _CAPTION_HEIGHT, _MARGIN = 360, 24, 6
_CAPTION_LETTERS = 44  # that fit above a panel; the end of a path tells the most
_MOST_CLASSES = 10


def gray_panel(intensities: Array) -> Array:
    return np.asarray(np.rint(255 * intensities), np.uint8)


def event_panel(events: EventArray) -> Array:
    return draw_counts(events.count_image())


def flow_panels(true: Array, flows: Mapping[str, Array], counted: Array) -> dict[str, Array]:
    """The hue is the direction, and the brightness the length. Pixels not scored are white."""
    lengths = np.hypot(*true)[counted]
    longest = max(np.percentile(lengths, 95), 1e-3) if len(lengths) else 1
    panels = {}
    for name, (x, y) in {f"reference flow, to {longest:.1f} px": true, **flows}.items():
        hue, value = np.arctan2(y, x) / (2 * np.pi) % 1, np.minimum(np.hypot(x, y) / longest, 1)
        bands = (hue, counted, np.where(counted, value, 1))
        colours = Image.merge("HSV", [Image.fromarray(gray_panel(band)) for band in bands])
        panels[name] = np.asarray(colours.convert("RGB"))
    return panels


def draw_sheet(rows: Sequence[Mapping[str, Array]]) -> Image.Image:
    """Each row maps captions to panels, which are gray or RGB and of one shape."""
    shapes = [next(iter(row.values())).shape for row in rows]
    heights = [max(round(shape[0] * _PANEL_WIDTH / shape[1]), 1) for shape in shapes]
    size = (
        len(rows[0]) * (_PANEL_WIDTH + _MARGIN) + _MARGIN,
        sum(heights) + len(rows) * _CAPTION_HEIGHT + _MARGIN,
    )
    sheet = Image.new("RGB", size, "gainsboro")
    pen, font, top = ImageDraw.Draw(sheet), ImageFont.load_default(15), _CAPTION_HEIGHT
    for row, height in zip(rows, heights, strict=True):
        for column, (caption, pixels) in enumerate(row.items()):
            left = _MARGIN + column * (_PANEL_WIDTH + _MARGIN)
            pen.text((left, top - 3), caption[-_CAPTION_LETTERS:], "black", font, "ld")
            sheet.paste(Image.fromarray(pixels).resize((_PANEL_WIDTH, height)), (left, top))
        top += height + _CAPTION_HEIGHT
    return sheet


class SheetColumn(NamedTuple):
    """What one network was trained on, or what all were tested on."""

    examples: Mapping[int, Array]  # the first histogram of each class
    notes: Mapping[int, str]  # for the caption of each class

    @staticmethod
    def of(
        histograms: Array, labels: Array, right: Array | None = None, truth: Array | None = None
    ) -> "SheetColumn":
        """`truth` is the class of each tested sample, and `right` whether the network found it."""
        firsts = zip(*np.unique(labels, return_index=True), strict=True)
        notes = {}
        if right is not None and truth is not None:
            notes = {int(n): f", {right[truth == n].mean():.0%} right" for n in np.unique(truth)}
        return SheetColumn({int(label): histograms[n].copy() for label, n in firsts}, notes)


def draw_classes(classes: Sequence[str], columns: Mapping[str, SheetColumn]) -> Image.Image:
    """The classes are those of the first column, which also sets the scale of the colours."""
    tested = next(iter(columns.values())).examples
    rows = []
    for label in [*tested][:_MOST_CLASSES]:
        full_count = typical_count(_side_by_side(tested[label])) or 1
        row = {}
        for name, (examples, notes) in columns.items():
            counts = _side_by_side(examples.get(label, np.zeros_like(tested[label])))
            caption = f"{name}: {classes[label]}{notes.get(label, '')}"
            row[caption] = draw_counts(counts, full_count)
        rows.append(row)
    return draw_sheet(rows)


def _side_by_side(histogram: Array) -> Array:
    """Every second time bin, from left to right, as [OFF or ON, y, x]."""
    bins = histogram.reshape(2, -1, *histogram.shape[1:])[:, ::2].astype(np.int32)
    return np.concatenate([*bins.swapaxes(0, 1)], axis=2)
