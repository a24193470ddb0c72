"""The argument and flags of the commands that read an event file."""

import re
from pathlib import Path
from typing import Annotated

import typer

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
