import json
import math
from typing import Annotated

import typer

from fracevent_cli.cli.event_options import (
    FALLBACK_FORMAT,
    Report,
    WindowCount,
    WindowLength,
    parse_event_path,
    reserved_output,
    with_reading_flags,
)
from fracevent_cli.cli.options import AsJson, Overwrite, Quiet
from fracevent_cli.cli.report import print_table, reporting
from fracevent_cli.compare.windows import WINDOW_COUNT, WINDOW_SECONDS
from fracevent_cli.core.errors import UsageError
from fracevent_cli.core.text import one_line
from fracevent_cli.formats.reader import ReadOptions


@with_reading_flags(input_format=FALLBACK_FORMAT)
def compare_command(
    *,
    files: Annotated[
        list[str],
        typer.Argument(metavar="SIM... REAL", help="Event files. The last is the camera's."),
    ],
    windows: WindowCount = WINDOW_COUNT,
    window: WindowLength = WINDOW_SECONDS,
    start: Annotated[
        float, typer.Option("--start", metavar="S", help="Begin S seconds after the first frame.")
    ] = 0.0,
    end: Annotated[
        float | None,
        typer.Option("--end", metavar="S", help="Stop S seconds after the first frame."),
    ] = None,
    judge: Annotated[
        bool,
        typer.Option(
            "--judge", help="Test whether small networks can tell the events apart. Needs PyTorch."
        ),
    ] = False,
    reading: ReadOptions,
    report: Report = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    as_json: AsJson = False,
) -> None:
    """Measure how far simulated events are from a real camera's."""
    # These import Numba, which --help must not wait for.
    from fracevent_cli.compare import results
    from fracevent_cli.compare.comparison import Sampling, compare_files, open_inputs
    from fracevent_cli.compare.judge.judging import require_torch
    from fracevent_cli.compare.report import report_page

    if len(files) < 2:
        raise UsageError("compare needs two files. Name the simulated events, then the real ones.")
    *simulated, real = map(parse_event_path, files)
    sampling = Sampling(window, windows, start, math.inf if end is None else end)
    if judge:
        require_torch()
    with reporting(quiet):
        inputs = open_inputs(simulated, real, reading)
        with reserved_output("--report", report, inputs.files, overwrite) as page:
            comparison = compare_files(inputs, sampling, with_judge=judge)
            if page:
                verdict = results.comparison_verdict(comparison)
                tables = results.comparison_tables(comparison)
                text = report_page("Simulated and real events", verdict, tables, [comparison])
                page.write_text(text, "utf-8")
    if as_json:
        print(json.dumps(results.comparison_as_json(comparison)))
    elif not quiet:
        print(f"Against {one_line(comparison.real.name)}: {results.describe_windows(comparison)}.")
        print("Means with 95% intervals; lower is better.\n")
        print_table(results.comparison_rows(comparison))
        if comparison.judgement:
            print()
            print_table(results.judgement_rows(comparison.judgement))
            print("", *map(one_line, results.judgement_verdict(comparison.judgement)), sep="\n")
