"""A dry run: the time and the disk space that a plan needs, from a sample of its clips."""

import dataclasses
import logging
import os
import shutil
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from fracevent_cli.batch.jobs import Job, record_into, run_job
from fracevent_cli.batch.plan import BatchPlan
from fracevent_cli.batch.settings import ClipSettings
from fracevent_cli.core.atomic import write_failure
from fracevent_cli.core.cores import usable_cores
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.interruption import cleaning_up
from fracevent_cli.core.notices import muted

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


def size_in_words(count: float) -> str:
    return str(tqdm.format_sizeof(count, "B"))


def project(plan: BatchPlan, workers: int, threads: int | None) -> Projection:
    outdir = plan.manifest.outdir
    disk = next(folder for folder in (outdir, *outdir.parents) if folder.is_dir())
    by_size, count = sorted(plan.jobs, key=_weight), min(len(plan.jobs), _SAMPLE_CLIPS)
    sample = [by_size[(2 * k + 1) * len(by_size) // (2 * count)] for k in range(count)]
    costs, failures = [], []
    try:
        scratch = tempfile.TemporaryDirectory(".part", ".dry-run.", disk)
        with cleaning_up(scratch.cleanup):
            for job in sample:
                try:
                    costs.append(_measure(dataclasses.replace(job, outdir=Path(scratch.name))))
                except FraceventError as error:
                    failures.append({"clip": job.clip.name, "error": str(error)})
    except OSError as error:
        raise write_failure(outdir, error) from error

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
            f"{size_in_words(free)} are free. Use another disk, --resize, --compress or {smaller}."
        )
    skipped = len(plan.clips) - len(plan.jobs)
    return Projection(len(plan.clips), skipped, count, size, work, seconds, free, failures)


def _weight(job: Job) -> int:
    """An input's bytes grow with its length, its size and its motion, and so do its events."""
    return max(job.input_bytes, 1) * len(job.entries)


def _measure(job: Job) -> _Cost:
    with muted():  # only the measured run below may warn
        expected = record_into(job.outdir, job, 1, dry_run=True)[0].frames or 0
        run_job(_shortened(job, 2), 1)  # loads the kernels, which a run does only once
    began = _core_seconds()
    outcome = run_job(_shortened(job, _SAMPLE_FRAMES) if expected > _SAMPLE_FRAMES else job, 1)
    spent, first = _core_seconds() - began, outcome.entries[0]
    if outcome.stage is None:
        raise FraceventError(first.error)
    shutil.rmtree(outcome.stage)
    scale = expected / _SAMPLE_FRAMES if expected > _SAMPLE_FRAMES else 1
    return _Cost(_weight(job), scale * sum(e.bytes for e in outcome.entries), scale * spent)


def _shortened(job: Job, frames: int) -> Job:
    options = dataclasses.replace(job.settings.options, max_frames=frames)
    return dataclasses.replace(job, settings=ClipSettings(options, job.settings.keys))


def _core_seconds() -> float:
    """The processor time of this process and of its ffmpeg children."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system
