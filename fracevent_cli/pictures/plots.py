"""Plots."""

import math
from collections.abc import Iterable

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from fracevent_cli.core.intervals import EventCursor, just_after
from fracevent_cli.core.types import Array, Events, Size
from fracevent_cli.pictures.canvas import seconds_text
from fracevent_cli.pictures.colours import OFF, ON
from fracevent_cli.representations.checks import check_fit, check_range, check_size, check_whole

Colour = tuple[int, ...]

_OVERSAMPLING = 3  # Pillow draws hard edges, so the plot is drawn large and then reduced
_FACE = (640, 520)  # the most that the sensor's face takes, in pixels
_DEPTH = np.array([330, -200])  # where time runs
_LEFT, _TOP, _RIGHT, _BOTTOM = 100, 80, 90, 90
_DOT_RADIUS = 1.1
_HAZE = 0.45  # how far the latest dots fade to white, which is what shows depth
_TEXT, _EDGE, _GRID, _WALL = (33, 33, 33), (150, 150, 150), (222, 222, 222), (248, 248, 248)


def draw_space_time(
    chunks: Iterable[Events],
    size: Size,
    start: float,
    end: float,
    *,
    title: str = "",
    origin: float = 0.0,
    max_dots: int = 40_000,
) -> Image.Image:
    """The events with `start <= t <= end` as an RGB image, whose size depends only on `size`.

    The sensor faces the viewer and time runs away from them. Beyond `max_dots`, an even random
    sample is drawn, the same one every time. The caption counts time from `origin`.
    """
    check_range(start, end)
    size = check_size(size)
    cursor = EventCursor(chunks)
    cursor.skip_before(start)
    most = check_whole("max_dots", max_dots, 10_000_000)
    dots, total = _thin(cursor.take_before(just_after(end)), size, most)

    span = end - start or 1e-3
    unit, per_second = ("ms", 1e3) if span < 2 else ("s", 1)
    plot = _Plot(size, span * per_second)
    plot.draw_walls()
    plot.draw_dots(dots, (dots.t - start) / span)
    plot.draw_axes(unit)
    first, last = (seconds_text(t - origin, span / 10) for t in (start, end))
    drawn = f" ({len(dots):,} drawn)" if len(dots) < total else ""
    plot.draw_heading(title, f"{first} to {last} s    events: {total:,}{drawn}")
    return plot.image.reduce(_OVERSAMPLING)


def _thin(chunks: Iterable[Events], size: Size, most: int) -> tuple[Events, int]:
    """A sample of at most `most` events, in order, and the number that there were."""
    # Every n-th event would make stripes. Each draws a lot instead, and the lowest lots stay.
    random = np.random.default_rng(0)
    kept, lots, bar, total = Events.allocate(0), np.zeros(0), 1.0, 0
    for events in chunks:
        check_fit(events, size)
        total += len(events)
        drawn = random.random(len(events))
        low = drawn < bar
        kept, lots = Events.join([kept, events[low]]), np.concatenate([lots, drawn[low]])
        if len(lots) > most:
            bar = np.partition(lots, most)[most]
            kept, lots = kept[lots < bar], lots[lots < bar]
    return kept, total


def round_ticks(extent: float, most: int, finest: float = 0) -> list[tuple[float, str]]:
    """Round values from 0 to `extent`, each as its share of the axis and its label."""
    rough = max(extent / most, finest) * 0.999  # epoch times blur a round extent
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
    return [(n * step / extent, f"{n * step:g}") for n in range(int(extent / step + 0.01) + 1)]


