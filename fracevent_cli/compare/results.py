"""A comparison as rows of text, as JSON values and in words."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from fracevent_cli.compare.comparison import Comparison
from fracevent_cli.compare.judge.judging import Accuracies, Judgement
from fracevent_cli.compare.metrics import REPORTED, Estimate, Scores
from fracevent_cli.compare.triggers import Quartiles

Rows = list[list[str]]  # the first is the heading

JUDGES_CORNER = "judges' accuracy"

MEANINGS = {
    "count": "Too many or too few events. 0.1 is about 10% off, and 0.7 is double or half.",
    "iei": "The intervals between a pixel's events differ. 0.3 is twice or half as long.",
    "polarity": "The share of ON events differs. 0.05 is 55% against 50%.",
    "time_surface": "The pixels that fired last differ. 0 is the same picture, and 1 is unrelated.",
    "spatial": "Events fall on other pixels. 0 is the same counts, and 2 is no pixel in common.",
    "voxel": "Events fall in other cells of 6x6 pixels, time and polarity. It also runs to 2.",
    "repeated_iei": "The share of intervals up to 10 ms, which are bursts, differs.",
}

# With a weaker positive control, or a negative one further from 0.5, a judge's word counts little.
_LEAST_POSITIVE, _MOST_NEGATIVE_BIAS = 0.65, 0.06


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
    noun = "window" if len(windows) == 1 else "windows"
    return (
        f"{len(windows)} {noun} of {windows[0].length * 1000:g} ms, "
        f"{windows[0].start - origin:.3f} to {windows[-1].end - origin:.3f} s, {comparison.size}"
    )


def comparison_rows(comparison: Comparison) -> Rows:
    columns = [(name, scores.estimates()) for name, scores in comparison.named_scores()]
    real = max(sum(comparison.real.counts), 1)
    shares = [f"{sum(statistics.counts) / real:.0%} of real" for statistics in comparison.simulated]
    return [*error_rows("error", columns), ["events", *shares]]


def comparison_tables(comparison: Comparison) -> list[Rows]:
    judgement = comparison.judgement
    return [comparison_rows(comparison), *([judgement_rows(judgement)] if judgement else [])]


def judgement_rows(judgement: Judgement) -> Rows:
    controls = [("negative control", judgement.negative), ("positive control", judgement.positive)]
    return [[JUDGES_CORNER, *Accuracies._fields]] + [
        [name, *(f"{accuracy:.1%}" for accuracy in accuracies)]
        for name, accuracies in (*judgement.simulated, *controls)
    ]


def judgement_as_json(judgement: Judgement, number: int = 0) -> dict[str, Any]:
    """For one of the simulated streams."""
    controls = {"negative": judgement.negative._asdict(), "positive": judgement.positive._asdict()}
    return judgement.simulated[number][1]._asdict() | {"controls": controls}


def judgement_verdict(judgement: Judgement) -> list[str]:
    lines = [
        f"Small networks tell {name} from the camera in {accuracies.patches:.0%} of patches and "
        f"{accuracies.events:.0%} of events. At 50% they cannot tell."
        for name, accuracies in judgement.simulated
    ]
    controls = zip(Accuracies._fields, judgement.negative, judgement.positive, strict=True)
    return lines + [
        f"The judge of {kind} fails a control on this recording, so its accuracy says little."
        for kind, negative, positive in controls
        if positive < _LEAST_POSITIVE or abs(negative - 0.5) > _MOST_NEGATIVE_BIAS
    ]


def comparison_as_json(comparison: Comparison) -> dict[str, Any]:
    results = [
        {"path": name, "events": int(scores.simulated_counts.sum())}
        | errors_as_json(scores.estimates())
        for name, scores in comparison.named_scores()
    ]
    if comparison.judgement:
        for number, result in enumerate(results):
            result["judge"] = judgement_as_json(comparison.judgement, number)
    # A single simulation's scores also stand at the top level.
    keys = ("metrics", "intervals", "judge") if len(results) == 1 else ()
    top = {key: value for key, value in results[0].items() if key in keys}
    return {
        **top,
        **comparison.size._asdict(),
        "windows": len(comparison.windows),
        "window": comparison.windows[0].length,
        "real": {"path": comparison.real.name, "events": sum(comparison.real.counts)},
        "simulated": results,
    }


def listed(names: Iterable[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def amount_in_words(scores: Scores) -> str:
    ours, theirs = int(scores.simulated_counts.sum()), int(scores.real_counts.sum())
    if not theirs:
        return f"{ours:,} events where the camera has none"
    share = f"{ours / theirs:.0%}" if ours < 2 * theirs else f"{ours / theirs:.1f} times"
    return f"{share} as many events as the camera"


def comparison_verdict(comparison: Comparison) -> list[str]:
    """The main sentence first."""
    named = comparison.named_scores()
    means = [scores.means() for _, scores in named]
    # `voxel` is twice the share of the events that would have to move to another cell.
    lines = [
        f"{name} has {amount_in_words(scores)}, and {max(1 - errors['voxel'] / 2, 0):.0%} of them "
        "match the camera's in place, time and polarity."
        for (name, scores), errors in zip(named, means, strict=True)
    ]
    if comparison.judgement:
        lines += judgement_verdict(comparison.judgement)
    if len(named) == 1:
        return lines
    wins = [
        sum(all(own[metric] <= other[metric] for other in means) for metric in REPORTED)
        for own in means
    ]
    leaders = [name for (name, _), won in zip(named, wins, strict=True) if won == max(wins)]
    verb = "is" if len(leaders) == 1 else "are"
    closest = f"{listed(leaders)} {verb} closest to the camera, in {max(wins)} of the 7 errors."
    return [closest, *lines]
