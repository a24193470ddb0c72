"""One run: train a classifier on each profile's events and on real ones, and test them all."""

import dataclasses
import functools
import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from fracevent_cli.compare.recording import paper_sensor
from fracevent_cli.core.cores import default_threads
from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.types import Array, Size
from fracevent_cli.formats.reader import Reader, ReadOptions
from fracevent_cli.formats.registry import open_reader
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.pipeline.settings import resolve
from fracevent_cli.sensors.loading import load_profile
from fracevent_cli.sensors.profile import SensorProfile
from fracevent_cli.transfer import classifier
from fracevent_cli.transfer.class_samples import (
    HISTOGRAM,
    ClassMember,
    checksum_of,
    find_pictures,
    find_recordings,
    recorded_histograms,
    simulated_histograms,
)
from fracevent_cli.transfer.run_folder import (
    RUN_VERSION,
    ProgressBars,
    RunFile,
    RunFolder,
    file_stem,
    frame_options,
    profile_stem,
)
from fracevent_cli.transfer.sheets import SheetColumn, draw_classes
from fracevent_cli.transfer.training import best_device

log = logging.getLogger(__name__)

REAL_ROW, TRIVIAL_ROW = "real events", "the commonest class"
_DIGIT_SENSOR = "nmnist"


@dataclasses.dataclass(frozen=True)
class ClassificationRun:
    train: Sequence[Path]
    test: Sequence[Path]
    output: Path
    train_real: Sequence[Path] = ()
    sensors: Sequence[str] = ()
    options: ConvertOptions = dataclasses.field(default_factory=ConvertOptions)
    reading: ReadOptions = dataclasses.field(default_factory=ReadOptions)
    steps: int | None = None
    overwrite: bool = False


class _TrainingSet(NamedTuple):
    stem: str  # of its files
    members: Sequence[ClassMember]
    histograms: Callable[[], Array]


def run_classification(run: ClassificationRun, bars: ProgressBars) -> dict[str, Any]:
    """Returns what `--json` prints."""
    pictures, any_suffix = find_pictures(run.train), bool(run.reading.format)
    tested = find_recordings(run.test, "--test", any_suffix)
    real = find_recordings(run.train_real, "--train-real", any_suffix)
    classes = _classes(pictures, real, tested)
    readers = [open_reader(member.path, *run.reading) for member in (*tested, *real)]
    size = _sensor_size(readers, run.sensors or [_DIGIT_SENSOR])
    default_sensor = _DIGIT_SENSOR if size == _size_of(_DIGIT_SENSOR) else paper_sensor(size)
    sensors = run.sensors or [default_sensor]
    simulations = {name: _simulation(name, run.options, size) for name in sensors}
    seed, steps = run.options.seed or 0, run.steps or classifier.STEPS
    folder = RunFolder(run.output, _settings(run.options, pictures, size), run.overwrite)

    def recorded(own: Sequence[Reader]) -> Array:
        with bars("files") as on_file:
            return recorded_histograms(own, size, on_file)

    sets, planned = {}, []
    for name, (options, profile) in simulations.items():
        stem = profile_stem(name, profile)
        cache = folder.footage(f"{stem}.npz")
        planned.append(cache)
        simulate = functools.partial(_simulated, pictures, options, profile, cache, bars)
        sets[name] = _TrainingSet(stem, pictures, simulate)
    if real:
        read = functools.partial(recorded, readers[len(tested) :])
        sets[REAL_ROW] = _TrainingSet(file_stem("real", checksum_of(real)), real, read)
    checkpoints = {name: folder.checkpoint(f"{own.stem}-{steps}") for name, own in sets.items()}
    inputs = [member.path for member in (*pictures, *tested, *real)]
    folder.start([*planned, *checkpoints.values()], inputs)

    def labels_of(members: Sequence[ClassMember]) -> Array:
        return np.searchsorted(classes, [member.label for member in members])

    test, truth, device = recorded(readers[: len(tested)]), labels_of(tested), best_device()
    results, columns = {}, {"tested": SheetColumn.of(test, truth)}
    for name, (_, members, make) in sets.items():
        histograms, labels = make(), labels_of(members)
        torch.set_num_threads(run.options.threads or default_threads())
        network = classifier.Classifier(
            test.shape[1:], len(classes), seed, device, checkpoints[name]
        )
        if network.training.step < steps:
            log.info(f"Training on {len(labels):,} samples of {name}, on {device}.")
            with bars("steps") as on_step:
                network.learn(histograms, labels, steps, on_step)
        right = network.predict(test) == truth
        results[name] = {"accuracy": 100 * float(right.mean()), "samples": len(labels)}
        columns[name] = SheetColumn.of(histograms, labels, right, truth)

    guess = np.bincount(labels_of(pictures)).argmax()
    trivial = {"accuracy": 100 * float(np.mean(truth == guess)), "samples": len(pictures)}
    report = {
        "format_version": RUN_VERSION,
        "task": "classification",
        "preset": "quick",
        "steps": steps,
        "seed": seed,
        **size._asdict(),
        "classes": classes,
        "trivial": {TRIVIAL_ROW: trivial},
        "results": results,
        "samples": len(tested),
        "picture": str(folder.picture.path),
    }
    folder.finish(report, draw_classes(classes, folder.with_relative_names(columns)))
    return report


