"""Finds the order of a folder's frames, gaps among them and their times from the file names."""

import itertools
import logging
import re
from decimal import Decimal
from pathlib import Path

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.frames.times.reading import TimeList

log = logging.getLogger(__name__)

_WHOLE_NUMBER = re.compile(r"(\d+)")
_DECIMAL = re.compile(r"(\d+(?:\.\d+)?)")
_LAST_SIGNED = re.compile(r"(-?\d+(?:\.\d+)?)(?=\D*$)")
_SECONDS = re.compile(r"\d+\.\d{3,}")  # fewer decimals may be a take and a frame


def in_natural_order(pictures: list[Path]) -> list[Path]:
    """2.png comes before 10.png, and 0.25.png before 0.5.png."""

    def ordered(number: re.Pattern[str]) -> list[Path]:
        def key(path: Path) -> tuple[list[Decimal | str], str]:
            # Splitting puts the numbers at the odd places, between the texts.
            parts = enumerate(number.split(path.stem.lower()))
            return [Decimal(part) if place % 2 else part for place, part in parts], path.name

        return sorted(pictures, key=key)

    if _count_from_a_trigger(pictures):
        return ordered(_LAST_SIGNED)
    series = {_DECIMAL.sub("0", path.name.lower()): path.name for path in pictures}
    if len(series) > 1:
        log.warning(
            f"{pictures[0].parent} mixes names such as {' and '.join(sorted(series.values())[:2])}"
            ", and all are taken as one clip. To pick some, list them in a --timestamps file."
        )
    by_value = ordered(_DECIMAL)
    if any("." in path.stem and not _DECIMAL.fullmatch(path.stem) for path in pictures):
        # After a prefix, 1.10 may as well be take 1, frame 10.
        for one, other in zip(by_value, ordered(_WHOLE_NUMBER), strict=True):
            if one != other:
                raise FraceventError(
                    f"{one.parent}: either of {one.name} and {other.name} could come first. "
                    "Pad the numbers with zeros, or list the names in a --timestamps file."
                )
    return by_value


def _count_from_a_trigger(pictures: list[Path]) -> bool:
    """Whether the names differ only in a number of both signs, as a high-speed camera's do."""
    return (
        len({path.stem.count("-") for path in pictures}) == 2
        and len({(_LAST_SIGNED.sub("0", path.stem), path.suffix) for path in pictures}) == 1
    )


def warn_of_gaps(pictures: list[Path]) -> None:
    """Warn of missing numbers, because at a constant rate the later frames would come too early."""
    steps = [later - earlier for earlier, later in itertools.pairwise(_counter(pictures))]
    usual = min(steps, default=0)
    gaps = [place for place, step in enumerate(steps) if 2 * step > 3 * usual]
    if gaps:
        before, after = pictures[gaps[0] : gaps[0] + 2]
        more = f" and {len(gaps) - 1} more after it" if len(gaps) > 1 else ""
        log.warning(
            f"{before.parent} has a gap in its numbering between {before.name} and {after.name}"
            f"{more}. The frames are spaced evenly all the same; --timestamps gives true times."
        )


def times_in_names(pictures: list[Path], unit_is_given: bool) -> TimeList | None:
    values = _counter(pictures)
    if not values:
        return None
    listing = TimeList("the file names", None, values, [])
    counts_up = listing.typical_step() == 1 and all("." not in path.stem for path in pictures)
    in_seconds = all(_SECONDS.fullmatch(path.stem) for path in pictures)
    are_times = unit_is_given or in_seconds or (listing.epoch_unit() and not counts_up)
    return listing if are_times else None


def _counter(pictures: list[Path]) -> list[Decimal]:
    """The number that rises from name to name. Empty if the names differ in any other way."""
    number = _LAST_SIGNED if _count_from_a_trigger(pictures) else _DECIMAL
    parts = [number.split(path.stem.lower()) for path in pictures]
    if len({len(pieces) for pieces in parts}) > 1:
        return []
    varying = [
        (n, column) for n, column in enumerate(zip(*parts, strict=True)) if len({*column}) > 1
    ]
    # A name may hold both a count and a time, and then the count comes first.
    if not varying or any(place % 2 == 0 for place, _ in varying):
        return []
    values = [Decimal(text) for text in varying[0][1]]
    return values if all(a < b for a, b in itertools.pairwise(values)) else []
