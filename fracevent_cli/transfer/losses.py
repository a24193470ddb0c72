"""The losses that rest on optical flow. Images and flows are [batch, channel, y, x]."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

_OCCLUSION_SHARPNESS = 50  # E2VID's alpha


def warp(images: Tensor, flow: Tensor) -> Tensor:
    """What `images` show at each pixel plus its flow. Beyond the border, the border repeats."""
    height, width = images.shape[-2:]
    x = (flow[:, 0] + torch.arange(width, device=flow.device) + 0.5) / width
    y = (flow[:, 1] + torch.arange(height, device=flow.device)[:, None] + 0.5) / height
    grid = 2 * torch.stack([x, y], -1) - 1
    return functional.grid_sample(images, grid, padding_mode="border", align_corners=False)


def charbonnier(difference: Tensor) -> Tensor:
    return (difference.square() + 1e-6).pow(0.45).mean()


def photometric(flows: Sequence[Tensor], earlier: Tensor, later: Tensor) -> Tensor:
    """The difference between `earlier` and the warped `later`, averaged over the flows' scales."""
    terms = []
    for flow in flows:
        before, after = (
            functional.interpolate(i, flow.shape[-2:], mode="area") for i in (earlier, later)
        )
        terms.append(charbonnier(warp(after, flow) - before))
    return torch.stack(terms).mean()


def roughness(flows: Sequence[Tensor]) -> Tensor:
    """The difference of each vector from its eight neighbours, averaged over the scales."""
    terms = [
        charbonnier(difference)
        for flow in flows
        for difference in (
            flow.diff(dim=-1),
            flow.diff(dim=-2),
            flow[..., 1:, 1:] - flow[..., :-1, :-1],
            flow[..., 1:, :-1] - flow[..., :-1, 1:],
        )
    ]
    return torch.stack(terms).mean()


def flicker(images: Tensor, frames: Tensor, backward_flows: Tensor) -> Tensor:
    """E2VID's temporal loss: change along the flow, where the true frames have none.

    All three have time as a first axis. A flow leads from each image but the first to the one
    before.
    """
    flows = backward_flows.flatten(0, 1)
    made, true = (s[1:].flatten(0, 1) - warp(s[:-1].flatten(0, 1), flows) for s in (images, frames))
    return ((-_OCCLUSION_SHARPNESS * true.square()).exp() * made.abs()).mean()
