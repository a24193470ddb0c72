"""Events as one structured array."""

import numpy as np

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Array, Events, Size
from fracevent_cli.representations.checks import check_fit

_TONIC = np.dtype([("x", np.int16), ("y", np.int16), ("t", np.int64), ("p", np.bool_)])
_LONGEST_SIDE = 2**15


def to_tonic(events: Events, size: Size) -> Array:
    """tonic's structured array, of shape [events].

    `x` and `y` are int16, `t` is int64 microseconds (the nearest, on the events' own clock), and
    `p` is true for ON. tonic's `sensor_size` is `(width, height, 2)`.

    tonic 1.7's `ToVoxelGrid` writes -1 into `p`, which in its own boolean field turns every event
    ON. Use `voxel_grid`, or cast `p` to a signed integer first.
    """
    size = check_fit(events, size)
    if max(size) > _LONGEST_SIDE:
        raise FraceventError(
            f"tonic's coordinates cannot hold a sensor of {size} pixels. "
            f"Crop or resize it to at most {_LONGEST_SIDE} a side."
        )
    array = np.empty(len(events), _TONIC)
    array["x"], array["y"], array["p"] = events.x, events.y, events.p > 0
    array["t"] = np.rint(events.t * 1e6)
    return array
