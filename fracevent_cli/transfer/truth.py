"""The flow to score against: MVSEC's ground truth.

A flow is [x or y, height, width], in pixels. It comes with a mask of where it holds.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from fracevent_cli.core.errors import FraceventError, reason
from fracevent_cli.core.types import Array, Frame, Size
from fracevent_cli.frames.archives import open_archive
from fracevent_cli.labels.flow import followed, shares, with_validity

Truth = Callable[[Frame, Frame], tuple[Array, Array]]

_WAY_OUT = "Give MVSEC's <sequence>_gt.hdf5 or <sequence>_gt_flow_dist.npz for this recording."


def truth_beside(recording: Path) -> Path | None:
    """MVSEC keeps it under the name of the recording."""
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
            times, shape = clock.whole(), (2,) * in_hdf5 + size[::-1]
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
    parts = shares(np.column_stack([times[:-1], times[1:]]), start, end)
    is_covered = times[0] <= start and end <= times[-1]
    moved = followed((entry(number), share) for number, share in parts) if is_covered else None
    return with_validity(np.full((2, *size[::-1]), np.nan) if moved is None else moved)


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (KeyError, ValueError) as error:
        cause = f"it has no array {error}" if isinstance(error, KeyError) else reason(error)
        raise FraceventError(f"cannot use {path} as ground truth: {cause}. {_WAY_OUT}") from error
