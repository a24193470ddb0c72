"""A profile, turned into the numbers that the kernels use."""

from typing import NamedTuple

import numpy as np

from fracevent_cli.core.types import Array, Frame
from fracevent_cli.pixels.flaws import log_normal, normal_table, threshold_factors
from fracevent_cli.pixels.lanes import FEW_LANES, LANES
from fracevent_cli.pixels.light import Light, scene_light
from fracevent_cli.pixels.modes import mode_offsets_and_weights
from fracevent_cli.sensors.profile import SensorProfile

# A float32 voltage cannot tell finer steps apart.
MAX_BISECTION_STEPS = 24
_NEVER = 1e20  # times the threshold, for places of the state that lie beyond the frame


class Renewal(NamedTuple):
    """What an event does to its pixel, besides moving the reference."""

    blind_time: float
    excesses: Array  # draws of a threshold's relative error; empty if there is none


class Model(NamedTuple):
    modes: int
    mode_rates: Array  # tau_0 / tau_m, padded with zeros to one vector
    mode_lags: Array  # [mode, FEW_LANES]: w_m * tau_m / tau_0, ready to load as a vector
    log_offset: float
    highlight_gain: float
    light: Light
    i_dark: float
    brightness_floor: float
    i_ref: float
    beta: float
    tau_ref: float
    tau_min: float
    tau_max: float
    spacings: Array  # theta_on and -theta_off, divided by the gain
    interval_reset: bool
    pixels_differ: bool
    threshold_factors: Array  # [block, ON or OFF, LANES]; a single block unless pixels differ
    thresholds: Array  # the same, times the spacings
    mode_spreads: Array  # w_m * sigma * sqrt(w_m)
    is_noisy: bool
    normals: Array
    bisection_steps: int
    ticks: float  # in an interval, if event times must be rounded to them; else 0
    event_cap: int
    min_split_seconds: float
    renews: bool
    renewal: Renewal | None  # its type gives such pixels a kernel of their own


def in_state_order(values: Array, order: Array | None, spare: float = 0) -> Array:
    """A value for each pixel, as one for each place of the state. Spare places get `spare`."""
    count = -len(values) % LANES if order is None else 1  # an order's -1 takes the last
    padded = np.concatenate([values, np.full((count, *values.shape[1:]), spare, values.dtype)])
    return padded if order is None else padded[order]


def build_model(profile: SensorProfile, first: Frame, order: Array | None) -> Model:
    """`order` has the pixel at each place of the state, or -1, unless that is row by row."""
    model, solver = profile.model, profile.solver
    offsets, weights = mode_offsets_and_weights(model)
    rates, lags, spreads = np.zeros((3, LANES), np.float32)
    rates[: model.modes] = np.exp(-offsets)
    lags[: model.modes] = weights * np.exp(offsets)
    sigma = profile.noise.sigma * profile.noise.enabled
    spreads[: model.modes] = sigma * np.abs(weights) ** 1.5
    factors: Array = np.ones((LANES, 2), np.float32)
    if pixels_differ := bool(profile.effects.mismatch or sigma or order is not None):
        factors = in_state_order(threshold_factors(profile, first.pixels.size), order, _NEVER)
    factors = factors.reshape(-1, LANES, 2).transpose(0, 2, 1).copy()
    spacings = np.array([model.theta_on, -model.theta_off]) / model.gain
    bisection_steps = min(solver.root_bisection_steps, MAX_BISECTION_STEPS)
    effects, renewal = profile.effects, None
    if effects.blind_time or effects.threshold_noise:
        normals = normal_table() if effects.threshold_noise else np.empty(0, np.float32)
        excesses = log_normal(normals, effects.threshold_noise) - 1
        renewal = Renewal(float(effects.blind_time), excesses)
    return Model(
        modes=model.modes,
        mode_rates=rates,
        mode_lags=np.repeat(lags[:, None], FEW_LANES, axis=1),
        log_offset=float(model.i_dark + model.eps),
        highlight_gain=float(effects.highlight_gain),
        light=scene_light(profile, first),
        i_dark=float(model.i_dark),
        brightness_floor=max(float(model.eps), 1e-20),
        i_ref=float(model.i_ref),
        beta=float(model.beta),
        tau_ref=float(model.tau_ref),
        tau_min=float(model.tau_min),
        tau_max=float(model.tau_max),
        spacings=spacings,
        interval_reset=model.interval_reset,
        pixels_differ=pixels_differ,
        threshold_factors=factors,
        thresholds=factors * spacings[:, None].astype(np.float32),
        mode_spreads=spreads,
        is_noisy=sigma > 0,
        normals=normal_table() if sigma else np.empty(0, np.float32),
        bisection_steps=bisection_steps,
        ticks=0.0 if order is None and renewal is None else 2.0**bisection_steps,
        event_cap=solver.max_events_per_interval,
        min_split_seconds=float(solver.min_recursive_dt),
        renews=renewal is not None,
        renewal=renewal,
    )
