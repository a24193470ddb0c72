import itertools
import os
import shlex
from pathlib import Path
from typing import Annotated

import typer

from fracevent_cli.api.files import convert
from fracevent_cli.cli.options import Overwrite
from fracevent_cli.cli.report import print_summary, reporting
from fracevent_cli.core.atomic import atomic_output
from fracevent_cli.core.errors import FraceventError, reason


def demo_command(
    folder: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FOLDER", help="Default: a new fracevent-demo."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Draw a short moving scene as a video, convert it, and preview the events."""
    from fracevent_cli.frames.demo_scene import write_demo_video
    from fracevent_cli.pipeline.preview import View, preview

    if folder is None:
        names = (f"fracevent-demo{f'-{n}' if n > 1 else ''}" for n in itertools.count(1))
        folder = Path(next(name for name in names if overwrite or not os.path.lexists(name)))
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FraceventError(
            f"cannot create {folder}: {reason(error)}. Name another folder with -o."
        ) from error

    video, events = folder / "demo.mp4", folder / "demo.h5"
    with atomic_output(video, overwrite=overwrite) as partial:
        write_demo_video(partial)
    command = shlex.join(
        ["fracevent", "convert", str(video), "--sensor", "realistic", "-o", str(events)]
    )
    print(f"Drew {video}. Now running: {command}", flush=True)
    picture = folder / "demo-preview.gif"
    with reporting(quiet=False):
        print_summary(convert(video, events, sensor="realistic", overwrite=overwrite))
        preview(events, picture, View(), overwrite=overwrite)
    print(f"Drew {picture}. Open it to see the frames beside their events: ON red, OFF blue.")
