"""The dict that a dataset gives for each index."""

import itertools
from collections.abc import Iterator
from typing import Any, NotRequired, TypedDict, cast

import numpy as np
from numpy.typing import NDArray

from fracevent_cli.core.errors import UsageError
from fracevent_cli.core.types import Array, Frame
from fracevent_cli.dataset.clip import DatasetClip
from fracevent_cli.dataset.sampling import SampleChoices, check_at_least
from fracevent_cli.pipeline.exposure import exposed_over
from fracevent_cli.representations.event_array import EventArray, event_array
from fracevent_cli.representations.kinds import (
    DEFAULT_BINS,
    TENSOR_KINDS,
    Representation,
    TensorKind,
)
from fracevent_cli.sensors.profile import describe_choices
from fracevent_cli.sensors.schema import SEED_KEY

_FOR_EACH_WINDOW = ("events", "voxels", "tensor", "cut", "flow", "flow_valid", "blurred", "sharp")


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
    blurred: NotRequired[NDArray[np.float32]]
    sharp: NotRequired[NDArray[np.float32]]  # at the middle of the window
    label: NotRequired[int]
    boxes: NotRequired[Array]
    box_times: NotRequired[NDArray[np.float64]]  # the labelled times, with or without boxes
    masks: NotRequired[Array]
    masks_labelled: NotRequired[NDArray[np.bool_]]  # for each frame; the others have zeros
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
        if represent:
            self._key = "tensor"
        else:
            self._key = "voxels" if bins else "events"
        self._representation = Representation(represent or "voxel", bins)

    def sample(self, clip: DatasetClip, choices: SampleChoices) -> Sample:
        rules, content = choices.rules, clip.take(choices)
        times, size = content.times, content.view.crop.size
        windows = list(itertools.pairwise(rules.window_ends(len(times))))
        varied = {key: value for key, value in content.draw.items() if key != SEED_KEY}
        cuts = [bool(content.cuts[first + 1 : last + 1].any()) for first, last in windows]
        sample: dict[str, Any] = {
            "clip": clip.name,
            "columns": dict(clip.columns),
            "draw": varied | choices.describe(content.view),
            "times": times,
            **content.labels,
            "cut": np.array(cuts) if rules.sequence else cuts,
        }
        if self._key == "events":
            sample["events"] = [event_array(events, size) for events in content.windows]
        else:
            tensors = (
                self._representation.of(events, size, times[first], times[last])
                for events, (first, last) in zip(content.windows, windows, strict=True)
            )
            sample[self._key] = _stacked(tensors, len(windows)) if rules.sequence else list(tensors)
        if rules.blur:
            timed = enumerate(zip(times, content.pictures, strict=True))
            frames = [Frame(t, t - times[0], pixels, number) for number, (t, pixels) in timed]
            taken = [exposed_over(frames[a : b + 1], clip.is_linear) for a, b in windows]
            sample["blurred"] = np.array([frame.pixels for frame in taken])
            sample["sharp"] = np.array([frame.sharp for frame in taken])
        if not rules.sequence:  # a lone window has no axis of windows
            sample |= {key: sample[key][0] for key in _FOR_EACH_WINDOW if key in sample}
        if rules.frames:
            sample["frames"] = content.pictures
        return cast(Sample, sample)


def _stacked(tensors: Iterator[Array], count: int) -> Array:
    """As `np.stack`, but each tensor's memory serves the next, since fresh memory is slow."""
    first = next(tensors)
    stack = np.empty((count, *first.shape), first.dtype)
    for index, tensor in enumerate(itertools.chain([first], tensors)):
        stack[index] = tensor
    return stack
