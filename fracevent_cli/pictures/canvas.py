"""Lays out one preview picture: the events, the frame, the labels, and a caption under them."""

import cmath
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from fracevent_cli.core.errors import FraceventError, UsageError, suggest
from fracevent_cli.core.types import Array, Frame, Size, to_intensity
from fracevent_cli.pictures.colours import (
    BOTH_INK,
    BOX_INK,
    FLOW_INK,
    MASK_INK,
    OFF_INK,
    ON_INK,
    WHITE,
)
from fracevent_cli.representations.checks import check_size

Layout = Literal["events", "beside", "over"]
LAYOUTS: tuple[Layout, ...] = get_args(Layout)

_NO_FRAME_GRAY = 200
_CAPTION_GRAY, _TEXT_GRAY = 239, 33
_OVER_GRAYS = (130, 255)  # a frame under events is paled, or blue would vanish in its shadows
_NARROWEST = 320  # pixels; wide enough for a caption, even under a very narrow sensor
# The colour key. Each entry has its distance from the right edge, in quarters of caption height.
_KEY = (("ON", ON_INK, 25), ("OFF", OFF_INK, 17.5), ("both", BOTH_INK, 9))
_SMALLEST_TEXT = 10  # pixels, for a box's name
_ARROW_SPACING, _LONGEST_BARB = 24, 5  # pixels, in a picture whose lines are one pixel thick
_BARB_TURNS = cmath.rect(1, 0.85 * math.pi), cmath.rect(1, -0.85 * math.pi)


class Overlay(NamedTuple):
    """The labels to draw, in the coordinates of the events."""

    boxes: Sequence[tuple[float, float, float, float, str]] = ()  # x, y, width, height and a name
    mask: Array | None = None
    flow: Array | None = None  # [height, width, x or y] in pixels, with NaN where it is unknown


OverlayAt = Callable[[float], Overlay]  # by the time on the events' clock


class Bounds(NamedTuple):
    """The sizes that suit a kind of file, each as (long side, short side)."""

    grow_to: tuple[int, int]
    shrink_to: tuple[int, int]
    # Where colour is stored per 2x2 block, only even factors keep neighbouring events apart.
    # Pictures are then doubled as far as this size, even beyond `grow_to`.
    double_to: tuple[int, int] | None = None


def choose_layout(layout: Layout | None, has_frames: bool) -> Layout:
    if layout is None:
        return "beside" if has_frames else "events"
    if layout not in LAYOUTS:
        raise UsageError(f"there is no layout {layout!r}. {suggest(layout, LAYOUTS)}")
    if layout != "events" and not has_frames:
        raise UsageError(f"the layout {layout!r} needs frames. Give them, or choose 'events'.")
    return layout


def seconds_text(t: float, resolution: float) -> str:
    """Format `t` with enough decimals to show steps of `resolution`, and at least three."""
    decimals = math.ceil(-math.log10(min(max(resolution, 1e-6), 1e-3)) - 1e-3)
    return f"{t:z.{decimals}f}"


def span_text(start: float, end: float) -> str:
    resolution = (end - start) / 10
    return f"{seconds_text(start, resolution)} to {seconds_text(end, resolution)} s"


class Canvas:
    """A picture is a scene of one or two panels, each of which shows the sensor, and a caption.

    `table` gives the pixel for each `[ink, gray]`, as RGB or as an entry of a palette. A sensor
    that is too large for `bounds` is drawn in blocks of `shrink` pixels a side.
    """

    def __init__(self, sensor: Size, layout: Layout, bounds: Bounds, table: Array) -> None:
        self._sensor, self._layout = check_size(sensor), layout
        self._table = table.reshape(-1, *table.shape[2:])
        panels = 2 if layout == "beside" else 1

        def scale_to_fit(limit: tuple[int, int]) -> float:
            sides = (panels * self._sensor.width, self._sensor.height)
            return min(limit[0] / max(sides), limit[1] / min(sides))

        self.shrink = math.ceil(1 / scale_to_fit(bounds.shrink_to))
        zoom = max(int(scale_to_fit(bounds.grow_to)), 1)
        if bounds.double_to and scale_to_fit(bounds.double_to) >= 2:
            zoom = max(2, zoom - zoom % 2)
        width, height = (math.ceil(side / self.shrink) * zoom for side in self._sensor)
        self._panel, self._scene = Size(width, height), Size(panels * width, height)
        self._scale = zoom / self.shrink

        text_height = max(12, round(math.sqrt(panels * width * height) / 40))
        self._font = ImageFont.load_default(text_height)
        # H.264 needs even sides. The caption makes up the height, and a margin the width.
        even_width = max(self._scene.width + self._scene.width % 2, _NARROWEST)
        self._caption = Size(even_width, 2 * text_height - height % 2)
        self.size = Size(self._caption.width, height + self._caption.height)

    def draw(
        self, inks: Array, frame: Frame | None, label: str, overlay: Overlay | None = None
    ) -> Image.Image:
        """`inks` has one ink for each block of `shrink` pixels. `label` goes in the caption."""
        grays = np.full_like(inks, WHITE)
        if self._layout == "over" and frame:
            grays = self._frame_grays(frame, *_OVER_GRAYS)
        elif self._layout == "beside":
            left = self._frame_grays(frame, 0, 255) if frame else np.full_like(inks, _NO_FRAME_GRAY)
            inks, grays = np.hstack([np.zeros_like(inks), inks]), np.hstack([left, grays])
        scene = self._colour(inks, grays).resize(self._scene, Image.Resampling.NEAREST)
        if overlay:
            pens = self._colour(
                np.array([[BOX_INK, MASK_INK, FLOW_INK]]), np.zeros((1, 3), np.uint8)
            )
            colours = [pens.getpixel((pen, 0)) for pen in range(pens.width)]
            _draw_overlay(scene, overlay, self._panel, self._scale, colours)
        caption = self._draw_caption(label)
        picture = Image.new(scene.mode, self.size, caption.getpixel((0, 0)))
        picture.paste(scene)
        picture.paste(caption, (0, scene.height))
        return picture

    def _colour(self, inks: Array, grays: Array) -> Image.Image:
        # This is `table[inks, grays]`, as one lookup in the flattened table, which is faster.
        return Image.fromarray(self._table.take(inks.astype(np.uint16) << 8 | grays, axis=0))

    def _frame_grays(self, frame: Frame, black: int, white: int) -> Array:
        if frame.size != self._sensor:
            raise FraceventError(
                f"the frames are {frame.size} but the events are {self._sensor}. "
                "Give the frames that the events were made from."
            )
        intensity = np.clip(np.nan_to_num(to_intensity(frame.pixels)), 0, 1)
        grays = np.rint(black + (white - black) * intensity).astype(np.uint8)
        return np.asarray(Image.fromarray(grays).reduce(self.shrink))

    def _draw_caption(self, label: str) -> Image.Image:
        inks, grays = Image.new("L", self._caption), Image.new("L", self._caption, _CAPTION_GRAY)
        text, unit = ImageDraw.Draw(grays), self._caption.height // 4
        middle = self._caption.height // 2
        text.text((2 * unit, middle), label, _TEXT_GRAY, self._font, "lm")
        # The label is measured as zeros, so that the key does not flicker as the digits change.
        label_end = 2 * unit + self._font.getlength("0" * len(label)) * 0.9
        if label_end < self._caption.width - (_KEY[0][2] + 1) * unit:
            for name, ink, units in _KEY:
                left = self._caption.width - round(units * unit)
                dot = (left, middle - 0.7 * unit, left + 1.4 * unit, middle + 0.7 * unit)
                ImageDraw.Draw(inks).rectangle(dot, ink)
                text.text((left + 2.4 * unit, middle), name, _TEXT_GRAY, self._font, "lm")
        return self._colour(np.asarray(inks), np.asarray(grays))


