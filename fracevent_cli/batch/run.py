"""Carries out a plan, and keeps the manifest."""

import shutil
import time
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from fracevent_cli.batch import staging
from fracevent_cli.batch.jobs import Job, JobResult
from fracevent_cli.batch.manifest import Entry, Manifest
from fracevent_cli.batch.plan import BatchPlan
from fracevent_cli.batch.review import Report, review
from fracevent_cli.core.atomic import write_failure
from fracevent_cli.core.errors import FraceventError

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
    try:
        for entry in plan.finished:
            if entry is not manifest.entries[entry.output]:
                manifest.add(entry)
        on_progress(0, len(plan.jobs))
        with closing(execute(plan.jobs)) as outcomes:
            for outcome in outcomes:
                made.append(_keep(outcome, manifest))
                on_progress(len(made), len(plan.jobs))
    finally:
        staging.sweep(outdir, stems)
        if manifest.entries:
            manifest.publish()
    return review(plan, made, time.perf_counter() - began)


def _keep(outcome: JobResult, manifest: Manifest) -> list[Entry]:
    for entry in outcome.entries:
        # The entry comes first. Without its output it is redone; the reverse would be a stranger.
        manifest.add(entry)
        if outcome.stage and (cause := _place(outcome.stage, manifest.outdir / entry.output)):
            manifest.add(replace(entry, status="failed", error=cause, revision=entry.revision + 1))
    if outcome.stage:
        shutil.rmtree(outcome.stage, ignore_errors=True)
    return [manifest.entries[entry.output] for entry in outcome.entries]


def _place(stage: Path, output: Path) -> str | None:
    """Returns why it could not be done."""
    try:
        staging.put_in_place(stage / output.name, output)
    except OSError as error:
        return str(write_failure(output, error))
    except FraceventError as error:
        return str(error)
    return None
