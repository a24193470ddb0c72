"""The page of `compare --report` and `calibrate --report`. It is one file, without scripts."""

import base64
import io
import itertools
import math
from collections.abc import Iterable, Sequence
from html import escape

import numpy as np
from PIL import Image, ImageOps

from fracevent_cli import __version__
from fracevent_cli.compare.comparison import Comparison, StreamStatistics
from fracevent_cli.compare.results import MEANINGS, Rows, describe_windows
from fracevent_cli.core.text import as_text
from fracevent_cli.core.types import Array
from fracevent_cli.pictures.plots import draw_space_time, round_ticks

Ticks = Sequence[tuple[float, str]]  # each a share of the axis, and its label

_WIDTH, _HEIGHT = 560, 300
_LEFT, _TOP, _RIGHT, _BOTTOM = 58, 12, 24, 46
_DURATION_UNITS = ("\N{MICRO SIGN}s", "ms", "s")


def line_chart(
    places: Array,
    lines: Sequence[tuple[str, Array]],
    x_ticks: Ticks,
    x_label: str,
    y_label: str,
) -> str:
    """`places` are shares of the x axis. Each line is a colour and its values, from 0 up."""
    top = 1.05 * (max(float(values.max()) for _, values in lines) or 1)
    width, height = _WIDTH - _LEFT - _RIGHT, _HEIGHT - _TOP - _BOTTOM
    parts = []
    for share, label in round_ticks(top, 6):
        y = height * (1 - share)
        parts.append(f'<path class="grid" d="M0 {y:.1f}H{width}"/>')
        parts.append(_text(-8, y + 4, label, "end"))
    for share, label in x_ticks:
        parts.append(f'<path class="grid" d="M{width * share:.1f} 0V{height}"/>')
        parts.append(_text(width * share, height + 18, label))
    for colour, values in lines:
        points = zip(width * places, height * (1 - values / top), strict=True)
        # The closing `h0` leaves a dot where a line has a single point.
        path = "M" + "L".join(f"{x:.1f} {y:.1f}" for x, y in points) + "h0"
        parts.append(f'<path class="line" stroke="{colour}" d="{path}"/>')
    parts.append(_text(width / 2, height + 40, x_label))
    parts.append(f'<g transform="rotate(-90)">{_text(-height / 2, 14 - _LEFT, y_label)}</g>')
    return (
        f'<svg viewBox="{-_LEFT} {-_TOP} {_WIDTH} {_HEIGHT}" role="img" '
        f'aria-label="{escape(y_label)} by {escape(x_label)}">{"".join(parts)}</svg>'
    )


def decade_ticks(first: float, last: float) -> Ticks:
    """For an axis of log10 seconds that starts at a microsecond or later."""
    ticks = []
    for power in range(math.ceil(first - 1e-6), math.floor(last) + 1):
        unit = int(np.clip((power + 6) // 3, 0, len(_DURATION_UNITS) - 1))
        label = f"{10 ** (power + 6 - 3 * unit)} {_DURATION_UNITS[unit]}"
        ticks.append(((power - first) / (last - first), label))
    return ticks


def _text(x: float, y: float, text: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(text)}</text>'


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
    image.save(file := io.BytesIO(), "PNG")
    return f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"


_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_FLOOR = (
    "What even a perfect profile would score, since nobody knows where each pixel starts between "
    "its thresholds. It is the fit against a twin with a random start."
)
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff;
  max-width: 1240px; margin: 2em auto; padding: 0 1.2em; overflow-wrap: anywhere }
h1 { font-size: 1.6em } h2 { font-size: 1.25em; margin: 1.8em 0 0 }
h3 { font-size: 1.05em; margin: 1.2em 0 0 } p { margin: .3em 0 .8em; color: #555 }
.verdict { background: #f1f6fa; border-left: 4px solid #0072b2; padding: .6em 1em; margin: 1em 0 }
.verdict p { color: inherit; margin: .3em 0 } .verdict p:first-child { font-weight: 600 }
.tables { display: flex; flex-wrap: wrap; gap: 1.5em 2.5em; align-items: start; overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .25em 1.2em .25em 0; border-bottom: 1px solid #ddd }
th { max-width: 18em; vertical-align: bottom } td { white-space: nowrap }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .2em 1.2em; margin: .5em 0 }
dt { font-weight: 600 } dd { margin: 0; color: #555 }
.row { display: grid; gap: 1.2em; grid-template-columns: repeat(auto-fit, minmax(300px, 1fr)) }
figure { margin: 0; min-width: 0 } figcaption { color: #555; margin-top: .3em }
img, svg { width: 100%; display: block }
.count-map, .overlay, .sensor-map { outline: 1px solid #ddd; margin-top: .3em }
.count-map, .overlay { image-rendering: pixelated }
.legend { display: flex; flex-wrap: wrap; gap: 0 1.5em; color: inherit }
.key { display: inline-block; width: 1.2em; height: .3em; margin: 0 .4em .2em 0 }
svg text { font-size: 14px; fill: #333 } .grid { stroke: #e6e6e6 }
.line { fill: none; stroke-width: 2; stroke-linejoin: round; stroke-linecap: round }
"""


def _table(rows: Rows) -> str:
    def row(cells: list[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{as_text(cell)}</{tag}>' for cell in cells)}</tr>"

    return f"<table>{row(rows[0], 'th')}{''.join(row(cells, 'td') for cells in rows[1:])}</table>"


def _explanations(has_floor: bool) -> str:
    meanings = MEANINGS | ({"floor": _FLOOR} if has_floor else {})
    entries = "".join(f"<dt>{name}</dt><dd>{as_text(text)}</dd>" for name, text in meanings.items())
    return f"""<h2>What the errors mean</h2>
<p>Each is a mean over the windows, with a 95% bootstrap interval. Lower is better.</p>
<dl>{entries}</dl>"""


def report_page(
    title: str,
    verdict: Sequence[str],
    tables: Sequence[Rows],
    comparisons: Sequence[Comparison] = (),
    figures: Sequence[str] = (),
) -> str:
    """`figures` are HTML, and all else is text."""
    has_floor = any(rows[0][-1] == "floor" for rows in tables)
    sections = [_explanations(has_floor), *figures] if comparisons else [*figures]
    sections += [
        f"<h2>{as_text(c.real.name)}</h2><p>{describe_windows(c)}</p>{draw_figures(c)}"
        for c in comparisons
    ]
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<title>{as_text(title)}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{as_text(title)}</h1>
<div class="verdict">{"".join(f"<p>{as_text(line)}</p>" for line in verdict)}</div>
<div class="tables">{"".join(map(_table, tables))}</div>
{"".join(sections)}
<p><br>Made by fracevent {__version__}.</p>
</body>
</html>
"""
