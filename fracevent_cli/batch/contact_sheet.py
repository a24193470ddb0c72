"""The page of `batch --report`: failures, pictures of outputs, and a table of all of them."""

import base64
import hashlib
import json
import os
from collections.abc import Callable, Iterable, Mapping
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

from fracevent_cli import __version__
from fracevent_cli.batch.draws import SEED_KEY
from fracevent_cli.batch.manifest import Entry
from fracevent_cli.batch.plan import BatchPlan
from fracevent_cli.batch.projection import size_in_words
from fracevent_cli.batch.review import Report, event_rate
from fracevent_cli.batch.thumbnails import Thumbnail, thumbnail_of
from fracevent_cli.core.atomic import atomic_output
from fracevent_cli.core.errors import UsageError
from fracevent_cli.core.text import as_text, one_line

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


OPENING = '<!DOCTYPE html>\n<html lang="en">\n<!-- fracevent batch --report -->\n'

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_MOST_FAILURES = 20  # more would push the pictures out of sight; the table has all
_LABEL_COUNTS = {  # by their keys in the manifest
    "boxes": "boxes",
    "clipped": "clipped",
    "dropped": "dropped",
    "masks": "masks",
    "flow": "flow fields",
}
_FIGURES: dict[str, Callable[[Entry], float]] = {
    "Events": lambda entry: entry.events,
    "Per pixel and s": lambda entry: float(f"{event_rate(entry):.3g}"),
    "Frames": lambda entry: entry.frames,
    "Seconds": lambda entry: round(entry.duration, 6),
    "Bytes": lambda entry: entry.bytes,
}

Groups = Mapping[str, list[NotedOutput]]


def _in_words(labels: Mapping[str, Any] | None) -> str:
    known = (key for key in _LABEL_COUNTS if key in (labels or {}))
    return ", ".join(f"{labels[key]:,} {_LABEL_COUNTS[key]}" for key in known) if labels else ""


def _details(entry: Entry) -> str:
    parts = [f"{name}: {value}" for name, value in entry.columns.items()]
    parts += [f"{key}: {value:.3g}" for key, value in entry.draw.items() if key != SEED_KEY]
    return ", ".join(
        filter(None, [*parts, _in_words(entry.labels if entry.status == "done" else None)])
    )


def _card(output: NotedOutput, thumbnail: Thumbnail) -> str:
    entry, note = output
    picture = f'<div class="blank">{as_text(thumbnail.caption)}</div>'
    facts = f"{entry.events:,} events, {entry.width}x{entry.height}, {entry.duration:.4g} s"
    if thumbnail.png:
        data = base64.b64encode(thumbnail.png).decode()
        picture = (
            f'<img alt="Events of {as_text(entry.output)}" src="data:image/png;base64,{data}">'
        )
    return (
        f"<figure>{picture}<figcaption><b>{as_text(entry.output)}</b><span>{facts}</span>"
        f'<span>{as_text(_details(entry))}</span><em class="note">{as_text(note)}</em>'
        "</figcaption></figure>"
    )


def _section(title: str, shown: int, total: int, content: str) -> str:
    which = {FAILED: "The first {}", OUTLIERS: "The farthest {}"}.get(title, "An even sample of {}")
    more = f'<p>{which.format(shown)}. <a href="#all">The table</a> has all.</p>' * (shown < total)
    return f'<h2 id="{_anchor(title)}">{title} ({total:,})</h2>{more}{content}\n' if total else ""


def _anchor(title: str) -> str:
    return title.lower().replace(" ", "-")


def _failures(failed: list[NotedOutput]) -> str:
    shown = failed[:_MOST_FAILURES]
    items = "".join(f"<li><b>{as_text(e.clip)}</b><br>{as_text(cause)}</li>" for e, cause in shown)
    return _section(FAILED, len(shown), len(failed), f'<ul class="failures">{items}</ul>')


def _rows(outputs: Iterable[NotedOutput]) -> str:
    rows = [
        [
            one_line(entry.output),
            *(figure(entry) if entry.status == "done" else None for figure in _FIGURES.values()),
            one_line(_details(entry)),
            one_line(note if entry.status == "done" else f"failed: {note}"),
        ]
        for entry, note in outputs
    ]
    # Without a literal `<`, no text can end the script element that holds it.
    return json.dumps(rows, separators=(",", ":")).replace("<", "\\u003c")


def _totals(report: Report) -> str:
    labels = _in_words(report.labels)
    totals = f"{report.events:,} events", size_in_words(report.bytes), labels
    return (
        f"{report.converted:,} converted, {report.skipped:,} skipped, {report.failed:,} failed: "
        f"{', '.join(filter(None, totals))}."
    )


def sheet_page(
    title: str,
    report: Report,
    groups: Groups,
    pictured: Groups,
    thumbnails: Mapping[str, Thumbnail],
) -> str:
    files = resources.files("fracevent_cli") / "templates"
    style, script = (
        files.joinpath(name).read_text("utf-8")
        for name in ("contact_sheet.css", "contact_sheet.js")
    )
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    outputs = [output for group in groups.values() for output in group]
    links = "".join(
        f'<a href="#{_anchor(name)}">{name} ({len(group):,})</a>'
        for name, group in groups.items()
        if group
    )
    sections = _failures(groups[FAILED])
    for name, shown in pictured.items():
        cards = "\n".join(_card(output, thumbnails[output.entry.output]) for output in shown)
        grid = f'<div class="cards">{cards}</div>'
        sections += _section(name, len(shown), len(groups[name]), grid)
    headings = "".join(
        f'<th class="{"number" * (name in _FIGURES)}"><button>{name}</button></th>'
        for name in ("Output", *_FIGURES, "Details", "Note")
    )
    return f"""{OPENING}<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}; script-src 'sha256-{digest}'">
<title>{as_text(title)}</title>
<style>{style}</style>
</head>
<body>
<h1>{as_text(title)}</h1>
<p>{as_text(_totals(report))}<br>Made by fracevent {__version__}.</p>
<nav>{links}<a href="#all">All outputs ({len(outputs):,})</a></nav>
{sections}<h2 id="all">All outputs ({len(outputs):,})</h2>
<noscript><p>This table needs JavaScript. The manifest has the same facts.</p></noscript>
<nav><input id="search" type="search" placeholder="Search" aria-label="Search">
<button id="previous">Previous</button><button id="next">Next</button><span id="place"></span></nav>
<div class="wide"><table id="table"><thead><tr>{headings}</tr></thead><tbody></tbody></table></div>
<script id="rows" type="application/json">{_rows(outputs)}</script>
<script>{script}</script>
</body>
</html>
"""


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
    groups = group_outputs([*plan.finished, *attempted], report)
    pictured = pick_pictured(groups)
    entries = [output.entry for outputs in pictured.values() for output in outputs]
    thumbnails = {}
    for entry in entries:
        thumbnails[entry.output] = thumbnail_of(outdir / entry.output, entry)
        on_progress(len(thumbnails), len(entries))
    page = sheet_page(str(outdir), report, groups, pictured, thumbnails)
    with atomic_output(path, overwrite=overwrite or _is_a_sheet(path)) as partial:
        partial.write_bytes(page.encode())


def _is_a_sheet(path: Path) -> bool:
    """An earlier run's sheet is replaced, because the same command must resume."""
    if not os.path.isfile(path):
        return False
    with path.open("rb") as file:
        return file.read(len(OPENING)) == OPENING.encode()
