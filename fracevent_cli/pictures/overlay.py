"""Draws boxes, and the outlines of masks, over a picture of events."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from fracevent_cli.core.types import Array, Size

_SMALLEST_TEXT = 10  # pixels


class Overlay(NamedTuple):
    """In the pixels of the events."""

    boxes: Sequence[tuple[float, float, float, float, str]] = ()  # x, y, width, height and a name
    mask: Array | None = None


OverlayAt = Callable[[float], Overlay]  # by the time on the events' clock


def draw_overlay(
    scene: Image.Image, overlay: Overlay, panel: Size, scale: float, colours: tuple[Any, Any]
) -> None:
    """On each panel of `scene`. `colours` are those of boxes and of masks."""
    thickness = max(1, round(min(panel) / 400))
    text_height = max(_SMALLEST_TEXT, round(min(panel) / 50))
    font, draw = ImageFont.load_default(text_height), ImageDraw.Draw(scene)
    draw.fontmode = "1"  # a blend of two palette entries would be any colour
    outlines = None if overlay.mask is None else _outlines(overlay.mask, panel, scale, thickness)
    for left in range(0, scene.width, panel.width):
        if outlines:
            scene.paste(colours[1], (left, 0), outlines)
        for *box, name in overlay.boxes:
            x, y, width, height = (scale * value for value in box)
            corners = left + x, y, left + x + max(width - 1, 0), y + max(height - 1, 0)
            draw.rectangle(corners, outline=colours[0], width=thickness)
            if font.getlength(name) < width and text_height < height:
                draw.text((left + x + thickness + 1, y + thickness), name, colours[0], font)


def _outlines(mask: Array, panel: Size, scale: float, thickness: int) -> Image.Image:
    """Wherever the id changes, so that the events inside an object stay visible."""
    rows, columns = (
        np.minimum(((np.arange(side) + 0.5) / scale).astype(int), last - 1)
        for side, last in zip(panel[::-1], mask.shape, strict=False)
    )
    ids = np.atleast_3d(mask)[rows][:, columns]
    edges = np.zeros(ids.shape[:2], bool)
    for differs, axis in (
        (ids[thickness:] != ids[:-thickness], 0),
        (ids[:, thickness:] != ids[:, :-thickness], 1),
    ):
        for part in (slice(thickness, None), slice(None, -thickness)):
            edges[(slice(None),) * axis + (part,)] |= differs.any(2)
    return Image.fromarray(edges)
