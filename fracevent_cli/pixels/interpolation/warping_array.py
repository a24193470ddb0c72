"""The FracEvent pixels with interpolation fused into their kernel."""

from collections.abc import Callable, Sequence

import numpy as np

from fracevent_cli.core.types import Array, Frame, Size
from fracevent_cli.pixels.array import PixelArray
from fracevent_cli.pixels.interpolation.patches import (
    PATCH_BLOCKS,
    Motions,
    advance_patches,
    pixel_order,
)

# How far `auto` lets log intensity stray within a step: this share of the lower threshold, and at
# most this much. Twice as far saves little time, and shows in the errors against real events.
_TOLERANCE_SHARE, _MOST_TOLERANCE = 0.036, 0.009


class WarpingArray(PixelArray):
    """It follows each frame's `flow`. A frame without one is reached in a single step."""

    _tile_blocks = PATCH_BLOCKS

    def _pixel_order(self, size: Size) -> Array | None:
        return pixel_order(size)

    def _kernel_for(self, frames: Sequence[Frame]) -> Callable[..., int]:
        flows = [frame.flow and frame.flow.result() for frame in frames]
        motions = Motions(
            np.array([flow.vectors.ctypes.data if flow else 0 for flow in flows], np.int64),
            np.array([flow.darkest if flow else 0.0 for flow in flows]),
            np.array([self._profile.input.steps or 0 if flow else 1 for flow in flows]),
            self._size,
            min(_TOLERANCE_SHARE * float(np.abs(self._model.spacings).min()), _MOST_TOLERANCE),
        )
        return lambda *arguments: advance_patches(*arguments, motions)  # type: ignore[call-arg]
