"""What passes between the host and the frames' device, and how much work goes there at once."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor


class WorkSize(NamedTuple):
    cells: int  # pixels times samples times intervals, between two waits for the device
    events: int  # that are timed together


# A CPU wants its work to stay in cache. A GPU wants few launches and few waits.
_ON_CPU, _ON_GPU = WorkSize(2**17, 2**14), WorkSize(2**23, 2**21)


def work_size(device: torch.device) -> WorkSize:
    return _ON_CPU if device.type == "cpu" else _ON_GPU


def upload(values: Tensor, device: torch.device) -> Tensor:
    """Without waiting for the work that is queued there."""
    return values.to(device, non_blocking=device.type != "cpu")


def read_numbers(*numbers: Tensor) -> list[float]:
    """Single numbers, all in one wait for the device."""
    return torch.stack([number.double() for number in numbers]).tolist()


def seeded_generator(seed: int, device: torch.device) -> torch.Generator:
    return torch.Generator(device).manual_seed(seed)


class EventCounts:
    """A count of events for each cell of a table, and from it a list of those events."""

    def __init__(self, counts: Tensor) -> None:
        self._counts = counts.flatten()
        self._ends = self._counts.cumsum(0, dtype=torch.int64)
        self.total = self._ends[-1]

    def listed(self, total: float) -> Iterator[tuple[Tensor, Tensor]]:
        """Each event's cell and its rank there, from 0, in chunks of bounded size.

        `total` is the value of `self.total`, which the caller reads along with other numbers.
        """
        device = self._ends.device
        step = work_size(device).events
        for first in range(0, int(total), step):
            numbers = torch.arange(first, min(first + step, int(total)), device=device)
            cells = torch.searchsorted(self._ends, numbers, right=True)
            yield cells, numbers - self._ends.take(cells) + self._counts.take(cells).long()
