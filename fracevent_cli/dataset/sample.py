"""The dict that a dataset gives for each index."""

import itertools
from collections.abc import Iterator
from typing import Any, NotRequired, TypedDict, cast

import numpy as np
from numpy.typing import NDArray

from fracevent_cli.core.errors import UsageError
from fracevent_cli.core.types import Array
from fracevent_cli.dataset.sampling import Pick, check_at_least
from fracevent_cli.dataset.stretch import DatasetClip, Stretch, window_ends
from fracevent_cli.representations.event_array import EventArray, event_array
from fracevent_cli.representations.kinds import (
    DEFAULT_BINS,
    TENSOR_KINDS,
    Representation,
    TensorKind,
)
from fracevent_cli.sensors.profile import describe_choices

_FOR_EACH_WINDOW = ("events", "voxels", "tensor", "cut", "flow", "flow_valid")


class Sample(TypedDict):
    clip: str
    columns: dict[str, str]
    draw: dict[str, float]
    times: NDArray[np.float64]
    cut: bool | NDArray[np.bool_]
    events: NotRequired[EventArray | list[EventArray]]
    voxels: NotRequired[NDArray[np.float32]]
    tensor: NotRequired[Array]
    frames: NotRequired[NDArray[np.float32]]
    label: NotRequired[int]
    boxes: NotRequired[Array]
    masks: NotRequired[Array]
    flow: NotRequired[NDArray[np.float32]]
    flow_valid: NotRequired[NDArray[np.bool_]]


class SampleForm:
    """Whether a sample has its events as they are, or as a tensor."""

    def __init__(self, represent: TensorKind | None = None, bins: int | None = None) -> None:
        check_at_least("bins", bins, 1)
        if represent not in (None, *TENSOR_KINDS):
            choices = describe_choices(TENSOR_KINDS)
            raise UsageError(f"represent is {represent!r}. It must be {choices}.")
        if bins and represent not in (None, *DEFAULT_BINS):
            raise UsageError(f"represent={represent!r} has no bins. Drop bins.")
        self._key = "tensor" if represent else "voxels" if bins else "events"
        self._representation = Representation(represent or "voxel", bins)

    def of(self, clip: DatasetClip, pick: Pick, stretch: Stretch) -> Sample:
        sampling, times, size = pick.sampling, stretch.times, stretch.view.box.size
        spans = [*itertools.pairwise(window_ends(len(times), sampling.window))]
        draw = {**stretch.draw, **pick.described(stretch.view)}
        sample: dict[str, Any] = {"clip": clip.name, "columns": dict(clip.columns), "draw": draw}
        sample |= {"times": times, **stretch.labels}
        cuts = [bool(stretch.cuts[first + 1 : last + 1].any()) for first, last in spans]
        sample["cut"] = np.array(cuts) if sampling.sequence else cuts
        if self._key == "events":
            sample["events"] = [event_array(events, size) for events in stretch.windows]
        else:
            tensors = (
                self._representation.of(events, size, times[first], times[last])
                for events, (first, last) in zip(stretch.windows, spans, strict=True)
            )
            sample[self._key] = _stacked(tensors, len(spans)) if sampling.sequence else [*tensors]
        if not sampling.sequence:
            sample |= {key: sample[key][0] for key in _FOR_EACH_WINDOW if key in sample}
        if sampling.frames:
            sample["frames"] = stretch.pictures
        return cast(Sample, sample)


def _stacked(tensors: Iterator[Array], count: int) -> Array:
    """As `np.stack`, but each tensor's memory serves the next, since fresh memory is slow."""
    first = next(tensors)
    stack = np.empty((count, *first.shape), first.dtype)
    for place, tensor in enumerate(itertools.chain([first], tensors)):
        stack[place] = tensor
    return stack