class _Plot:
    """Places in the box are shares of its sides: x to the right, y down and t away."""

    def __init__(self, size: Size, duration: float) -> None:
        self._size = size
        scale = min(_FACE[0] / size.width, _FACE[1] / size.height)
        # A sensor that is nearly a line is stretched, to leave its axes room.
        self._face = np.maximum(np.rint(scale * np.array(size)), 240)
        self._x_ticks = round_ticks(size.width, int(self._face[0] // 75), finest=1)
        self._y_ticks = round_ticks(size.height, int(self._face[1] // 55), finest=1)
        self._t_ticks = round_ticks(duration, 6)
        width, height = self._face + abs(_DEPTH) + (_LEFT + _RIGHT, _TOP + _BOTTOM)
        large = (int(width) * _OVERSAMPLING, int(height) * _OVERSAMPLING)
        self.image = Image.new("RGB", large, "white")
        self._pen = ImageDraw.Draw(self.image)

    def draw_walls(self) -> None:
        """The left wall, the floor and the back: those that lie behind the dots."""
        outline = [(0, 1, 0), (0, 0, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (1, 1, 0)]
        self._pen.polygon(_large(self._project(outline)), _WALL)
        for x, _ in self._x_ticks:
            self._line(self._project([(x, 1, 0), (x, 1, 1), (x, 0, 1)]), _GRID)
        for y, _ in self._y_ticks:
            self._line(self._project([(0, y, 0), (0, y, 1), (1, y, 1)]), _GRID)
        for t, _ in self._t_ticks:
            self._line(self._project([(0, 0, t), (0, 1, t), (1, 1, t)]), _GRID)
        self._line(self._project(outline), _EDGE)
        for corner in ((0, 1, 0), (0, 0, 1), (1, 1, 1)):
            self._line(self._project([(0, 1, 1), corner]), _EDGE)

    def draw_dots(self, dots: Events, depth: Array) -> None:
        x, y = (dots.x + 0.5) / self._size.width, (dots.y + 0.5) / self._size.height
        centres = self._project(np.column_stack([x, y, depth]))
        colours = np.where(dots.p[:, None] > 0, ON, OFF)
        colours = np.rint(colours + _HAZE * depth[:, None] * (255 - colours)).astype(int)
        for centre, colour in zip(centres[::-1], colours[::-1].tolist(), strict=True):  # far first
            self._dot(centre, _DOT_RADIUS, tuple(colour))

    def draw_axes(self, time_unit: str) -> None:
        for corner in ((0, 0, 0), (1, 1, 0), (1, 0, 1)):
            self._line(self._project([(1, 0, 0), corner]), _EDGE)
        self._line(self._project([(0, 0, 0), (0, 1, 0), (1, 1, 0), (1, 1, 1)]), _TEXT, 1.4)
        for x, label in self._x_ticks:
            self._tick((x, 1, 0), (0, 1), label, "mt")
        for y, label in self._y_ticks:
            self._tick((0, y, 0), (-1, 0), label, "rm")
        for t, label in self._t_ticks:
            self._tick((1, 1, t), (1, 0.25), label, "lt")
        self._text(self._project((0.5, 1, 0)) + np.array([0, 56]), "x (px)", 22, "mm")
        self._text(self._project((0, 0, 0)) + np.array([-14, -32]), "y (px)", 22, "rm")
        self._text(self._project((1, 1, 0.5)) + np.array([56, 46]), f"t ({time_unit})", 22, "lm")

    def draw_heading(self, title: str, caption: str) -> None:
        self._text((24, 30), " ".join(title.split()), 26, "lm")
        self._text((24, 62), caption, 18, "lm")
        for name, colour, left in (("ON", ON, 30), ("OFF", OFF, 104)):
            self._dot((left, 94), 6, colour)
            self._text((left + 14, 94), name, 18, "lm")

    def _project(self, places: object) -> Array:
        shares = np.asarray(places, float)
        front_corner = np.array([_LEFT, _TOP - _DEPTH[1]])
        return np.asarray(front_corner + shares[..., :2] * self._face + shares[..., 2:] * _DEPTH)

    def _tick(self, place: object, outward: tuple[float, float], label: str, anchor: str) -> None:
        foot, direction = self._project(place), np.array(outward)
        self._line([foot, foot + 7 * direction], _TEXT, 1.4)
        self._text(foot + 12 * direction, label, 18, anchor)

    def _line(self, points: object, colour: Colour, width: float = 1) -> None:
        self._pen.line(_large(points), colour, round(width * _OVERSAMPLING))

    def _dot(self, centre: object, radius: float, colour: Colour) -> None:
        self._pen.circle(_large(centre), radius * _OVERSAMPLING, colour)

    def _text(self, point: object, text: str, height: int, anchor: str) -> None:
        x, y = _large(point)
        self._pen.text((x, y), text, _TEXT, ImageFont.load_default(height * _OVERSAMPLING), anchor)


def _large(points: object) -> list[float]:
    """Points as Pillow's flat list of coordinates on the oversampled image."""
    return list((np.asarray(points) * _OVERSAMPLING).ravel().tolist())
