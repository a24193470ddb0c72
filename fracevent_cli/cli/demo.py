import itertools
import os
import shlex
from pathlib import Path
from typing import Annotated

import typer

from fracevent_cli.api.files import convert
from fracevent_cli.cli.options import Overwrite
from fracevent_cli.cli.report import print_summary, reporting
from fracevent_cli.core.errors import FraceventError, reason
from fracevent_cli.core.ownership import check_destinations
from fracevent_cli.pipeline.targets import plan_targets


def demo_command(
    folder: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FOLDER", help="Default: a new fracevent-demo."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Draw a short moving scene as a video, convert it, and preview the events."""
    from fracevent_cli.frames.demo_scene import write_demo_video
    from fracevent_cli.pipeline.preview import View, check_output, preview, signed_output

    if folder is None:
        names = itertools.chain(
            ["fracevent-demo"], map("fracevent-demo-{}".format, itertools.count(2))
        )
        folder = Path(next(name for name in names if overwrite or not os.path.lexists(name)))
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FraceventError(
            f"cannot create {folder}: {reason(error)}. Name another folder with -o."
        ) from error

    # The user named at most the folder, so only an earlier demo's files may be replaced.
    video, events, picture = folder / "demo.mp4", folder / "demo.h5", folder / "demo-preview.gif"
    [target] = plan_targets([events])
    check_destinations([target._replace(named=False).destination(overwrite)])
    check_output(picture, [], overwrite, named=False)
    with signed_output(video, overwrite, named=False) as partial:
        write_demo_video(partial)
    command = shlex.join(["fracevent", "convert", str(video), "-o", str(events)])
    print(f"Drew {video}. Now running: {command}", flush=True)
    with reporting(quiet=False):
        print_summary(convert(video, events, overwrite=overwrite))
        preview(events, picture, View(), overwrite=overwrite, named=False)
    print(f"Drew {picture}. Open it to see the frames beside their events: ON red, OFF blue.")
