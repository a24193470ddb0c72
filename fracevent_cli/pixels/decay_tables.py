"""For 8-bit frames: log intensity by gray value, and the modes' decays by the sum of two."""

import numpy as np

from fracevent_cli.core.types import Array, to_intensity
from fracevent_cli.pixels.buffers import SUMS, TAU, aligned_zeros, decay_rows, new_curves
from fracevent_cli.pixels.constants import Model
from fracevent_cli.pixels.lanes import LANES
from fracevent_cli.pixels.relaxation import tabulate_decays, tabulate_levels

_MEANS = (np.arange(SUMS, dtype=np.float32) / np.float32(510)).reshape(-1, LANES)


class DecayTables:
    def __init__(self, model: Model) -> None:
        self._model, self._curves = model, new_curves(model, len(_MEANS))
        self._levels = np.empty(256, np.float32)
        tabulate_levels(model, to_intensity(np.arange(256, dtype=np.uint8)), self._levels)
        self._durations, self._tables = np.empty(0), aligned_zeros((0, SUMS, decay_rows(model)))

    def of(self, durations: Array, needed: bool) -> tuple[Array, Array, Array]:
        """The levels, the decays of each distinct duration, and each interval's number there."""
        distinct = np.array(sorted({*durations.tolist()} if needed else ()))
        if not np.array_equal(distinct, self._durations):
            self._durations = distinct
            self._tables = aligned_zeros((len(distinct), *self._tables.shape[1:]))
            for table, dt in zip(self._tables, distinct.tolist(), strict=True):
                tabulate_decays(self._model, _MEANS, dt, self._curves)
                table[:] = self._curves[:, TAU:].transpose(0, 2, 1).reshape(table.shape)
        return self._levels, self._tables, distinct.searchsorted(durations)
