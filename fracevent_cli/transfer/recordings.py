"""A real recording as a test: each frame with the events since the one before."""

import contextlib
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fracevent_cli.compare.recording import Recording
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.intervals import cut, interval_edges
from fracevent_cli.core.types import Frame
from fracevent_cli.formats.reader import ReadOptions
from fracevent_cli.labels.flow import estimated_flow
from fracevent_cli.representations.event_array import EventArray, event_array
from fracevent_cli.transfer.truth import Truth, open_truth

SMALLEST_SIDE = 16  # for four halvings, and for SSIM's window


class Interval(NamedTuple):
    earlier: Frame
    later: Frame
    events: EventArray


class EvaluationRecording:
    """`start` and `end` are seconds from the first frame. `truth` is a file of true flow."""

    def __init__(
        self,
        path: Path,
        start: float,
        end: float,
        truth: Path | None,
        reading: ReadOptions | None = None,
    ) -> None:
        self._recording = Recording(path, reading=reading)
        self.name, self.size, self.truth = str(path), self._recording.size, truth
        if min(self.size) < SMALLEST_SIDE:
            raise FraceventError(
                f"{path} is {self.size}. Test on frames of at least {SMALLEST_SIDE} pixels a side."
            )
        times = self._recording.times
        chosen = np.flatnonzero((times - times[0] >= start) & (times - times[0] <= end))
        if len(chosen) < 2:
            raise FraceventError(
                f"{path} lasts {times[-1] - times[0]:.4g} s, and has fewer than two frames from "
                "--test-start to --test-end. Widen the range."
            )
        self._first, self.count = int(chosen[0]), len(chosen) - 1
        self._span = float(times[chosen[0]]), float(times[chosen[-1]])
        self._edges = interval_edges(times[chosen], opens_clip=not self._first)
        # Read everything once, so that a fault shows before the training.
        with self.flow():
            events = sum(len(interval.events) for interval in self.intervals())
        if not events:
            raise FraceventError(
                f"{path} has no events between its frames at {self._span[0]:.6f} and "
                f"{self._span[1]:.6f} s. Give frames and events on one clock."
            )

    def flow(self) -> contextlib.AbstractContextManager[Truth]:
        if self.truth:
            return open_truth(self.truth, self.size, self._span)
        return contextlib.nullcontext(estimated_flow)

    def intervals(self) -> Iterator[Interval]:
        """In one pass, since some formats cannot seek."""
        edges, reader = self._edges, self._recording.events.reader
        with (
            contextlib.closing(self._recording.frames()) as frames,
            contextlib.closing(reader.chunks(edges[0], edges[-1])) as chunks,
        ):
            pairs = itertools.pairwise(itertools.islice(frames, self._first, None))
            between = cut(chunks, itertools.pairwise(edges))
            for events, (earlier, later) in zip(between, pairs, strict=False):
                if (events.x >= self.size.width).any() or (events.y >= self.size.height).any():
                    raise FraceventError(
                        f"{self.name} has events outside its {self.size} frames. "
                        "Give frames of the camera's size."
                    )
                yield Interval(earlier, later, event_array(events, self.size))
