import math
from pathlib import Path
from typing import Annotated

import typer

from fracevent_cli.cli.event_options import (
    EndFromFirst,
    StartFromFirst,
    parse_event_path,
    with_reading_flags,
)
from fracevent_cli.cli.options import Overwrite, Quiet
from fracevent_cli.cli.report import counting, reporting
from fracevent_cli.core.errors import UsageError, suggest
from fracevent_cli.core.text import one_line
from fracevent_cli.formats.reader import ReadOptions
from fracevent_cli.formats.registry import open_reader
from fracevent_cli.pipeline.options import ConvertOptions


@with_reading_flags()
def preview_command(
    *,
    events: Annotated[str, typer.Argument(metavar="EVENTS", help="An event file of any format.")],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help=".mp4, .gif or .png. Default: <name>-preview.mp4.",
        ),
    ] = None,
    layout: Annotated[
        str | None,
        typer.Option(metavar="beside|over|events", help="Default: beside the frames, if any."),
    ] = None,
    slow: Annotated[float, typer.Option(metavar="N", help="Play N times slower than life.")] = 1,
    start: StartFromFirst = None,
    end: EndFromFirst = None,
    window: Annotated[
        float | None, typer.Option(metavar="S", help="Seconds of events in one picture.")
    ] = None,
    space_time: Annotated[
        bool, typer.Option("--space-time", help="Plot one window in x, y and time, as a PNG.")
    ] = False,
    frames: Annotated[
        Path | None,
        typer.Option(metavar="INPUT", help="The source frames. Default: where they were."),
    ] = None,
    fps: Annotated[str | None, typer.Option(metavar="N", help="The rate of --frames.")] = None,
    timestamps: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The times of --frames.")
    ] = None,
    reading: ReadOptions,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Draw events as a video or a picture: ON red and OFF blue."""
    from fracevent_cli.pictures.canvas import LAYOUTS
    from fracevent_cli.pipeline.preview import View, preview

    if layout not in (None, *LAYOUTS):
        raise UsageError(f"--layout {layout} is unknown. {suggest(str(layout), LAYOUTS)}")
    for flag, value in (("--slow", slow), ("--window", window)):
        if value is not None and not 0 < value < math.inf:
            raise UsageError(f"{flag} is {value:g}. It must be above 0.")
    given = ConvertOptions.parse({"start": start, "end": end, "fps": fps, "timestamps": timestamps})
    view = View(
        given.start, given.end, window, slow, layout, space_time, frames, given.fps, timestamps
    )
    path = parse_event_path(events)
    named = output is not None
    output = output or Path(f"{path.stem}-preview.{'png' if space_time else 'mp4'}")
    with reporting(quiet), counting("pictures", quiet) as show:
        reader = open_reader(path, *reading)
        preview(
            path, output, view, reader=reader, overwrite=overwrite, named=named, on_progress=show
        )
    if not quiet:
        print(one_line(f"{output}: a preview of {path}"))
