"""Which labels are wanted, and at which times."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

LABEL_KINDS = ("boxes", "masks", "flow")
LabelPath = Path | Literal["auto", "estimate"]  # only flow can be estimated

# Why a box is not written: each reason's key in a summary, and its words in a message.
DROP_REASONS = {
    "outside": "outside",
    "ignored": "ignored",
    "other_class": "of other classes",
    "occluded": "too little visible",
    "small": "too small",
    "skipped": "at other times",
}
# `read` + `interpolated` = `boxes` + `dropped`, and `dropped` is the sum of the reasons.
BOX_COUNTS = ("read", "interpolated", "boxes", "clipped", *DROP_REASONS, "dropped")


@dataclass(frozen=True)
class LabelSettings:
    paths: Mapping[str, LabelPath] = field(default_factory=dict)  # by the kinds that are wanted
    rate: float | None = None  # of boxes, in place of the frames' times
    window: float | None = None  # of the tensors, at whose edges the labels then lie
    classes: Mapping[str, int] = field(default_factory=dict)  # new ids, by name or id; empty: all
    min_box: float = 0  # the shorter side, in pixels of the output
    min_visibility: float = 0
    boxes_format: str | None = None  # the layout's name, if the file is not to decide
    first_frame: int | None = None  # the number that the labels give the first frame
