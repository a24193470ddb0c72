"""One self-contained page. Users' text is escaped here, and the script sets it only as text."""

import base64
import hashlib
import json
from collections.abc import Callable, Iterable, Mapping
from importlib import resources
from typing import Any

from fracevent_cli import __version__
from fracevent_cli.batch.draws import SEED_KEY
from fracevent_cli.batch.manifest import Entry
from fracevent_cli.batch.projection import size_in_words
from fracevent_cli.batch.review import Report, event_rate
from fracevent_cli.batch.sheet.selection import FAILED, OUTLIERS, NotedOutput
from fracevent_cli.batch.sheet.thumbnails import Thumbnail
from fracevent_cli.core.text import as_text, one_line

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
    files = resources.files(__package__)
    style, script = (files.joinpath(name).read_text("utf-8") for name in ("style.css", "table.js"))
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
