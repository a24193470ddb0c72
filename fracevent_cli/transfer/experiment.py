"""One run: simulate the footage with each profile, train on each, and test all on real events."""

import dataclasses
import logging
import statistics
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from fracevent_cli.api.files import EventFile
from fracevent_cli.clips.stamps import input_stamp
from fracevent_cli.core.cores import default_threads
from fracevent_cli.core.errors import FraceventError, UsageError, reason
from fracevent_cli.core.types import Array, Size
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.representations.event_array import EventArray
from fracevent_cli.transfer.flow import FlowTask
from fracevent_cli.transfer.recipes import RECIPES, Preset, Recipe, TaskName
from fracevent_cli.transfer.reconstruction import ReconstructionTask
from fracevent_cli.transfer.recordings import (
    SMALLEST_SIDE,
    EvaluationRecording,
    Interval,
    Scored,
    Truth,
)
from fracevent_cli.transfer.run_folder import (
    RUN_VERSION,
    ProgressBars,
    RunFile,
    RunFolder,
    frame_options,
    profile_stem,
)
from fracevent_cli.transfer.sheets import draw_sheet
from fracevent_cli.transfer.training import TensorBatch, Training, best_device
from fracevent_cli.transfer.training_clips import (
    Examples,
    TrainingClip,
    examples_per_epoch,
    options_for,
    store_events,
    store_frames,
    was_simulated_with,
)

log = logging.getLogger(__name__)


class Task(Protocol):
    """What reconstruction and flow have in common."""

    trivial: str  # the name of the predictor that needs no events
    metrics: tuple[str, ...]

    def network(self) -> nn.Module: ...

    @staticmethod
    def represent(events: EventArray, start: float, end: float) -> Array: ...

    def loss(self, network: nn.Module, batch: TensorBatch) -> Tensor:
        """`batch` has the parts of an `Example`."""

    def score(
        self, networks: Mapping[str, nn.Module], intervals: Iterable[Interval], truth: Truth
    ) -> Iterator[Scored]:
        """The networks and the trivial predictor, for each interval."""


TASKS: dict[TaskName, Callable[[Recipe, torch.device], Task]] = {
    "reconstruction": ReconstructionTask,
    "flow": FlowTask,
}
_ROWS_SHOWN = 3  # in all, but at least one for each recording
_MOST_LOADERS = 8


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
    run: Experiment, recordings: Sequence[EvaluationRecording], bars: ProgressBars
) -> dict[str, Any]:
    """Returns what `--json` prints."""
    recipe, seed = RECIPES[run.task, run.preset], run.options.seed or 0
    threads, device = run.options.threads or default_threads(), best_device()
    torch.set_num_threads(threads)
    task = TASKS[run.task](recipe, device)
    folder, stems = _start_folder(run, recipe, recordings)
    clips = _store_clips(run, recipe, folder, recordings[0].size, bars)
    per_epoch = examples_per_epoch(clips, recipe)
    steps = run.steps or recipe.steps(per_epoch)

    trainings, examples = {}, {}
    for name, stem in stems.items():  # prepare all of them first, so that none fails after hours
        trainings[name] = start_training(task, recipe, seed, folder.checkpoint(stem), device)
        if (done := trainings[name].step) > steps:
            raise FraceventError(
                f"{folder.checkpoint(stem).path} is at step {done}, beyond {steps}. "
                f"Give --steps {done}, or add --overwrite to start again."
            )
        if done < steps:
            events = _simulate(clips, name, stem, folder, bars)
            examples[name] = Examples(clips, events, task.represent, recipe, seed)
    workers = 0 if device.type == "cpu" else min(threads - 1, _MOST_LOADERS)
    for name in examples:
        training = trainings[name]
        log.info(f"Training on {name}'s events from step {training.step:,}, on {device}.")
        numbers = range(training.step * recipe.batch, steps * recipe.batch)
        batches = DataLoader(examples[name], recipe.batch, sampler=numbers, num_workers=workers)
        with bars("steps") as on_step:
            training.run(batches, steps, lambda step: recipe.rate_at(step, per_epoch), on_step)

    networks = {name: training.network.eval() for name, training in trainings.items()}
    scores, rows = _test(task, networks, recordings, bars)
    report = {
        "format_version": RUN_VERSION,
        "task": run.task,
        "preset": run.preset,
        "steps": steps,
        "seed": seed,
        **scores,
        "picture": str(folder.picture.path),
    }
    folder.finish(report, draw_sheet([folder.with_relative_names(row) for row in rows]))
    return report


def start_training(
    task: Task, recipe: Recipe, seed: int, checkpoint: RunFile | None, device: torch.device
) -> Training:
    torch.manual_seed(seed)
    network = task.network().to(device)
    optimiser = torch.optim.Adam(
        network.parameters(), weight_decay=recipe.weight_decay, fused=device.type in ("cpu", "cuda")
    )
    return Training(network, optimiser, task.loss, checkpoint)


