"""Errors in words."""

from collections.abc import Iterable

from fracevent_cli.compare.comparison import Comparison
from fracevent_cli.compare.metrics import REPORTED
from fracevent_cli.compare.scores import Scores

MEANINGS = {
    "count": "Too many or too few events. 0.1 is about 10% off, and 0.7 is double or half.",
    "iei": "The intervals between a pixel's events differ. 0.3 is twice or half as long.",
    "polarity": "The share of ON events differs. 0.05 is 55% against 50%.",
    "time_surface": "The pixels that fired last differ. 0 is the same picture, and 1 is unrelated.",
    "spatial": "Events fall on other pixels. 0 is the same counts, and 2 is no pixel in common.",
    "voxel": "Events fall in other cells of 6x6 pixels, time and polarity. It also runs to 2.",
    "repeated_iei": "The share of intervals up to 10 ms, which are bursts, differs.",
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
    if len(named) == 1:
        return lines
    wins = [sum(all(own[k] <= other[k] for other in means) for k in REPORTED) for own in means]
    leaders = [name for (name, _), won in zip(named, wins, strict=True) if won == max(wins)]
    verb = "is" if len(leaders) == 1 else "are"
    closest = f"{listed(leaders)} {verb} closest to the camera, in {max(wins)} of the 7 errors."
    return [closest, *lines]
