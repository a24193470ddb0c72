"""Optical flow from events."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from fracevent_cli.core.intervals import just_after
from fracevent_cli.core.types import Array
from fracevent_cli.representations.event_array import EventArray
from fracevent_cli.transfer.losses import photometric, roughness
from fracevent_cli.transfer.networks import FlowNet
from fracevent_cli.transfer.recipes import Recipe
from fracevent_cli.transfer.recordings import Interval, Scored, Truth
from fracevent_cli.transfer.sheets import event_panel, flow_panels
from fracevent_cli.transfer.training import TensorBatch

_OUTLIER_PIXELS, _OUTLIER_SHARE = 3, 0.05  # an outlier exceeds both
_FAR = 4  # frames apart, in the second pair of metrics
_X, _Y = -1, -2
_MIRRORINGS = ((), (_X,), (_Y,), (_X, _Y))


def flow_errors(flow: Array, true: Array, counted: Array, suffix: str = "") -> dict[str, float]:
    """The average endpoint error, and the outliers in per cent. Nothing if no pixel counts."""
    if not counted.any():
        return {}
    error, length = (np.linalg.norm(field[:, counted], axis=0) for field in (flow - true, true))
    outliers = (error > _OUTLIER_PIXELS) & (error > _OUTLIER_SHARE * length)
    return {f"aee{suffix}": float(error.mean()), f"outliers{suffix}": float(100 * outliers.mean())}


class FlowTask:
    trivial = "zero flow"
    metrics: tuple[str, ...] = ("aee", "outliers", f"aee_{_FAR}", f"outliers_{_FAR}")

    def __init__(self, recipe: Recipe, device: torch.device) -> None:
        self._recipe, self._device = recipe, device

    def network(self) -> nn.Module:
        return FlowNet(self._recipe.channels, self._recipe.reach, self._recipe.steady)

    @staticmethod
    def represent(events: EventArray, start: float, end: float) -> Array:
        """The ON and OFF counts, then the latest ON and OFF times as shares of the window."""
        closes = just_after(events.t.max(initial=end))  # a window includes its end
        recency = events.time_surface(end - start, end=closes)[::-1]  # exp(share - 1), or 0
        latest = 1 + np.log(recency, out=np.full_like(recency, -1), where=recency > 0)
        return np.concatenate([events.count_image()[::-1], latest], dtype=np.float32)

    def loss(self, network: nn.Module, batch: TensorBatch) -> Tensor:
        inputs, frames, _ = batch
        flows = network(inputs[:, 0])
        return photometric(flows, *frames.unbind(1)) + self._recipe.smoothness * roughness(flows)

    def predict(self, network: nn.Module, images: Tensor) -> Tensor:
        """Average the flow over mirror images, to cancel the bias that brief training leaves."""
        flows = []
        for axes in _MIRRORINGS if self._recipe.steady else _MIRRORINGS[:1]:
            signs = images.new_tensor([-1 if axis in axes else 1 for axis in (_X, _Y)])
            flows.append(network(images.flip(axes))[-1].flip(axes) * signs[:, None, None])
        return torch.stack(flows).mean(0)

    def score(
        self, networks: Mapping[str, nn.Module], intervals: Iterable[Interval], truth: Truth
    ) -> Iterator[Scored]:
        recent: deque[Interval] = deque(maxlen=_FAR)
        for interval in intervals:
            recent.append(interval)
            near = self._score_window(networks, [interval], truth, "")
            if len(recent) == _FAR:
                far = self._score_window(networks, recent, truth, f"_{_FAR}")
                for name, scores in far.scores.items():
                    near.scores[name] |= scores
            yield near

    def _score_window(
        self,
        networks: Mapping[str, nn.Module],
        window: Sequence[Interval],
        truth: Truth,
        suffix: str,
    ) -> Scored:
        earlier, later = window[0].earlier, window[-1].later
        x, y, t, p = (np.concatenate([getattr(i.events, c) for i in window]) for c in "xytp")
        events = EventArray(x, y, t, p, *earlier.size)
        image = self.represent(events, earlier.t, later.t)
        true, valid = truth(earlier, later)
        counted = valid & image[:2].any(0)
        batch = torch.from_numpy(image)[None].to(self._device)
        flows = {name: self.predict(net, batch)[0].cpu().numpy() for name, net in networks.items()}
        panels = {"real events": event_panel(events)} | flow_panels(true, flows, counted)
        flows[self.trivial] = np.zeros_like(true)
        return Scored(
            {n: flow_errors(flow, true, counted, suffix) for n, flow in flows.items()}, panels
        )
