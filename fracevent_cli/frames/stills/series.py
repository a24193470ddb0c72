"""Tells apart the series of pictures in one folder, such as frames and masks, or left and right."""

import fnmatch
import glob
import itertools
import re
import shlex
from collections import Counter, defaultdict
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.frames.source import Ambiguous

EVERY_PICTURE = "*"

# A sign counts only before the last number, where a high-speed camera counts from its trigger.
_NUMBER = re.compile(r"(-(?=\d+(?:\.\d+)?\D*$))?(\d+(?:\.\d+)?)")
_ANY_NUMBER = r"(?:\#|-?\d+(?:\.\d+)?)"
# The last number of these starts again and again, though the pictures are one series.
_CLOCK_TIME = re.compile(r"(?<!\d)(\d\d\D\d\d\D\d\d|\d{9,}\D\d{3,9}|\d{8}\D\d{6}\D\d+)(?!\d)")
_CAMERA = re.compile(r"(?<![a-z])(cam|camera|view)[_-]?$")


class Series(NamedTuple):
    pictures: list[Path]
    template: str  # a glob for their names, with # for each number that varies

    def glob_among(self, pictures: list[Path]) -> str:
        """With the familiar `*`, unless that would take in others of the `pictures`."""
        plain = self.template.replace("#", "*")
        return plain if len(matching(pictures, plain)) == len(self.pictures) else self.template


def matching(pictures: list[Path], pattern: str) -> list[Path]:
    return list(filter(matcher(pattern), pictures))


def matcher(pattern: str) -> Callable[[Path], bool]:
    """For a shell's glob, in either case. `#` stands for a number."""
    regex = re.compile(fnmatch.translate(pattern).replace(r"\#", _ANY_NUMBER), re.IGNORECASE)
    return lambda path: bool(regex.match(path.name))


def one_series(pictures: list[Path], pattern: str | None) -> list[Path]:
    """The frames among one folder's `pictures`."""
    folder = pictures[0].parent
    if pattern is not None:
        if frames := matching(pictures, pattern):
            return frames
        raise FraceventError(
            f"{folder} has no picture that matches --series {shlex.quote(pattern)}. "
            f"Give a pattern for names such as {min(pictures).name}."
        )
    found = find_series(pictures)
    if len(found) == 1:
        return found[0].pictures
    if not found:  # as with a.png, b.png and c.png
        return pictures
    globs = [shlex.quote(series.glob_among(pictures)) for series in found[:5]]
    raise Ambiguous(
        f"{folder} holds {len(found)} series of pictures: {', '.join(globs)}"
        f"{', ...' if len(found) > len(globs) else ''}. Pick the frames with "
        "--series GLOB. `fracevent batch` makes a clip of each series."
    )


def find_series(pictures: list[Path]) -> list[Series]:
    """A picture that is like no other is a stray. If most are, all count as frames."""
    # Two files for one number are two series. Otherwise, a series may mix file types.
    stems = Counter(path.stem.lower() for path in pictures)
    doubled = Counter(_shape(stem) for stem, count in stems.items() if count > 1)
    alike = defaultdict(list)
    for path in pictures:
        shape = _shape(path.stem.lower())
        alike[shape, path.suffix.lower() if shape in doubled else ""].append(path)
    groups = [group for _, members in sorted(alike.items()) for group in _by_counter(members)]
    found = [Series(group, _template(group)) for group in groups if len(group) > 1]
    return found if 2 * sum(len(series.pictures) for series in found) >= len(pictures) else []


def _shape(stem: str) -> tuple[str, ...]:
    """The text around the numbers."""
    return tuple(_NUMBER.split(stem)[::3])


def _numbers(path: Path) -> list[str]:
    return [digits for _, digits in _NUMBER.findall(path.stem)]


def _by_counter(pictures: list[Path]) -> list[list[Path]]:
    """Split names with several numbers, such as KITTI's 000007_10, unless one counts them all."""
    numbers = {path: tuple(map(Decimal, _numbers(path))) for path in pictures}
    columns = list(zip(*sorted(numbers.values()), strict=True))
    varying = [place for place, column in enumerate(columns) if len({*column}) > 1]
    one_rises = any(all(a < b for a, b in itertools.pairwise(column)) for column in columns)
    if len(varying) < 2 or one_rises or _CLOCK_TIME.search(pictures[0].stem):
        return [pictures]
    before = _shape(pictures[0].stem.lower())
    counter = max(varying, key=lambda place: (not _CAMERA.search(before[place]), place))
    groups = defaultdict(list)
    for path, values in numbers.items():
        groups[values[:counter] + values[counter + 1 :]].append(path)
    return [groups[others] for others in sorted(groups)]


def _template(pictures: list[Path]) -> str:
    varies = (len({*column}) > 1 for column in zip(*map(_numbers, pictures), strict=True))
    sample = min(pictures, key=lambda path: path.stem.count("-"))  # one without a sign
    stem = _NUMBER.sub(
        lambda number: f"{number[1] or ''}#" if next(varies) else number[0],
        glob.escape(sample.stem),
    )
    suffixes = {path.suffix.lower() for path in pictures}
    return stem + (sample.suffix if len(suffixes) == 1 else ".*")
