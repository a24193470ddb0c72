"""The values in a table of times: numbers in any notation, dates, and units."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from decimal import Decimal

from fracevent_cli.core.ticks import UNIT_WORDS

TIME_UNITS = {"s": Decimal(1), "ms": Decimal("1e-3"), "us": Decimal("1e-6"), "ns": Decimal("1e-9")}

_TIME_WORDS = {"t", "ts", "time", "times", "timestamp", "timestamps", "stamp", "stamps", "pts"}
_TIME_WORDS |= {"datetime", "zeit", "zeitstempel", "temps", "tiempo"}
# Words that may accompany a time word. With any other, as in "exposure time", it is no frame time.
_FILLERS = {"frame", "frames", "image", "images", "img", "capture", "camera", "elapsed", "relative"}
_FILLERS |= {"unix", "epoch", "utc", "unit", "units", "are", "is", "in", "of", "since", "from"}
_FILLERS |= {"the", "first", "start", "one", "line", "each", "all", "name", "file", "filename"}
# In a label with one of these words, a unit may belong to another quantity or to an older file.
_OTHER_TIMES = {"exposure", "shutter", "integration", "readout", "duration", "interval"}
_OTHER_TIMES |= {"converted", "seconds"}
_NOT_SECONDS = {word for word, unit in UNIT_WORDS.items() if unit != "s"}
_NOT_SECONDS |= {"min", "mins", "minutes", "h", "hours", "days"}

_EDGES = {"start": "start", "begin": "start", "end": "end", "stop": "end"}

_EXPONENT = r"(?:[eE][-+]?\d{1,3})?"
_UNIT = r"(?:\s?(?P<unit>[mnuµμ]?s))?"
_DIGITS = r"\d[\d.,'’_\xa0\u202f]{0,80}|[.,]\d{1,40}"  # noqa: RUF001
_SPACED = r"\d{1,3}(?: \d{3}){1,9}(?:[.,]\d{1,40})?"
NUMBER = re.compile(rf"(?P<number>[-+]?(?:{_DIGITS}|{_SPACED}){_EXPONENT}){_UNIT}")
DATE = re.compile(
    r"(?:(?P<day>\d{4}[-/]\d\d[-/]\d\d)[T ]+)?(?P<clock>\d\d?:\d\d:\d\d)"
    r"(?:[.,](?P<fraction>\d{1,18}))?\s?(?P<zone>Z|UTC|[-+]\d\d:?\d\d)?"
)
_SUFFIX = re.compile(r"\.[A-Za-z]\w{1,4}$")
_GROUPING = re.compile(r"['’_\s]")  # noqa: RUF001
_COULD_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}(?!\d)")


def kind_of(cell: str) -> str | None:
    """One of `number` and `date`, or a file name's suffix, or None for other text."""
    if NUMBER.fullmatch(cell):
        return "number"
    if DATE.fullmatch(cell):
        return "date"
    suffix = _SUFFIX.search(cell)
    return suffix[0].lower() if suffix else None


def words_of(label: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label)  # camelCase
    return re.findall(r"[^\W\d_]+", spaced.casefold())


def names_a_time(label: str) -> bool:
    words = set(words_of(label)) - _FILLERS
    return bool(words) and words <= _TIME_WORDS | UNIT_WORDS.keys()


def exposure_edge(label: str) -> tuple[str, str | None] | None:
    """`start` or `end`, and the unit, for a label such as `exposure_end_timestamp_us`."""
    words = words_of(label)
    edges = [_EDGES[word] for word in words if word in _EDGES]
    rest = " ".join(["time", *(w for w in words if w not in _EDGES and w != "exposure")])
    return (edges[0], unit_in(rest)) if len(edges) == 1 and names_a_time(rest) else None


def names_a_unit(key: str) -> bool:
    """Whether a key such as `unit` or `time_units` holds the unit of the times."""
    return set(words_of(key)) - _TIME_WORDS in ({"unit"}, {"units"})


def unit_in(label: str) -> str | None:
    """The unit of a label such as `timestamp [ns]`, `t_ms` or `Belichtungsbeginn (s)`."""
    bracketed = " ".join(re.findall(r"[\[(](\w+)[\])]", label))
    units = {UNIT_WORDS.get(w) for w in words_of(label if names_a_time(label) else bracketed)}
    units.discard(None)
    return units.pop() if len(units) == 1 else None


def speaks_against_seconds(label: str) -> bool:
    """Whether a label that `unit_in` cannot be sure of, such as `hw_time_ms`, has another unit."""
    words = set(words_of(re.sub(r"\d\s*[^\W\d_]+", "", label)))  # "40 ms" is an amount
    return bool(words & _TIME_WORDS and words & _NOT_SECONDS and not words & _OTHER_TIMES)


def decimal_mark(cells: Sequence[str], comma_expected: bool) -> str:
    """Which of `.` and `,` starts the fraction throughout a column. May raise `ValueError`."""
    for cell in cells:
        marks = re.findall("[.,]", cell)
        if len(set(marks)) == 2:
            return str(marks[-1])
        if len(marks) > 1:
            return "," if marks[0] == "." else "."
    with_comma = [cell for cell in cells if "," in cell]
    if with_comma and not comma_expected and all(map(_COULD_BE_THOUSANDS.match, with_comma)):
        raise ValueError(f"the comma in {with_comma[0]} may mark decimals or thousands")
    return "," if with_comma else "."


def parse_number(cell: str, mark: str) -> tuple[Decimal, str | None]:
    """The value, and the unit that follows it. May raise `ValueError`."""
    match = NUMBER.fullmatch(cell)
    if match is None:
        raise ValueError(cell)
    text, grouping = _GROUPING.sub("", match["number"]), "," if mark == "." else "."
    if grouping in text and not re.match(
        rf"[-+]?[1-9]\d?\d?(\{grouping}\d{{3}})+(\{mark}|$)", text
    ):
        raise ValueError(cell)
    try:
        value = Decimal(text.replace(grouping, "").replace(mark, "."))
    except ArithmeticError as error:
        raise ValueError(cell) from error
    return value, match["unit"] and UNIT_WORDS[match["unit"].casefold()]


def parse_date(cell: str) -> Decimal:
    """Seconds since 1970, in UTC unless a zone is given; since midnight if there is no day."""
    match = DATE.fullmatch(cell)
    if match is None:
        raise ValueError(cell)
    day, zone = match["day"] or "1970-01-01", (match["zone"] or "").replace("UTC", "Z")
    moment = datetime.fromisoformat(f"{day.replace('/', '-')}T{match['clock']:0>8}{zone}")
    seconds = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return int(seconds) + Decimal(f"0.{match['fraction'] or 0}")  # datetime stops at microseconds
