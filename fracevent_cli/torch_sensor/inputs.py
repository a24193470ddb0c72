"""Checks a call's frames and timestamps, without waiting for the device."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fracevent_cli.core.errors import FraceventError, UsageError, reason
from fracevent_cli.core.limits import MAX_INTENSITY, MAX_SECONDS
from fracevent_cli.frames.intensity import is_one_picture
from fracevent_cli.torch_sensor import devices

_WHITES = {torch.uint8: 255, torch.uint16: 65535}
_USUAL_INTERVAL, _LONGEST_USUAL_INTERVAL = 0.04, 1  # seconds
_COARSEST_TIMES = 0.01  # of an interval


class DeferredChecks:
    """Faults that only the device can see. They reach the host along with the next numbers."""

    def __init__(self) -> None:
        self._open: list[tuple[Tensor, Callable[[Tensor], str]]] = []

    def refuse(self, faults: Tensor, message: Callable[[Tensor], str]) -> None:
        """`message` gets the index of the first fault."""
        self._open.append((faults, message))

    def read(self, *numbers: Tensor) -> list[float]:
        """The values of `numbers`, unless there is a fault."""
        flags = [flag.any() for flag, _ in self._open]
        values = iter(devices.read_numbers(*flags, *numbers))
        for faults, message in self._open:
            if next(values):
                raise FraceventError(f"TorchSensor: {message(faults.nonzero()[0])}")
        self._open = []
        return [*values]


def check_frames(frames: Any, checks: DeferredChecks, are_first: bool) -> None:
    if not isinstance(frames, Tensor):
        raise UsageError(
            f"TorchSensor: the frames are of type {type(frames).__name__}. "
            "Make them one tensor, as with torch.from_numpy or torch.stack."
        )
    if frames.ndim != 4 or not frames.numel() or is_one_picture(frames.shape[1:]):
        raise UsageError(
            f"TorchSensor: the frames have the shape {[*frames.shape]}. Give gray frames, shaped "
            "[batch, time, height, width]. For a single clip, that is frames[None]."
        )
    if frames.device.type == "mps":
        raise UsageError("TorchSensor needs float64, which mps lacks. Give it frames.cpu().")
    if frames.dtype in _WHITES:
        return
    if not frames.is_floating_point():
        raise FraceventError(
            f"TorchSensor: {frames.dtype} has no agreed white. "
            "Give uint8, uint16, or floats with white at 1."
        )
    lowest, highest = frames.amin((2, 3)).float(), frames.amax((2, 3)).float()
    checks.refuse(
        ~((lowest >= 0) & (highest <= MAX_INTENSITY)),  # NaN fails both
        lambda at: (
            f"frame {at[1]} of sample {at[0]} holds NaN, infinite or negative values. "
            "Give intensities with black at 0 and white at 1, before any normalisation."
        ),
    )
    if are_first:
        checks.refuse(
            (highest[:, 0].max() > 1) & (frames[:, 0].frac() == 0).all(),
            lambda at: (
                "the floats are whole numbers above 1, and 1 counts as white. "
                "If white is 255, divide by it."
            ),
        )


def to_intensities(frames: Tensor, before: Tensor | None = None) -> Tensor:
    """[sample, frame, y, x] as float32 [frame, sample, pixel], after the map `before` if given."""
    samples, count, height, width = frames.shape
    held = int(before is not None)
    made = frames.new_empty((held + count, samples, height, width), dtype=torch.float32)
    made[held:].copy_(frames.transpose(0, 1)).div_(_WHITES.get(frames.dtype, 1))
    made = made.flatten(2)
    if before is not None:
        made[0] = before
    return made


def checked_times(
    timestamps: Any, per_second: int, frames: Tensor, last: Tensor | None, checks: DeferredChecks
) -> Tensor:
    """Seconds as float64 [frame, sample, 1] on the frames' device, after `last` if given."""
    given, (samples, count) = _as_tensor(timestamps), frames.shape[:2]
    if given.shape not in ((count,), (samples, count)):
        raise UsageError(
            f"TorchSensor: the timestamps have the shape {[*given.shape]}. For these frames, "
            f"give {[count]} or {[samples, count]}."
        )
    own = devices.upload(given.double(), frames.device) / per_second
    own = own.expand(samples, count).T[..., None]
    times = torch.cat([own] if last is None else [last[None], own])
    durations, held = times.diff(dim=0), len(times) - count
    checks.refuse(
        ~(own.abs() <= MAX_SECONDS),
        lambda at: (
            f"frame {at[0]} of sample {at[1]} is at {own[*at]}, which is no time in seconds. "
            "Convert it."
        ),
    )
    if given.is_floating_point() and given.dtype != torch.float64:
        step = torch.finfo(given.dtype).eps * times[1:].abs()
        # Rounding may have made two times equal. If it is too fine for that, they were equal.
        intervals = durations.abs().masked_fill_(durations == 0, _USUAL_INTERVAL)
        checks.refuse(
            step > _COARSEST_TIMES * intervals,
            lambda at: (
                f"{given.dtype} is too coarse for frames at {times[1:][*at]} s. "
                "Keep the timestamps in float64 from the start."
            ),
        )

    def out_of_order(at: Tensor) -> str:
        way_out = "Times must increase."
        if held and not at[0]:
            way_out = (
                "That was the last frame of the call before. Call reset() before new clips, "
                "and to go on with the same ones, give only the later frames."
            )
        where = f"frame {at[0] + 1 - held} of sample {at[1]}"
        return f"{where} is at {times[1:][*at]} s, not after {times[*at]}. {way_out}"

    checks.refuse(durations <= 0, out_of_order)
    return times


def check_time_unit(first_durations: Tensor, checks: DeferredChecks) -> None:
    checks.refuse(
        first_durations >= _LONGEST_USUAL_INTERVAL,
        lambda at: (
            "the first two frames lie a second or more apart, so the unit of their times is open. "
            "Make the sensor with time_unit='s', 'ms', 'us' or 'ns'."
        ),
    )


def _as_tensor(timestamps: Any) -> Tensor:
    """By way of NumPy, since torch would make a list float32 and lose an epoch time's digits."""
    try:
        if not isinstance(timestamps, Tensor):
            timestamps = torch.from_numpy(np.array(timestamps))
        if timestamps.is_complex() or timestamps.dtype == torch.bool:
            raise TypeError(f"they are {timestamps.dtype}")
    except (TypeError, ValueError, RuntimeError) as error:
        raise UsageError(
            f"TorchSensor: the timestamps are no table of numbers ({reason(error):.80}). "
            "Give seconds, as a tensor, an array or a list."
        ) from error
    assert isinstance(timestamps, Tensor)
    return timestamps
