"""The page of `batch --report`: failures, pictures of outputs, and a table of all of them."""

import base64
import hashlib
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

from fracevent_cli.batch.manifest import Entry
from fracevent_cli.batch.plan import BatchPlan
from fracevent_cli.batch.run import Report, event_rate
from fracevent_cli.batch.thumbnails import thumbnail_of
from fracevent_cli.core.atomic import atomic_output
from fracevent_cli.core.errors import UsageError
from fracevent_cli.core.limits import size_in_words
from fracevent_cli.core.text import one_line
from fracevent_cli.pictures.pages import render_page
from fracevent_cli.sensors.schema import SEED_KEY

MOST_PICTURES = 240  # so the sheet of a large dataset is as quick as that of a small one
_MOST_FAILURES = 20  # more would push the pictures out of sight; the table has all
# How the template begins, which tells a sheet of ours from any other page.
_OPENING = '<!DOCTYPE html>\n<html lang="en">\n<!-- fracevent batch --report -->\n'

_LABEL_COUNTS = {  # by their keys in the manifest
    "boxes": "boxes",
    "clipped": "clipped",
    "dropped": "dropped",
    "masks": "masks",
    "flow": "flow fields",
}
_NUMBER_COLUMNS: dict[str, Callable[[Entry], float]] = {
    "Events": lambda entry: entry.events,
    "Per pixel and s": lambda entry: float(f"{event_rate(entry):.3g}"),
    "Frames": lambda entry: entry.frames,
    "Seconds": lambda entry: round(entry.duration, 6),
    "Bytes": lambda entry: entry.bytes,
}


class _Output(NamedTuple):
    entry: Entry
    note: str  # why it deserves a look

    @property
    def details(self) -> str:
        entry = self.entry
        parts = [f"{name}: {value}" for name, value in entry.columns.items()]
        parts += [f"{key}: {value:.3g}" for key, value in entry.draw.items() if key != SEED_KEY]
        if entry.status == "done":
            parts += _label_counts(entry.labels)
        return ", ".join(parts)

    def table_row(self) -> list[str | float | None]:
        entry, is_done = self.entry, self.entry.status == "done"
        numbers = [column(entry) if is_done else None for column in _NUMBER_COLUMNS.values()]
        note = self.note if is_done else f"{entry.status}: {self.note}"
        return [one_line(entry.output), *numbers, one_line(self.details), one_line(note)]


@dataclass
class _Group:
    """A section of the sheet."""

    title: str
    choice: str = "An even sample of"  # tells which outputs are shown, if not all are
    has_pictures: bool = True
    outputs: list[_Output] = field(default_factory=list)
    shown: list[_Output] = field(default_factory=list)


def _group_outputs(entries: list[Entry], report: Report) -> list[_Group]:
    """The groups that have outputs, most urgent first. An output is in the first that fits it."""
    groups = failed, outliers, empty, warned, ordinary = (
        _Group("Failures", "The first", has_pictures=False),
        _Group("Outliers", "The farthest"),
        _Group("Without events"),
        _Group("With warnings"),
        _Group("Ordinary outputs"),
    )
    ungrouped = {entry.output: entry for entry in entries}
    for row in report.outliers:  # the farthest comes first
        entry = ungrouped.pop(row["output"])
        notes = f"{row['times_median']:.3g} times the median event rate.", *entry.warnings
        outliers.outputs.append(_Output(entry, " ".join(notes)))
    for _, entry in sorted(ungrouped.items()):
        if entry.status != "done":
            failed.outputs.append(_Output(entry, entry.error or "Failed."))
        elif not entry.events:
            empty.outputs.append(_Output(entry, "No events."))
        elif entry.warnings:
            warned.outputs.append(_Output(entry, " ".join(entry.warnings)))
        else:
            ordinary.outputs.append(_Output(entry, ""))

    failed.shown = failed.outputs[:_MOST_FAILURES]
    # The groups share the pictures equally, and a small one leaves its rest to the larger ones.
    by_size = sorted([outliers, empty, warned, ordinary], key=lambda group: len(group.outputs))
    pictures_left = MOST_PICTURES
    for number, group in enumerate(by_size):
        count = min(len(group.outputs), pictures_left // (len(by_size) - number))
        pictures_left -= count
        group.shown = group.outputs[:count] if group is outliers else _spread(group.outputs, count)
    return [group for group in groups if group.outputs]


def _spread(outputs: list[_Output], count: int) -> list[_Output]:
    """Even steps through the names reach every folder of classes that is large enough."""
    return [outputs[(2 * step + 1) * len(outputs) // (2 * count)] for step in range(count)]


def _label_counts(labels: Mapping[str, Any] | None) -> list[str]:
    counts = labels or {}
    return [f"{counts[key]:,} {name}" for key, name in _LABEL_COUNTS.items() if key in counts]


def _totals(report: Report) -> str:
    amounts = (
        f"{report.events:,} events",
        size_in_words(report.bytes),
        *_label_counts(report.labels),
    )
    return (
        f"{report.converted:,} converted, {report.skipped:,} skipped, {report.failed:,} failed: "
        f"{', '.join(amounts)}."
    )


def check_sheet(name: str, outdir: Path, overwrite: bool) -> Path:
    path = Path(name)
    if not name.lower().endswith((".html", ".htm")):  # so it is never an input or an output
        raise UsageError(f"--report is {name!r}. Name an .html file.")
    # The run makes OUTDIR and the folders above it.
    coming = Path(os.path.abspath(outdir)).is_relative_to(os.path.abspath(path.parent))
    if path.parent.exists() or not coming:
        with atomic_output(path, overwrite=overwrite or _is_a_sheet(path), keep=False):
            pass
    return path


def write_sheet(
    path: Path,
    plan: BatchPlan,
    report: Report,
    overwrite: bool,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
) -> None:
    """Of all the plan's outputs, whether this run made them or an earlier one."""
    outdir, known = plan.manifest.outdir, plan.manifest.entries
    attempted = (known[entry.output] for job in plan.jobs for entry in job.entries)
    groups = _group_outputs([*plan.finished, *attempted], report)
    pictured = [output.entry for group in groups if group.has_pictures for output in group.shown]
    thumbnails = {}
    for entry in pictured:
        thumbnails[entry.output] = thumbnail_of(outdir / entry.output, entry)
        on_progress(len(thumbnails), len(pictured))
    script = (resources.files("fracevent_cli") / "templates/contact_sheet.js").read_text("utf-8")
    # People share the sheet, and an absolute path would name the user.
    page = render_page(
        "contact_sheet.html",
        short_names={f"{outdir}{os.sep}": ""} if outdir.is_absolute() else {},
        title=os.path.basename(os.path.abspath(outdir)),
        totals=_totals(report),
        groups=groups,
        thumbnails=thumbnails,
        number_columns=_NUMBER_COLUMNS,
        rows=[output.table_row() for group in groups for output in group.outputs],
        script=script,
        script_digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    overwrite = overwrite or _is_a_sheet(path)
    with atomic_output(path, overwrite=overwrite, inputs=plan.files_read()) as partial:
        partial.write_bytes(page.encode())


def _is_a_sheet(path: Path) -> bool:
    """An earlier run's sheet is replaced, because the same command must resume."""
    if not os.path.isfile(path):
        return False
    with path.open("rb") as file:
        return file.read(len(_OPENING)) == _OPENING.encode()
