"""Images from events."""

import logging
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import torch
from skimage.metrics import mean_squared_error, structural_similarity
from torch import Tensor, nn

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Array, Events, Size, to_intensity
from fracevent_cli.representations.event_array import EventArray
from fracevent_cli.representations.kinds import Representation
from fracevent_cli.transfer.losses import Distance, flicker, load_lpips
from fracevent_cli.transfer.networks import VOXEL_BINS, RecurrentUNet
from fracevent_cli.transfer.recipes import Recipe
from fracevent_cli.transfer.recordings import Interval, Scored, Truth
from fracevent_cli.transfer.sheets import event_panel, gray_panel
from fracevent_cli.transfer.training import TensorBatch

log = logging.getLogger(__name__)

_FLICKER_WEIGHT = 5  # E2VID's lambda


def image_errors(image: Array, frame: Array) -> dict[str, float]:
    """SSIM has the Gaussian window of Wang et al. (2004)."""
    image, frame = image.astype(float), frame.astype(float)
    ssim = structural_similarity(
        image, frame, data_range=1, gaussian_weights=True, sigma=1.5, use_sample_covariance=False
    )
    return {"mse": float(mean_squared_error(image, frame)), "ssim": float(ssim)}


class ReconstructionTask:
    trivial = "constant 0.5"
    metrics: tuple[str, ...] = ("mse", "ssim", "lpips")

    def __init__(self, recipe: Recipe, device: torch.device) -> None:
        self._recipe, self._device = recipe, device
        self._lpips: Distance | None = None
        try:
            self._lpips = load_lpips(device)
        except FraceventError as error:
            if recipe.perceptual:
                raise
            log.warning(f"LPIPS is not computed: {error}")

    def network(self) -> nn.Module:
        return RecurrentUNet(self._recipe.channels, self._recipe.kernel, self._recipe.steady)

    @staticmethod
    def represent(events: EventArray, start: float, end: float) -> Array:
        """As E2VID does, the cells that are not 0 get a mean of 0 and a deviation of 1."""
        columns = Events(events.x, events.y, events.t, events.p)
        size = Size(events.width, events.height)
        grid = Representation("voxel", VOXEL_BINS).of(columns, size, start, end)
        filled = np.flatnonzero(grid != 0)
        if len(values := grid.take(filled)) and (deviation := values.std()):
            grid.put(filled, (values - values.mean()) / deviation)
        return grid

    def loss(self, network: nn.Module, batch: TensorBatch) -> Tensor:
        grids, frames, flows = (part.transpose(0, 1) for part in batch)
        images: Tensor = network(grids)[0]
        frames = frames[1:] / 255
        if not (self._recipe.perceptual and self._lpips):
            return (images - frames).abs().mean()
        unlike = self._lpips(images.flatten(0, 1), frames.flatten(0, 1)).mean()
        # The first image rests on one window only, so it is left out of the temporal loss.
        return unlike + _FLICKER_WEIGHT * flicker(images[1:], frames[1:], flows[2:])

    def score(
        self, networks: Mapping[str, nn.Module], intervals: Iterable[Interval], truth: Truth
    ) -> Iterator[Scored]:
        states = dict.fromkeys(networks)
        for earlier, later, events in intervals:
            grid = torch.from_numpy(self.represent(events, earlier.t, later.t)).to(self._device)
            frame, images = to_intensity(later.pixels).clip(0, 1), {}
            for name, network in networks.items():
                image, states[name] = network(grid[None, None], states[name])
                images[name] = image[0, 0, 0].cpu().numpy()
            panels = {"real events": event_panel(events), "frame": gray_panel(frame)}
            panels |= {name: gray_panel(image) for name, image in images.items()}
            images[self.trivial] = np.full_like(frame, 0.5)
            scores = {name: image_errors(image, frame) for name, image in images.items()}
            if self._lpips:  # one frame against all, so that its features are computed once
                stacks = np.stack([*images.values()]), frame[None]
                distances = self._lpips(
                    *(torch.from_numpy(s[:, None]).to(self._device) for s in stacks)
                )
                for own, distance in zip(scores.values(), distances.tolist(), strict=True):
                    own["lpips"] = distance
            yield Scored(scores, panels)
