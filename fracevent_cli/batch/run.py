"""Carries out a plan, and keeps the manifest."""

import time
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import replace

from fracevent_cli.batch import staging
from fracevent_cli.batch.jobs import Job, JobResult
from fracevent_cli.batch.manifest import OWNERSHIP_FIELDS, Entry, Manifest
from fracevent_cli.batch.plan import BatchPlan
from fracevent_cli.batch.review import Report, review
from fracevent_cli.batch.settings import ClipSettings
from fracevent_cli.core.atomic import remove_staging_folder, writing
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.interruption import cleaning_up, uninterrupted

Executor = Callable[[Sequence[Job]], Generator[JobResult, None, None]]


def run_plan(plan: BatchPlan, execute: Executor, on_progress: Callable[[int, int], None]) -> Report:
    began, manifest = time.perf_counter(), plan.manifest
    outdir, stems = manifest.outdir, [clip.stem for clip in plan.clips]
    with writing(outdir):
        outdir.mkdir(parents=True, exist_ok=True)
    staging.sweep(outdir, stems)
    settings_of = {job.entries[0].output: job.settings for job in plan.jobs}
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
                    made.append(_keep(result, settings_of[result.entries[0].output], manifest))
                on_progress(len(made), len(plan.jobs))
    return review(plan, made, time.perf_counter() - began)


def _keep(result: JobResult, settings: ClipSettings, manifest: Manifest) -> list[Entry]:
    """Move a job's outputs into place. Returns their entries, with messages for this user."""
    entries = []
    for entry in result.entries:
        # Record first: after a crash, a missing output is redone, but an unlisted one is refused.
        old, output = manifest.entries.get(entry.output), manifest.outdir / entry.output
        manifest.add(entry)
        try:
            if result.staged:
                with writing(output):
                    staging.put_in_place(result.staged, output, settings, old)
        except FraceventError as error:
            kept = {name: getattr(old, name, None) for name in OWNERSHIP_FIELDS}
            entry = replace(entry, status="failed", error=str(error), revision=entry.revision + 1)
            manifest.add(replace(entry, **kept))
        entries.append(entry)
    if result.staged:
        remove_staging_folder(result.staged.parent)
    return entries
