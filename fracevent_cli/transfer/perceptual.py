"""LPIPS (Zhang et al., 2018) on VGG16, as a metric and as E2VID's loss."""

import functools
import importlib.resources
import itertools
import os
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

from fracevent_cli.core.errors import FraceventError, reason

Distance = Callable[[Tensor, Tensor], Tensor]  # of gray images from 0 to 1, one for each pair

WEIGHTS_VARIABLE = "FRACEVENT_VGG16"
_HUB_MODEL = "timm/vgg16.tv_in1k"  # torchvision's weights, on which LPIPS was calibrated
_STAGES = ((64, 2), (128, 2), (256, 3), (512, 3), (512, 3))  # channels and layers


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
