"""One run: simulate the footage with each profile, train on each, and test all on real events."""

import dataclasses
import logging
import statistics
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from fracevent_cli.api.files import EventFile
from fracevent_cli.core.atomic import atomic_output
from fracevent_cli.core.cores import default_threads
from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.notices import muted
from fracevent_cli.core.types import Size
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.sensors.saving import profile_as_dict
from fracevent_cli.transfer.examples import Examples, examples_per_epoch
from fracevent_cli.transfer.flow import FlowTask
from fracevent_cli.transfer.recipes import RECIPES, Preset, Recipe, TaskName
from fracevent_cli.transfer.reconstruction import Reconstruction
from fracevent_cli.transfer.recordings import SMALLEST_SIDE, EvaluationRecording
from fracevent_cli.transfer.run_folder import (
    FORMAT_VERSION,
    Folder,
    file_stem,
    write_json,
)
from fracevent_cli.transfer.sheets import draw_sheet
from fracevent_cli.transfer.task import Task
from fracevent_cli.transfer.training import Training, best_device
from fracevent_cli.transfer.training_clips import TrainingClip, options_for, simulate, store_frames

log = logging.getLogger(__name__)

Counter = Callable[[str], AbstractContextManager[Callable[[int, int], None]]]  # takes the unit

TASKS: dict[TaskName, Callable[[Recipe, torch.device], Task]] = {
    "reconstruction": Reconstruction,
    "flow": FlowTask,
}
_ROWS_SHOWN = 3  # in all, but at least one for each recording


@dataclasses.dataclass(frozen=True)
class Experiment:
    task: TaskName
    preset: Preset
    train: Sequence[Path]
    sensors: Sequence[str]
    options: ConvertOptions
    steps: int | None
    output: Path
    overwrite: bool


def run_experiment(
    run: Experiment, recordings: Sequence[EvaluationRecording], counter: Counter
) -> dict[str, Any]:
    """Returns what `--json` prints."""
    recipe, seed = RECIPES[run.task, run.preset], run.options.seed or 0
    threads, device = run.options.threads or default_threads(), best_device()
    torch.set_num_threads(threads)
    stems = {
        name: file_stem(
            name, profile_as_dict(dataclasses.replace(run.options, sensor=name).profile())
        )
        for name in run.sensors
    }
    task = TASKS[run.task](recipe, device)
    folder = Folder(
        run.output,
        run.train,
        _settings(run, recipe, recordings[0].size),
        run.overwrite,
    )
    clips = _store_clips(run, recipe, folder, recordings[0].size, counter)
    per_epoch = examples_per_epoch(clips, recipe)
    steps = run.steps or recipe.duration * (
        -(-per_epoch // recipe.batch) if recipe.in_epochs else 1
    )

    trainings, samples = {}, {}
    for name, stem in stems.items():  # all of them first, so that none fails after hours
        trainings[name] = Training(task, recipe, seed, folder.checkpoint(stem), device)
        if (done := trainings[name].step) > steps:
            raise FraceventError(
                f"{folder.checkpoint(stem)} is at step {done}, beyond {steps}. "
                f"Give --steps {done}, or add --overwrite to start again."
            )
        if done < steps:
            samples[name] = Examples(
                clips, _simulate(clips, name, stem, folder, counter), task.represent, recipe, seed
            )
    for name, own in samples.items():
        log.info(f"Training on {name}'s events from step {trainings[name].step:,}, on {device}.")
        with counter("steps") as on_step:
            trainings[name].run(own, steps, threads, on_step)

    networks = {name: training.network.eval() for name, training in trainings.items()}
    report = {
        "format_version": FORMAT_VERSION,
        "task": run.task,
        "preset": run.preset,
        "steps": steps,
        "seed": seed,
        **_test(task, networks, recordings, folder.picture, counter),
        "picture": str(folder.picture),
    }
    write_json(folder.results, report)
    return report


def _settings(run: Experiment, recipe: Recipe, size: Size) -> dict[str, Any]:
    """Everything that affects a checkpoint, except the profile, which is in its name."""
    given = {name: value for name, value in run.options.recorded().items() if value is not None}
    return {
        "task": run.task,
        "preset": run.preset,
        "seed": run.options.seed or 0,
        "size": run.options.resize if isinstance(run.options.resize, Size) else size,
        "options": given,
        "recipe": dataclasses.asdict(recipe),
    }


def _store_clips(
    run: Experiment, recipe: Recipe, folder: Folder, size: Size, counter: Counter
) -> list[TrainingClip]:
    clips = []
    with counter("clips") as on_clip:
        for number, source in enumerate(run.train):
            options = options_for(source, number, run.options)
            path = folder.footage / f"{number}.h5"
            clips.append(
                store_frames(source, options, path, size, recipe.still_stride, recipe.perceptual)
            )
            on_clip(number + 1, len(run.train))
    if run.options.motion and not any(clip.motion for clip in clips):
        raise UsageError("--motion is for still pictures, and --train names none. Drop it.")
    if min(clips[0].size) < SMALLEST_SIDE:
        raise UsageError(f"--resize is {clips[0].size}. Give at least {SMALLEST_SIDE} a side.")
    return clips


def _simulate(
    clips: Sequence[TrainingClip],
    sensor: str,
    stem: str,
    folder: Folder,
    counter: Counter,
) -> list[EventFile]:
    log.info(f"Simulating the footage with {sensor}.")
    files = []
    with counter("clips") as on_clip, muted(logging.INFO):
        for clip in clips:
            files.append(simulate(clip, sensor, clip.path.with_stem(f"{clip.path.stem}-{stem}")))
            on_clip(len(files), len(clips))
    if not any(map(len, files)):
        raise FraceventError(f"{sensor} makes no events of the footage. Give footage that moves.")
    return files


@torch.no_grad()
def _test(
    task: Task,
    networks: Mapping[str, nn.Module],
    recordings: Sequence[EvaluationRecording],
    picture: Path,
    counter: Counter,
) -> dict[str, Any]:
    def means(frames: Sequence[Mapping[str, Mapping[str, float]]]) -> dict[str, Any]:
        def mean(name: str, metric: str) -> float | None:
            values = [frame[name][metric] for frame in frames if metric in frame[name]]
            return statistics.fmean(values) if values else None

        table = {
            name: {m: mean(name, m) for m in task.metrics} for name in (*networks, task.trivial)
        }
        return {
            "trivial": {task.trivial: table.pop(task.trivial)},
            "results": table,
            "frames": len(frames),
        }

    every, rows, results = [], [], []
    for recording in recordings:
        shown = np.linspace(
            0, recording.count, max(_ROWS_SHOWN // len(recordings), 1) + 2, dtype=int
        )[1:-1]
        frames = []
        with counter("frames") as on_frame, recording.flow() as truth:
            for number, (scores, panels) in enumerate(
                task.score(networks, recording.intervals(), truth)
            ):
                frames.append(scores)
                rows += [panels] * (number in shown)
                on_frame(number + 1, recording.count)
        about = {"recording": recording.name}
        if isinstance(task, FlowTask):
            about["reference"] = str(recording.truth or "estimated")
        results.append(about | means(frames))
        every += frames
    with atomic_output(picture, overwrite=True) as partial:
        draw_sheet(rows).save(partial, "PNG")
    return means(every) | {"recordings": results}
