"""The labels that lie beside an event file. Reading them needs neither footage nor dataset."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.ticks import MICROSECONDS, to_tick, to_ticks
from fracevent_cli.core.types import Array, Frame
from fracevent_cli.labels.bbox_file import StoredBoxes
from fracevent_cli.labels.flow import chain_flows, span_shares, with_validity
from fracevent_cli.labels.flow_files import read_flow, read_spans
from fracevent_cli.labels.masks import Mask, read_mask
from fracevent_cli.labels.sidecars import (
    DSEC_FOLDER,
    DSEC_TIMES,
    numbered_name,
    read_description,
    sidecar_paths,
)


class StoredLabels:
    """Answers as `FrameLabels` does, but knows a frame by its time `t` alone. It can be pickled."""

    def __init__(self, events: Path, kinds: Sequence[str]) -> None:
        """`kinds` are those that are wanted. One that was not stored is an error."""
        self._paths = sidecar_paths(events, events.is_dir())
        description = read_description(self._paths["description"])
        if not description.fits(events):
            raise FraceventError(
                f"{description.path} describes labels of other events than those in {events}. "
                "Convert again with --overwrite."
            )
        for kind in kinds:
            if kind not in description.kinds or not self._paths[kind].exists():
                raise FraceventError(
                    f"{events} has no {kind} beside it, in {self._paths[kind].name}. Restore "
                    f"that, or convert again with --{kind}."
                )
        content = description.content
        self.kinds = [*kinds]
        self.classes = {int(number): name for number, name in content.get("classes", {}).items()}
        self._box_ticks = None  # older descriptions do not list the labelled times
        if "box_times_us" in content:
            self._box_ticks = np.array(content["box_times_us"], np.int64)
        self._mask_numbers = {tick: n for n, tick in enumerate(content.get("mask_times_us", []))}
        self._flow_spans = np.zeros((0, 2), np.int64)
        if "flow" in kinds:
            self._flow_spans = read_spans(self._paths["flow"] / DSEC_TIMES, content["flow"])

    def boxes_of(self, frames: Sequence[Frame]) -> tuple[Array, Array]:
        """The boxes from the first frame to the last, and the labelled times in microseconds."""
        ticks = to_ticks(np.array([frame.t for frame in frames]), MICROSECONDS)
        boxes = StoredBoxes(self._paths["boxes"]).between(ticks[0], ticks[-1])
        labelled = self._box_ticks
        if labelled is None:  # boxes between the frames show that --label-rate set the times
            labelled = ticks if np.isin(boxes["t"], ticks).all() else np.unique(boxes["t"])
        return boxes, labelled[(labelled >= ticks[0]) & (labelled <= ticks[-1])]

    def mask(self, frame: Frame) -> Mask | None:
        """None if the frame is not labelled."""
        number = self._mask_numbers.get(to_tick(frame.t, MICROSECONDS))
        return None if number is None else read_mask(self._paths["masks"] / numbered_name(number))

    def blank_mask(self) -> Array:
        return np.zeros_like(read_mask(self._paths["masks"] / numbered_name(0)).ids)

    def flow(self, earlier: Frame, later: Frame) -> tuple[Array, Array]:
        """How far each pixel of `earlier` moves, as [x or y, height, width], and where known."""
        start, end = (to_tick(frame.t, MICROSECONDS) for frame in (earlier, later))
        shares = span_shares(self._flow_spans, start, end)
        flow = chain_flows((self._flow_file(number), share) for number, share in shares)
        return with_validity(np.full_like(self._flow_file(0), np.nan) if flow is None else flow)

    def _flow_file(self, number: int) -> Array:
        path = self._paths["flow"] / DSEC_FOLDER / numbered_name(number)
        return read_flow(path, "DSEC").transpose(2, 0, 1)
