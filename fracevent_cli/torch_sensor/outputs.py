"""A call's events, as voxel grids or as sorted columns.

Both take `times`, shaped [frame, sample, 1], and events whose cells count from its first interval.
"""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from fracevent_cli.torch_sensor import devices
from fracevent_cli.torch_sensor.pixel import RawEvents


class TorchEvents(NamedTuple):
    """The events of a batch as columns, sorted by `sample`, then `t`, `y` and `x`."""

    sample: Tensor  # int64, as are x and y, so that they can index
    x: Tensor
    y: Tensor
    t: Tensor  # float64 seconds
    p: Tensor  # int8: +1 for ON, -1 for OFF
    noise: Tensor  # true for leak, shot and hot-pixel events


def voxel_grids(chunks: Iterable[RawEvents], times: Tensor, size: torch.Size, bins: int) -> Tensor:
    """[sample, bin, y, x], with the first bin at the first time and the last at the last."""
    samples, pixels = times.shape[1], size.numel()
    positions = (times - times[0]) / (times[-1] - times[0]) * (bins - 1)
    starts, lengths = positions[:-1], positions.diff(dim=0)
    grids = times.new_zeros(samples * bins * pixels, dtype=torch.float32)
    for cells, fractions, signs, _ in chunks:
        rows = cells // pixels
        position = starts.take(rows).addcmul_(lengths.take(rows), fractions.double())
        earlier = position.long().clamp_(max=max(bins - 2, 0))
        places = (rows % samples * bins + earlier - rows) * pixels + cells
        later_shares = signs * (position - earlier).float()
        grids.index_add_(0, places, signs - later_shares)
        if bins > 1:
            grids.index_add_(0, places + pixels, later_shares)
    return grids.view(samples, bins, *size)


def sorted_events(chunks: Iterable[RawEvents], times: Tensor, size: torch.Size) -> TorchEvents:
    samples, pixels = times.shape[1], size.numel()
    none = times.new_empty(0, dtype=torch.float32)
    parts = [
        (*chunk[:3], torch.full_like(chunk.signs, chunk.are_noise, dtype=torch.bool))
        for chunk in (RawEvents(none.long(), none, none), *chunks)
    ]
    cells, fractions, signs, noise = (torch.cat(column) for column in zip(*parts, strict=True))
    rows, pixel = cells // pixels, cells % pixels
    start, end = times[:-1].take(rows), times[1:].take(rows)
    # However it is rounded, an event stays in the interval whose frames caused it.
    t = (start + fractions * (end - start)).clamp_(start.nextafter(end), end)
    sample = (rows % samples).masked_fill_(signs == 0, samples)  # lost events sort last
    order = pixel.argsort(stable=True)
    for key in (t, sample):
        order = order.take(key.take(order).argsort(stable=True))
    order = order[: int(*devices.read_numbers(signs.count_nonzero()))]
    sample, pixel, t, signs, noise = (c.take(order) for c in (sample, pixel, t, signs, noise))
    return TorchEvents(sample, pixel % size[1], pixel // size[1], t, signs.to(torch.int8), noise)
