"""The flow to score against: MVSEC's ground truth, or an estimate from two frames.

A flow is [x or y, height, width], in pixels. It comes with a mask of where it holds.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path

import cv2
import numpy as np

from fracevent_cli.core.errors import FraceventError, reason
from fracevent_cli.core.types import Array, Frame, Size, to_intensity
from fracevent_cli.frames.archives import open_archive

Truth = Callable[[Frame, Frame], tuple[Array, Array]]

_SMALLEST_SIDE = 32  # for DIS's patches
_ROUND_TRIP_PIXELS = 1.0  # an estimate holds where going there and back ends this near
_WAY_OUT = "Give MVSEC's <sequence>_gt.hdf5 or <sequence>_gt_flow_dist.npz for this recording."


def estimated_flow(earlier: Frame, later: Frame) -> tuple[Array, Array]:
    """Both ways and for every pixel, which is far finer and slower than interpolation needs."""
    frames = [to_intensity(frame.pixels) for frame in (earlier, later)]
    grays = [pixels if pixels.ndim == 2 else pixels.mean(2) for pixels in frames]
    height, width = grays[0].shape
    scale = 255 / max(float(grays[0].max()), float(grays[1].max()), 1e-20)  # DIS takes 8 bits
    margins = [(0, max(_SMALLEST_SIDE - side, 0)) for side in (height, width)]
    ends = [np.pad(cv2.convertScaleAbs(gray, alpha=scale), margins, "edge") for gray in grays]
    finder = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    finder.setFinestScale(0)
    flows = (finder.calc(*pair, None) for pair in (ends, ends[::-1]))  # type: ignore[call-overload]
    forwards, backwards = (flow[:height, :width].transpose(2, 0, 1) for flow in flows)
    missed = np.linalg.norm(forwards + _ahead(backwards, forwards), axis=0)
    return forwards, missed < _ROUND_TRIP_PIXELS


def _ahead(field: Array, moved: Array) -> Array:
    """The field at the pixel nearest to where each one has moved; NaN outside the picture."""
    height, width = field.shape[1:]
    x, y = np.rint(np.indices((height, width))[::-1] + moved)
    inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
    rows, columns = (np.where(inside, place, 0).astype(np.intp) for place in (y, x))
    return np.where(inside, field[:, rows, columns], np.nan)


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
    moved = np.zeros((2, size.height, size.width))
    if start < times[0] or end > times[-1]:
        return moved, np.zeros(moved.shape[1:], bool)
    for number in range(times.searchsorted(start, "right") - 1, times.searchsorted(end)):
        opens, closes = times[number : number + 2]
        share = (min(end, closes) - max(start, opens)) / (closes - opens)
        moved += share * _ahead(entry(number), moved)
    return np.nan_to_num(moved), np.isfinite(moved[0])


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (KeyError, ValueError) as error:
        cause = f"it has no array {error}" if isinstance(error, KeyError) else reason(error)
        raise FraceventError(f"cannot use {path} as ground truth: {cause}. {_WAY_OUT}") from error
