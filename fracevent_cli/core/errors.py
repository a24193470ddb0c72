"""The errors that users can fix. Each message names the file, the cause and the remedy."""

import os
from collections.abc import Iterable
from difflib import get_close_matches


class FraceventError(Exception):
    """Bad input or a failed job."""


class UsageError(FraceventError):
    """An option is malformed, or options contradict each other."""


def suggest(wrong: str, choices: Iterable[str]) -> str:
    """A hint for a misspelt name: the nearest choice, or else all of them."""
    names = list(choices)
    nearest = get_close_matches(wrong.lower(), names, n=1)
    return f"Did you mean {nearest[0]}?" if nearest else f"Choose from: {', '.join(names)}."


def reason(error: BaseException) -> str:
    """A library's error as a clause on one line."""
    # h5py's messages are long and hide the cause, so the text of the error number is used.
    text = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else str(error)
    return " ".join(text.split()).rstrip(".") or type(error).__name__
