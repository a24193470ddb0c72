"""Finds the order of a folder's frames, gaps among them and their times from the file names."""

import dataclasses
import itertools
import re
from decimal import Decimal
from pathlib import Path

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.frames.findings import Correction
from fracevent_cli.frames.source import Ambiguous, Clock, FrameTime, ReadSettings
from fracevent_cli.frames.times.reading import TimeList

ARRAY_SUFFIX = ".array"  # makes the name of an array in an archive like that of a file

_WHOLE_NUMBER = re.compile(r"(\d+)")
_DECIMAL = re.compile(r"(\d+(?:\.\d+)?)")
_LAST_SIGNED = re.compile(r"(-?\d+(?:\.\d+)?)(?=\D*$)")
_SECONDS = re.compile(r"\d+\.\d{3,}")  # fewer decimals may be a take and a frame
_GAP = Decimal("1.25")  # times the shortest step; names that are rounded times vary by less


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


def clock_over_gaps(
    even: Clock, pictures: list[Path], settings: ReadSettings, place: Path
) -> Clock:
    """`even` has a constant rate, at which the frames after a missing one would come too early."""
    numbers = _counter(pictures)
    if not (even.fps and numbers) or settings.gaps == "even":
        return even
    are_times = times_in_names(pictures, False) or any(number % 1 for number in numbers)
    if settings.gaps == "numbered":
        if are_times:
            raise FraceventError(
                f"{place}: its names are times, and --gaps numbered is for counted frames. "
                "Drop --gaps and --fps, and add --time-unit if it is asked for."
            )
        times = [int(number - numbers[0]) / even.fps for number in numbers]
        missing = int(numbers[-1] - numbers[0]) + 1 - len(numbers)
        kept = Correction("missing_frames", missing, f"left time for {missing} missing numbers")
        moments = [FrameTime(t, t) for t in times]
        return Clock(moments, even.origin, file=even.file, corrections=(kept,) if missing else ())
    steps = [later - earlier for earlier, later in itertools.pairwise(numbers)]
    usual = min(steps)
    gaps = [index for index, step in enumerate(steps) if step > _GAP * usual]
    if gaps and not settings.rereads:
        before, after = (path.name.removesuffix(ARRAY_SUFFIX) for path in pictures[gaps[0] :][:2])
        more = f" and {len(gaps) - 1} more after it" if len(gaps) > 1 else ""
        as_time = "--time-unit in place of --fps" if are_times else "--gaps numbered"
        raise Ambiguous(
            f"{place} has a gap in its numbering between {before} and {after}{more}. If time is "
            f"missing there, add {as_time}. If the frames are evenly spaced, add --gaps even."
        )
    if usual == 1 or are_times:
        return even
    words = f"took its frames, which are numbered in steps of {usual}, as 1/{even.fps:g} s apart"
    return dataclasses.replace(even, corrections=(Correction("stride", int(usual), words),))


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
