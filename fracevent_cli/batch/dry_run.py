"""A dry run: the time and the disk space that a plan needs, from a sample of its clips."""

import dataclasses
import logging
import os
import shutil
import time
from dataclasses import dataclass
from typing import NamedTuple

from fracevent_cli.batch.jobs import Job, convert_into, run_job
from fracevent_cli.batch.plan import BatchPlan
from fracevent_cli.clips.settings import ClipSettings
from fracevent_cli.core.atomic import Staging, remove_staging_folder, writing
from fracevent_cli.core.cores import usable_cores
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.limits import size_in_words

log = logging.getLogger(__name__)

_SAMPLE_CLIPS = 6
_SAMPLE_FRAMES = 300


@dataclass(frozen=True)
class Projection:
    """The projected figures are None if no clip of the sample could be converted."""

    clips: int
    skipped: int
    sampled: int
    projected_bytes: int | None
    projected_core_seconds: float | None
    projected_seconds: float | None  # on this machine
    free_bytes: int
    failures: list[dict[str, str]]
    dry_run: bool = True


class _Cost(NamedTuple):
    weight: int
    bytes: float
    core_seconds: float


def project(plan: BatchPlan, workers: int, threads: int | None) -> Projection:
    outdir = plan.manifest.outdir
    disk = next(folder for folder in (outdir, *outdir.parents) if folder.is_dir())
    by_size, count = sorted(plan.jobs, key=_weight), min(len(plan.jobs), _SAMPLE_CLIPS)
    # The middle clip of each of `count` equal groups, from the small clips to the large
    sample = [by_size[(2 * k + 1) * len(by_size) // (2 * count)] for k in range(count)]
    costs, failures = [], []
    with writing(outdir), Staging() as staging:
        scratch = staging.folder_beside(disk / "dry-run")
        for job in sample:
            try:
                costs.append(_measure(dataclasses.replace(job, outdir=scratch)))
            except FraceventError as error:
                failures.append({"clip": job.clip.name, "error": str(error)})

    size = work = seconds = None
    if costs or not sample:
        scale = sum(map(_weight, plan.jobs)) / (sum(cost.weight for cost in costs) or 1)
        size = round(scale * sum(cost.bytes for cost in costs))
        work = scale * sum(cost.core_seconds for cost in costs)
        seconds = work / min(usable_cores(), workers * (threads or usable_cores()))
    free = shutil.disk_usage(disk).free
    if size and size > free:
        smaller = "a longer --window" if sample[0].settings.options.represent else "--format evt3"
        log.warning(
            f"the disk of {outdir} is too small: about {size_in_words(size)} are needed and "
            f"{size_in_words(free)} are free. Use another disk, --resize or {smaller}."
        )
    skipped = len(plan.clips) - len(plan.jobs)
    return Projection(len(plan.clips), skipped, count, size, work, seconds, free, failures)


def _weight(job: Job) -> int:
    """An input's bytes grow with its length, its size and its motion, and so do its events."""
    return max(job.input_bytes, 1) * len(job.entries)


def _measure(job: Job) -> _Cost:
    expected = convert_into(job.outdir, job, 1, dry_run=True)[0].frames or 0
    run_job(_shortened(job, 2), 1)  # loads the kernels, which a run does only once
    began = _core_seconds()
    outcome = run_job(_shortened(job, _SAMPLE_FRAMES) if expected > _SAMPLE_FRAMES else job, 1)
    spent, first = _core_seconds() - began, outcome.entries[0]
    if outcome.staged is None:
        raise FraceventError(first.error)
    remove_staging_folder(outcome.staged.parent)
    for warning in first.warnings:
        log.warning(warning)
    scale = expected / _SAMPLE_FRAMES if expected > _SAMPLE_FRAMES else 1
    return _Cost(_weight(job), scale * sum(e.bytes for e in outcome.entries), scale * spent)


def _shortened(job: Job, frames: int) -> Job:
    options = dataclasses.replace(job.settings.options, max_frames=frames)
    return dataclasses.replace(job, settings=ClipSettings(options, job.settings.keys))


def _core_seconds() -> float:
    """The processor time of this process and of its ffmpeg children."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system
