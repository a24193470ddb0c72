"""The losses that rest on optical flow, and LPIPS (Zhang et al., 2018), which is also a metric.

Images and flows are [batch, channel, y, x].
"""

import functools
import importlib.resources
import itertools
import os
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from fracevent_cli.core.errors import FraceventError, reason

Distance = Callable[[Tensor, Tensor], Tensor]  # of gray images from 0 to 1, one for each pair

WEIGHTS_VARIABLE = "FRACEVENT_VGG16"
_HUB_MODEL = "timm/vgg16.tv_in1k"  # torchvision's weights, on which LPIPS was calibrated
_STAGES = ((64, 2), (128, 2), (256, 3), (512, 3), (512, 3))  # channels and layers
_OCCLUSION_SHARPNESS = 50  # E2VID's alpha


def warp_by_flow(images: Tensor, flow: Tensor) -> Tensor:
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
        terms.append(charbonnier(warp_by_flow(after, flow) - before))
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
    made, true = (
        s[1:].flatten(0, 1) - warp_by_flow(s[:-1].flatten(0, 1), flows) for s in (images, frames)
    )
    return ((-_OCCLUSION_SHARPNESS * true.square()).exp() * made.abs()).mean()


@functools.cache
def load_lpips(device: torch.device) -> Distance:
    # The LPIPS class of torchmetrics needs torchvision, which fits only one build of PyTorch.
    # So only its input scaling and its weights for each stage's channels are used.
    from torchmetrics.functional.image.lpips import ScalingLayer

    file = importlib.resources.files("torchmetrics.functional.image") / "lpips_models" / "vgg.pth"
    heads = torch.load(str(file), device, weights_only=True)
    scale, layers = ScalingLayer().to(device), vgg16().requires_grad_(False).to(device)

    def features(images: Tensor) -> Iterator[Tensor]:
        values = scale(2 * images.expand(-1, 3, -1, -1) - 1)
        for start, end in itertools.pairwise((0, 4, 9, 16, 23, 30)):  # up to each pooling layer
            values = layers[start:end](values)
            yield values / torch.sqrt(1e-8 + (values**2).sum(1, keepdim=True))

    def distance(first: Tensor, second: Tensor) -> Tensor:
        terms = [
            torch.conv2d((a - b) ** 2, heads[f"lin{stage}.model.1.weight"]).mean((1, 2, 3))
            for stage, (a, b) in enumerate(zip(features(first), features(second), strict=True))
        ]
        return functools.reduce(torch.add, terms)

    return distance


def vgg16() -> nn.Sequential:
    """Its convolutions, numbered as in the published weights."""
    from huggingface_hub import hf_hub_download
    from safetensors import safe_open

    layers, inputs = nn.Sequential(), 3
    for channels, count in _STAGES:
        for _ in range(count):
            layers += nn.Sequential(nn.Conv2d(inputs, channels, 3, padding=1), nn.ReLU())
            inputs = channels
        layers.append(nn.MaxPool2d(2))
    path = os.environ.get(WEIGHTS_VARIABLE)
    try:
        with safe_open(path or hf_hub_download(_HUB_MODEL, "model.safetensors"), "pt") as file:
            layers.load_state_dict(
                {n: file.get_tensor(f"features.{n}") for n in layers.state_dict()}
            )
    except Exception as error:  # the hub, its HTTP client and safetensors each have their own
        cause = reason(error).partition(". ")[0]  # the hub goes on with advice about logging in
        raise FraceventError(
            f"cannot load VGG16 for LPIPS from {path or _HUB_MODEL}: {cause}. "
            f"Set {WEIGHTS_VARIABLE} to a copy of that model's model.safetensors."
        ) from error
    return layers.to(memory_format=torch.channels_last)  # type: ignore[call-overload,no-any-return]
