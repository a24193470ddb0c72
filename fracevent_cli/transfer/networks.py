"""The two networks. Both take any height and width."""

import functools
import itertools
import math

import torch
from torch import Tensor, nn
from torch.nn import functional

VOXEL_BINS = 5
_MOST_DEVIATIONS = 10
_STEADY_MEMORY = 0.8  # the most that a cell keeps per window, so it settles within a sample

State = list[tuple[Tensor, Tensor] | None]  # each encoder's hidden state and cell


def _padded(images: Tensor, multiple: int) -> Tensor:
    height, width = images.shape[-2:]
    return functional.pad(images, (0, -width % multiple, 0, -height % multiple))


def _normalised_conv(inputs: int, outputs: int, kernel: int, stride: int = 1) -> nn.Sequential:
    conv = nn.Conv2d(inputs, outputs, kernel, stride, kernel // 2, bias=False)
    return nn.Sequential(conv, nn.BatchNorm2d(outputs))


class _ConvLstm(nn.Module):
    def __init__(self, channels: int, most_kept: float) -> None:
        super().__init__()
        self.most_kept = most_kept
        self.gates = nn.Conv2d(2 * channels, 4 * channels, 3, padding=1)

    def forward(
        self, sequence: tuple[Tensor, ...], state: tuple[Tensor, Tensor] | None
    ) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        hidden, cell = state or (torch.zeros_like(sequence[0]),) * 2
        outputs = []
        for features in sequence:
            gates = self.gates(torch.cat([features, hidden], 1))
            input_gate, forget_gate, output_gate, candidate = gates.chunk(4, 1)
            kept = self.most_kept * forget_gate.sigmoid() * cell
            cell = kept + input_gate.sigmoid() * candidate.tanh()
            hidden = output_gate.sigmoid() * cell.tanh()
            outputs.append(hidden)
        return torch.cat(outputs), (hidden, cell)


class RecurrentUNet(nn.Module):
    """E2VID (Rebecq et al., 2019): three ConvLSTM encoders, two residual blocks, summed skips.

    `steady` is for training on a few small, short samples, after which E2VID's own form can drift
    to white on a whole recording.
    """

    def __init__(self, channels: int, kernel: int, steady: bool = False) -> None:
        super().__init__()
        widths = list(itertools.pairwise(channels << level for level in range(4)))
        deepest = widths[-1][1]
        self.head = nn.Conv2d(VOXEL_BINS, channels, kernel, padding=kernel // 2)
        self.encoders = nn.ModuleList(_normalised_conv(a, b, kernel, 2) for a, b in widths)
        self.memories = nn.ModuleList(
            _ConvLstm(w, _STEADY_MEMORY if steady else 1) for _, w in widths
        )
        self.residuals = nn.ModuleList(
            nn.Sequential(
                _normalised_conv(deepest, deepest, 3),
                nn.ReLU(),
                _normalised_conv(deepest, deepest, 3),
            )
            for _ in range(2)
        )
        self.decoders = nn.ModuleList(_normalised_conv(b, a, kernel) for a, b in widths[::-1])
        # Normalising the last layer would tie the output's brightness to that of a small batch.
        self.tail = nn.Conv2d(channels, 1, 1) if steady else _normalised_conv(channels, 1, 1)
        if steady:  # in the deep layers, every cell of a small crop would see a border of zeros
            for layer in self.modules():
                if isinstance(layer, nn.Conv2d) and layer.in_channels >= widths[-1][0]:
                    layer.padding_mode = "replicate"

    def forward(self, grids: Tensor, state: State | None = None) -> tuple[Tensor, State]:
        """From [time, batch, bin, y, x] to images from 0 to 1, [time, batch, 1, y, x]."""
        times, batch, _, height, width = grids.shape
        state = list(state or [None] * len(self.memories))
        # Only the memories need time in order; the other layers take all of it as one batch.
        flat = _padded(grids.flatten(0, 1), 8).contiguous(memory_format=torch.channels_last)
        skips = [self.head(flat).relu()]
        for level, (encoder, memory) in enumerate(zip(self.encoders, self.memories, strict=True)):
            features, state[level] = memory(encoder(skips[-1]).relu().split(batch), state[level])
            skips.append(features)
        for residual in self.residuals:
            features = (features + residual(features)).relu()
        for decoder in self.decoders:
            larger = functional.interpolate(features + skips.pop(), scale_factor=2, mode="bilinear")
            features = decoder(larger).relu()
        images = self.tail(features + skips.pop()).sigmoid()
        return images[..., :height, :width].unflatten(0, (times, batch)), state


def _small_start(conv: nn.Conv2d) -> nn.Conv2d:
    nn.init.normal_(conv.weight, std=(0.1 / conv.weight[0].numel()) ** 0.5)
    assert conv.bias is not None
    nn.init.zeros_(conv.bias)
    return conv


class _CappedNorm(nn.BatchNorm2d):
    """Caps features in a test, where a channel that had no variance in training would explode."""

    def forward(self, features: Tensor) -> Tensor:
        if not self.training:
            assert self.running_mean is not None and self.running_var is not None
            cap = self.running_mean + _MOST_DEVIATIONS * self.running_var.sqrt()
            features = features.minimum(cap[:, None, None])
        return super().forward(features)


def _flow_layer(inputs: int, outputs: int, stride: int = 1, *, capped: bool) -> nn.Sequential:
    norm = (_CappedNorm if capped else nn.BatchNorm2d)(outputs)
    nn.init.constant_(norm.weight, 0.01)  # so that the first predictions are near no motion
    return nn.Sequential(_small_start(nn.Conv2d(inputs, outputs, 3, stride, 1)), nn.ReLU(), norm)


class FlowNet(nn.Module):
    """EV-FlowNet (Zhu et al., 2018): four encoders, two residual blocks, a flow at each scale."""

    def __init__(self, channels: int, reach: float, steady: bool) -> None:
        super().__init__()
        self.reach, self.steady = reach, steady
        layer = functools.partial(_flow_layer, capped=steady)
        widths = [channels << level for level in range(4)]
        deepest = widths[-1]
        self.encoders = nn.ModuleList(layer(a, b, 2) for a, b in itertools.pairwise([4, *widths]))
        self.residuals = nn.ModuleList(
            nn.Sequential(layer(deepest, deepest), layer(deepest, deepest)) for _ in range(2)
        )
        # Each decoder but the first also takes the two channels of the coarser flow.
        self.decoders = nn.ModuleList(
            layer(2 * width + (0 if width == deepest else 2), width // 2) for width in widths[::-1]
        )
        self.heads = nn.ModuleList(
            _small_start(nn.Conv2d(width // 2, 2, 1)) for width in widths[::-1]
        )

    def forward(self, event_images: Tensor) -> list[Tensor]:
        """From [batch, 4, y, x] to flows, coarsest first, each in the pixels of its own scale."""
        height, width = event_images.shape[-2:]
        if self.steady:  # centre the times, so reversed motion flips a sign; this trains faster
            counts, times = event_images.chunk(2, 1)
            event_images = torch.cat([counts.log1p(), (4 * times - 2) * (counts > 0)], 1)
        features = _padded(event_images, 16).contiguous(memory_format=torch.channels_last)
        skips, flows = [], []
        for encoder in self.encoders:
            features = encoder(features)
            skips.append(features)
        for residual in self.residuals:
            features = features + residual(features)
        for decoder, head, scale in zip(self.decoders, self.heads, (8, 4, 2, 1), strict=True):
            joined = torch.cat([features, skips.pop()], 1)
            features = decoder(functional.interpolate(joined, scale_factor=2))
            flow = self.reach * head(features).tanh()
            features = torch.cat([features, flow], 1)
            flows.append(flow[..., : math.ceil(height / scale), : math.ceil(width / scale)])
        return flows
