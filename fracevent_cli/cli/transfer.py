import dataclasses
import functools
import json
import math
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from typer.core import TyperCommand

from fracevent_cli.cli.event_options import FALLBACK_FORMAT, with_reading_flags
from fracevent_cli.cli.options import AsJson, Quiet, with_some_convert_options
from fracevent_cli.cli.report import counting, print_table, reporting
from fracevent_cli.core.errors import UsageError, import_extra
from fracevent_cli.core.text import one_line
from fracevent_cli.formats.reader import ReadOptions
from fracevent_cli.frames.motion import DEFAULT_DURATION
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.transfer.recipes import Preset

_LIBRARIES = ("torch", "cv2", "skimage")
_LPIPS_LIBRARIES = ("torchmetrics", "huggingface_hub", "safetensors")
_LISTS = ("--train", "--train-real", "--test", "--truth")
_COLUMNS = {
    "mse": ("MSE", ".4f"),
    "ssim": ("SSIM", ".3f"),
    "lpips": ("LPIPS", ".3f"),
    "aee": ("AEE, 1 frame", ".2f"),
    "outliers": ("outliers, %", ".1f"),
    "aee_4": ("AEE, 4 frames", ".2f"),
    "outliers_4": ("outliers, %", ".1f"),
    "accuracy": ("accuracy, %", ".1f"),
    "samples": ("training samples", ","),
}


