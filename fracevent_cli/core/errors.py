"""The errors that users can fix. Each message names the file, the cause and the remedy."""

import errno
import importlib
import os
from collections.abc import Iterable
from difflib import get_close_matches
from types import ModuleType

_RETRY = "Check the disk or the network mount, and try again."
# The errors of the system that no content of a file can cause, each with its way out.
_SYSTEM_FAULTS = {
    **dict.fromkeys((errno.EACCES, errno.EPERM), "Check its permissions."),
    **dict.fromkeys((errno.EMFILE, errno.ENFILE), "Raise the limit with `ulimit -n`."),
    **dict.fromkeys((errno.EIO, errno.ESTALE, errno.ETIMEDOUT, errno.ENOTCONN), _RETRY),
    errno.EAGAIN: "Run fewer jobs at once, or raise the limit with `ulimit -u`.",
    errno.ENOMEM: "Free some memory, or run fewer jobs at once.",
    errno.ENOLCK: "Its file system has no locks, so unset HDF5_USE_FILE_LOCKING.",
}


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


def raise_if_system_fault(error: BaseException, name: object) -> None:
    """Call it before blaming the file `name` for an error: the machine may be at fault."""
    if isinstance(error, ImportError):
        way_out = "A library is missing or broken, so reinstall fracevent."
    elif isinstance(error, OSError) and error.errno in _SYSTEM_FAULTS:
        way_out = _SYSTEM_FAULTS[error.errno]
    elif isinstance(error, OSError) and "fread failed" in str(error):  # HDF5 drops the number
        way_out = _RETRY
    else:
        return
    raise FraceventError(f"cannot read {name}: {reason(error)}. {way_out}") from error


def import_extra(module: str, extra: str, needed_by: str) -> ModuleType:
    """Import a library that only some files and features need, or name the extra that has it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        is_absent = isinstance(error, ModuleNotFoundError)
        detail = "" if is_absent else f", which fails to load ({reason(error)})"
        raise FraceventError(
            f"{needed_by} needs the package {package}{detail}. "
            f'In your clone of fracevent, run: pip install ".[{extra}]"'
        ) from error
