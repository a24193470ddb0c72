import dataclasses
import functools
import json
import logging
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from fracevent_cli.cli.options import AsJson, Quiet, with_convert_options
from fracevent_cli.cli.report import counting, labels_in_words, reporting
from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.limits import size_in_words
from fracevent_cli.core.text import one_line
from fracevent_cli.pipeline.options import ConvertOptions

if TYPE_CHECKING:
    from fracevent_cli.batch.dry_run import Projection
    from fracevent_cli.batch.run import Report

log = logging.getLogger(__name__)

_MOST_NAMED = 5
_MOST_FAILURES = 50


@with_convert_options
def batch_command(
    *,
    inputs: Annotated[
        list[str],
        typer.Argument(metavar="INPUT...", help="Folder trees, videos, quoted globs or CSV lists."),
    ],
    outdir: Annotated[
        str, typer.Option("--output", "-o", metavar="OUTDIR", help="Mirrors the inputs' trees.")
    ],
    jobs: Annotated[
        int | None,
        typer.Option(
            "--jobs", "-j", metavar="N", min=1, help="Clips at once. Default: one a core."
        ),
    ] = None,
    shard: Annotated[
        str, typer.Option(metavar="K/N", help="Convert only part K of N, counted from 0.")
    ] = "0/1",
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=LOW:HIGH[:log]",
            help="Draw a profile key, or off_ratio, per clip. May be repeated.",
        ),
    ] = None,
    random_cameras: Annotated[
        bool, typer.Option("--random-cameras", help="Draw thresholds, mismatch and noise per clip.")
    ] = False,
    copies: Annotated[
        int, typer.Option(metavar="N", min=1, max=1000, help="Draws per clip, from one decode.")
    ] = 1,
    split: Annotated[
        str | None,
        typer.Option(
            metavar="NAME=SHARE,...", help="Draw a folder for each clip: train=0.9,val=0.1."
        ),
    ] = None,
    options: ConvertOptions,
    sheet_name: Annotated[
        str | None,
        typer.Option(
            "--report", metavar="FILE.html", help="Write a contact sheet, failures first."
        ),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Project the time and disk space from a sample.")
    ] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace outputs that were made in another way.")
    ] = False,
    quiet: Quiet = False,
    as_json: AsJson = False,
) -> None:
    """Convert a whole dataset, in parallel. Run it again to resume."""
    from fracevent_cli.batch.cluster import run_on_dask
    from fracevent_cli.batch.dry_run import project
    from fracevent_cli.batch.local import default_workers, run_locally
    from fracevent_cli.batch.locking import exclusive_plan
    from fracevent_cli.batch.plan import Shard, make_plan
    from fracevent_cli.batch.run import run_plan
    from fracevent_cli.clips.draws import parse_vary
    from fracevent_cli.clips.settings import RunSettings
    from fracevent_cli.clips.splits import parse_split

    if "" in (outdir, scheduler) or outdir == "-":
        raise UsageError("-o must name a folder, and --scheduler an address. Check both.")
    if scheduler and jobs:
        raise UsageError("with --scheduler, Dask's workers set the number of jobs. Drop --jobs.")
    if dry_run and sheet_name is not None:
        raise UsageError("--report shows outputs, and --dry-run keeps none. Drop one.")
    sheet = None
    if sheet_name is not None:
        from fracevent_cli.batch import contact_sheet  # which loads all that draws

        sheet = contact_sheet.check_sheet(sheet_name, Path(outdir), overwrite)
    part, workers = Shard.parse(shard), jobs or default_workers(options.threads)
    with reporting(quiet):
        run_settings = RunSettings(options, parse_vary(vary or ()), copies, random_cameras)
    shares = None if split is None else parse_split(split)
    planning = functools.partial(
        make_plan, inputs, Path(outdir), run_settings, part, overwrite, shares
    )
    if dry_run:
        with reporting(quiet):
            plan = planning()
        with reporting(quiet=True):
            _print_projection(project(plan, workers, options.threads), as_json)
        return
    execute = (
        functools.partial(run_on_dask, address=scheduler)
        if scheduler
        else functools.partial(run_locally, workers=workers, threads=options.threads)
    )
    with reporting(quiet), exclusive_plan(Path(outdir), part, planning) as plan:
        with counting("clips", quiet, abbreviated=False) as count:
            report = run_plan(plan, execute, count)
        if sheet:
            with counting("pictures", quiet, abbreviated=False) as count:
                contact_sheet.write_sheet(sheet, plan, report, overwrite, count)
            log.info(f"Wrote {sheet}.")
        print_report(report, quiet, as_json)


def print_report(report: "Report", quiet: bool, as_json: bool) -> None:
    if as_json:
        print(json.dumps(dataclasses.asdict(report)))
    elif not quiet:
        print(
            f"{report.converted:,} converted, {report.skipped:,} skipped, {report.failed:,} failed "
            f"in {report.elapsed:.1f} s: {report.events:,} events, {size_in_words(report.bytes)}."
        )
        if report.left_out:
            print(f"Files left out: {sum(report.left_out.values()):,}.")
        if report.labels:
            print(f"Labels: {labels_in_words(report.labels)}.")
    _point_out([f"{name} has no events." for name in report.empty], "without events")
    rates = [
        f"{row['output']} has {row['times_median']:.3g} times the median event rate."
        for row in report.outliers
    ]
    _point_out(rates, "outliers")
    _point_out([f"{row['clip']}: {row['warning']}" for row in report.warnings], "warnings")
    _point_out([f"{r['output']} is left out: {r['reason']}" for r in report.unusable], "left out")
    if report.strays:
        log.warning(
            f"OUTDIR also holds outputs that were made with other settings: "
            f"{len(report.strays):,}, such as {report.strays[0]}. Unless another shard is about to "
            "replace them, delete them or keep one OUTDIR for each setting."
        )
    _end_with_failures(
        report.failures,
        f"{report.failed:,} of {report.clips:,} clips failed; {report.manifest} has every cause. "
        "Run the same command again to retry only those.",
    )
    if report.unusable and not report.bytes:
        raise FraceventError("RVT can take none of the clips. Check their labels, and --classes.")


def _print_projection(projection: "Projection", as_json: bool) -> None:
    from tqdm import tqdm

    if as_json:
        print(json.dumps(dataclasses.asdict(projection)))
    else:
        waiting = projection.clips - projection.skipped
        print(f"Would convert {waiting:,} of {projection.clips:,} clips.")
        if waiting and projection.projected_bytes is not None:
            print(
                f"From a sample of {projection.sampled}: about "
                f"{tqdm.format_interval(projection.projected_seconds or 0)} on this machine "
                f"({(projection.projected_core_seconds or 0) / 3600:.2g} core-hours), and "
                f"{size_in_words(projection.projected_bytes)} of the "
                f"{size_in_words(projection.free_bytes)} that are free."
            )
    _end_with_failures(
        projection.failures,
        f"{len(projection.failures)} of the {projection.sampled} sampled clips failed. "
        "A run would convert the others all the same.",
    )


def _point_out(lines: list[str], kind: str) -> None:
    for line in lines[:_MOST_NAMED]:
        log.warning(line)
    if len(lines) > _MOST_NAMED:
        log.warning(f"and {len(lines) - _MOST_NAMED:,} more {kind}; --json lists them all.")


def _end_with_failures(failures: list[dict[str, str]], conclusion: str) -> None:
    sys.stdout.flush()
    for row in failures[:_MOST_FAILURES]:
        print(one_line(f"failed: {row['clip']}: {row['error']}"), file=sys.stderr)
    if failures:
        raise FraceventError(conclusion)
