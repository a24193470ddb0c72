"""What `compare` and `calibrate` share: the windows' flags, and text files as outputs."""

import contextlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated

import typer

from fracevent_cli.core.atomic import atomic_output, refuse_overwriting_inputs
from fracevent_cli.core.errors import UsageError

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
