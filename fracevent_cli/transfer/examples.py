"""Training examples. Each depends on the seed and its number alone, and not on the events."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from fracevent_cli.api.files import EventFile
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Array
from fracevent_cli.dataset.dataset import EventDataset
from fracevent_cli.dataset.sampling import SamplingRules
from fracevent_cli.representations.event_array import EventArray
from fracevent_cli.transfer.recipes import Recipe
from fracevent_cli.transfer.training_clips import BACKWARD_FLOW, FilmedClip, TrainingClip

Represent = Callable[[EventArray, float, float], Array]  # the events between two times

_MOST_EVENTS_IN_MEMORY = 30_000_000  # more are read from their files, which is slower


class Example(NamedTuple):
    inputs: Tensor  # [window, channel, y, x]
    frames: Tensor  # [window + 1, 1, y, x], from 0 to 255
    backward_flows: Tensor  # [window, 2, y, x], or empty


def examples_per_epoch(clips: Sequence[TrainingClip], recipe: Recipe) -> int:
    """One for each place where the shortest can start."""
    span = min(recipe.gaps) * recipe.length
    if not (count := sum(len(clip.uncut_starts(span)) for clip in clips)):
        raise FraceventError(
            f"training needs {span + 1} frames without a cut, and "
            f"{clips[0].source} {'and the rest have' if clips[1:] else 'has'} fewer. "
            "Give longer footage."
        )
    return count


class Examples(Dataset[Example]):
    """An endless shuffle of an `EventDataset` for each of the recipe's gaps."""

    def __init__(
        self,
        clips: Sequence[TrainingClip],
        events: Sequence[EventFile],
        represent: Represent,
        recipe: Recipe,
        seed: int,
    ) -> None:
        self._represent, self._recipe, self._seed = represent, recipe, seed
        self.per_epoch = examples_per_epoch(clips, recipe)
        in_memory = sum(map(len, events)) <= _MOST_EVENTS_IN_MEMORY
        filmed = [
            FilmedClip(clip, file.read() if in_memory else file, recipe.perceptual)
            for clip, file in zip(clips, events, strict=True)
        ]
        width, height = (min(recipe.crop, *(clip.size[n] for clip in clips)) for n in (0, 1))
        self._datasets = {}
        for gap in recipe.gaps:
            rules = SamplingRules(
                gap, recipe.length, random_crop=(width, height), flip=True, seed=seed
            )
            if long_enough := [clip for clip in filmed if len(clip.starts(gap * recipe.length))]:
                self._datasets[gap] = EventDataset(long_enough, rules, threads=1)

    def __getitem__(self, index: int) -> Example:
        draws = np.random.default_rng([self._seed, index])
        gap = draws.choice([*self._datasets])
        dataset = self._datasets[gap]
        # With an epoch of its own, a window that comes again gets another crop.
        example = self._example(dataset.sample(int(draws.integers(len(dataset))), index), gap)
        if self._recipe.turned:  # a small set of footage may mostly move one way
            height, width = example.frames.shape[-2:]
            for _ in range(draws.choice(4 if height == width else (0, 2))):
                example = _turned(example)
        return example

    def _example(self, sample: dict[str, Any], gap: int) -> Example:
        spans = itertools.pairwise(sample["times"][::gap].tolist())
        windows = zip(sample["events"], spans, strict=True)
        inputs = np.stack([self._represent(events, *span) for events, span in windows])
        flows = sample.get(BACKWARD_FLOW, np.empty((0, 2, 0, 0), np.float32))
        return Example(*map(torch.from_numpy, (inputs, 255 * sample["frames"][::gap, None], flows)))


def _turned(example: Example) -> Example:
    """By a quarter, clockwise."""
    inputs, frames, flows = (part.transpose(-1, -2).flip(-1) for part in example)
    return Example(inputs, frames, torch.stack([-flows[:, 1], flows[:, 0]], 1))
