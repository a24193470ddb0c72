"""The arguments and flags of the commands that read event files."""

import contextlib
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated

import typer

from fracevent_cli.core.atomic import atomic_output, refuse_overwriting_inputs
from fracevent_cli.core.errors import UsageError
from fracevent_cli.core.limits import MAX_SIDE
from fracevent_cli.core.types import Size
from fracevent_cli.formats.registry import READERS

InputFormat = Annotated[
    str | None,
    typer.Option(
        "--input-format", metavar="NAME", help=f"Default: by the content. {', '.join(READERS)}."
    ),
]
SensorSize = Annotated[
    str | None, typer.Option("--size", metavar="WxH", help="For a file that states no size.")
]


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
FallbackFormat = Annotated[
    str | None,
    typer.Option(
        "--input-format", metavar="NAME", help="For event files whose content does not tell."
    ),
]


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


def parse_size(text: str | None) -> Size | None:
    if text is None:
        return None
    sides = re.fullmatch(r"([0-9]{1,9})[xX]([0-9]{1,9})", text)
    if not sides or not all(1 <= int(side) <= MAX_SIDE for side in sides.groups()):
        raise UsageError(f"--size is {text!r}. It must be WxH, each from 1 to {MAX_SIDE}.")
    return Size(int(sides[1]), int(sides[2]))
