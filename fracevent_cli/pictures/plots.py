"""Plots with axes: events in a box of x, y and time, and line charts.

Matplotlib is slow to import, so it is imported only when a plot is drawn.
"""

import contextlib
import io
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from PIL import Image

from fracevent_cli.core.intervals import EventCursor, just_after
from fracevent_cli.core.text import one_line
from fracevent_cli.core.types import Array, Events, Size
from fracevent_cli.pictures.canvas import span_text
from fracevent_cli.pictures.colours import OFF, ON
from fracevent_cli.representations.checks import check_fit, check_range, check_size, check_whole

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOTS_PER_INCH = 100
_STYLE: dict[str, Any] = {
    "text.parse_math": False,  # a file's name may hold dollar signs
    "grid.color": "#e2e2e2",
    "svg.fonttype": "none",  # text stays text
    "svg.hashsalt": "fracevent",  # otherwise the ids in an SVG are random
}
_SPACE_TIME_SIZE = Size(1100, 900)
_HAZE = 0.45  # how far the latest dots fade to white, which is what shows depth
_SHORTEST_SIDE = 0.4  # of the longest; a sensor that is nearly a line needs room for its axis


@contextlib.contextmanager
def _figure(size: Size, font_size: float) -> Iterator["Figure"]:
    """A figure of `size` pixels, which looks the same whatever the user's matplotlibrc says."""
    from matplotlib import style
    from matplotlib.figure import Figure

    with style.context(["default", _STYLE, {"font.size": font_size}]), warnings.catch_warnings():
        # A letter that the font lacks is drawn as a box, and the plot is none the worse.
        warnings.filterwarnings("ignore", "Glyph .* missing from|.* does not support .* natively")
        inches = size.width / _DOTS_PER_INCH, size.height / _DOTS_PER_INCH
        yield Figure(inches, _DOTS_PER_INCH)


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
    """The events with `start <= t <= end` as an RGB image.

    The sensor faces the viewer and time runs away from them. Beyond `max_dots`, an even random
    sample is drawn, the same one every time. The caption counts time from `origin`.
    """
    check_range(start, end)
    size, max_dots = check_size(size), check_whole("max_dots", max_dots, 10_000_000)
    cursor = EventCursor(chunks)
    cursor.skip_before(start)
    dots, total = _sample_events(cursor.take_before(just_after(end)), size, max_dots)
    caption = f"{span_text(start - origin, end - origin)}    events: {total:,}"
    if len(dots) < total:
        caption += f" ({len(dots):,} drawn)"

    with _figure(_SPACE_TIME_SIZE, font_size=16) as figure:
        _scatter_in_a_box(figure, dots, size, start, duration=end - start or 1e-3)
        figure.text(0.02, 0.955, one_line(title), size="large")
        figure.text(0.02, 0.915, caption)
        for name, colour, left in (("ON", ON, 0.02), ("OFF", OFF, 0.1)):
            figure.text(left, 0.875, f"\N{BLACK CIRCLE} {name}", color=np.divide(colour, 255))
        figure.savefig(rgba := io.BytesIO(), format="rgba")
    return Image.frombytes("RGBA", _SPACE_TIME_SIZE, rgba.getvalue()).convert("RGB")


def _sample_events(chunks: Iterable[Events], size: Size, most: int) -> tuple[Events, int]:
    """At most `most` of the events, in order, and how many there were. Holds no more than that."""
    # Taking every n-th event would make stripes. Instead each event gets a random rank, and those
    # with the lowest ranks so far are kept.
    random = np.random.default_rng(0)
    kept, kept_ranks, cutoff, total = Events.allocate(0), np.zeros(0), 1.0, 0
    for events in chunks:
        check_fit(events, size)
        total += len(events)
        ranks = random.random(len(events))
        kept = Events.join([kept, events[ranks < cutoff]])
        kept_ranks = np.concatenate([kept_ranks, ranks[ranks < cutoff]])
        if len(kept) > most:
            cutoff = np.partition(kept_ranks, most)[most]
            kept, kept_ranks = kept[kept_ranks < cutoff], kept_ranks[kept_ranks < cutoff]
    return kept, total


def _scatter_in_a_box(
    figure: "Figure", dots: Events, size: Size, start: float, duration: float
) -> None:
    unit, per_second = ("ms", 1e3) if duration < 2 else ("s", 1)
    elapsed = dots.t - start
    colours = np.where(dots.p[:, None] > 0, ON, OFF) / 255
    colours += _HAZE * (elapsed / duration).clip(max=1)[:, None] * (1 - colours)

    # Matplotlib's y runs into the picture and its z upwards, so they show our t and our y.
    axes: Any = figure.add_axes((0, 0.02, 0.96, 0.92), projection="3d", proj_type="ortho")
    axes.scatter(
        *(dots.x + 0.5, elapsed * per_second, dots.y + 0.5),
        c=colours,
        s=np.clip(50_000 / max(len(dots), 1), 3.5, 10),  # the fewer the dots, the larger
        linewidths=0,
        depthshade=False,
        clip_on=False,
    )
    axes.set(xlim=(0, size.width), ylim=(0, duration * per_second), zlim=(size.height, 0))
    axes.set_xlabel("x (px)", labelpad=16)
    axes.set_ylabel(f"t ({unit})", labelpad=16)
    axes.set_zlabel("y (px)", labelpad=16)
    axes.locator_params(nbins=5, steps=[1, 2, 5, 10])
    for pixel_axis in (axes.xaxis, axes.zaxis):
        pixel_axis.get_major_locator().set_params(integer=True)
    axes.locator_params("x", prune="upper")  # a label there would run into the 0 of time
    width, height = np.maximum(np.divide(size, max(size)), _SHORTEST_SIDE)
    axes.set_box_aspect((width, 1.1, height), zoom=1.05 if width >= height else 0.9)
    axes.view_init(elev=18, azim=-62)


def line_chart(
    x: Array,
    lines: Sequence[tuple[str, Array]],
    x_label: str,
    y_label: str,
    *,
    log_seconds: bool = False,
) -> str:
    """An `<svg>` element. Each line is a colour and its values, which are shown from 0 up.

    With `log_seconds`, `x` are durations on a logarithmic axis.
    """
    from matplotlib.ticker import EngFormatter, NullFormatter

    with _figure(Size(560, 300), font_size=10) as figure:
        figure.set_layout_engine("constrained")
        axes = figure.add_subplot(xlabel=x_label, ylabel=y_label, xmargin=0)
        marker = "o" if len(x) == 1 else ""  # a line through one point would not show
        for colour, values in lines:  # drawn over the axis, which would hide zeros
            axes.plot(x, values, color=colour, marker=marker, clip_on=False, zorder=3)
        if log_seconds:
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter(EngFormatter("s"))
            axes.xaxis.set_minor_formatter(NullFormatter())
        axes.set_ylim(0, 1.05 * max(values.max() for _, values in lines) or 1)
        axes.grid()
        axes.spines[["top", "right"]].set_visible(False)
        no_metadata = dict.fromkeys(["Creator", "Date", "Format", "Type"])
        figure.savefig(file := io.StringIO(), format="svg", metadata=no_metadata)
    document = file.getvalue()
    return document[document.index("<svg") :]
