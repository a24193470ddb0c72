"""Carries out a plan, keeps the manifest, and reports which outputs deserve a look."""

import statistics
import time
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

from fracevent_cli.batch import rvt, staging
from fracevent_cli.batch.jobs import Job, JobResult
from fracevent_cli.batch.manifest import MANIFEST, Entry, Manifest
from fracevent_cli.batch.plan import BatchPlan
from fracevent_cli.batch.publishing import publish, with_inventory
from fracevent_cli.clips.settings import ClipSettings
from fracevent_cli.clips.splits import split_of
from fracevent_cli.core.atomic import remove_staging_folder, writing
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.interruption import cleaning_up, uninterrupted
from fracevent_cli.labels.settings import BOX_COUNTS

Executor = Callable[[Sequence[Job]], Generator[JobResult, None, None]]
_LABEL_COUNTS = (*BOX_COUNTS, "masks", "flow")

_OUTLYING = 10  # times the median rate, or that fraction of it


@dataclass(frozen=True)
class Report:
    """`converted`, `skipped` and `failed` count clips. Later fields include skipped clips."""

    manifest: str
    clips: int
    converted: int
    skipped: int
    failed: int
    events: int
    bytes: int
    elapsed: float
    failures: list[dict[str, str]]  # `clip` and `error`
    empty: list[str]  # outputs
    outliers: list[dict[str, Any]]  # `output`, `rate` and `times_median`
    warnings: list[dict[str, str]]  # `clip` and `warning`
    strays: list[str]  # outputs of runs with other settings
    left_out: dict[str, int]  # how many files belong to no clip, by suffix
    unusable: list[dict[str, str]]  # `output` and `reason`, of clips that RVT cannot take
    dry_run: bool = False
    labels: dict[str, int] | None = None  # how many were kept and dropped


def report_of(plan: BatchPlan, made: list[list[Entry]], elapsed: float) -> Report:
    """`made` has the entries of each job, one for each copy."""
    entries = sorted(
        [*plan.finished, *(entry for copies in made for entry in copies)], key=lambda e: e.output
    )
    done = [entry for entry in entries if entry.status == "done"]
    first_failures = (next((e for e in copies if e.status == "failed"), None) for copies in made)
    failed = sorted(filter(None, first_failures), key=lambda entry: entry.clip)
    warnings = dict.fromkeys((e.clip, text) for e in done if e.events for text in e.warnings)
    return Report(
        manifest=str(plan.manifest.outdir / MANIFEST),
        clips=len(plan.clips),
        converted=len(made) - len(failed),
        skipped=len(plan.clips) - len(made),
        failed=len(failed),
        events=sum(entry.events for entry in done),
        bytes=sum(entry.bytes for entry in done),
        elapsed=elapsed,
        failures=[{"clip": entry.clip, "error": entry.error or ""} for entry in failed],
        empty=[entry.output for entry in done if not entry.events],
        outliers=_outliers(done),
        warnings=[{"clip": clip, "warning": text} for clip, text in warnings],
        left_out=plan.left_out,
        labels=_label_totals(done),
        unusable=[
            {"output": e.output, "reason": e.error or ""} for e in entries if e.status == "unusable"
        ],
        strays=[
            name
            for name, entry in sorted(plan.manifest.entries.items())
            if entry.run_fingerprint != plan.run_fingerprint
            and (plan.manifest.outdir / name).exists()
        ],
    )


def _label_totals(entries: list[Entry]) -> dict[str, int] | None:
    labelled = [entry.labels for entry in entries if entry.labels]
    counts = {name: [row[name] for row in labelled if name in row] for name in _LABEL_COUNTS}
    totals = {name: sum(numbers) for name, numbers in counts.items() if numbers}
    if "flow" in totals:
        estimated = (row for row in labelled if row.get("flow_source") == "estimated")
        totals["estimated_flow"] = sum(row["flow"] for row in estimated)
    return totals or None


def event_rate(entry: Entry) -> float:
    """Per pixel and second."""
    if not entry.events:
        return 0
    return entry.events / (entry.width * entry.height * entry.duration)


def _outliers(entries: list[Entry]) -> list[dict[str, Any]]:
    """The outputs whose event rates are far from the median, farthest first."""
    rates = {entry.output: event_rate(entry) for entry in entries if entry.events}
    if len(rates) < 3:
        return []
    median = statistics.median(rates.values())
    distances = {name: max(rate / median, median / rate) for name, rate in rates.items()}
    return [
        {"output": name, "rate": rates[name], "times_median": rates[name] / median}
        for name in sorted(rates, key=lambda name: -distances[name])
        if distances[name] > _OUTLYING
    ]


def run_plan(plan: BatchPlan, execute: Executor, on_progress: Callable[[int, int], None]) -> Report:
    began, manifest = time.perf_counter(), plan.manifest
    outdir, stems = manifest.outdir, [clip.stem for clip in plan.clips]
    with writing(outdir):
        outdir.mkdir(parents=True, exist_ok=True)
        if any(rvt.is_for_rvt(job.settings) and split_of(job.clip) for job in plan.jobs):
            for split in rvt.SPLITS:
                (outdir / split).mkdir(exist_ok=True)
    staging.sweep(outdir, stems)
    settings_of = {job.entries[0].output: job.settings for job in plan.jobs}
    made: list[list[Entry]] = []

    def tidy_up() -> None:
        staging.sweep(outdir, stems)
        if manifest.entries:
            publish(manifest)

    with cleaning_up(tidy_up):
        for entry in plan.finished:
            if entry is not manifest.entries[entry.output]:  # such as a new column or place
                manifest.add(entry)
        on_progress(0, len(plan.jobs))
        with closing(execute(plan.jobs)) as results:
            for result in results:
                with uninterrupted():  # or the manifest could list an output that is not in place
                    made.append(_keep(result, settings_of[result.entries[0].output], manifest))
                on_progress(len(made), len(plan.jobs))
        with writing(outdir):
            _complete_inventories(plan)
    return report_of(plan, made, time.perf_counter() - began)


def _complete_inventories(plan: BatchPlan) -> None:
    """Older entries have no hashes. A shard leaves alone those that another may be making."""
    manifest = plan.manifest
    names = [entry.output for entry in plan.finished] if plan.shard.total > 1 else manifest.entries
    for entry in [manifest.entries[name] for name in names]:
        output = manifest.outdir / entry.output
        if entry.status == "done" and entry.sha256 is None and output.exists():
            manifest.add(replace(with_inventory(entry, output.parent), revision=entry.revision + 1))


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
                    staging.put_in_place(
                        result.staged, output, settings, old, keep=entry.status == "done"
                    )
        except FraceventError as error:
            entry = replace(entry, status="failed", error=str(error), revision=entry.revision + 1)
            manifest.add(entry.owning_files_of(old))
        entries.append(entry)
    if result.staged:
        remove_staging_folder(result.staged.parent)
    return entries
