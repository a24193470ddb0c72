"""The time scales and weights of the modes. It needs no Numba, so `TorchSensor` shares it."""

import numpy as np

from fracevent_cli.core.types import Array
from fracevent_cli.sensors.profile import ModelSection


def mode_offsets_and_weights(model: ModelSection) -> tuple[Array, Array]:
    """The paper's log-time offsets, and weights that sum to 1."""
    if model.modes == 1:
        return np.zeros(1), np.ones(1)
    offsets = np.linspace(-model.relaxation_log_range, model.relaxation_log_range, model.modes)
    if model.weights == "uniform":
        return offsets, np.full(model.modes, 1 / model.modes)
    if model.weights == "cascade":  # the partial fractions of two first-order stages in series
        taus = np.exp(offsets)
        return offsets, taus / (taus - taus[::-1])
    # cosh(a x) + cos(pi a) in half angles, which does not cancel as alpha nears 1. The paper's
    # numerator, sin(pi a), drops out in the normalisation.
    weights = 1 / (np.sinh(model.alpha * offsets / 2) ** 2 + np.cos(np.pi * model.alpha / 2) ** 2)
    return offsets, weights / weights.sum()
