"""A still picture in motion, with its exact optical flow."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fracevent_cli.core.errors import FraceventError, reason
from fracevent_cli.core.profile import SensorProfile
from fracevent_cli.core.types import Size
from fracevent_cli.frames.intensity import Normaliser
from fracevent_cli.frames.motion import DEFAULT_DURATION, Kind, Motion
from fracevent_cli.frames.source import Picture
from fracevent_cli.pipeline.options import ConvertOptions


class MovingPicture:
    """The gray frames that `--motion` makes of a picture, for `simulate(frames, timestamps)`."""

    def __init__(
        self,
        picture: ArrayLike,
        motion: Kind = "saccade",
        *,
        duration: float = DEFAULT_DURATION,
        fps: float | None = None,
        seed: int = 0,
    ) -> None:
        given = ConvertOptions.parse(
            {"motion": motion, "duration": duration, "fps": fps, "seed": seed}
        )
        try:
            self._picture = Normaliser()(Picture(np.array(picture)))
        except ValueError as error:
            raise FraceventError(f"the picture: {reason(error)}.") from error
        size = Size(*self._picture.shape[::-1])
        self._motion = Motion(given.setup_of(SensorProfile()), size, given.seed or 0)
        count, rate = self._motion.times(given.fps)
        self.timestamps: NDArray[np.float64] = np.arange(count) / rate

    def frames(self) -> Iterator[NDArray[np.float32]]:
        """One for each of `timestamps`, with white at 1."""
        return self._motion.frames(self._picture, iter(self.timestamps))

    def flow(self, start: float, end: float) -> NDArray[np.float32]:
        """[2, height, width]: how far in x and y what a pixel shows at `start` moves by `end`."""
        return self._motion.flow(start, end)
