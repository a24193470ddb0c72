"""The commands, joined into one Typer application."""

import functools
import importlib
import os
import sys
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer

from fracevent_cli import __version__
from fracevent_cli.cli.parsing import HintingCommand, HintingGroup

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


def build_app(arguments: Sequence[str]) -> typer.Typer:
    """Load only the command that is asked for, because importing all of them is slow."""
    app = typer.Typer(
        cls=HintingGroup,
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
        app.command(name, cls=getattr(module, "Parser", HintingCommand))(command)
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
    """Turn ordinary video into the events that an event camera would have produced.

    Start with: fracevent convert clip.mp4
    """
