"""The page of `compare --report` and `calibrate --report`. It is one file, without scripts."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageOps

from fracevent_cli.compare.comparison import Comparison, StreamStatistics
from fracevent_cli.compare.results import JUDGES_CORNER, MEANINGS, Rows, describe_windows
from fracevent_cli.core.types import Array
from fracevent_cli.pictures.pages import render_page
from fracevent_cli.pictures.plots import draw_space_time, line_chart

_REAL_COLOUR = "#1a1a1a"
_COLOURS = ("#e69f00", "#0072b2", "#009e73", "#cc79a7", "#d55e00", "#56b4e9")  # Okabe and Ito's
_DARKEST_PERCENTILE = 99  # of the pixels that fire; those above it are mostly hot pixels
_LEAST_VISIBLE_PERCENT = 0.1
_MOST_DOTS = 15_000
LARGEST_PICTURE = (1280, 1280)


class Gallery(NamedTuple):
    """A further section of a report, with one row of pictures."""

    title: str
    explanation: str
    kind: str  # the pictures' class in the style sheet
    pictures: list[tuple[str, Image.Image]]  # each after its caption


def report_page(
    title: str,
    verdict: Sequence[str],
    tables: Sequence[Rows],
    comparisons: Sequence[Comparison] = (),
    galleries: Sequence[Gallery] = (),
) -> str:
    streams = [stream for each in comparisons for stream in (each.real, *each.simulated)]
    return render_page(
        "report.html",
        _short_names({stream.name for stream in streams}),
        title=title,
        verdict=verdict,
        tables=tables,
        meanings=MEANINGS,
        has_floor=any(rows[0][-1] == "floor" for rows in tables),
        has_judges=any(rows[0][0] == JUDGES_CORNER for rows in tables),
        galleries=galleries,
        comparisons=[_figures_of(comparison) for comparison in comparisons],
    )


def _short_names(names: set[str]) -> dict[str, str]:
    """Each absolute path's shortest end that tells it from the others.

    People share reports, and a whole path would name the user.
    """
    short_names = {}
    for name in names:
        if Path(name).is_absolute():
            parts, others = Path(name).parts, [Path(other).parts for other in names - {name}]
            length = 1
            while length < len(parts) - 1 and any(o[-length:] == parts[-length:] for o in others):
                length += 1
            short_names[name] = str(Path(*parts[-length:]))
    return short_names


def _figures_of(comparison: Comparison) -> dict[str, object]:
    real = comparison.real
    streams = [(real, _REAL_COLOUR), *zip(comparison.simulated, itertools.cycle(_COLOURS))]
    fired = real.count_map[real.count_map > 0]
    darkest_count = int(np.percentile(fired, _DARKEST_PERCENTILE)) if len(fired) else 1
    return {
        "title": real.name,
        "windows": describe_windows(comparison),
        "rate_chart": _rate_chart(comparison, streams),
        "interval_chart": _interval_chart(real.gap_edges, streams),
        "darkest_count": darkest_count,
        "streams": [
            {
                "name": f"real: {stream.name}" if stream is real else stream.name,
                "colour": colour,
                "count_map": _count_map(stream.count_map, darkest_count),
                "space_time": _space_time(stream, comparison.origin),
            }
            for stream, colour in streams
        ],
    }


def _rate_chart(comparison: Comparison, streams: list[tuple[StreamStatistics, str]]) -> str:
    first = comparison.windows[0]
    middles = np.array([window.start for window in comparison.windows]) - first.start
    middles += first.length / 2
    highest_rate = max(max(stream.counts) for stream, _ in streams) / first.length
    unit, unit_name = (1e6, "million") if highest_rate >= 1e6 else (1e3, "thousand")
    lines = [(colour, np.divide(stream.counts, first.length * unit)) for stream, colour in streams]
    offset = first.start - comparison.origin
    x_label = f"seconds after {offset:.3f} s" if offset else "seconds"
    return line_chart(middles, lines, x_label, f"{unit_name} events per second")


def _interval_chart(log_edges: Array, streams: list[tuple[StreamStatistics, str]]) -> str:
    """Histograms of the intervals, whose bins have their edges at `log_edges`, in log10 seconds."""
    counts = np.array([stream.gap_counts for stream, _ in streams])
    percents = 100 * counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    # The axis starts at the first decade that has a visible share, so that the rest has room.
    visible = log_edges[:-1][percents.max(axis=0) > _LEAST_VISIBLE_PERCENT]
    first_decade = np.floor(visible.min(initial=log_edges[-1] - 1))
    first_bin = int(log_edges.searchsorted(first_decade - 1e-6))
    # A bin is drawn as two points at one height, one at each of its edges.
    x = np.repeat(10 ** log_edges[first_bin:], 2)[1:-1]
    heights = np.repeat(percents[:, first_bin:], 2, axis=1)
    lines = [(colour, line) for (_, colour), line in zip(streams, heights, strict=True)]
    return line_chart(x, lines, "interval", "% of intervals", log_seconds=True)


def _count_map(counts: Array, darkest_count: int) -> Image.Image:
    strength = np.sqrt(np.minimum(counts / darkest_count, 1))  # the root lets a lone event show
    gray = Image.fromarray(np.rint(255 * strength).astype(np.uint8))
    gray.thumbnail(LARGEST_PICTURE)
    return ImageOps.colorize(gray, black="white", mid="#4f9bc9", white="#0b1746")


def _space_time(stream: StreamStatistics, origin: float) -> Image.Image:
    assert stream.sample is not None
    sample, window = stream.sample, stream.sample.window
    plot = draw_space_time(
        [sample.events], sample.size, window.start, window.end, origin=origin, max_dots=_MOST_DOTS
    )
    return plot.quantize(128, Image.Quantize.MEDIANCUT)  # a third of the bytes
