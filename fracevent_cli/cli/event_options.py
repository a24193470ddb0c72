"""The arguments and flags of the commands that read event files."""

import contextlib
import functools
import inspect
import os
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from fracevent_cli.cli.options import Command, with_flags
from fracevent_cli.core.atomic import atomic_output
from fracevent_cli.core.errors import UsageError
from fracevent_cli.core.limits import MAX_SIDE
from fracevent_cli.core.ownership import refuse_overwriting_inputs
from fracevent_cli.core.ticks import TICKS_PER_SECOND
from fracevent_cli.core.types import Size
from fracevent_cli.formats.reader import ReadOptions
from fracevent_cli.formats.registry import READERS

_READING_FLAGS = {  # each one's metavar and help
    "input_format": ("NAME", f"Default: by the content. {', '.join(READERS)}."),
    "size": ("WxH", "For a file that states no size."),
    "columns": ("x,y,p,t", "Their order, for a table of events that does not name them."),
    "time_unit": ("|".join(TICKS_PER_SECOND), "For a table of events that states no unit."),
    "camera": ("NAME", "Which to read, of several cameras or tables of events in a file."),
    "repair": (None, "Sort events that are out of order, and drop those outside the sensor."),
}
FALLBACK_FORMAT = "For event files whose content does not tell."

_FROM_FIRST = "seconds after the first frame or event."
StartFromFirst = Annotated[str | None, typer.Option(metavar="S", help=f"Begin S {_FROM_FIRST}")]
EndFromFirst = Annotated[str | None, typer.Option(metavar="S", help=f"Stop S {_FROM_FIRST}")]
WindowCount = Annotated[
    int, typer.Option("--windows", metavar="N", help="Score at most N windows, evenly spread.")
]
WindowLength = Annotated[
    float, typer.Option("--window", metavar="S", help="The length of a window, in seconds.")
]
Report = Annotated[
    str | None,
    typer.Option("--report", metavar="FILE.html", help="Write a page with tables and plots."),
]


def with_reading_flags(*without: str, **reworded: str) -> Callable[[Command], Command]:
    """Give a command the flags that say how to read events, in place of its `reading`."""
    flags = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=None if metavar else False,
            annotation=Annotated[
                (str | None) if metavar else bool,
                typer.Option(
                    f"--{name.replace('_', '-')}", metavar=metavar, help=reworded.get(name, help)
                ),
            ],
        )
        for name, (metavar, help) in _READING_FLAGS.items()
        if name not in without
    ]
    return functools.partial(with_flags, name="reading", flags=flags, parse=_read_options)


def _read_options(given: dict[str, Any]) -> ReadOptions:
    format, size = given.pop("input_format"), _parse_size(given.pop("size", None))
    return ReadOptions(format, size, **given)


@contextlib.contextmanager
def reserved_output(
    flag: str, name: str | None, inputs: Iterable[Path], overwrite: bool
) -> Iterator[Path | None]:
    """Entered before the work, so that a name that is taken fails at once."""
    if name is None:
        yield None
        return
    if name in ("", "-") or name.endswith(("/", os.sep)):
        raise UsageError(f"{flag} is {name!r}. Name a file.")
    refuse_overwriting_inputs(Path(name), inputs)
    with atomic_output(Path(name), overwrite=overwrite) as partial:
        yield partial


def parse_event_path(text: str) -> Path:
    if text in ("", "-"):  # an unset shell variable must not mean the current folder
        raise UsageError(f"the event file is {text!r}. Name a file.")
    return Path(text)


def _parse_size(text: str | None) -> Size | None:
    if text is None:
        return None
    sides = re.fullmatch(r"([0-9]{1,9})[xX]([0-9]{1,9})", text)
    if not sides or not all(1 <= int(side) <= MAX_SIDE for side in sides.groups()):
        raise UsageError(f"--size is {text!r}. It must be WxH, each from 1 to {MAX_SIDE}.")
    return Size(int(sides[1]), int(sides[2]))
