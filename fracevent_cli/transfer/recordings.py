"""A real recording as a test: each frame with the events since the one before, and true flow."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fracevent_cli.compare.recording import Recording
from fracevent_cli.core.errors import FraceventError, reason
from fracevent_cli.core.intervals import cut, interval_edges
from fracevent_cli.core.types import Array, Frame, Size
from fracevent_cli.formats.reader import ReadOptions
from fracevent_cli.frames.archives import open_archive
from fracevent_cli.labels.flow import chain_flows, estimated_flow, span_shares, with_validity
from fracevent_cli.representations.event_array import EventArray, event_array

SMALLEST_SIDE = 16  # for four halvings, and for SSIM's window

# Gives the flow between two frames, as [x or y, height, width] in pixels, and where it is valid.
Truth = Callable[[Frame, Frame], tuple[Array, Array]]

_WAY_OUT = "Give MVSEC's <sequence>_gt.hdf5 or <sequence>_gt_flow_dist.npz for this recording."


class Interval(NamedTuple):
    earlier: Frame
    later: Frame
    events: EventArray


class Scored(NamedTuple):
    """One frame of a test."""

    scores: dict[str, dict[str, float]]  # by predictor and metric; some frames lack some metrics
    panels: dict[str, Array]  # gray or RGB pictures, by caption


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

    @property
    def files(self) -> list[Path]:
        """All that the test reads."""
        return [*self._recording.files, *filter(None, [self.truth])]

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


def truth_beside(recording: Path) -> Path | None:
    """MVSEC keeps the true flow under the name of the recording."""
    sequence = recording.stem.removesuffix("_data")
    names = (f"{sequence}_gt_flow_dist.npz", f"{sequence}_gt.hdf5")
    return next(filter(Path.is_file, (recording.parent / name for name in names)), None)


@contextlib.contextmanager
def open_truth(path: Path, size: Size, span: tuple[float, float]) -> Iterator[Truth]:
    """Entry k of the file is the motion from its time k to its time k + 1."""
    with contextlib.ExitStack() as files:
        with _explained(path):
            arrays = files.enter_context(open_archive(path))
            in_hdf5 = "davis/left/flow_dist" in arrays
            names = ("davis/left/flow_dist_ts", "davis/left/flow_dist")
            clock, *parts = (
                arrays[name]
                for name in (names if in_hdf5 else ("timestamps", "x_flow_dist", "y_flow_dist"))
            )
            times = clock.whole()
            shape = (2, size.height, size.width) if in_hdf5 else (size.height, size.width)
            if times.ndim != 1 or len(times) < 2 or not (np.diff(times) > 0).all():
                raise ValueError("its times do not increase")
            if any(part.shape[1:] != shape or part.shape[0] < len(times) - 1 for part in parts):
                raise ValueError(f"its flow has the shape {parts[0].shape}, for frames of {size}")
            if times[0] >= span[1] or times[-1] <= span[0]:
                raise ValueError(
                    f"it runs from {times[0]:.3f} to {times[-1]:.3f} s, "
                    f"and the frames from {span[0]:.3f} to {span[1]:.3f} s"
                )

        @functools.lru_cache(maxsize=32)  # reading an archive backwards starts it again
        def entry(number: int) -> Array:
            with _explained(path):
                flow = np.reshape(
                    [part.rows(number, number + 1) for part in parts], (2, *size[::-1])
                )
            return np.where(np.isfinite(flow).all(0) & flow.any(0), flow, np.nan)

        yield lambda earlier, later: _followed(entry, times, size, earlier.t, later.t)


def _followed(
    entry: Callable[[int], Array], times: Array, size: Size, start: float, end: float
) -> tuple[Array, Array]:
    """Each pixel, led through its share of every entry between the two times."""
    parts = span_shares(np.column_stack([times[:-1], times[1:]]), start, end)
    is_covered = times[0] <= start and end <= times[-1]
    moved = chain_flows((entry(number), share) for number, share in parts) if is_covered else None
    return with_validity(np.full((2, *size[::-1]), np.nan) if moved is None else moved)


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (KeyError, ValueError) as error:
        cause = f"it has no array {error}" if isinstance(error, KeyError) else reason(error)
        raise FraceventError(f"cannot use {path} as ground truth: {cause}. {_WAY_OUT}") from error
