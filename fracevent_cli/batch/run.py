"""Carries out a plan, and keeps the manifest."""

import shutil
import time
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from fracevent_cli.batch import label_files, staging
from fracevent_cli.batch.jobs import Job, JobResult
from fracevent_cli.batch.manifest import Entry, Manifest
from fracevent_cli.batch.plan import BatchPlan
from fracevent_cli.batch.review import Report, review
from fracevent_cli.core.atomic import write_failure
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.interruption import cleaning_up, uninterrupted

Executor = Callable[[Sequence[Job]], Generator[JobResult, None, None]]


def run_plan(plan: BatchPlan, execute: Executor, on_progress: Callable[[int, int], None]) -> Report:
    began, manifest = time.perf_counter(), plan.manifest
    outdir, stems = manifest.outdir, [clip.stem for clip in plan.clips]
    try:
        outdir.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise write_failure(outdir, error) from error
    staging.sweep(outdir, stems)
    made: list[list[Entry]] = []

    def leave_in_order() -> None:
        staging.sweep(outdir, stems)
        if manifest.entries:
            manifest.publish()

    with cleaning_up(leave_in_order):
        for entry in plan.finished:
            if entry is not manifest.entries[entry.output]:
                manifest.add(entry)
        on_progress(0, len(plan.jobs))
        with closing(execute(plan.jobs)) as results:
            for result in results:
                with uninterrupted():  # or the manifest could list an output that is not in place
                    made.append(_keep(result, manifest))
                on_progress(len(made), len(plan.jobs))
    return review(plan, made, time.perf_counter() - began)


def _keep(result: JobResult, manifest: Manifest) -> list[Entry]:
    for entry in result.entries:
        # Record first: after a crash, a missing output is redone, but an unlisted one is refused.
        before = manifest.entries.get(entry.output)
        manifest.add(entry)
        if result.stage and (cause := _place(result.stage, manifest.outdir, entry, before)):
            failed = replace(entry, status="failed", error=cause, revision=entry.revision + 1)
            manifest.add(replace(failed, labels=before.labels if before else None))
    if result.stage:
        shutil.rmtree(result.stage, ignore_errors=True)
    return [manifest.entries[entry.output] for entry in result.entries]


def _place(stage: Path, outdir: Path, entry: Entry, before: Entry | None) -> str | None:
    """Move a staged output and its labels into place. Returns the error message if that fails."""
    output = outdir / entry.output
    try:
        output.parent.mkdir(parents=True, exist_ok=True)
        with label_files.placing(stage, outdir, entry, before):
            staging.put_in_place(stage / output.name, output, entry.format)
    except OSError as error:
        return str(write_failure(output, error))
    except FraceventError as error:
        return str(error)
    return None