def _classes(
    pictures: Sequence[ClassMember], real: Sequence[ClassMember], tested: Sequence[ClassMember]
) -> list[str]:
    """Checks that the three sets make a fair test."""

    def listed(labels: set[str]) -> str:
        first = ", ".join(sorted(labels)[:10])
        return f"{first}, ..." if len(labels) > 10 else first

    known, of_real, asked = ({member.label for member in own} for own in (pictures, real, tested))
    if len(known) < 2:
        raise FraceventError(
            f"--train has only the class {listed(known)}. Give a folder for each of several."
        )
    for flag, own in (("--test", asked), ("--train-real", of_real)):
        if own - known:
            raise FraceventError(
                f"{flag} has classes that --train lacks: {listed(own - known)}. "
                f"Name its folders as those of --train: {listed(known)}."
            )
    if real and asked - of_real:
        log.warning(f"--train-real lacks classes that are tested: {listed(asked - of_real)}.")
    if both := {m.path.resolve() for m in real} & {m.path.resolve() for m in tested}:
        raise UsageError(
            f"{min(both)} is in both --train-real and --test, so that row would be tested on what "
            "it has learnt. Split the recordings."
        )
    return sorted(known)


def _size_of(sensor: str) -> Size | None:
    """The size of a profile that has a set-up for moving pictures."""
    profile = load_profile(sensor)
    return profile.sensor.size if profile.setup.motion != "none" else None


def _sensor_size(readers: Sequence[Reader], sensors: Sequence[str]) -> Size:
    """The size that the files state, else that of a set-up that they fit, else their extent."""
    stated = {reader.size: reader.name for reader in readers if reader.size_is_stated}
    if len(stated) > 1:
        (size, name), (other_size, other), *_ = stated.items()
        raise FraceventError(
            f"{name} is {size}, but {other} is {other_size}. Give recordings of one sensor."
        )
    extent = Size(*map(max, zip(*(reader.size for reader in readers), strict=True)))
    if not min(extent):
        raise FraceventError(f"{readers[0].name} and the rest hold no events. Give recordings.")
    if stated:
        return extent
    for size in filter(None, map(_size_of, sensors)):
        if all(side / 2 < used <= side for used, side in zip(extent, size, strict=True)):
            return size
    return extent


def _simulation(
    name: str, given: ConvertOptions, size: Size
) -> tuple[ConvertOptions, SensorProfile]:
    """Pictures are scaled to the recordings' size. A profile without a motion gets saccades."""
    if given.resize not in (None, "sensor", size):
        raise UsageError(f"--resize is {given.resize}, but the recordings are {size}. Drop it.")
    options = dataclasses.replace(given, sensor=name, resize=size, fit=given.fit or "crop")
    if not options.motion and load_profile(name, options.overrides).setup.motion == "none":
        log.info(f"{name} has no motion of its own, so it gets --motion saccade.")
        options = dataclasses.replace(options, motion="saccade")
    if not options.fps:  # the frames lie so close that there is nothing to interpolate
        options = dataclasses.replace(options, interpolate=options.interpolate or "off")
    return options, resolve(options).profile  # which refuses flags that do not go together


def _settings(
    options: ConvertOptions, pictures: Sequence[ClassMember], size: Size
) -> dict[str, Any]:
    """Everything that affects a checkpoint, except what is in its name."""
    recipe = ("BATCH", "LEARNING_RATE", "CHANNELS", "DROPOUT")
    return {
        "task": "classification",
        "seed": options.seed or 0,
        "size": size,
        "options": frame_options(options),
        "recipe": [HISTOGRAM, *(getattr(classifier, name) for name in recipe)],
        "pictures": checksum_of(pictures),
        "classes": sorted({member.label for member in pictures}),
        "footage": [],
    }


def _simulated(
    pictures: Sequence[ClassMember],
    options: ConvertOptions,
    profile: SensorProfile,
    cache: RunFile,
    bars: ProgressBars,
) -> Array:
    if cache.exists():
        try:
            with np.load(cache.path) as stored:
                return np.asarray(stored["histograms"])
        except Exception as error:  # damaged bytes raise nearly every type
            raise FraceventError(
                f"cannot read {cache.path}: it is damaged. Delete it to simulate again."
            ) from error
    log.info(f"Simulating {len(pictures):,} pictures with {options.sensor}.")
    with bars("pictures") as on_picture:
        histograms = simulated_histograms(pictures, options, profile, on_picture)
    if not histograms.any():
        raise FraceventError(
            f"{options.sensor} makes no events of the pictures. Lower its thresholds with --set."
        )
    with cache.writing() as partial, partial.open("wb") as file:
        np.savez_compressed(file, histograms=histograms)
    return histograms
