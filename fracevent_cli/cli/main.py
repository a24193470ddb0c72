"""The `fracevent` entry point: commands, signals and exit codes."""

import _thread
import functools
import gc
import importlib
import io
import os
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from typing import Annotated, Any, NoReturn

import typer

from fracevent_cli import __version__
from fracevent_cli.core.errors import FraceventError, UsageError, reason
from fracevent_cli.core.text import one_line
from fracevent_cli.core.tuning import tune_process

# Each is the function `<name>_command` in the module of its name.
_COMMANDS = (
    "batch",
    "calibrate",
    "compare",
    "convert",
    "demo",
    "info",
    "preview",
    "recode",
    "sensors",
    "simulate",
    "transfer",
)


def _build_app(arguments: Sequence[str]) -> typer.Typer:
    """Load only the command that is asked for, because importing all of them is slow."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    app.callback()(_root)
    for name in [word for word in arguments[:1] if word in _COMMANDS] or _COMMANDS:
        module = importlib.import_module(f"{__package__}.{name}")
        command = _ending_quietly(getattr(module, f"{name}_command"))
        app.command(name, cls=getattr(module, "Parser", None))(command)
    return app


def _ending_quietly(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        try:
            command(**arguments)
            sys.stdout.flush()
        except BrokenPipeError:  # as after `| head`: the reader has all that it wants
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

    return run


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"fracevent {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Turn ordinary video into the events that an event camera would have produced."""


class _Interrupted(BaseException):
    """Unwinds like Ctrl-C, but passes through Typer to our own message."""


def _interrupt(*_: object) -> NoReturn:
    raise _Interrupted


def _raise_again(unraisable: Any) -> None:
    """Python discards exceptions raised in a finaliser or callback, so send the signal again."""
    if unraisable.exc_type is _Interrupted:
        threading.Timer(0.01, _thread.interrupt_main, (signal.SIGTERM,)).start()
    else:
        sys.__unraisablehook__(unraisable)


def _exit_with(message: str, code: int) -> NoReturn:
    print(one_line(message), file=sys.stderr)
    sys.exit(code)


def main() -> None:
    tune_process()
    signal.signal(signal.SIGTERM, _interrupt)
    for name in ("SIGINT", "SIGHUP"):  # unless ignored, as under nohup or in a background job
        if (number := getattr(signal, name, None)) and signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _interrupt)
    sys.unraisablehook = _raise_again
    if isinstance(sys.stdout, io.TextIOWrapper):  # a file name need not fit the encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _build_app(sys.argv[1:])(prog_name="fracevent")
    except FraceventError as error:
        _exit_with(f"error: {error}", 2 if isinstance(error, UsageError) else 1)
    except MemoryError:
        _exit_with("error: out of memory. Make the frames smaller with --resize or --crop.", 1)
    except OSError as error:
        _exit_with(f"error: {error.filename or 'input or output'}: {reason(error)}.", 1)
    except _Interrupted:
        _exit_with("Interrupted.", 130)
    finally:
        gc.freeze()  # every file is closed; collecting Numba's objects would only delay the exit
