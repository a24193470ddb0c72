"""The work on one clip, wherever it runs."""

import dataclasses
import datetime
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from fracevent_cli import __version__
from fracevent_cli.batch import rvt
from fracevent_cli.batch.manifest import Entry
from fracevent_cli.batch.publishing import with_inventory
from fracevent_cli.batch.staging import label_checksums, label_output_mark, new_stage
from fracevent_cli.clips.settings import Clip, ClipSettings, profile_of
from fracevent_cli.clips.splits import split_of
from fracevent_cli.clips.stamps import Stamp, input_stamp, output_stamp
from fracevent_cli.core.atomic import make_staging_folder, remove_staging_folder, sync
from fracevent_cli.core.errors import FraceventError, reason
from fracevent_cli.core.types import Size
from fracevent_cli.labels.sidecars import read_description
from fracevent_cli.pipeline.convert import SensorJob, Summary, run_conversion
from fracevent_cli.pipeline.settings import resolve

_FROM_SUMMARY = (
    *("events", "frames", "width", "height", "duration", "truncated", "elapsed"),
    *("labels", "corrections", "warnings"),
)


@dataclass(frozen=True)
class Job:
    clip: Clip
    settings: ClipSettings
    outdir: Path
    entries: list[Entry]  # the outputs to make
    input_bytes: int
    classes: Mapping[str, int] | None = None  # the batch's ids, in place of the labels' own


class JobResult(NamedTuple):
    entries: list[Entry]
    staged: Path | None = None  # the folder in a stage that holds the outputs, if they were made


def failure(job: Job, cause: str) -> JobResult:
    facts: dict[str, Any] = {"error": cause, "finished": _now()}
    return JobResult([dataclasses.replace(entry, **facts) for entry in job.entries])


def run_job(job: Job, threads: int) -> JobResult:
    return run_staged(job, lambda staged, job: _convert(staged, job, threads))


def run_staged(job: Job, write: Callable[[Path, Job], list[Entry]]) -> JobResult:
    """`write` puts the job's outputs into a folder, and gives their entries with their counts.

    An error becomes this clip's result, and does not stop the batch.
    """
    stage = new_stage(job.outdir, job.clip.stem)
    try:
        if not job.outdir.is_dir():
            raise FraceventError(
                f"the worker sees no {job.outdir}. Mount it at that path everywhere."
            )
        staged = make_staging_folder(stage)
        entries = write(staged, job)
        sync(staged)  # or after a power cut, the manifest could list an incomplete output as done
        return JobResult([_finished(entry, staged, job) for entry in entries], staged)
    except Exception as error:
        remove_staging_folder(stage)
        return failure(job, _explain(error, job))


def convert_into(folder: Path, job: Job, threads: int, dry_run: bool = False) -> list[Summary]:
    """Write the job's outputs side by side into `folder`, from one decoding where possible."""
    copies = []
    for entry in job.entries:
        output = job.outdir / entry.output
        target = job.settings.target._replace(path=folder / output.name, final_folder=output.parent)
        copies.append(SensorJob(profile_of(entry.profile, job.clip.name), [target]))
    options = job.settings.options
    options = dataclasses.replace(
        options, threads=options.threads or threads, classes=options.classes or job.classes
    )
    # The seed steers --motion, and a set-up can vary. Then the copies do not see the same frames.
    frames_differ = job.settings.moves_a_still or len({copy.profile.setup for copy in copies}) > 1
    is_whole_recording = options.with_frames or options.rig
    groups = [[copy] for copy in copies] if frames_differ or is_whole_recording else [copies]
    summaries = []
    for group in groups:
        # The entries hold the whole profile, and a worker need not see the files that it came from.
        settings = dataclasses.replace(resolve(options, group[0].profile), profile_files=list)
        # The summaries have the warnings, and the batch reports them together at its end.
        results = run_conversion(
            job.clip.path, group, settings, dry_run=dry_run, on_notices=lambda notices: None
        )
        summaries += [result.summary for result in results]
    return summaries


def _convert(staged: Path, job: Job, threads: int) -> list[Entry]:
    if (wanted := job.entries[0].tool_version) != __version__:
        raise FraceventError(f"a worker has fracevent {__version__}. Install {wanted} on all.")
    summaries = convert_into(staged, job, threads)
    others = job.settings.inputs_beside(job.clip.path)
    source = input_stamp(job.clip.path, others, job.settings.options.series)
    return [
        dataclasses.replace(
            entry,
            **{name: getattr(summary, name) for name in _FROM_SUMMARY},
            input_checksum=source.checksum,
        )
        for entry, summary in zip(job.entries, summaries, strict=True)
    ]


def _finished(entry: Entry, staged: Path, job: Job) -> Entry:
    """With what the manifest records of its files."""
    output = PurePosixPath(entry.output)
    entry = dataclasses.replace(entry, finished=_now())
    if rvt.is_for_rvt(job.settings) and (cause := _why_rvt_leaves_out(entry, staged, job)):
        return dataclasses.replace(entry.owning_files_of(None), status="unusable", error=cause)
    stamp = output_stamp(staged / output.name) or Stamp([])
    labels = description = None
    if entry.labels:
        files = [*map(Path, entry.labels["files"])]
        description = read_description(files[-1])
        labels = entry.labels | {"files": [output.with_name(f.name).as_posix() for f in files]}
    entry = dataclasses.replace(
        entry,
        status="done",
        output_stamp=stamp.mark,
        output_checksum=stamp.checksum,
        labels=labels,
        label_output_stamp=label_output_mark(description),
        label_checksums=label_checksums(description) if description else None,
        bytes=stamp.size,
    )
    return with_inventory(entry, staged)


def _why_rvt_leaves_out(entry: Entry, staged: Path, job: Job) -> str | None:
    size, wanted = Size(entry.width, entry.height), job.settings.labels
    rvt.check_settings(size, job.settings)
    target = job.settings.target._replace(path=staged / PurePosixPath(entry.output).name)
    boxes = np.load(target.sidecars["boxes"])
    if job.settings.keeps_class_ids:
        names = {int(n): name for n, name in (entry.labels or {})["classes"].items()}
        rvt.check_classes(size, names, np.unique(boxes["class_id"]).tolist())
    if not entry.events:
        return "it has no events."
    return rvt.why_unusable(boxes, size, split_of(job.clip), bool(wanted.rate))


def _explain(error: Exception, job: Job) -> str:
    if isinstance(error, FraceventError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory. Lower --jobs, or make the frames smaller with --resize or --crop."
    if isinstance(error, OSError):
        return f"{error.filename or job.clip.path}: {reason(error)}."
    return f"unexpected {type(error).__name__}: {reason(error)}. Please report it."


def _now() -> str:
    return datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
