"""The voltage within an interval, and the times at which it crosses a level.

A *cell* is one pixel of one sample in one interval, numbered as in [interval, sample, pixel].
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from fracevent_cli.torch_sensor.cameras import CameraBatch

_FINEST_STEPS = 24  # float32 cannot tell finer steps apart
_SHORTEST_SPAN = 2.0**-29  # of an interval, as in the engine
FORGOTTEN = -18.0  # below this, expm1 is exactly -1 in float32, and only takes longer


class Firings(NamedTuple):
    """Unsorted events."""

    cells: Tensor
    fractions: Tensor  # of the interval
    signs: Tensor  # +1 or -1, or 0 for one that is lost: to leave it out would mean a wait
    are_noise: bool = False


class VoltageCurves(NamedTuple):
    """For each cell, the voltage less the reference that the interval began with.

    At the fraction u of the interval it is a constant + ramp u + the sum over the modes of
    amplitude expm1(-u rate mode_rate).
    """

    ends: Tensor  # its value at u = 1
    ramps: Tensor  # the change of log intensity
    rates: Tensor  # dt / tau_0
    amplitudes: Tensor  # [mode, cell]


class PickedCurves:
    """The curves of some cells, ready to be evaluated."""

    def __init__(self, curves: VoltageCurves, cells: Tensor, cameras: CameraBatch) -> None:
        ends, self._ramps, rates = (column.take(cells) for column in curves[:3])
        self._amplitudes = curves.amplitudes.flatten(1).index_select(1, cells)
        self._exponents = -rates * cameras.mode_rates[:, None]
        self.ends, self.starts = ends, ends - self.change(torch.ones_like(ends))

    def change(self, fractions: Tensor) -> Tensor:
        """Since the interval's start."""
        decays = (self._exponents * fractions).clamp_(min=FORGOTTEN).expm1_()
        return decays.mul_(self._amplitudes).sum(0).addcmul_(self._ramps, fractions)

    def bisect(
        self, levels: Tensor, signs: Tensor, begins: Tensor, spans: Tensor, steps: int
    ) -> Tensor:
        """Where each curve crosses its level, as the upper end of the last step."""
        needed, low = levels - self.starts, begins.clone()
        for _ in range(min(steps, _FINEST_STEPS)):
            spans = spans * 0.5
            is_short = self.change(low + spans).sub_(needed).mul_(signs).lt_(0)
            low.addcmul_(is_short, spans)
        return low + spans


class Stretches(NamedTuple):
    """Parts of intervals that were halved, each with its own count of events."""

    cells: Tensor
    begins: Tensor  # as a fraction of the interval
    spans: Tensor
    moved: Tensor  # how far the reference has moved since the interval's start
    spacings: Tensor  # the threshold that applies, negative for OFF
    counts: Tensor


def count_levels(voltages: Tensor, on: Tensor, off: Tensor) -> tuple[Tensor, Tensor]:
    """How many whole thresholds each voltage is from its reference, and which threshold."""
    spacings = torch.where(voltages > 0, on, off)
    return (voltages / spacings).floor_(), spacings


def time_whole(
    curves: VoltageCurves, cells: Tensor, ranks: Tensor, cameras: CameraBatch
) -> Firings:
    """The events of intervals that were not halved."""
    picked, places = PickedCurves(curves, cells, cameras), cells % cameras.on.numel()
    spacings = torch.where(picked.ends > 0, cameras.on.take(places), cameras.off.take(places))
    levels, signs = ((ranks + 1) * spacings).float(), picked.ends.sign()
    whole = torch.zeros_like(signs), torch.ones_like(signs)
    steps = cameras.solver.root_bisection_steps
    return Firings(cells, picked.bisect(levels, signs, *whole, steps), signs)


def time_stretches(
    curves: VoltageCurves, stretches: Stretches, which: Tensor, ranks: Tensor, cameras: CameraBatch
) -> Firings:
    cells, begins, spans, moved, spacings, _ = (column.take(which) for column in stretches)
    levels, signs = (moved + (ranks + 1) * spacings).float(), spacings.sign().float()
    picked, steps = PickedCurves(curves, cells, cameras), cameras.solver.root_bisection_steps
    return Firings(cells, picked.bisect(levels, signs, begins, spans, steps), signs)


def halve(
    curves: VoltageCurves, cells: Tensor, durations: Tensor, cameras: CameraBatch
) -> tuple[list[Stretches], Tensor]:
    """Split one interval of `cells` until no part has too many events. `durations` is by sample.

    Returns the parts, and how far each reference moves. Each part makes the host wait, since only
    the device knows which cells need it.
    """
    places, cap = cells % cameras.on.numel(), cameras.solver.max_events_per_interval
    on, off = cameras.on.take(places), cameras.off.take(places)
    seconds, moved = durations.take(places // cameras.shape[1]), torch.zeros_like(on)

    def walk(who: Tensor, begin: float, span: float) -> Iterator[Stretches]:
        picked, before = PickedCurves(curves, cells[who], cameras), moved[who]
        begins, spans = torch.full_like(picked.ends, begin), torch.full_like(picked.ends, span)
        ends = picked.starts + picked.change(begins + spans) if begin + span < 1 else picked.ends
        counts, spacings = count_levels(ends - before, on[who], off[who])
        is_long = seconds[who] * span > cameras.solver.min_recursive_dt
        splits = (counts > cap) & is_long & (span > _SHORTEST_SPAN)
        counts = counts.clamp_(max=cap).masked_fill_(splits, 0)  # too short: the rest fires later
        moved[who] = before + counts * spacings
        yield Stretches(cells[who], begins, spans, before, spacings, counts)
        if len(who := who[splits]):
            yield from walk(who, begin, span / 2)
            yield from walk(who, begin + span / 2, span / 2)

    return [*walk(torch.arange(len(cells), device=cells.device), 0.0, 1.0)], moved
