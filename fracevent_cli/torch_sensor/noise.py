"""Events that no change of the scene causes: leakage, hot pixels and shot noise.

As in the engine, they move no reference. Each kind counts its events for each interval and sample,
and makes them once the host knows the total. So only the events cost time, and not the pixels.
"""

import torch
from torch import Tensor

from fracevent_cli.torch_sensor.cameras import CameraBatch
from fracevent_cli.torch_sensor.devices import EventCounts
from fracevent_cli.torch_sensor.pixel import RawEvents

# The constants of SplitMix64 (Steele, Lea and Flood, 2014), as the signed numbers that torch has.
_STEP, _FIRST_MIX, _SECOND_MIX = (
    bits - 2**64 for bits in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)
_MOST = 1e13  # events in an interval. Far more than the limit on events, and no sum overflows.


class PeriodicNoise:
    """Each pixel has one period and its own phase, so the pixels fire one after another."""

    def __init__(
        self, cameras: CameraBatch, elapsed: Tensor, pixels: Tensor, hz: Tensor, on_share: Tensor
    ) -> None:
        self._cameras, self._pixels, self._on_share = cameras, pixels, on_share
        turns = elapsed * pixels * hz + 0.5  # [frame, sample, 1]; a pixel fires at each whole one
        self._before, self._lengths = turns[:-1], turns.diff(dim=0)
        self.counts = EventCounts(turns.floor().diff(dim=0).clamp_(max=_MOST))

    def make(self, rows: Tensor, ranks: Tensor) -> RawEvents:
        """A row is one sample in one interval."""
        (samples, pixels), before = self._cameras.shape, self._before.take(rows)
        turns, sample = before.floor() + 1 + ranks, rows % samples
        firing, on_share = self._pixels.take(sample), self._on_share.take(sample)
        rounds, places = turns.long() // firing, turns.long() % firing
        fractions = ((turns - before) / self._lengths.take(rows)).float()
        cells = rows * pixels + self._cameras.shuffled.take(sample * pixels + places)
        # Spread evenly, so that each pixel and each round has its share of ON events.
        is_on = (rounds + places) * on_share % 1 < on_share
        return RawEvents(cells, fractions, 2 * is_on.float() - 1, are_noise=True)


class ShotNoise:
    """Drawn at the rate of black, and thinned by brightness."""

    def __init__(
        self, cameras: CameraBatch, elapsed: Tensor, intensities: Tensor, first_interval: int
    ) -> None:
        self._cameras, self._intensities = cameras, intensities
        means = elapsed.diff(dim=0) * cameras.exact["effects.shot_hz"] * cameras.shape[1]
        means.nan_to_num_().clamp_(0, _MOST)  # bad times are refused only after this
        counts, self._keys = torch.empty_like(means), torch.empty_like(means, dtype=torch.int64)
        for k in range(len(means)):  # seeded by interval, so that the calls' lengths change nothing
            draws = cameras.draws("shot", first_interval + k)
            self._keys[k].random_(generator=draws)
            counts[k] = torch.poisson(means[k], draws)
        self.counts = EventCounts(counts)

    def make(self, rows: Tensor, ranks: Tensor) -> RawEvents:
        (samples, pixels), numbers = self._cameras.shape, self._cameras.rounded
        counters = 4 * ranks + torch.arange(4, device=ranks.device)[:, None]
        where, when, thinning, side = _uniform(self._keys.take(rows), counters)
        cells, sample = rows * pixels + (where * pixels).long(), rows % samples
        mean = (self._intensities[:-1].take(cells) + self._intensities[1:].take(cells)) / 2
        kept = thinning < 1 - (1 - numbers["effects.shot_at_white"].take(sample)) * mean.clamp(
            max=1
        )
        is_on = side < numbers["effects.shot_on_share"].take(sample)
        return RawEvents(cells, (1 - when).float(), (2 * is_on.float() - 1) * kept, are_noise=True)


def noise_sources(
    cameras: CameraBatch, elapsed: Tensor, intensities: Tensor, first_interval: int
) -> list[PeriodicNoise | ShotNoise]:
    """The kinds of noise that are on. `elapsed` is seconds since the reset, [frame, sample, 1]."""
    sources: list[PeriodicNoise | ShotNoise] = []
    if cameras.uses("effects.leak_hz"):
        hz = cameras.exact["effects.leak_hz"]
        every = torch.full_like(hz, cameras.shape[1], dtype=torch.int64)
        sources.append(PeriodicNoise(cameras, elapsed, every, hz, torch.ones_like(hz)))
    if cameras.uses("effects.hot_share"):
        hot = cameras.pixels_with("effects.hot_share")
        hz, on_share = cameras.exact["effects.hot_hz"], cameras.exact["effects.hot_on_share"]
        sources.append(PeriodicNoise(cameras, elapsed, hot, hz, on_share))
    if cameras.uses("effects.shot_hz"):
        sources.append(ShotNoise(cameras, elapsed, intensities, first_interval))
    return sources


def _uniform(keys: Tensor, counters: Tensor) -> Tensor:
    """From 0 to below 1. Unlike a generator's, a draw does not depend on how many are made."""

    def shifted(bits: Tensor, by: int) -> Tensor:
        return (bits >> by).bitwise_and_((1 << 64 - by) - 1)  # torch shifts the sign in

    bits = keys + counters * _STEP
    bits = (bits ^ shifted(bits, 30)) * _FIRST_MIX
    bits = (bits ^ shifted(bits, 27)) * _SECOND_MIX
    return shifted(bits ^ shifted(bits, 31), 12).double().mul_(2.0**-52)
