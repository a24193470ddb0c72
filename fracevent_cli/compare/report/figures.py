"""The report's figures of one comparison, as HTML. The real stream always comes first."""

import base64
import itertools
from collections.abc import Iterable

import numpy as np
from PIL import Image, ImageOps

from fracevent_cli.compare.comparison import Comparison, StreamStatistics
from fracevent_cli.compare.report.chart import decade_ticks, line_chart
from fracevent_cli.core.text import as_text
from fracevent_cli.pictures.encoding import encode_png
from fracevent_cli.pictures.space_time import draw_space_time, round_ticks

_REAL_COLOUR = "#1a1a1a"
_COLOURS = ("#e69f00", "#0072b2", "#009e73", "#cc79a7", "#d55e00", "#56b4e9")  # Okabe and Ito's
_FULL_PERCENTILE = 99  # of the pixels that fire; the rest are mostly hot ones
_LEAST_VISIBLE_PERCENT = 0.1
_MOST_DOTS = 15_000
_LARGEST_PICTURE = (1280, 1280)


def picture_row(kind: str, pictures: Iterable[tuple[str, Image.Image]]) -> str:
    """Each with its caption as HTML, below it, where a long one cannot push it out of line."""
    figures = (
        f'<figure><img class="{kind}" alt="{kind}" src="{_data_address(image)}">'
        f"<figcaption>{caption}</figcaption></figure>"
        for caption, image in pictures
    )
    return f'<div class="row">{"".join(figures)}</div>'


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
        return picture_row(kind, zip(labels, images, strict=True))

    rates, intervals = (
        _rates(comparison, all_statistics, colours),
        _intervals(all_statistics, colours),
    )
    return f"""
<p class="legend">{"".join(f"<span>{label}</span>" for label in labels)}</p>
<div class="row">
<figure><h3>Event rate over time</h3>{rates}
<figcaption>The lines should rise and fall together.</figcaption></figure>
<figure><h3>Intervals between a pixel's events</h3>{intervals}
<figcaption>The further left, the more a pixel fires in bursts.</figcaption></figure>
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
    shares = np.array([100 * s.gap_counts / max(s.gap_counts.sum(), 1) for s in all_statistics])
    # Decades without a visible share are left out, so that the rest has room.
    visible = edges[:-1][shares.max(axis=0) > _LEAST_VISIBLE_PERCENT]
    first = int(edges.searchsorted(np.floor(visible.min(initial=edges[-1] - 1)) - 1e-6))
    steps = np.repeat(np.linspace(0, 1, len(edges) - first), 2)[1:-1]
    lines = [(c, np.repeat(own[first:], 2)) for c, own in zip(colours, shares, strict=True)]
    ticks = decade_ticks(edges[first], edges[-1])
    return line_chart(steps, lines, ticks, "interval", "% of intervals")


def _count_map(statistics: StreamStatistics, full: int) -> Image.Image:
    strength = np.sqrt(np.minimum(statistics.count_map / full, 1))  # so that a lone event shows
    gray = Image.fromarray(np.rint(255 * strength).astype(np.uint8))
    return ImageOps.colorize(gray, black="white", mid="#4f9bc9", white="#0b1746")


def _space_time(statistics: StreamStatistics, origin: float) -> Image.Image:
    assert statistics.sample is not None
    sample, window = statistics.sample, statistics.sample.window
    plot = draw_space_time(
        [sample.events], sample.size, window.start, window.end, origin=origin, max_dots=_MOST_DOTS
    )
    return plot.quantize(128, Image.Quantize.FASTOCTREE)  # a third of the bytes


def _data_address(image: Image.Image) -> str:
    image.thumbnail(_LARGEST_PICTURE)
    return f"data:image/png;base64,{base64.b64encode(encode_png(image)).decode()}"
