import os
from pathlib import Path
from typing import Annotated

import typer

from fracevent_cli.cli.options import AsJson, Overwrite, Quiet, with_convert_options
from fracevent_cli.cli.report import print_summary, reporting
from fracevent_cli.core.errors import UsageError
from fracevent_cli.core.streams import STANDARD_INPUT, STANDARD_OUTPUT
from fracevent_cli.pipeline.convert import convert
from fracevent_cli.pipeline.options import ConvertOptions


@with_convert_options
def convert_command(
    *,
    source: Annotated[
        str,
        typer.Argument(
            metavar="INPUT", help="A video, a folder of frames, a stack, or - for standard input."
        ),
    ],
    output: Annotated[
        str | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Default: <input name>.h5, here. - sends text to standard output.",
        ),
    ] = None,
    options: ConvertOptions,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show what would be read and written, and stop.")
    ] = False,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    as_json: AsJson = False,
) -> None:
    """Turn a video or a folder of frames into events."""
    # An unset shell variable must not mean the current folder.
    if not source or output == "":
        raise UsageError("INPUT and -o must name files. One of them is empty.")
    if output and output.endswith(("/", os.sep)):
        raise UsageError(f"-o {output} names a folder. Name a file, such as {output}events.h5.")
    path = STANDARD_INPUT if source == "-" else Path(source)
    target = None if output is None else STANDARD_OUTPUT if output == "-" else Path(output)
    if target == STANDARD_OUTPUT and as_json and not dry_run:
        raise UsageError("-o - and --json both need standard output. Keep one.")
    with reporting(quiet) as show:
        summary = convert(
            path, target, options, overwrite=overwrite, dry_run=dry_run, on_progress=show
        )
    print_summary(summary, quiet=quiet, as_json=as_json)
