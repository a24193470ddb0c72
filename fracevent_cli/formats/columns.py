"""Which column of a table is which, and the unit of its times."""

import re
from collections.abc import Sequence

import numpy as np

from fracevent_cli.core.errors import UsageError
from fracevent_cli.core.ticks import UNIT_WORDS
from fracevent_cli.core.types import Array

Places = dict[str, int]  # the position of each of x, y, t and p

USUAL_PLACES = {"t": 0, "x": 1, "y": 2, "p": 3}

_NAMES = {
    "t": "t ts time times timestamp timestamps stamp stamps",
    "x": "x xs xpos xaddr col cols column",
    "y": "y ys ypos yaddr row rows",
    "p": "p ps pol pols polarity polarities on sign",
}
_ROLES = {word: role for role, words in _NAMES.items() for word in words.split()}
_FILLERS = {"event", "events", "ev", "in", "px", "pixel", "pixels", "pos", "position", "coord"}
_FILLERS |= {"coords", "coordinate", "addr", "address"}


def _words(label: str) -> set[str]:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", label)  # camelCase
    return set(re.findall(r"[^\W_]+", spaced.casefold())) - _FILLERS


def role_of(label: str) -> str | None:
    """Which of x, y, t and p a label such as `timestamp [us]`, `xs` or `x@346` names."""
    name = re.split(r"[\[(@]", label)[0]
    roles = {_ROLES.get(word) for word in _words(name) - UNIT_WORDS.keys()}
    return roles.pop() if len(roles) == 1 else None


def unit_of(label: str) -> str | None:
    words = _words(label)
    units = {UNIT_WORDS[word] for word in words & UNIT_WORDS.keys()}
    is_scaled = any(word[0].isdigit() for word in words)  # as in `t [10 us]`
    return units.pop() if len(units) == 1 and not is_scaled else None


def places_of(labels: Sequence[str]) -> Places | None:
    """None unless the labels name each of the four columns exactly once."""
    roles = [role_of(label) for label in labels]
    if any(roles.count(role) != 1 for role in _NAMES):
        return None
    return {role: roles.index(role) for role in _NAMES}


def parse_columns(text: str) -> Places:
    labels = [label.strip() for label in text.split(",")]
    places = places_of(labels)
    if places is None or any(map(unit_of, labels)):
        raise UsageError(
            f"--columns is {text!r}. It must name each of x, y, t and p once, in the table's "
            "order, such as x,y,p,t. Write _ for a column to skip."
        )
    return places


def spelled(places: Places, separator: str = ",") -> str:
    roles = {place: role for role, place in places.items()}
    return separator.join(roles.get(place, "_") for place in range(max(roles) + 1))


def has_fractions(values: Array) -> bool:
    return values.dtype.kind == "f" and bool((values != np.floor(values)).any())


def likely_places(columns: Sequence[Array]) -> Places | None:
    """What the values suggest. They cannot tell x from y, so x is taken to come first."""
    numeric = [n for n, values in enumerate(columns) if not np.isnan(values).all()]
    signs = [n for n in numeric if np.isin(columns[n], (-1, 0, 1)).all()]
    if len(numeric) < len(_NAMES) or not signs:
        return None
    p = USUAL_PLACES["p"] if USUAL_PLACES["p"] in signs else signs[-1]
    numeric.remove(p)
    t = max(numeric, key=lambda n: (has_fractions(columns[n]), _rises(columns[n])))
    numeric.remove(t)
    return {"t": t, "x": numeric[0], "y": numeric[1], "p": p}


def _rises(values: Array) -> int:
    return int(np.count_nonzero(values[1:] >= values[:-1]))
