"""The text of a batch's `README.md`: what it holds, how it was made, and how to load it."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from fracevent_cli.batch.manifest import MANIFEST, Entry
from fracevent_cli.clips.splits import SPLIT_COLUMN
from fracevent_cli.core.limits import size_in_words
from fracevent_cli.core.text import one_line
from fracevent_cli.sensors.schema import SEED_KEY

_MOST_ROWS = 100
_MOST_VALUES = 3
_LONGEST_VALUE = 80

_LABEL_FILES = {
    "boxes": "`NAME_bbox.npy` has the boxes, with `t` in microseconds, and `x` and `y` at their "
    "top left.",
    "masks": "`NAME_masks/` has a PNG of ids for each of the `mask_times_us`.",
    "flow": "`NAME_flow/` has optical flow in DSEC's layout, unless the event file holds it.",
}
_LOADING = f"""\
import json

{{imports}}

with open("{MANIFEST}") as file:
    clips = [clip for clip in json.load(file)["clips"] if clip["status"] == "done"]
clip = next(clip for clip in clips if clip["format"] == "{{format}}")
"""
_LOADING_BOXES = """\
for name in (clip["labels"] or {}).get("files", []):
    if name.endswith("_bbox.npy"):
        boxes = np.load(name)
"""


def readme_text(entries: Sequence[Entry]) -> str:
    """It depends on the entries alone, so that every shard writes the same."""
    done = [entry for entry in entries if entry.status == "done"]
    parts = [
        "# Simulated events",
        *_overview(done, len(entries) - len(done)),
        "## Counts",
        *_counts(done),
        "## How it was made",
        f"By fracevent {_listed(entry.tool_version for entry in done)}, with these options and "
        f"profile keys. Those at their defaults are left out, and `{MANIFEST}` has each output's.",
        _table(["Setting", "Value"], _settings(done)),
        "## Loading it",
        "In this folder, `sha256sum -c SHA256SUMS` checks the files, and this reads one output:",
        f"```python\n{_example(done)}```",
    ]
    return "\n\n".join(parts) + "\n"


def _overview(done: Sequence[Entry], missing: int) -> Iterator[str]:
    sizes = _listed(f"{entry.width}x{entry.height}" for entry in done)
    yield (
        "What an event camera would have recorded of ordinary footage, whose own terms of use "
        f"still apply. The outputs are {sizes}, in the format {_listed(e.format for e in done)}, "
        f"and take {size_in_words(sum(entry.bytes for entry in done))}. `{MANIFEST}` lists them"
        + (f", and {missing:,} more that failed or were left out." if missing else ".")
    )
    labelled = [entry.labels for entry in done if entry.labels]
    notes = [note for kind, note in _LABEL_FILES.items() if any(kind in row for row in labelled)]
    if any(row.get("flow_source") == "estimated" for row in labelled):
        notes.append("Flow whose `flow_source` is `estimated` is no ground truth.")
    if notes:
        notes.append("`NAME_labels.json` has the classes and the labelled times.")
        yield "\n".join(f"- {note}" for note in notes)


def _counts(done: Sequence[Entry]) -> Iterator[str]:
    by_split = defaultdict(list)
    for entry in done:
        by_split[entry.columns.get(SPLIT_COLUMN, "")].append(entry)
    groups = [by_split[split] for split in sorted(by_split)]
    has_splits = any(by_split)
    names = [_text(split) or ("none" if has_splits else "all") for split in sorted(by_split)]
    totals = (
        [
            name,
            f"{len({entry.clip for entry in group}):,}",
            f"{len(group):,}",
            f"{sum(entry.duration for entry in group):,.1f}",
            f"{sum(entry.events for entry in group):,}",
        ]
        for name, group in zip(names, groups, strict=True)
    )
    yield _table(["Split", "Clips", "Outputs", "Seconds", "Events"], totals)

    outputs = [Counter(entry.columns.get("class", "") for entry in group) for group in groups]
    if classes := sorted({name for counts in outputs for name in counts} - {""}):
        rows = ([_text(name), *(f"{counts[name]:,}" for counts in outputs)] for name in classes)
        yield _table(["Outputs by class", *names], rows)

    boxes = [*map(_boxes_by_class, groups)]
    if keys := sorted({key for counts in boxes for key in counts}):
        rows = (
            [_text(name), str(number), *(f"{counts[number, name]:,}" for counts in boxes)]
            for number, name in keys
        )
        yield _table(["Boxes by class", "Id", *names], rows)


def _boxes_by_class(entries: Iterable[Entry]) -> Counter[tuple[int, str]]:
    counts: Counter[tuple[int, str]] = Counter()
    for entry in entries:
        names = (entry.labels or {}).get("classes", {})
        for number, count in (entry.box_counts or {}).items():
            counts[int(number), names.get(number, "")] += count
    return counts


def _settings(done: Sequence[Entry]) -> Iterator[list[str]]:
    values = defaultdict(list)
    for entry in done:
        flags = {f"--{name.replace('_', '-')}": value for name, value in entry.options.items()}
        for name, value in (flags | entry.profile).items():
            values[name].append(value)
    for name, found in sorted(values.items()):
        if not all(type(value) in (int, float) for value in found) or min(found) == max(found):
            shown = _listed(_as_typed(name, value) for value in found)
        elif name == SEED_KEY:
            shown = "one for each output"
        else:
            shown = f"from {min(found):.3g} to {max(found):.3g}"
        yield [f"`{name}`", shown + (f", in {len(found):,}" if len(found) < len(done) else "")]


def _as_typed(name: str, value: Any) -> str:
    if isinstance(value, Mapping):
        return ",".join(f"{key}={item}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return ("x" if name == "--resize" else ",").join(map(str, value))
    return value if isinstance(value, str) else json.dumps(value)


def _example(done: Sequence[Entry]) -> str:
    format = min(entry.format for entry in done)
    library, lines = _reading(format)
    imports = [f"import {library}"]
    if any(entry.box_counts is not None for entry in done):
        imports, lines = [*imports, "import numpy as np"], lines + _LOADING_BOXES
    return _LOADING.format(imports="\n".join(dict.fromkeys(imports)), format=format) + lines


def _reading(format: str) -> tuple[str, str]:
    """The library that reads an output of this format, and the lines that do."""
    from fracevent_cli.formats.hdf5 import HDF5_LAYOUTS

    with_h5py = 'with h5py.File(clip["output"], locking=False) as file:\n'
    if layout := HDF5_LAYOUTS.get(format):
        lines = "".join(
            f'    {", ".join(dataset.columns)} = file["{dataset.name}"][()]'
            + (".T\n" if len(dataset.columns) > 1 else "\n")
            for dataset in layout.datasets
        )
        unit = "seconds" if layout.time_unit == "s" else "microseconds"
        if format == "dsec":
            unit += ' after file["t_offset"]'
        off = -1 if layout.signed_polarity else 0
        return "h5py", f"{with_h5py}{lines}# t is in {unit}, and p is 1 for ON and {off} for OFF.\n"
    if format == "tensors-h5":
        return "h5py", f'{with_h5py}    tensors, spans = file["tensors"][()], file["spans"][()]\n'
    if format == "tensors-npy":
        return "numpy as np", 'tensors = np.load(clip["output"])\n'
    if format == "tensors-png":
        return "pathlib", 'pictures = sorted(pathlib.Path(clip["output"]).glob("*.png"))\n'
    return "fracevent_cli as fe", 'events = fe.open_events(clip["output"], clip["format"]).read()\n'


def _table(headings: list[str], rows: Iterable[list[str]]) -> str:
    lines = [f"| {' | '.join(cells)} |" for cells in [headings, ["---"] * len(headings), *rows]]
    shown, rest = lines[: _MOST_ROWS + 2], lines[_MOST_ROWS + 2 :]
    return "\n".join(shown) + (f"\n\n`{MANIFEST}` has {len(rest):,} more." if rest else "")


def _listed(values: Iterable[str]) -> str:
    distinct = sorted({*values})
    others = len(distinct) - _MOST_VALUES
    shown = ", ".join(map(_text, distinct[:_MOST_VALUES]))
    return f"{shown} and {others:,} more" if others > 0 else shown


def _text(value: str) -> str:
    """A user's text, with an entity for each sign that Markdown or HTML would act on."""
    value = one_line(value if len(value) <= _LONGEST_VALUE else f"{value[:_LONGEST_VALUE]}...")
    is_markup = r"[^\w .,/=+-]|(?<![^\W_])_|_(?![^\W_])|(?<=www)\."
    return re.sub(is_markup, lambda sign: f"&#{ord(sign[0])};", value)
