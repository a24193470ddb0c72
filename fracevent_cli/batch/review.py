"""What a run did, and which of its outputs deserve a look."""

import statistics
from dataclasses import dataclass
from typing import Any

from fracevent_cli.batch.manifest import MANIFEST, Entry
from fracevent_cli.batch.plan import BatchPlan

_LABEL_COUNTS = ("boxes", "clipped", "outside", "ignored", "dropped", "masks", "flow")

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
    dry_run: bool = False
    labels: dict[str, int] | None = None  # how many were kept and dropped


def review(plan: BatchPlan, made: list[list[Entry]], elapsed: float) -> Report:
    entries = sorted(
        [*plan.finished, *(entry for copies in made for entry in copies)], key=lambda e: e.output
    )
    done = [entry for entry in entries if entry.status == "done"]
    errors = [next((entry for entry in copies if entry.error), None) for copies in made]
    failed = sorted(filter(None, errors), key=lambda entry: entry.clip)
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
        labels=_label_totals(done),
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
    return entry.events and entry.events / (entry.width * entry.height * entry.duration)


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
