import os
from pathlib import Path
from typing import Annotated, Any

import typer

from fracevent_cli.cli.options import AsJson, Overwrite, Quiet, with_convert_options
from fracevent_cli.cli.parsing import HintingCommand, hinting_at_our_flags
from fracevent_cli.cli.report import counting, print_summary, reporting, summary_stream
from fracevent_cli.core.errors import UsageError
from fracevent_cli.core.streams import STANDARD_INPUT, STANDARD_OUTPUT
from fracevent_cli.core.text import one_line
from fracevent_cli.formats.registry import Format, choose_format, choose_tensor_format
from fracevent_cli.pipeline.convert import SensorJob, run_conversion
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.pipeline.settings import output_settings, resolve
from fracevent_cli.pipeline.targets import Target, format_name, targets_for

_BESIDE_THE_OUTPUT = "auto"


class Parser(HintingCommand):
    """Lets `--preview` go without a name, for which Typer has no setting."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        for place, (word, following) in enumerate(zip(args, [*args[1:], "-"], strict=False)):
            if word == "--preview" and following.startswith("-"):
                args[place] = f"--preview={_BESIDE_THE_OUTPUT}"
        if "--preview" in args and not self._has_input(ctx, args):  # then that is what follows it
            args[args.index("--preview")] = f"--preview={_BESIDE_THE_OUTPUT}"
        return super().parse_args(ctx, args)

    def _has_input(self, ctx: Any, args: list[str]) -> bool:
        with hinting_at_our_flags(args):
            values, _, _ = self.make_parser(ctx).parse_args([*args])
        return isinstance(values.get("source"), str)


@with_convert_options
def convert_command(
    *,
    source: Annotated[
        str,
        typer.Argument(
            metavar="INPUT", help="A video, a folder of frames, a stack, or - for standard input."
        ),
    ],
    outputs: Annotated[
        list[str] | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="May be repeated. - is standard output. Default: <input name>.h5, here.",
        ),
    ] = None,
    options: ConvertOptions,
    preview: Annotated[
        str | None,
        typer.Option(
            metavar="[FILE]", help="Also draw an .mp4, .gif or .png. Default: <output>-preview.mp4."
        ),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show what would be read and written, and stop.")
    ] = False,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    as_json: AsJson = False,
) -> None:
    """Turn a video or a folder of frames into events."""
    if not source or "" in (outputs or ()):  # an unset shell variable is not the current folder
        raise UsageError("INPUT and -o must name files. One of them is empty.")
    path = STANDARD_INPUT if source == "-" else Path(source)
    paths = [_output(text, options) for text in outputs or ()]
    if as_json and not dry_run and STANDARD_OUTPUT in paths:
        raise UsageError("-o - and --json both need standard output. Keep one.")
    if preview is not None and options.represent:
        raise UsageError("--preview draws events, and --represent stores none. Keep one.")
    with reporting(quiet) as show:
        settings = resolve(options)
        targets = targets_for(path, paths, settings.output, settings.footage)
        drawing = None if preview is None else _plan_preview(preview, path, targets, overwrite)
        job = SensorJob(settings.profile, targets)
        [(summary, header)] = run_conversion(
            path,
            [job],
            settings,
            overwrite=overwrite,
            dry_run=dry_run,
            later_outputs=[drawing[1]] if drawing else [],
            on_progress=show,
        )
    print_summary(summary, quiet=quiet, as_json=as_json)
    if drawing and not dry_run:
        from fracevent_cli.formats.registry import open_written
        from fracevent_cli.pipeline import preview as previews

        events, picture = drawing
        with reporting(quiet), counting("pictures", quiet) as count:
            previews.preview(
                events.path,
                picture,
                previews.View(),
                reader=open_written(events.path, events.format.name, header.size),
                header=header,
                overwrite=overwrite,
                named=preview != _BESIDE_THE_OUTPUT,
                on_progress=count,
            )
    if drawing and not (quiet or as_json):
        stream = summary_stream(summary)
        print(one_line(f"{'Would draw' if dry_run else 'Drew'} {drawing[1]}."), file=stream)


def _output(text: str, options: ConvertOptions) -> Path:
    if text.endswith(("/", os.sep)) and not _folder_format(options).is_folder:
        raise UsageError(f"-o {text} names a folder. Name a file, such as {text}events.h5.")
    return STANDARD_OUTPUT if text == "-" else Path(text)


def _folder_format(options: ConvertOptions) -> Format:
    if options.represent:
        return choose_tensor_format(options.format or "png")
    return choose_format(format_name([], output_settings(options)), None)


def _plan_preview(
    name: str, source: Path, targets: list[Target], overwrite: bool
) -> tuple[Target, Path]:
    """The output to draw from, and the preview's path."""
    from fracevent_cli.pipeline.preview import check_output

    events = next((target for target in targets if target.path != STANDARD_OUTPUT), None)
    if events is None:
        raise UsageError("--preview draws from a finished file. Add one with -o.")
    beside = events.path.parent / f"{events.path.stem}-preview.mp4"
    picture = beside if name == _BESIDE_THE_OUTPUT else Path(name)
    if os.path.realpath(picture) in [os.path.realpath(target.path) for target in targets]:
        raise UsageError(f"{picture} is named twice as an output. Name it once.")
    check_output(picture, [source], overwrite, named=name != _BESIDE_THE_OUTPUT)
    return events, picture
