import dataclasses
import functools
import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from fracevent_cli.cli.event_options import (
    EndFromFirst,
    StartFromFirst,
    parse_event_path,
    with_reading_flags,
)
from fracevent_cli.cli.options import AsJson, Overwrite, Quiet, with_some_convert_options
from fracevent_cli.cli.report import counting, planned_tensors, reporting, streams_in_words
from fracevent_cli.core.errors import UsageError
from fracevent_cli.core.streams import STANDARD_OUTPUT
from fracevent_cli.core.text import one_line
from fracevent_cli.formats.reader import ReadOptions
from fracevent_cli.formats.registry import FORMATS
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.pipeline.recode import recode
from fracevent_cli.pipeline.settings import output_settings
from fracevent_cli.pipeline.targets import targets_for


@with_reading_flags()
@with_some_convert_options("represent", "bins", "window")
def recode_command(
    *,
    source: Annotated[
        str, typer.Argument(metavar="IN", help="An event file of any format, or a batch's folder.")
    ],
    outputs: Annotated[
        list[str], typer.Argument(metavar="OUT...", help="One or more. `-` is standard output.")
    ],
    format: Annotated[
        str | None,
        typer.Option(metavar="NAME", help=f"Default: by the suffix. {', '.join(FORMATS)}."),
    ] = None,
    compress: Annotated[
        bool | None,
        typer.Option(
            "--compress/--no-compress", help="Default: HDF5 is compressed, and NPZ is not."
        ),
    ] = None,
    flow: Annotated[
        str | None, typer.Option(metavar="none", help="Write event-utils without optical flow.")
    ] = None,
    time_origin: Annotated[
        str,
        typer.Option(
            metavar="input|zero", help="Keep the clock, or count from the first frame or event."
        ),
    ] = "input",
    start: StartFromFirst = None,
    end: EndFromFirst = None,
    options: ConvertOptions,
    reading: ReadOptions,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show what would be written, and stop.")
    ] = False,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    as_json: AsJson = False,
) -> None:
    """Copy a file's events, frames and IMU into other formats, or store the events as tensors."""
    if time_origin not in ("input", "zero"):
        raise UsageError(f"--time-origin is {time_origin}. It must be one of input, zero.")
    if flow not in (None, "none"):
        raise UsageError(f"--flow is {flow}, but recode takes only none. For flow, use convert.")
    given = ConvertOptions.parse({"start": start, "end": end})
    paths = [STANDARD_OUTPUT if text == "-" else parse_event_path(text) for text in outputs]
    is_piping = STANDARD_OUTPUT in paths
    if is_piping and as_json:
        raise UsageError("--json and the output - both need standard output. Keep one.")
    options = dataclasses.replace(options, format=format, compress=compress)
    if Path(source).is_dir() and _is_batch(Path(source)):
        if len(paths) > 1 or is_piping:
            raise UsageError(f"{source} is a batch, so OUT is one folder. Name only that.")
        if start or end or time_origin == "zero" or any(reading):
            raise UsageError(
                f"{source} is a batch, which is copied whole, as its manifest describes it. Drop "
                "--start, --end, --time-origin and the flags for reading."
            )
        options = dataclasses.replace(options, flow=ConvertOptions.parse({"flow": flow}).flow)
        _recode_batch(Path(source), paths[0], options, dry_run, overwrite, quiet, as_json)
        return
    targets = targets_for(
        Path(source), paths, output_settings(options)._replace(flow_is_chosen=bool(flow))
    )
    with reporting(quiet), counting("events", quiet) as show:
        summary = recode(
            parse_event_path(source),
            targets,
            reading=reading,
            start=given.start,
            end=given.end,
            from_zero=time_origin == "zero",
            overwrite=overwrite,
            dry_run=dry_run,
            on_progress=show,
        )
    stream = sys.stderr if is_piping and not dry_run else sys.stdout
    if as_json:
        print(json.dumps(dataclasses.asdict(summary)))
    elif dry_run:
        names = ", ".join(f"{target.name} ({target.format.name})" for target in targets)
        print(one_line(f"Would copy {summary.events:,} events to {names}."))
        if summary.tensors:
            print(planned_tensors(summary.tensors))
    elif not quiet:
        for target in targets:
            counts = summary.streams.items()
            held: dict[str, int] = {s: n for s, n in counts if s in target.format.streams}
            beside = f", {streams_in_words(held)}" if held else ""
            print(
                f"{target.name}: {summary.events:,} events{beside} "
                f"as {target.format.name} ({summary.width}x{summary.height}) "
                f"in {summary.elapsed:.1f} s",
                file=stream,
            )
    for name, missing in summary.left_out.items() if not (as_json or quiet) else ():
        print(one_line(f"Left out of {name}: {', '.join(missing)}."), file=stream)


def _is_batch(folder: Path) -> bool:
    from fracevent_cli.batch.manifest import is_batch

    return is_batch(folder)


def _recode_batch(
    source: Path,
    outdir: Path,
    options: ConvertOptions,
    dry_run: bool,
    overwrite: bool,
    quiet: bool,
    as_json: bool,
) -> None:
    from fracevent_cli.batch.locking import exclusive_plan
    from fracevent_cli.batch.plan import Shard
    from fracevent_cli.batch.recoding import FinishedBatch, plan_recoding, run_recoding
    from fracevent_cli.batch.run import run_plan
    from fracevent_cli.cli.batch import print_report

    with reporting(quiet):
        batch = FinishedBatch.read(source)
        planning = functools.partial(plan_recoding, batch, outdir, options, overwrite)
        if dry_run:
            plan = planning()
            total, waiting = len(plan.clips), len(plan.jobs)
            facts = {"clips": total, "skipped": total - waiting, "dry_run": True}
            print(json.dumps(facts) if as_json else f"Would copy {waiting:,} of {total:,} outputs.")
            return
        with exclusive_plan(outdir, Shard(), planning) as plan:
            with counting("outputs", quiet, abbreviated=False) as count:
                report = run_plan(plan, functools.partial(run_recoding, batch=batch), count)
            print_report(report, quiet, as_json)
