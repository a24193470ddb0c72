import importlib.util
import json
import os
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from tqdm import tqdm

from fracevent_cli.calibrate.fit_settings import (
    EVALUATIONS,
    MOST_DEFAULT_FIT_FRAMES,
    OBJECTIVES,
    SEARCHES,
    FitSettings,
)
from fracevent_cli.cli.event_options import (
    FALLBACK_FORMAT,
    Report,
    WindowCount,
    WindowLength,
    parse_event_path,
    reserved_output,
    with_reading_flags,
)
from fracevent_cli.cli.options import AsJson, Overwrite, Quiet, with_some_convert_options
from fracevent_cli.cli.report import print_table, reporting
from fracevent_cli.compare.windows import WINDOW_COUNT, WINDOW_SECONDS
from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.text import one_line
from fracevent_cli.formats.reader import ReadOptions
from fracevent_cli.pipeline.options import ConvertOptions

if TYPE_CHECKING:
    from fracevent_cli.calibrate.fitting import FitProgress
    from fracevent_cli.calibrate.jobs import CalibrationOutputs


_BAR = "{percentage:3.0f}%|{bar}| {n}/{total} candidates{postfix}, {remaining} left"


@with_some_convert_options(
    "overrides",
    "timestamps",
    "fps",
    "tone",
    "gamma",
    "bit_depth",
    "series",
    "gaps",
    "interpolate",
    "seed",
    "threads",
    time_unit="Unit of the frames' times, and of a table of events whose unit is open.",
)
@with_reading_flags("time_unit", input_format=FALLBACK_FORMAT)
def calibrate_command(
    *,
    sources: Annotated[
        list[str],
        typer.Argument(
            metavar="RECORDING...",
            help="An Event Camera Dataset folder, an AEDAT4, bag or MVSEC file with frames, "
            "or any frames with --events. A file of events alone gives the noise.",
        ),
    ],
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FILE.yaml", help="The fitted profile.")
    ],
    events: Annotated[
        list[str] | None,
        typer.Option("--events", metavar="FILE", help="The real events, once for each RECORDING."),
    ] = None,
    align: Annotated[
        bool,
        typer.Option(
            "--align",
            help="The frames are from another camera: find the time offset and the homography.",
        ),
    ] = False,
    sensor: Annotated[
        str | None,
        typer.Option(
            "--sensor",
            metavar="NAME|FILE.yaml",
            help="The profile to start from. Default: realistic, without its noise, "
            "or the paper's for a grid.",
        ),
    ] = None,
    fit_frames: Annotated[
        int | None,
        typer.Option(
            "--fit-frames",
            metavar="N",
            help="Fit on the first N frames, and score on the rest. "
            f"Default: half, at most {MOST_DEFAULT_FIT_FRAMES}.",
        ),
    ] = None,
    search: Annotated[
        str, typer.Option("--search", metavar="|".join(SEARCHES), help="The grid is the paper's.")
    ] = SEARCHES[0],
    objective: Annotated[
        str | None,
        typer.Option(
            "--objective",
            metavar="|".join(OBJECTIVES),
            help="Default: all seven errors, or the paper's for a grid.",
        ),
    ] = None,
    evaluations: Annotated[
        int, typer.Option("--evaluations", metavar="N", help="Candidates of a continuous search.")
    ] = EVALUATIONS,
    free: Annotated[
        list[str] | None,
        typer.Option("--free", metavar="KEY[=LOW:HIGH]", help="Fit this key too. May be repeated."),
    ] = None,
    windows: WindowCount = WINDOW_COUNT,
    window: WindowLength = WINDOW_SECONDS,
    judge: Annotated[
        bool | None,
        typer.Option(
            "--judge/--no-judge",
            help="Test whether small networks can tell the fit's events from the camera's. "
            "Default: with --report, if PyTorch is installed.",
            show_default=False,
        ),
    ] = None,
    options: ConvertOptions,
    reading: ReadOptions,
    report: Report = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
    as_json: AsJson = False,
) -> None:
    """Fit a sensor profile to a real camera's events, with or without frames."""
    # This imports Numba, which --help must not wait for.
    from fracevent_cli.calibrate.jobs import plan_job
    from fracevent_cli.compare.judge.judging import require_torch

    freed = tuple(free or ())
    settings = FitSettings(
        search, objective, evaluations, fit_frames, window, windows, freed, tuple(options.overrides)
    )
    if report and os.path.realpath(report) == os.path.realpath(output):
        raise UsageError(f"-o and --report both name {output}. Name two files.")
    if judge is None:
        judge = bool(report and importlib.util.find_spec("torch"))
    if judge:
        require_torch()
    paths = [parse_event_path(name) for name in sources]
    event_files = [parse_event_path(name) for name in events or ()]
    with reporting(quiet), ExitStack() as stack:
        job = plan_job(paths, event_files, sensor, settings, options, reading, align, judge)
        profile = stack.enter_context(reserved_output("-o", output, job.inputs, overwrite))
        with (
            reserved_output("--report", report, job.inputs, overwrite) as page,
            tqdm(bar_format=_BAR, leave=False, delay=0.5, disable=quiet or None) as bar,
        ):

            def show(progress: "FitProgress") -> None:
                bar.total = progress.total
                bar.set_postfix_str(f"best {progress.best:.3f}", refresh=False)
                bar.update()

            done = job.run(show)
            assert profile
            profile.write_text(done.yaml, "utf-8")
            if page:
                page.write_text(done.page(f"The fit of {Path(output).name}"), "utf-8")
        if done.failed:  # the report is in place by now, and the error discards the profile
            _print_fit(done, None, job.sensor, quiet, as_json)
            raise FraceventError(
                f"the fit to {sources[0]} failed, so {output} is not written. Check that the scene "
                "moves, and that frames and events share a view and a clock, or add --align."
            )
    _print_fit(done, output, job.sensor, quiet, as_json)


def _print_fit(
    done: "CalibrationOutputs", output: str | None, sensor: str, quiet: bool, as_json: bool
) -> None:
    if as_json:
        print(json.dumps({"output": output, "sensor": sensor} | done.json))
    elif not quiet:
        for rows in done.tables:
            print_table(rows)
            print()
        print(*done.verdict, sep="\n")
        tried = done.json["evaluations"]
        how = f"best of {tried} candidates" if tried else "noise rates"
        if output:
            print(one_line(f"{output}: {how}, from {sensor}"))
