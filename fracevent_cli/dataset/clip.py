"""What a dataset needs of a clip, and the steps that all kinds of clip share."""

import abc
import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fracevent_cli.core.intervals import cut, interval_edges
from fracevent_cli.core.ticks import MICROSECONDS, to_tick, to_ticks
from fracevent_cli.core.types import Array, Events, Frame, white_level
from fracevent_cli.dataset.sampling import SampleChoices, SampleView, SamplingRules
from fracevent_cli.labels.frame_labels import FrameLabels
from fracevent_cli.labels.stored import StoredLabels


class SampleContent(NamedTuple):
    """The events, frames and labels of one sample. All are as `view` shows them."""

    view: SampleView
    windows: Iterator[Events]
    times: Array  # of the frames
    cuts: Array  # for each frame, whether it follows a scene cut
    pictures: Array  # empty if the sample has no frames
    labels: Mapping[str, Array]  # by the sample's keys
    draw: Mapping[str, float]  # the keys of the profile that were drawn at random


class DatasetClip(abc.ABC):
    name: str
    identity: str  # seeds the random choices of its samples
    columns: Mapping[str, str]

    @property
    @abc.abstractmethod
    def frame_count(self) -> int: ...

    @abc.abstractmethod
    def take(self, choices: SampleChoices) -> SampleContent: ...

    @property
    def is_linear(self) -> bool:
        """Whether its frames hold light, and not a display's values."""
        return False

    def prepare(self, rules: SamplingRules) -> bool:
        """Do now what each worker would otherwise repeat. False if the clip proves too short."""
        return True

    def starts(self, span: int) -> range | Array:
        """The first frame of each sample, if samples follow each other and are not random."""
        return range(0, self.frame_count - span, span)


def events_by_window(
    chunks: Iterable[Events],
    times: Array,
    rules: SamplingRules,
    opens_clip: bool,
    marks_noise: bool = False,
) -> Iterator[Events]:
    """The events of each window of a sample whose frames are at `times`."""
    edges = interval_edges(times[rules.window_ends(len(times))], opens_clip)
    for events in cut(chunks, itertools.pairwise(edges)):
        yield events or Events.allocate(0, marks_noise)


def sample_labels(
    labels: FrameLabels | StoredLabels | None,
    frames: Sequence[Frame],
    view: SampleView,
    rules: SamplingRules,
) -> dict[str, Array]:
    """By the sample's keys. `frames` are as the clip has them, and the result as `view` shows."""
    if labels is None:
        return {}
    arrays = {}
    if "boxes" in labels.kinds:
        boxes, ticks = labels.boxes_of(frames)
        boxes = view.boxes(boxes)
        # A labelled frame keeps its exact time, so that it can be found in the sample's `times`.
        exact = {to_tick(frame.t, MICROSECONDS): frame.t for frame in frames}
        times = view.times(
            np.array([exact.get(tick, tick / MICROSECONDS) for tick in ticks.tolist()])
        )
        boxes["t"] = to_ticks(times, MICROSECONDS)[ticks.searchsorted(boxes["t"])]
        arrays["boxes"], arrays["box_times"] = boxes, times
    if "masks" in labels.kinds:
        masks = [labels.mask(frame) for frame in frames]
        blank = np.empty(0) if all(masks) else labels.blank_mask()
        arrays["masks"] = np.stack([view.picture(mask.ids if mask else blank) for mask in masks])
        arrays["masks_labelled"] = np.array([mask is not None for mask in masks])
    if "flow" in labels.kinds:
        windows = itertools.pairwise(rules.window_ends(len(frames)))
        flows = [_flow_across(labels, frames[first : last + 1]) for first, last in windows]
        arrays["flow"] = np.stack([view.flow(flow) for flow, _ in flows])
        arrays["flow_valid"] = np.stack([view.picture(valid) for _, valid in flows])
    return arrays


def _flow_across(
    labels: FrameLabels | StoredLabels, frames: Sequence[Frame]
) -> tuple[Array, Array]:
    has_cut = any(frame.cut for frame in frames[1:])
    return labels.flow(frames[0], dataclasses.replace(frames[-1], cut=has_cut))


class PictureStack:
    """A sample's frames. Each is copied in as it comes, so that its memory serves the next."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._count = capacity, 0
        self._stack = np.empty(0, np.float32)

    def add(self, pixels: Array) -> None:
        if not self._count:
            self._stack = np.empty((self._capacity, *pixels.shape), np.float32)
        if pixels.dtype.kind == "f":
            self._stack[self._count] = pixels
        else:
            np.divide(pixels, white_level(pixels), self._stack[self._count], dtype=np.float32)
        self._count += 1

    def array(self) -> Array:
        """float32, with white at 1."""
        return self._stack[: self._count]
