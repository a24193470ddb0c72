"""Random training samples. Each depends on the seed and its number alone, and not on the events."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from fracevent_cli.api.events import EventArray, inside_interval
from fracevent_cli.api.files import EventFile
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.intervals import interval_edges
from fracevent_cli.core.types import Array
from fracevent_cli.transfer.recipes import Recipe
from fracevent_cli.transfer.training_clips import TrainingClip

Representation = Callable[[EventArray, float, float], Array]  # of the events between two times

_MOST_EVENTS_IN_MEMORY = 30_000_000  # more are read from their files, which is slower


class Example(NamedTuple):
    inputs: Tensor  # [window, channel, y, x]
    frames: Tensor  # [window + 1, 1, y, x], from 0 to 255
    backward_flows: Tensor  # [window, 2, y, x], or empty


class Places:
    """Where a sample can start, for each gap that fits: a clip and a frame, with no cut ahead."""

    def __init__(self, clips: Sequence[TrainingClip], recipe: Recipe) -> None:
        self.by_gap: dict[int, Array] = {}
        for gap in recipe.gaps:
            span, places = gap * recipe.length, []
            for number, clip in enumerate(clips):
                scene = np.cumsum(clip.cuts)
                starts = np.flatnonzero(scene[span:] == scene[:-span])
                places.append(np.column_stack([np.full_like(starts, number), starts]))
            if sum(map(len, places)):
                self.by_gap[gap] = np.concatenate(places)
        if not self.by_gap:
            raise FraceventError(
                f"training needs {min(recipe.gaps) * recipe.length + 1} frames without a cut, and "
                f"{clips[0].source} {'and the rest have' if clips[1:] else 'has'} fewer. "
                "Give longer footage."
            )
        self.per_epoch = max(map(len, self.by_gap.values()))


class Examples(Dataset[Example]):
    def __init__(
        self,
        clips: Sequence[TrainingClip],
        events: Sequence[EventFile],
        represent: Representation,
        recipe: Recipe,
        seed: int,
    ) -> None:
        self._clips, self._represent = clips, represent
        in_memory = sum(map(len, events)) <= _MOST_EVENTS_IN_MEMORY
        self._events = [file.read() if in_memory else file for file in events]
        self._recipe, self._seed = recipe, seed
        self.places = Places(clips, recipe)
        self._height = min(recipe.crop, *(clip.size.height for clip in clips))
        self._width = min(recipe.crop, *(clip.size.width for clip in clips))

    def __getitem__(self, index: int) -> Example:
        draws = np.random.default_rng([self._seed, index])
        gap = draws.choice(list(self.places.by_gap))
        which, first = draws.choice(self.places.by_gap[gap])
        clip, numbers = self._clips[which], first + gap * np.arange(self._recipe.length + 1)
        top = draws.integers(clip.size.height - self._height + 1)
        left = draws.integers(clip.size.width - self._width + 1)
        box = slice(top, top + self._height), slice(left, left + self._width)

        times = clip.times[numbers].tolist()
        edges = interval_edges(times, opens_clip=not first)
        events = self._events[which].between(edges[0], edges[-1])
        windows = (
            self._represent(inside_interval(events.between(*span), *ends), *ends)
            for span, ends in zip(itertools.pairwise(edges), itertools.pairwise(times), strict=True)
        )
        inputs = np.stack([window[:, *box] for window in windows])
        frames = clip.read("frames", numbers, *box)[:, None]
        flows = np.empty((0, 2, 0, 0), np.float32)
        if self._recipe.perceptual:
            flows = clip.read("backward_flow", numbers[1:], *box)
        sample = Example(*map(torch.from_numpy, (inputs, frames, flows)))
        if draws.random() < 0.5:
            sample = _mirrored(sample)
        if self._recipe.turned:  # a small set of footage may mostly move one way
            for _ in range(draws.choice(4 if self._height == self._width else (0, 2))):
                sample = _mirrored(_transposed(sample))
        return sample


def _mirrored(sample: Example) -> Example:
    sample = Example(*(part.flip(-1) for part in sample))
    sample.backward_flows[:, 0] *= -1
    return sample


def _transposed(sample: Example) -> Example:
    inputs, frames, flows = (part.transpose(-1, -2) for part in sample)
    return Example(inputs, frames, flows.flip(1))
