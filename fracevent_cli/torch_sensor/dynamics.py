"""Takes every pixel through a run of intervals, and counts its events without timing them.

The counts need no times, so this waits for nothing, and the times are then found all at once.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from fracevent_cli.torch_sensor.cameras import CameraBatch
from fracevent_cli.torch_sensor.curves import (
    FORGOTTEN,
    Stretches,
    VoltageCurves,
    count_levels,
    halve,
)

# In a still scene the modes settle on this instead of 0, and so never reach slow denormals.
_RESTING_LAG = 1e-15
# Outside these bounds on dt / tau_0 a mode is frozen or instant anyway; inside, nothing overflows.
_SLOWEST, _FASTEST = 1e-15, 1e15


class PixelState(NamedTuple):
    """Maps, shaped [sample, pixel]. They are never written, so a run can be done again."""

    intensity: Tensor
    lags: Tensor  # [mode, sample, pixel]: w_m (z_m - L), which is small and so precise in float32
    reference: Tensor  # float64, or it would drift
    intervals: int  # since the reset


class CountedRun(NamedTuple):
    state: PixelState  # after it
    curves: VoltageCurves
    counts: Tensor  # [interval, sample, pixel]; 0 where the interval was halved
    stretches: list[Stretches]  # of the intervals that were


def at_rest(intensity: Tensor, cameras: CameraBatch) -> PixelState:
    reference = _log_intensity(intensity, cameras).double()
    if cameras.starts_at_random:
        places = torch.empty_like(intensity).uniform_(generator=cameras.draws("start"))
        # Just inside the thresholds, so that rounding fires no pixel in a still scene.
        reference -= 0.999 * torch.lerp(cameras.off, cameras.on, places.double())
    lags = intensity.new_zeros((cameras.model.modes, *cameras.shape))
    return PixelState(intensity, lags, reference, 0)


def count_run(
    state: PixelState, intensities: Tensor, durations: Tensor, cameras: CameraBatch, halves: bool
) -> CountedRun:
    """`intensities` is [frame, sample, pixel], from the state's own frame on.

    `durations` is [interval, sample, 1]. Without `halves`, counts may exceed the solver's cap,
    and then the result is of no use.
    """
    levels = _log_intensity(intensities, cameras)
    ramps, rates = levels[1:] - levels[:-1], _rates(intensities, durations, cameras)
    steady_lags = (ramps / rates).add_(_RESTING_LAG)
    amplitudes = ramps.new_empty((cameras.model.modes, *ramps.shape))
    curves = VoltageCurves(torch.empty_like(ramps), ramps, rates, amplitudes)
    all_counts, stretches = torch.empty_like(ramps), []
    exponents, shares = -cameras.mode_rates[:, None, None], cameras.mode_lags[:, None, None]
    lags, reference = state.lags, state.reference

    for k in range(len(ramps)):
        decays = (rates[k] * exponents).clamp_(min=FORGOTTEN).expm1_()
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
                stretches += parts
                moves.view(-1)[dense] = moved
                counts.view(-1).index_fill_(0, dense, 0)
        all_counts[k], reference = counts, reference + moves
        if cameras.has_mode_noise:  # the curves are without it, as in the reference code
            lags += _mode_noise(decays, state.intervals + k, cameras)
        if cameras.model.interval_reset:
            at_reference = (reference - levels[k + 1]).float() * cameras.weights[:, None, None]
            lags = torch.where(moves != 0, at_reference, lags)

    after = PixelState(intensities[-1].clone(), lags, reference, state.intervals + len(ramps))
    return CountedRun(after, curves, all_counts, stretches)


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
