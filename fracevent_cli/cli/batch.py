import functools
import logging
from pathlib import Path
from typing import Annotated

import typer

from fracevent_cli.cli.options import AsJson, Quiet, with_convert_options
from fracevent_cli.cli.report import counting, reporting
from fracevent_cli.core.errors import UsageError
from fracevent_cli.pipeline.options import ConvertOptions

log = logging.getLogger(__name__)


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
        typer.Option(metavar="KEY=LOW:HIGH", help="Draw a profile key per clip. May be repeated."),
    ] = None,
    copies: Annotated[
        int, typer.Option(metavar="N", min=1, max=1000, help="Draws per clip, from one decode.")
    ] = 1,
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
    from fracevent_cli.batch.draws import parse_vary
    from fracevent_cli.batch.local import default_workers, run_locally
    from fracevent_cli.batch.locking import exclusive_plan
    from fracevent_cli.batch.plan import Shard, make_plan
    from fracevent_cli.batch.projection import project
    from fracevent_cli.batch.run import run_plan
    from fracevent_cli.batch.settings import RunSettings
    from fracevent_cli.cli.batch_report import print_projection, print_report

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
        run_settings = RunSettings(options, parse_vary(vary or ()), copies)
    planning = functools.partial(make_plan, inputs, Path(outdir), run_settings, part, overwrite)
    if dry_run:
        with reporting(quiet):
            plan = planning()
        with reporting(quiet=True):
            print_projection(project(plan, workers, options.threads), as_json)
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