def _start_folder(
    run: Experiment, recipe: Recipe, recordings: Sequence[EvaluationRecording]
) -> tuple[RunFolder, dict[str, str]]:
    """The folder, and for each profile the stem of its files' names."""
    stems = {
        name: profile_stem(name, dataclasses.replace(run.options, sensor=name).profile())
        for name in run.sensors
    }
    folder = RunFolder(run.output, _settings(run, recipe, recordings[0].size), run.overwrite)
    if folder.resumes:
        stems = {name: _stem_in_use(run, folder, name, stem) for name, stem in stems.items()}
    clips = range(len(run.train))
    planned = [_frames_file(folder, clip) for clip in clips]
    for stem in stems.values():
        planned += [folder.checkpoint(stem), *(_events_file(folder, clip, stem) for clip in clips)]
    folder.start(planned, [*run.train, *(file for own in recordings for file in own.files)])
    return folder, stems


def _frames_file(folder: RunFolder, clip: int) -> RunFile:
    return folder.footage(f"{clip}.h5")


def _events_file(folder: RunFolder, clip: int, stem: str) -> RunFile:
    return folder.footage(f"{clip}-{stem}.h5")


def _stem_in_use(run: Experiment, folder: RunFolder, sensor: str, stem: str) -> str:
    """A stored run may have another digest for the same profile. Its events show whether it is."""

    def has_this_profile(stored_stem: str, clip: int) -> bool:
        file = _events_file(folder, clip, stored_stem)
        options = options_for(run.train[clip], clip, run.options)
        return file.exists() and was_simulated_with(file.path, sensor, options)

    if folder.checkpoint(stem).exists():
        return stem
    for stored in folder.checkpoint_stems():
        has_this_name = stored.rpartition("-")[0] == stem.rpartition("-")[0]
        if has_this_name and all(has_this_profile(stored, n) for n in range(len(run.train))):
            return stored
    return stem


def _settings(run: Experiment, recipe: Recipe, size: Size) -> dict[str, Any]:
    """Everything that affects a checkpoint, except the profile, which is in its name."""
    try:
        for source in run.train:
            source.stat()
        footage = [[source.name, input_stamp(source).checksum] for source in run.train]
    except OSError as error:
        raise FraceventError(
            f"cannot read {error.filename}: {reason(error)}. Check the paths of --train."
        ) from error
    return {
        "task": run.task,
        "preset": run.preset,
        "seed": run.options.seed or 0,
        "size": run.options.resize if isinstance(run.options.resize, Size) else size,
        "options": frame_options(run.options),
        "recipe": dataclasses.asdict(recipe),
        "footage": footage,
    }


def _store_clips(
    run: Experiment, recipe: Recipe, folder: RunFolder, size: Size, bars: ProgressBars
) -> list[TrainingClip]:
    clips = []
    with bars("clips") as on_clip:
        for number, source in enumerate(run.train):
            options, file = options_for(source, number, run.options), _frames_file(folder, number)
            clips.append(
                store_frames(source, options, file, size, recipe.still_stride, recipe.perceptual)
            )
            on_clip(number + 1, len(run.train))
    if run.options.motion and not any(clip.motion for clip in clips):
        raise UsageError("--motion is for still pictures, and --train names none. Drop it.")
    if min(clips[0].size) < SMALLEST_SIDE:
        raise UsageError(f"--resize is {clips[0].size}. Give at least {SMALLEST_SIDE} a side.")
    return clips


def _simulate(
    clips: Sequence[TrainingClip], sensor: str, stem: str, folder: RunFolder, bars: ProgressBars
) -> list[EventFile]:
    log.info(f"Simulating the footage with {sensor}.")
    files = []
    with bars("clips") as on_clip:
        for number, clip in enumerate(clips):
            files.append(store_events(clip, sensor, _events_file(folder, number, stem)))
            on_clip(number + 1, len(clips))
    if not any(map(len, files)):
        raise FraceventError(f"{sensor} makes no events of the footage. Give footage that moves.")
    return files


@torch.no_grad()
def _test(
    task: Task,
    networks: Mapping[str, nn.Module],
    recordings: Sequence[EvaluationRecording],
    bars: ProgressBars,
) -> tuple[dict[str, Any], list[dict[str, Array]]]:
    """The report's scores, and the rows of the picture."""
    all_frames, rows, results = [], [], []
    rows_each = max(_ROWS_SHOWN // len(recordings), 1)
    for recording in recordings:
        shown = np.linspace(0, recording.count, rows_each + 2, dtype=int)[1:-1]
        frames = []
        with bars("frames") as on_frame, recording.flow() as truth:
            for number, scored in enumerate(task.score(networks, recording.intervals(), truth)):
                frames.append(scored.scores)
                if number in shown:
                    rows.append(scored.panels)
                on_frame(number + 1, recording.count)
        about = {"recording": recording.name}
        if isinstance(task, FlowTask):
            about["reference"] = str(recording.truth or "estimated")
        results.append(about | _mean_scores(task, networks, frames))
        all_frames += frames
    return _mean_scores(task, networks, all_frames) | {"recordings": results}, rows


def _mean_scores(
    task: Task, names: Iterable[str], frames: Sequence[Mapping[str, Mapping[str, float]]]
) -> dict[str, Any]:
    def means(name: str) -> dict[str, float | None]:
        found: dict[str, float | None] = {}
        for metric in task.metrics:
            values = [frame[name][metric] for frame in frames if metric in frame[name]]
            found[metric] = statistics.fmean(values) if values else None
        return found

    return {
        "trivial": {task.trivial: means(task.trivial)},
        "results": {name: means(name) for name in names},
        "frames": len(frames),
    }
