"""The pixel's voltage, its count of events, and the times at which it crosses a level.

Counting needs no times, so it never waits for the device. The times are then found all at once.
A *cell* is one pixel of one sample in one interval, numbered as in [interval, sample, pixel].
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from fracevent_cli.torch_sensor.cameras import CameraBatch

_FINEST_STEPS = 24  # float32 cannot tell finer steps apart
_SHORTEST_SPAN = 2.0**-29  # of an interval, as in the engine
_FORGOTTEN = -18.0  # below this, expm1 is exactly -1 in float32, and only takes longer
# In a still scene the modes settle on this instead of 0, and so never reach slow denormals.
_RESTING_LAG = 1e-15
# Outside these bounds on dt / tau_0 a mode is frozen or instant anyway; inside, nothing overflows.
_SLOWEST, _FASTEST = 1e-15, 1e15


class RawEvents(NamedTuple):
    """Unsorted events."""

    cells: Tensor
    fractions: Tensor  # of the interval
    signs: Tensor  # +1 or -1. A lost event has 0, as removing it would wait for the device.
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
        decays = (self._exponents * fractions).clamp_(min=_FORGOTTEN).expm1_()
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


class Subintervals(NamedTuple):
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


def time_whole_intervals(
    curves: VoltageCurves, cells: Tensor, ranks: Tensor, cameras: CameraBatch
) -> RawEvents:
    """The events of intervals that were not halved."""
    picked, places = PickedCurves(curves, cells, cameras), cells % cameras.on.numel()
    spacings = torch.where(picked.ends > 0, cameras.on.take(places), cameras.off.take(places))
    levels, signs = ((ranks + 1) * spacings).float(), picked.ends.sign()
    whole = torch.zeros_like(signs), torch.ones_like(signs)
    steps = cameras.solver.root_bisection_steps
    return RawEvents(cells, picked.bisect(levels, signs, *whole, steps), signs)


def time_subintervals(
    curves: VoltageCurves,
    subintervals: Subintervals,
    which: Tensor,
    ranks: Tensor,
    cameras: CameraBatch,
) -> RawEvents:
    cells, begins, spans, moved, spacings, _ = (column.take(which) for column in subintervals)
    levels, signs = (moved + (ranks + 1) * spacings).float(), spacings.sign().float()
    picked, steps = PickedCurves(curves, cells, cameras), cameras.solver.root_bisection_steps
    return RawEvents(cells, picked.bisect(levels, signs, begins, spans, steps), signs)


def halve(
    curves: VoltageCurves, cells: Tensor, durations: Tensor, cameras: CameraBatch
) -> tuple[list[Subintervals], Tensor]:
    """Split one interval of `cells` until no part has too many events. `durations` is by sample.

    Returns the parts, and how far each reference moves. Each part makes the host wait, since only
    the device knows which cells need it.
    """
    places, cap = cells % cameras.on.numel(), cameras.solver.max_events_per_interval
    on, off = cameras.on.take(places), cameras.off.take(places)
    seconds, moved = durations.take(places // cameras.shape[1]), torch.zeros_like(on)

    def walk(chosen: Tensor, begin: float, span: float) -> Iterator[Subintervals]:
        picked, before = PickedCurves(curves, cells[chosen], cameras), moved[chosen]
        begins, spans = torch.full_like(picked.ends, begin), torch.full_like(picked.ends, span)
        ends = picked.starts + picked.change(begins + spans) if begin + span < 1 else picked.ends
        counts, spacings = count_levels(ends - before, on[chosen], off[chosen])
        is_long = seconds[chosen] * span > cameras.solver.min_recursive_dt
        splits = (counts > cap) & is_long & (span > _SHORTEST_SPAN)
        counts = counts.clamp_(max=cap).masked_fill_(splits, 0)  # too short: the rest fires later
        moved[chosen] = before + counts * spacings
        yield Subintervals(cells[chosen], begins, spans, before, spacings, counts)
        if len(chosen := chosen[splits]):
            yield from walk(chosen, begin, span / 2)
            yield from walk(chosen, begin + span / 2, span / 2)

    return [*walk(torch.arange(len(cells), device=cells.device), 0.0, 1.0)], moved


class PixelState(NamedTuple):
    """Maps, shaped [sample, pixel]. They are never written, so a run can be done again."""

    intensity: Tensor
    lags: Tensor  # [mode, sample, pixel]: w_m (z_m - L), which is small and so precise in float32
    reference: Tensor  # float64, or it would drift
    intervals: int  # since the reset


class CountedIntervals(NamedTuple):
    state: PixelState  # after the last interval
    curves: VoltageCurves
    counts: Tensor  # [interval, sample, pixel]; 0 where the interval was halved
    subintervals: list[Subintervals]  # of the intervals that were halved


def resting_state(intensity: Tensor, cameras: CameraBatch) -> PixelState:
    reference = _log_intensity(intensity, cameras).double()
    if cameras.starts_at_random:
        places = torch.empty_like(intensity).uniform_(generator=cameras.draws("start"))
        # Just inside the thresholds, so that rounding fires no pixel in a still scene.
        spread = 0.999 * cameras.start_spread
        reference -= spread * torch.lerp(cameras.off, cameras.on, places.double())
    lags = intensity.new_zeros((cameras.model.modes, *cameras.shape))
    return PixelState(intensity, lags, reference, 0)


def count_events(
    state: PixelState, intensities: Tensor, durations: Tensor, cameras: CameraBatch, halves: bool
) -> CountedIntervals:
    """`intensities` is [frame, sample, pixel], from the state's own frame on.

    `durations` is [interval, sample, 1]. Without `halves`, counts may exceed the solver's cap,
    and then the result is of no use.
    """
    levels = _log_intensity(intensities, cameras)
    ramps, rates = levels[1:] - levels[:-1], _rates(intensities, durations, cameras)
    steady_lags = (ramps / rates).add_(_RESTING_LAG)
    amplitudes = ramps.new_empty((cameras.model.modes, *ramps.shape))
    curves = VoltageCurves(torch.empty_like(ramps), ramps, rates, amplitudes)
    all_counts, subintervals = torch.empty_like(ramps), []
    exponents, shares = -cameras.mode_rates[:, None, None], cameras.mode_lags[:, None, None]
    lags, reference = state.lags, state.reference

    for k in range(len(ramps)):
        decays = (rates[k] * exponents).clamp_(min=_FORGOTTEN).expm1_()
        torch.addcmul(lags, steady_lags[k], shares, out=amplitudes[:, k])
        # The noise needs the decays. Otherwise their memory is used again, as fresh pages are slow.
        spare = None if cameras.has_mode_noise else decays
        lags = torch.addcmul(lags, amplitudes[:, k], decays, out=spare)
        ends = curves.ends[k].copy_(levels[k + 1] - reference).add_(lags.sum(0))
        counts, spacings = count_levels(ends, cameras.on, cameras.off)
        moves = spacings.mul_(counts)
        if halves:
            dense = (counts > cameras.solver.max_events_per_interval).flatten().nonzero()[:, 0]
            if len(dense):
                parts, moved = halve(curves, dense + k * ends.numel(), durations[k], cameras)
                subintervals += parts
                moves.view(-1)[dense] = moved
                counts.view(-1).index_fill_(0, dense, 0)
        all_counts[k], reference = counts, reference + moves
        if cameras.has_mode_noise:  # the curves are without it, as in the reference code
            lags += _mode_noise(decays, state.intervals + k, cameras)
        if cameras.model.interval_reset:
            at_reference = (reference - levels[k + 1]).float() * cameras.weights[:, None, None]
            lags = torch.where(moves != 0, at_reference, lags)

    after = PixelState(intensities[-1].clone(), lags, reference, state.intervals + len(ramps))
    return CountedIntervals(after, curves, all_counts, subintervals)


def _log_intensity(intensity: Tensor, cameras: CameraBatch) -> Tensor:
    return (intensity + (cameras.exact["model.i_dark"] + cameras.exact["model.eps"]).float()).log_()


def _rates(intensities: Tensor, durations: Tensor, cameras: CameraBatch) -> Tensor:
    """dt / tau_0 for each cell."""
    i_dark, eps, i_ref = (cameras.rounded[f"model.{key}"] for key in ("i_dark", "eps", "i_ref"))
    brightness = torch.lerp(intensities[:-1], intensities[1:], 0.5).add_(i_dark)
    brightness.clamp_(min=eps.clamp(min=1e-20)).div_(i_ref)
    if cameras.model.beta != 1:
        brightness.pow_(cameras.model.beta)
    usual, slowest, fastest = (
        (durations / cameras.exact[f"model.{key}"]).clamp_(_SLOWEST, _FASTEST).float()
        for key in ("tau_ref", "tau_max", "tau_min")
    )
    return brightness.mul_(usual).clamp_(min=slowest).clamp_(max=fastest)


def _mode_noise(decays: Tensor, interval: int, cameras: CameraBatch) -> Tensor:
    """What an Ornstein-Uhlenbeck process gains over the interval: 1 - exp(-2 dt / tau) of it."""
    spreads = cameras.rounded["noise.sigma"] * cameras.weights.abs()[:, None, None] ** 1.5
    normals = cameras.normals(decays.shape, "modes", interval)
    return normals.mul_((decays * (-2 - decays)).sqrt_()).mul_(spreads)
