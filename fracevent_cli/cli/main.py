"""The `fracevent` entry point: signals and exit codes."""

import contextlib
import ctypes
import gc
import io
import os
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, NoReturn

from fracevent_cli.core.errors import FraceventError, UsageError, reason
from fracevent_cli.core.interruption import exiting_on_signals
from fracevent_cli.core.text import one_line

if TYPE_CHECKING:
    import typer


_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # of glibc's mallopt


def _tune_process() -> None:
    """Process-wide speed settings, which the Python API leaves alone. NumPy must load later."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads would burn CPU time
    gc.set_threshold(300_000)  # imports make many objects and no garbage
    sys.setswitchinterval(0.0005)  # each stage needs the GIL only briefly, but often
    if sys.platform == "linux":  # make malloc reuse large blocks, because fresh pages are slow
        with contextlib.suppress(AttributeError, OSError):
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_MMAP_THRESHOLD, 2**25)
            mallopt(_M_TRIM_THRESHOLD, 2**26)
            mallopt(_M_ARENA_MAX, 1)  # or each thread would keep freed blocks of its own


def _build_app(arguments: Sequence[str]) -> "typer.Typer":
    from fracevent_cli.cli.app import build_app  # slow, so it waits until signals are handled

    return build_app(arguments)


def main() -> None:
    try:
        with exiting_on_signals():
            _tune_process()
            # We draw only into files. A notebook hands down the name of a backend of its own,
            # and matplotlib refuses to be imported where that one is not installed.
            os.environ["MPLBACKEND"] = "agg"
            if isinstance(sys.stdout, io.TextIOWrapper):  # a file name need not fit the encoding
                sys.stdout.reconfigure(errors="backslashreplace")
            _build_app(sys.argv[1:])(prog_name="fracevent")
    except FraceventError as error:
        _exit_with(f"error: {error}", 2 if isinstance(error, UsageError) else 1)
    except MemoryError:
        _exit_with("error: out of memory. Make the frames smaller with --resize or --crop.", 1)
    except OSError as error:
        _exit_with(f"error: {error.filename or 'input or output'}: {reason(error)}.", 1)
    finally:
        gc.freeze()  # every file is closed; collecting Numba's objects would only delay the exit


def _exit_with(message: str, code: int) -> NoReturn:
    print(one_line(message), file=sys.stderr)
    sys.exit(code)
