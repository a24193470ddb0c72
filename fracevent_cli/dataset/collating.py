"""Makes a batch of samples that PyTorch's own `collate_fn` refuses."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np


def collate(samples: Sequence[Any]) -> Any:
    """A `collate_fn` for a `DataLoader`, for any samples of an `EventDataset`.

    Numbers and arrays become tensors with the samples along a new first axis. Smaller arrays, as
    of a shorter clip, are padded with zeros at the end of each axis, and `batch["shapes"][key]`
    has each sample's own shape. Events, boxes and texts stay lists, with one item for each sample.
    The dicts and tuples that a `transform` makes are batched part by part.
    """
    import torch  # the rest of the package works without it

    def are_all(*kinds: type) -> bool:
        return all(isinstance(sample, kinds) for sample in samples)

    if are_all(Mapping):
        keys = dict.fromkeys(key for sample in samples for key in sample)
        columns = {key: [sample.get(key) for sample in samples] for key in keys}
        batch = {key: collate(column) for key, column in columns.items()}
        shapes = {
            key: torch.tensor([np.shape(value) for value in columns[key]])
            for key, values in batch.items()
            if isinstance(values, torch.Tensor) and values.ndim > 1
        }
        return {"shapes": shapes, **batch} if shapes else batch
    if are_all(tuple) and len({*map(len, samples)}) == 1:
        parts = [collate(column) for column in zip(*samples, strict=True)]
        return getattr(type(samples[0]), "_make", tuple)(parts)  # a named tuple keeps its names
    if are_all(torch.Tensor):
        tensors = samples
    elif are_all(np.ndarray, np.generic, int, float) and all(map(_holds_numbers, samples)):
        tensors = [torch.from_numpy(_as_torch_takes_it(sample)) for sample in samples]
    else:
        return list(samples)
    return _padded_stack(tensors) if len({t.ndim for t in tensors}) == 1 else list(samples)


def _holds_numbers(value: Any) -> bool:
    return np.asarray(value).dtype.kind in "biuf"


def _as_torch_takes_it(value: Any) -> Any:
    """PyTorch can do little with wide unsigned integers, and nothing with a mirrored view."""
    array = np.asarray(value)
    is_wide_unsigned = array.dtype.kind == "u" and array.itemsize > 1
    return np.require(array, np.int64 if is_wide_unsigned else None, ["C", "W"])


def _padded_stack(tensors: Sequence[Any]) -> Any:
    import torch

    dtype = tensors[0].dtype
    for tensor in tensors:
        dtype = torch.promote_types(dtype, tensor.dtype)
    largest = [max(sides) for sides in zip(*(tensor.shape for tensor in tensors), strict=True)]
    stack = tensors[0].new_zeros((len(tensors), *largest), dtype=dtype)
    for number, tensor in enumerate(tensors):
        stack[(number, *map(slice, tensor.shape))] = tensor
    return stack
