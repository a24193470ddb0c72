"""The work on one clip, wherever it runs."""

import contextlib
import dataclasses
import datetime
import logging
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from fracevent_cli import __version__
from fracevent_cli.batch import label_files, staging
from fracevent_cli.batch.clip import Clip
from fracevent_cli.batch.manifest import Entry
from fracevent_cli.batch.settings import ClipSettings, profile_of
from fracevent_cli.batch.stamps import Stamp, input_stamp, output_stamp
from fracevent_cli.core.atomic import make_staging_folder, remove_staging_folder, sync
from fracevent_cli.core.errors import FraceventError, reason
from fracevent_cli.labels.sidecars import read_description
from fracevent_cli.pipeline.convert import SensorJob, Summary, run_conversion
from fracevent_cli.pipeline.settings import resolve

_ONE_AT_A_TIME = threading.Lock()  # or two clips' warnings could not be told apart


@dataclass(frozen=True)
class Job:
    clip: Clip
    settings: ClipSettings
    outdir: Path
    entries: list[Entry]  # the outputs to make
    input_bytes: int


class JobResult(NamedTuple):
    entries: list[Entry]
    staged: Path | None = None  # the folder in a stage that holds the outputs, if they were made


def failure(job: Job, cause: str, warnings: list[str] | None = None) -> JobResult:
    facts: dict[str, Any] = {"error": cause, "warnings": warnings or [], "finished": _now()}
    return JobResult([dataclasses.replace(entry, **facts) for entry in job.entries])


def run_job(job: Job, threads: int) -> JobResult:
    """An error becomes this clip's result, and does not stop the batch."""
    stage = staging.new_stage(job.outdir, job.clip.stem)
    with _ONE_AT_A_TIME, _collected_warnings() as warnings:
        try:
            return _convert(job, threads, stage, warnings)
        except Exception as error:
            remove_staging_folder(stage)
            return failure(job, _explain(error, job), warnings)


def convert_into(folder: Path, job: Job, threads: int, dry_run: bool = False) -> list[Summary]:
    options = job.settings.options
    copies = [
        SensorJob(
            profile_of(entry.profile, job.clip.name),
            [
                job.settings.target._replace(
                    path=folder / Path(entry.output).name,
                    final_folder=(job.outdir / entry.output).parent,
                )
            ],
        )
        for entry in job.entries
    ]
    options = dataclasses.replace(options, threads=options.threads or threads)
    # The seed steers --motion, and a set-up can vary. Then the copies do not see the same frames.
    differ = job.settings.moves_a_still or len({copy.profile.setup for copy in copies}) > 1
    groups = [[copy] for copy in copies] if differ else [copies]
    summaries = []
    for group in groups:
        # The entries hold the whole profile, and a worker need not see the files that it came from.
        settings = dataclasses.replace(resolve(options, group[0].profile), profile_files=list)
        results = run_conversion(job.clip.path, group, settings, dry_run=dry_run)
        summaries += [result.summary for result in results]
    return summaries


def _convert(job: Job, threads: int, stage: Path, warnings: list[str]) -> JobResult:
    if (wanted := job.entries[0].tool_version) != __version__:
        raise FraceventError(f"a worker has fracevent {__version__}. Install {wanted} on all.")
    if not job.outdir.is_dir():
        raise FraceventError(f"the worker sees no {job.outdir}. Mount it at that path everywhere.")
    staged = make_staging_folder(stage)
    entries, summaries = [], convert_into(staged, job, threads)
    checksum = input_stamp(job.clip.path, job.settings.files.values()).checksum
    sync(staged)  # or after a power cut, the manifest could list an incomplete output as done
    for entry, summary in zip(job.entries, summaries, strict=True):
        labels = [*map(Path, summary.labels["files"])] if summary.labels else []
        description = read_description(labels[-1]) if labels else None
        below = [PurePosixPath(entry.output).with_name(path.name).as_posix() for path in labels]
        made = output_stamp(Path(summary.output)) or Stamp([])
        names = ("events", "frames", "width", "height", "duration", "truncated", "elapsed")
        done = dataclasses.replace(
            entry,
            **{name: getattr(summary, name) for name in names},
            status="done",
            output_stamp=made.mark,
            input_checksum=checksum,
            output_checksum=made.checksum,
            labels=summary.labels and summary.labels | {"files": below},
            label_output_stamp=label_files.output_mark(description),
            label_checksums=label_files.output_checksums(description) if description else None,
            bytes=made.size,
            warnings=[*dict.fromkeys(warnings)],
            finished=_now(),
        )
        entries.append(done)
    return JobResult(entries, staged)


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


@contextlib.contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    messages: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            messages.append(record.getMessage())

    logger, handler = logging.getLogger("fracevent_cli"), Collector(logging.WARNING)
    logger.addHandler(handler)
    try:
        yield messages
    finally:
        logger.removeHandler(handler)
