"""Sorts a run's outputs by how much they deserve a look, and picks those that get a picture."""

from typing import NamedTuple

from fracevent_cli.batch.manifest import Entry
from fracevent_cli.batch.review import Report

MOST_PICTURES = 240  # so the sheet of a large dataset is as quick as that of a small one

FAILED, OUTLIERS, EMPTY, WARNED, ORDINARY = TITLES = (
    "Failures",
    "Outliers",
    "Without events",
    "With warnings",
    "Ordinary outputs",
)


class NotedOutput(NamedTuple):
    entry: Entry
    note: str  # why it deserves a look


def group_outputs(entries: list[Entry], report: Report) -> dict[str, list[NotedOutput]]:
    """Each output is in the first group that fits it. The farthest outliers come first."""
    groups: dict[str, list[NotedOutput]] = {title: [] for title in TITLES}
    rest = {entry.output: entry for entry in entries}
    for row in report.outliers:
        entry = rest.pop(row["output"])
        notes = f"{row['times_median']:.3g} times the median event rate.", *entry.warnings
        groups[OUTLIERS].append(NotedOutput(entry, " ".join(notes)))
    for _, entry in sorted(rest.items()):
        if entry.status != "done":
            title, note = FAILED, entry.error or "Failed."
        elif not entry.events:
            title, note = EMPTY, "No events."
        else:
            title, note = WARNED if entry.warnings else ORDINARY, " ".join(entry.warnings)
        groups[title].append(NotedOutput(entry, note))
    return groups


def pick_pictured(groups: dict[str, list[NotedOutput]]) -> dict[str, list[NotedOutput]]:
    """The groups share the pictures equally, and a small one leaves its rest to the others."""
    titles = sorted(TITLES[1:], key=lambda title: len(groups[title]))
    picked, left = {}, MOST_PICTURES
    for number, title in enumerate(titles):
        outputs = groups[title]
        count = min(len(outputs), left // (len(titles) - number))
        # Even steps through the names reach every folder of classes that is large enough.
        spread = [outputs[(2 * k + 1) * len(outputs) // (2 * count)] for k in range(count)]
        picked[title], left = outputs[:count] if title == OUTLIERS else spread, left - count
    return {title: picked[title] for title in TITLES[1:]}
