"""A camera's path over a still picture, as used to make event versions of image datasets."""

import math
from collections.abc import Iterator
from typing import Literal

import numpy as np

from fracevent_cli.core.profile import SetupSection
from fracevent_cli.core.types import Array, Size, to_intensity

Kind = Literal["saccade", "pan", "random", "path"]

DEFAULT_DURATION = SetupSection.duration  # three saccades of 100 ms, as for N-MNIST

_REACH, _LEAST_REACH = 0.08, 3.0  # of the shorter side, and in pixels
_STEP_PIXELS = 0.5  # between two frames
_TRIANGLE = np.array([0, 0.5 + 1j, 1, 0])  # the corners of the saccades
_WAVES = 3  # of the random path, the slowest of which takes twice its duration


class Motion:
    """A point is the complex number x + iy, so a turn with a zoom is one multiplication."""

    def __init__(self, setup: SetupSection, size: Size, seed: int) -> None:
        self._kind, self._size, self.duration = setup.motion, size, setup.duration
        self._reach = max(_REACH * min(size), _LEAST_REACH)
        self._centre = complex(size.width - 1, size.height - 1) / 2
        draws = np.random.default_rng(seed)
        self._heading = np.exp(2j * np.pi * draws.random())
        self._waves = draws.normal(size=(2, _WAVES, 2)) @ [1, 1j] / (2 * np.arange(1, _WAVES + 1))

    def times(self, fps: float | None) -> tuple[int, float]:
        """How many frames, and at which rate. By default no point moves far between two."""
        if fps:
            return math.floor(self.duration * fps + 1e-9) + 1, fps
        corners = self._centre + np.array([1, -1]) * np.array(
            [[self._centre], [self._centre.conjugate()]]
        )
        poses = [self._pose(t) for t in np.linspace(0, self.duration, 61)]
        paths = np.array([scale * corners + shift for scale, shift in poses])
        steps = 3 * math.ceil(np.abs(np.diff(paths, axis=0)).max() * 20 / _STEP_PIXELS)
        return steps + 1, steps / self.duration

    def frames(self, picture: Array, times: Iterator[float]) -> Iterator[Array]:
        from fracevent_cli.frames.warping import warp  # imports Numba

        intensities = to_intensity(picture)
        return (warp(intensities, *self._pose(t)) for t in times)

    def flow(self, start: float, end: float) -> Array:
        """[x or y, height, width]: how far what each pixel shows at `start` has moved by `end`."""
        points = np.arange(self._size.width) + 1j * np.arange(self._size.height)[:, None]
        (scale, shift), (later_scale, later_shift) = self._pose(start), self._pose(end)
        moved = (scale * points + shift - later_shift) / later_scale - points
        return np.stack([moved.real, moved.imag]).astype(np.float32)

    def _pose(self, t: float) -> tuple[complex, complex]:
        """At time `t`, pixel z shows the picture's point `scale * z + shift`."""
        share = t / self.duration
        if self._kind == "pan":
            return 1 + 0j, complex(2 * self._reach * share * self._heading)
        if self._kind == "saccade":
            return 1 + 0j, complex(self._reach * np.interp(share, np.linspace(0, 1, 4), _TRIANGLE))
        shift, turn = self._reach * self._waves @ np.sin(np.pi * share * np.arange(1, _WAVES + 1))
        scale = complex(np.exp(turn / (2 * abs(self._centre) + 8 * self._reach)))
        return scale, complex(shift + (1 - scale) * self._centre)
