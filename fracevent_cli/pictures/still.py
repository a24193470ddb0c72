"""One window of events as a flat picture."""

from collections.abc import Iterable

import numpy as np
from PIL import Image

from fracevent_cli.core.intervals import just_after
from fracevent_cli.core.types import Events, Frame, Size
from fracevent_cli.pictures.canvas import Bounds, Canvas, Layout, choose_layout, seconds_text
from fracevent_cli.pictures.colours import inks_of, rgb_table, typical_count
from fracevent_cli.pictures.overlay import OverlayAt
from fracevent_cli.pictures.windows import count_windows, nearest_frames
from fracevent_cli.representations.checks import check_range

_BOUNDS = Bounds(grow_to=(1600, 900), shrink_to=(7680, 4320))


def draw_window(
    chunks: Iterable[Events],
    size: Size,
    start: float,
    end: float,
    *,
    frames: Iterable[Frame] | None = None,
    layout: Layout | None = None,
    origin: float = 0.0,
    overlay_at: OverlayAt | None = None,
) -> Image.Image:
    """The events with `start <= t <= end` as an RGB image, with the frame nearest their middle.

    The layout is "beside" if there are frames and "events" if not, unless given. The caption
    counts time from `origin`.
    """
    check_range(start, end)
    layout = choose_layout(layout, frames is not None)
    canvas = Canvas(size, layout, _BOUNDS, rgb_table())
    opens, closes = np.array([start]), np.array([just_after(end)])
    counts = next(count_windows(chunks, size, canvas.shrink, opens, closes))
    shown = () if frames is None or layout == "events" else frames
    frame = next(nearest_frames(shown, [(start + end) / 2]))
    first, last = (seconds_text(t - origin, (end - start) / 10) for t in (start, end))
    label = f"{first} to {last} s    events: {counts.sum():,}"
    overlay = overlay_at(frame.t if frame else (start + end) / 2) if overlay_at else None
    return canvas.draw(inks_of(counts, typical_count(counts) or 1), frame, label, overlay)
