"""A sample's boxes, masks and flow."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from fracevent_cli.core.ticks import MICROSECONDS, to_ticks
from fracevent_cli.core.types import Array, Frame
from fracevent_cli.dataset.stretch import window_ends
from fracevent_cli.dataset.view import SampleView
from fracevent_cli.pipeline.labelling import Labels


def labels_of(
    labels: Labels | None, frames: Sequence[Frame], view: SampleView, window: int | None
) -> dict[str, Array]:
    """By the sample's keys. `frames` are as the clip has them, and the result as `view` shows."""
    if labels is None:
        return {}
    found = {}
    if labels.found.boxes:
        boxes, times = view.boxes(labels.boxes_of(frames)), np.array([f.t for f in frames])
        frame = to_ticks(times, MICROSECONDS).searchsorted(boxes["t"])
        boxes["t"] = to_ticks(view.times(times), MICROSECONDS)[frame]
        found["boxes"] = boxes
    if labels.found.masks:
        found["masks"] = np.stack([view.picture(labels.mask(frame).ids) for frame in frames])
    if labels.found.flow_source:
        spans = itertools.pairwise(window_ends(len(frames), window))
        flows = [_flow_across(labels, frames[first : last + 1]) for first, last in spans]
        found["flow"] = np.stack([view.flow(flow) for flow, _ in flows])
        found["flow_valid"] = np.stack([view.picture(valid) for _, valid in flows])
    return found


def _flow_across(labels: Labels, frames: Sequence[Frame]) -> tuple[Array, Array]:
    cut = any(frame.cut for frame in frames[1:])
    return labels.flow(frames[0], dataclasses.replace(frames[-1], cut=cut))
