"""Which labels are wanted, and at which times."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

LABEL_KINDS = ("boxes", "masks", "flow")
LabelPath = Path | Literal["auto"]


@dataclass(frozen=True)
class LabelSettings:
    paths: Mapping[str, LabelPath] = field(default_factory=dict)  # by the kinds that are wanted
    rate: float | None = None  # of boxes, in place of the frames' times
    window: float | None = None  # of the tensors, at whose edges the labels then lie