class Parser(TyperCommand):
    """Lets one flag take several paths, as a shell pattern gives; Typer has no such setting."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        words: list[str] = []
        flag = ""
        for word in args:
            if word.startswith("-"):
                flag = word.partition("=")[0]
            elif flag in _LISTS and words[-1] != flag:
                words.append(flag)
            words.append(word)
        return super().parse_args(ctx, words)


@with_some_convert_options(
    overrides="Override a key of every --sensor, such as model.theta_on=0.3.",
    fps="The training footage's frame rate, whatever it says itself.",
    start="Train on each clip from S seconds after its first frame.",
    end="Train on each clip until S seconds after its first frame.",
    max_frames="Train on at most N frames of each clip.",
    crop="Keep this box of each training frame.",
    resize="Scale the training frames, after --crop. `sensor` first crops to the sensor's shape.",
    bit_depth="In the training footage, white is 2^N - 1.",
    tone="What the training footage's values are: encoded for a display, or linear light.",
    series="The pictures of a training folder that are the frames, as a glob.",
    gaps="Numbers missing from the training frames' names are missing time, or are not.",
    array="The array of frames in NPZ or HDF5 training footage.",
    interpolate="Steps between training frames, along the optical flow. Default: the profile's.",
    motion="Make training footage by moving over still pictures.",
    duration=f"Of each clip that --motion makes. Default: {DEFAULT_DURATION}.",
    seed="Seeds the training and the simulated noise.",
    threads="Threads for simulating and for training. Default: one per core.",
)
@with_reading_flags(
    input_format=FALLBACK_FORMAT, size="For classification, if the event files state no size."
)
def transfer_command(
    *,
    task: Annotated[
        Literal["reconstruction", "flow", "classification"],
        typer.Argument(metavar="reconstruction|flow|classification"),
    ],
    train: Annotated[
        list[Path],
        typer.Option(
            "--train",
            metavar="FOOTAGE...",
            help="Videos, folders of frames, or pictures with --motion. "
            "For classification, a folder of pictures with a folder for each class.",
        ),
    ],
    test: Annotated[
        list[Path],
        typer.Option(
            "--test",
            metavar="RECORDING...",
            help="Real events with their frames. "
            "For classification, a folder of event files with a folder for each class.",
        ),
    ],
    train_real: Annotated[
        list[Path] | None,
        typer.Option(
            "--train-real",
            metavar="FOLDER...",
            help="For classification: real events, laid out as for --test, to train on as well.",
        ),
    ] = None,
    sensors: Annotated[
        list[str] | None,
        typer.Option(
            "--sensor",
            metavar="NAME|FILE.yaml",
            help="A profile to train on; repeat it. Default: the paper's for the recording's size, "
            "or nmnist to classify events of 34x34.",
        ),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FOLDER",
            help="For checkpoints and the picture. Default: transfer-<task>.",
        ),
    ] = None,
    preset: Annotated[
        Preset,
        typer.Option("--preset", metavar="quick|paper", help="The network's size and schedule."),
    ] = "quick",
    steps: Annotated[
        int | None,
        typer.Option(
            "--steps", metavar="N", min=1, help="Train for N steps. Default: the preset's."
        ),
    ] = None,
    test_start: Annotated[
        float,
        typer.Option(
            "--test-start", metavar="S", help="Test from S seconds after the first frame."
        ),
    ] = 0.0,
    test_end: Annotated[
        float | None,
        typer.Option("--test-end", metavar="S", help="Test until S seconds after the first frame."),
    ] = None,
    truth: Annotated[
        list[Path] | None,
        typer.Option(
            "--truth",
            metavar="FILE...",
            help="True flow in MVSEC's layout, one for each recording. Default: the one beside it.",
        ),
    ] = None,
    options: ConvertOptions,
    reading: ReadOptions,
    overwrite: Annotated[
        bool,
        typer.Option("--overwrite", help="Discard the folder's earlier run; do not resume it."),
    ] = False,
    quiet: Quiet = False,
    as_json: AsJson = False,
) -> None:
    """Train a network on simulated events, and test it on real ones.

    --input-format, --columns, --time-unit and --repair apply to the recordings of --test.
    Run a command again to resume it.
    """
    if truth and (task != "flow" or len(truth) != len(test)):
        raise UsageError("--truth is for flow, and takes one file for each recording of --test.")
    output = output or Path(f"transfer-{task}")
    bars = functools.partial(counting, quiet=quiet, abbreviated=False)
    if task == "classification":
        _refuse(
            "reconstruction and flow",
            {"--preset paper": preset == "paper", "--array": options.array}
            | {"--test-start": test_start, "--test-end": test_end is not None},
        )
        import_extra("torch", "torch", "transfer classification")
        from fracevent_cli.transfer.classification import ClassificationRun, run_classification

        run = ClassificationRun(
            train, test, output, train_real or (), sensors or (), options, reading, steps, overwrite
        )
        with reporting(quiet):
            report = run_classification(run, bars)
        _show(report, quiet, as_json)
        return
    _refuse("classification", {"--train-real": train_real, "--size": reading.size})
    libraries = (*_LIBRARIES, *_LPIPS_LIBRARIES) if task == "reconstruction" else _LIBRARIES
    for library in libraries:
        import_extra(library, "transfer", "transfer")
    from fracevent_cli.compare.recording import paper_sensor
    from fracevent_cli.transfer.experiment import Experiment, run_experiment
    from fracevent_cli.transfer.recordings import EvaluationRecording, truth_beside

    truths = [*(truth or ())] or [truth_beside(path) if task == "flow" else None for path in test]
    end = math.inf if test_end is None else test_end
    with reporting(quiet):
        recordings = [
            EvaluationRecording(path, test_start, end, own, reading)
            for path, own in zip(test, truths, strict=True)
        ]
        sensors = sensors or [paper_sensor(recordings[0].size)]
        options = dataclasses.replace(options, camera=reading.camera)
        experiment = Experiment(task, preset, train, sensors, options, steps, output, overwrite)
        report = run_experiment(experiment, recordings, bars)
    _show(report, quiet, as_json)


def _refuse(tasks: str, flags: dict[str, object]) -> None:
    if flag := next((flag for flag, value in flags.items() if value), None):
        raise UsageError(f"{flag} is for {tasks}. Drop it.")


def _show(report: dict[str, Any], quiet: bool, as_json: bool) -> None:
    if as_json:
        print(json.dumps(report))
    elif not quiet:
        _print_report(report)


def _print_report(report: dict[str, Any]) -> None:
    unit = "samples" if "samples" in report else "frames"
    print(f"After {report['steps']:,} steps, on {report[unit]:,} {unit} of real events:\n")
    table = report["results"] | report["trivial"]
    rows = [["Trained on", *(_COLUMNS[metric][0] for metric in next(iter(table.values())))]]
    for name, scores in table.items():
        cells = (
            "not computed" if v is None else format(v, _COLUMNS[m][1]) for m, v in scores.items()
        )
        rows.append([name, *cells])
    print_table(rows)
    print()
    for recording in report.get("recordings", ()):
        if reference := recording.get("reference"):
            if reference == "estimated":
                reference = "flow estimated from its frames, not ground truth"
            print(one_line(f"{recording['recording']} is scored against {reference}."))
    print(one_line(f"Predictions: {report['picture']}"))
