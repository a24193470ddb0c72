"""A picture of what each network was trained on, class by class, beside what it was tested on."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image

from fracevent_cli.core.types import Array
from fracevent_cli.pictures.colours import WHITE, inks_of, rgb_table, typical_count
from fracevent_cli.transfer.picture import draw_sheet

_MOST_CLASSES = 10
_BINS_SHOWN = slice(0, None, 2)


class SheetColumn(NamedTuple):
    examples: Mapping[int, Array]  # the first histogram of each class
    notes: Mapping[int, str]

    @staticmethod
    def of(
        histograms: Array, labels: Array, right: Array | None = None, truth: Array | None = None
    ) -> "SheetColumn":
        """`right` marks which of the tested samples, of the classes `truth`, the network knew."""
        firsts = zip(*np.unique(labels, return_index=True), strict=True)
        notes = {}
        if right is not None and truth is not None:
            notes = {int(n): f", {right[truth == n].mean():.0%} right" for n in np.unique(truth)}
        return SheetColumn({int(label): histograms[n].copy() for label, n in firsts}, notes)


def draw_classes(classes: Sequence[str], columns: Mapping[str, SheetColumn]) -> Image.Image:
    """The classes are those of the first column, which also sets the scale of the colours."""
    tested = next(iter(columns.values())).examples
    rows = []
    for label in [*tested][:_MOST_CLASSES]:
        scale = typical_count(_side_by_side(tested[label])) or 1
        row = {}
        for name, (examples, notes) in columns.items():
            counts = _side_by_side(examples.get(label, np.zeros_like(tested[label])))
            caption = f"{name}: {classes[label]}{notes.get(label, '')}"
            row[caption] = np.asarray(rgb_table()[inks_of(counts, scale), WHITE])
        rows.append(row)
    return draw_sheet(rows)


def _side_by_side(histogram: Array) -> Array:
    """[OFF or ON, y, x] of some time bins in a row."""
    bins = histogram.reshape(2, -1, *histogram.shape[1:])[:, _BINS_SHOWN].astype(np.int32)
    return np.concatenate([*bins.swapaxes(0, 1)], axis=2)
