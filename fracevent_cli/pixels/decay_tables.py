"""For 8-bit frames: log intensity by gray value, and the modes' decays by the sum of two."""

import numpy as np

from fracevent_cli.core.types import Array, to_intensity
from fracevent_cli.pixels.buffers import EXPONENT, aligned_zeros, new_curves
from fracevent_cli.pixels.lanes import LANES
from fracevent_cli.pixels.lookups import ROW
from fracevent_cli.pixels.model import Model
from fracevent_cli.pixels.relaxation import tabulate_decays, tabulate_levels

_SUMS = 512
_MEANS = (np.arange(_SUMS, dtype=np.float32) / np.float32(510)).reshape(-1, LANES)


class DecayTables:
    def __init__(self, model: Model) -> None:
        self._model, self._curves = model, new_curves(model, len(_MEANS))
        self._levels = np.empty(256, np.float32)
        tabulate_levels(model, to_intensity(np.arange(256, dtype=np.uint8)), self._levels)
        self._parts = (self._curves.shape[1] - EXPONENT) // ROW
        self._durations, self._tables = np.empty(0), aligned_zeros((0, self._parts, _SUMS, ROW))

    def of(self, durations: Array) -> tuple[Array, Array, Array]:
        """The levels, the decays of each distinct duration, and each interval's number there."""
        distinct = np.array(sorted({*durations.tolist()}))
        if not np.array_equal(distinct, self._durations):
            self._durations = distinct
            self._tables = aligned_zeros((len(distinct), self._parts, _SUMS, ROW))
            for table, dt in zip(self._tables, distinct.tolist(), strict=True):
                tabulate_decays(self._model, _MEANS, dt, self._curves)
                by_part = self._curves[:, EXPONENT:].reshape(len(_MEANS), self._parts, ROW, LANES)
                table[:] = by_part.transpose(1, 0, 3, 2).reshape(table.shape)
        return self._levels, self._tables, distinct.searchsorted(durations)
