"""The report's figures of one comparison, as HTML. The real stream always comes first."""

import base64
import itertools
from html import escape

import numpy as np
from PIL import Image, ImageOps

from fracevent_cli.analysis.comparison import Comparison, StreamStatistics
from fracevent_cli.analysis.report.chart import decade_ticks, line_chart
from fracevent_cli.core.text import one_line
from fracevent_cli.pictures.encoding import encode_png
from fracevent_cli.pictures.space_time import draw_space_time, round_ticks

_REAL_COLOUR = "#1a1a1a"
_COLOURS = ("#e69f00", "#0072b2", "#009e73", "#cc79a7", "#d55e00", "#56b4e9")  # Okabe and Ito's
_FULL_PERCENTILE = 99  # of the pixels that fire; the rest are mostly hot ones
_MOST_DOTS = 15_000
_LARGEST_MAP = (1280, 1280)


def as_text(text: str) -> str:
    """Escape text for HTML. Every name that a user gave must pass through here."""
    return escape(one_line(text))


def draw_figures(comparison: Comparison) -> str:
    all_statistics = [comparison.real, *comparison.simulated]
    colours = [_REAL_COLOUR, *itertools.islice(itertools.cycle(_COLOURS), len(all_statistics) - 1)]
    labels = [
        f'<span class="key" style="background:{colour}"></span>'
        f"{'real: ' * (statistics is comparison.real)}{as_text(statistics.name)}"
        for statistics, colour in zip(all_statistics, colours, strict=True)
    ]
    fired = comparison.real.count_map[comparison.real.count_map > 0]
    full = int(np.percentile(fired, _FULL_PERCENTILE)) if len(fired) else 1

    def pictures(kind: str, images: list[Image.Image]) -> str:
        figures = (
            f'<figure><figcaption>{label}</figcaption><img class="{kind}" alt="{kind}" '
            f'src="{_data_address(image)}"></figure>'
            for label, image in zip(labels, images, strict=True)
        )
        return f'<div class="row">{"".join(figures)}</div>'

    return f"""
<p class="legend">{"".join(f"<span>{label}</span>" for label in labels)}</p>
<div class="row">
<figure><h3>Event rate over time</h3>{_rates(comparison, all_statistics, colours)}</figure>
<figure><h3>Intervals between a pixel's events</h3>{_intervals(all_statistics, colours)}</figure>
</div>
<h3>Count maps</h3>
<p>Events per pixel in all windows, on one scale: white is 0, and darkest is {full} or more.</p>
{pictures("count-map", [_count_map(statistics, full) for statistics in all_statistics])}
<h3>Space-time plots</h3>
<p>The window with the most real events.</p>
{pictures("space-time", [_space_time(s, comparison.origin) for s in all_statistics])}
"""


def _rates(
    comparison: Comparison, all_statistics: list[StreamStatistics], colours: list[str]
) -> str:
    windows, length = comparison.windows, comparison.windows[0].length
    first, span = windows[0].start - comparison.origin, windows[-1].end - windows[0].start
    places = np.array([window.start - windows[0].start + length / 2 for window in windows]) / span
    rates = [np.array(statistics.counts) / length for statistics in all_statistics]
    per, unit = (1e6, "million") if max(map(np.max, rates)) >= 1e6 else (1e3, "thousand")
    lines = [(colour, rate / per) for colour, rate in zip(colours, rates, strict=True)]
    x_label = f"seconds after {first:.3f} s" if first else "seconds"
    return line_chart(places, lines, round_ticks(span, 8), x_label, f"{unit} events per second")


def _intervals(all_statistics: list[StreamStatistics], colours: list[str]) -> str:
    edges = all_statistics[0].gap_edges
    steps = np.repeat(np.linspace(0, 1, len(edges)), 2)[1:-1]
    lines = [
        (colour, np.repeat(100 * s.gap_counts / max(s.gap_counts.sum(), 1), 2))
        for colour, s in zip(colours, all_statistics, strict=True)
    ]
    return line_chart(steps, lines, decade_ticks(edges[0], edges[-1]), "interval", "% of intervals")


def _count_map(statistics: StreamStatistics, full: int) -> Image.Image:
    strength = np.sqrt(np.minimum(statistics.count_map / full, 1))  # so that a lone event shows
    gray = Image.fromarray(np.rint(255 * strength).astype(np.uint8))
    gray.thumbnail(_LARGEST_MAP)
    return ImageOps.colorize(gray, black="white", mid="#4f9bc9", white="#0b1746")


def _space_time(statistics: StreamStatistics, origin: float) -> Image.Image:
    assert statistics.sample is not None
    sample, window = statistics.sample, statistics.sample.window
    plot = draw_space_time(
        [sample.events], sample.size, window.start, window.end, origin=origin, max_dots=_MOST_DOTS
    )
    return plot.quantize(128, Image.Quantize.FASTOCTREE)  # a third of the bytes


def _data_address(image: Image.Image) -> str:
    return f"data:image/png;base64,{base64.b64encode(encode_png(image)).decode()}"
