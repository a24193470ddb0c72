import os
from pathlib import Path
from typing import Annotated

import typer

from fracevent_cli.cli.options import AsJson, Overwrite, Quiet, with_convert_options
from fracevent_cli.cli.report import print_summary, reporting
from fracevent_cli.core.errors import UsageError
from fracevent_cli.pipeline.convert import convert
from fracevent_cli.pipeline.options import ConvertOptions


@with_convert_options
def convert_command(
    *,
    source: Annotated[str, typer.Argument(metavar="INPUT", help="A video, or a folder of frames.")],
    output: Annotated[
        str | None,
        typer.Option("--output", "-o", metavar="FILE", help="Default: <input name>.h5, here."),
    ] = None,
    options: ConvertOptions,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    as_json: AsJson = False,
) -> None:
    """Turn a video or a folder of frames into events."""
    # An unset shell variable must not mean the current folder, nor `-o -` a file of that name.
    if not source or output in ("", "-"):
        raise UsageError("INPUT and -o must name files. One of them is empty or `-`.")
    if output and output.endswith(("/", os.sep)):
        raise UsageError(f"-o {output} names a folder. Name a file, such as {output}events.h5.")
    target = None if output is None else Path(output)
    with reporting(quiet) as show:
        summary = convert(Path(source), target, options, overwrite=overwrite, on_progress=show)
    print_summary(summary, quiet=quiet, as_json=as_json)