def _draw_overlay(
    scene: Image.Image, overlay: Overlay, panel: Size, scale: float, colours: Sequence[Any]
) -> None:
    """Draw the labels on each panel. `colours` are those of boxes, masks and flow."""
    box_colour, mask_colour, flow_colour = colours
    thickness = max(1, round(min(panel) / 400))
    text_height = max(_SMALLEST_TEXT, round(min(panel) / 50))
    font, draw = ImageFont.load_default(text_height), ImageDraw.Draw(scene)
    draw.fontmode = "1"  # a blend of two palette entries would be any colour
    outlines = None if overlay.mask is None else _outlines(overlay.mask, panel, scale, thickness)
    arrows = None if overlay.flow is None else _arrows(overlay.flow, panel, scale, thickness)
    for left in range(0, scene.width, panel.width):
        if arrows:
            scene.paste(flow_colour, (left, 0), arrows)
        if outlines:
            scene.paste(mask_colour, (left, 0), outlines)
        for *box, name in overlay.boxes:
            x, y, width, height = (scale * value for value in box)
            corners = left + x, y, left + x + max(width - 1, 0), y + max(height - 1, 0)
            draw.rectangle(corners, outline=box_colour, width=thickness)
            if font.getlength(name) < width and text_height < height:
                draw.text((left + x + thickness + 1, y + thickness), name, box_colour, font)


def _arrows(flow: Array, panel: Size, scale: float, thickness: int) -> Image.Image:
    """Marks how far the points of a grid move, at true length. Unknown flow gets no mark."""
    marks = Image.new("1", panel)
    draw, step = ImageDraw.Draw(marks), max(round(_ARROW_SPACING * thickness / scale), 1)
    for y in range(step // 2, flow.shape[0], step):
        for x in range(step // 2, flow.shape[1], step):
            # As complex numbers, which a product turns.
            tail, shaft = complex(x + 0.5, y + 0.5) * scale, complex(*flow[y, x]) * scale
            if cmath.isnan(shaft):
                continue
            tip = tail + shaft
            barb = shaft * min(0.5, _LONGEST_BARB * thickness / (abs(shaft) or 1))
            for end in (tail, *(tip + barb * turn for turn in _BARB_TURNS)):
                draw.line((end.real, end.imag, tip.real, tip.imag), 1, thickness)
    return marks


def _outlines(mask: Array, panel: Size, scale: float, thickness: int) -> Image.Image:
    """Marks wherever the mask's id changes. Filling an object would hide its events."""
    rows = ((np.arange(panel.height) + 0.5) / scale).astype(int).clip(max=mask.shape[0] - 1)
    columns = ((np.arange(panel.width) + 0.5) / scale).astype(int).clip(max=mask.shape[1] - 1)
    ids = np.atleast_3d(mask)[rows][:, columns]
    differs_below = (ids[thickness:] != ids[:-thickness]).any(axis=2)
    differs_right = (ids[:, thickness:] != ids[:, :-thickness]).any(axis=2)
    edges = np.zeros(ids.shape[:2], bool)
    edges[thickness:] |= differs_below
    edges[:-thickness] |= differs_below
    edges[:, thickness:] |= differs_right
    edges[:, :-thickness] |= differs_right
    return Image.fromarray(edges)
