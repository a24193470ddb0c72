"""Results as rows of text, for the terminal and the report alike, and as JSON values."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from fracevent_cli.compare.comparison import Comparison
from fracevent_cli.compare.metrics import REPORTED
from fracevent_cli.compare.scores import Estimate
from fracevent_cli.compare.triggers import Quartiles

Rows = list[list[str]]  # the first is the heading


def number_or_none(value: float) -> float | None:
    """JSON has no NaN."""
    return None if math.isnan(value) else value


def estimate_text(estimate: Estimate) -> str:
    if math.isnan(estimate.mean):
        return "undefined"
    interval = "" if math.isnan(estimate.low) else f" [{estimate.low:.3f}, {estimate.high:.3f}]"
    return f"{estimate.mean:.3f}{interval}"


def error_rows(corner: str, columns: Sequence[tuple[str, Mapping[str, Estimate]]]) -> Rows:
    rows = [[corner, *(name for name, _ in columns)]]
    return rows + [
        [key, *(estimate_text(column[key]) for _, column in columns)] for key in REPORTED
    ]


def errors_as_json(estimates: Mapping[str, Estimate]) -> dict[str, Any]:
    return {
        "metrics": {key: number_or_none(e.mean) for key, e in estimates.items()},
        "intervals": {
            key: None if math.isnan(e.low) else [e.low, e.high] for key, e in estimates.items()
        },
    }


def quartiles_text(quartiles: Quartiles) -> str:
    if not quartiles.windows:
        return "undefined"
    return f"{quartiles.median:.1%} [{quartiles.low:.1%}, {quartiles.high:.1%}]"


def triggers_as_json(triggers: Mapping[str, Quartiles]) -> dict[str, Any]:
    return {
        name: {key: number_or_none(value) for key, value in quartiles._asdict().items()}
        for name, quartiles in triggers.items()
    }


def describe_windows(comparison: Comparison) -> str:
    windows, origin = comparison.windows, comparison.origin
    return (
        f"{len(windows)} window{'s' * (len(windows) > 1)} of {windows[0].length * 1000:g} ms, "
        f"{windows[0].start - origin:.3f} to {windows[-1].end - origin:.3f} s, {comparison.size}"
    )


def comparison_rows(comparison: Comparison) -> Rows:
    columns = [(name, scores.estimates()) for name, scores in comparison.named_scores()]
    real = max(sum(comparison.real.counts), 1)
    shares = [f"{sum(statistics.counts) / real:.0%} of real" for statistics in comparison.simulated]
    return [*error_rows("error", columns), ["events", *shares]]


def comparison_as_json(comparison: Comparison) -> dict[str, Any]:
    results = [
        {"path": name, "events": int(scores.simulated_counts.sum())}
        | errors_as_json(scores.estimates())
        for name, scores in comparison.named_scores()
    ]
    only = {key: results[0][key] for key in ("metrics", "intervals")} if len(results) == 1 else {}
    return {
        **only,
        **comparison.size._asdict(),
        "windows": len(comparison.windows),
        "window": comparison.windows[0].length,
        "real": {"path": comparison.real.name, "events": sum(comparison.real.counts)},
        "simulated": results,
    }
