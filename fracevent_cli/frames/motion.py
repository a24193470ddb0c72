"""A camera's path over a still picture, as used to make event versions of image datasets."""

import hashlib
import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from fracevent_cli.core.errors import UsageError
from fracevent_cli.core.hashing import random_bits
from fracevent_cli.core.types import Array, Size, to_intensity
from fracevent_cli.frames.intensity import Normaliser, luma
from fracevent_cli.frames.source import Picture
from fracevent_cli.sensors.profile import SetupSection

Kind = Literal["saccade", "pan", "random", "path"]

DEFAULT_DURATION = 0.3  # three saccades of 100 ms, as for N-MNIST

_REACH, _LEAST_REACH = 0.08, 3.0  # of the shorter side, and in pixels
_STEP_PIXELS = 0.5  # between two frames
_MOST_STEPS = 10**6
_TRIANGLE = np.array([0, 0.5 + 1j, 1, 0])  # the corners of the saccades
_WAVES = 3  # of the random path, the slowest of which takes twice its duration
_CUBIC_REACH = 2  # pixels that `warp` reads around a point


def picture_digest(picture: Picture, bit_depth: int | None) -> str:
    """Of what the picture shows: the same for gray or RGB, and for bytes, 16 bits or floats."""
    intensities = to_intensity(Normaliser(bit_depth, colour=True)(picture))
    gray = luma(np.rint(255 * np.minimum(intensities, 1)).astype(np.uint8))
    return hashlib.sha256(gray.tobytes()).hexdigest()


class MotionSettings(NamedTuple):
    """How a still picture is moved."""

    setup: SetupSection
    seed: int
    sensor_size: Size | None = None  # that the set-up's lengths were chosen for
    follows_picture: bool = True  # else `seed` alone draws the path, as an output has stored it

    def path_seed(self, digest: str) -> int:
        """Each picture gets a path of its own, under any name."""
        return random_bits("motion", self.seed, digest) if self.follows_picture else self.seed


class Motion:
    """A point is the complex number x + iy, so a turn with a zoom is one multiplication."""

    def __init__(self, setup: SetupSection, size: Size, seed: int) -> None:
        self._setup, self._kind, self._size = setup, setup.motion, size
        self.seed = seed
        self.duration = setup.duration or DEFAULT_DURATION
        self.mirrors = not setup.border  # whether the picture's mirror image comes into view
        self._reach = max(_REACH * min(size), _LEAST_REACH)
        self._centre = complex(size.width - 1, size.height - 1) / 2
        draws = np.random.default_rng(seed)
        self._heading = np.exp(2j * np.pi * draws.random())
        self._waves = draws.normal(size=(2, _WAVES, 2)) @ [1, 1j] / (2 * np.arange(1, _WAVES + 1))
        # The shares of the duration at which the strokes meet, and the shift at each of them.
        self._joints, self._stops = (
            np.linspace(0, 1, 4 if self._kind == "saccade" else 2),
            _TRIANGLE,
        )
        if self._kind == "path":
            t, x, y = np.array([row.split() for row in str(setup.path).split(";")], float).T
            self.duration = setup.duration or float(t[-1] - t[0])
            self._joints, self._reach = (t - t[0]) / (t[-1] - t[0]), 1.0
            self._stops = -(x + 1j * y)  # the rows move the picture, and a shift moves the view
        if setup.motion_size:
            self._reach = setup.motion_size / (self._extent() or 1)

    def times(self, fps: float | None) -> tuple[int, float]:
        """How many frames, and at which rate. By default no point moves far between two."""
        if fps:
            return math.floor(self.duration * fps + 1e-9) + 1, fps
        if self._kind == "path":  # sampling could miss a short stroke
            speeds = self._reach * np.abs(np.diff(self._stops)) / np.diff(self._joints)
            fastest = speeds.max() * (1 + self._setup.easing * (np.pi / 2 - 1))
            steps = max(math.ceil(fastest / _STEP_PIXELS), 1)
        else:
            paths = self._corners_seen(np.linspace(0, self.duration, 61))
            steps = 3 * math.ceil(np.abs(np.diff(paths, axis=0)).max() * 20 / _STEP_PIXELS)
        if steps > _MOST_STEPS:
            raise UsageError(
                f"the motion is so fast that it needs {steps:,} frames. "
                "Check setup.path and setup.motion_size, or choose a rate with --fps."
            )
        return steps + 1, steps / self.duration

    def frames(self, picture: Array, times: Iterator[float]) -> Iterator[Array]:
        from fracevent_cli.frames.warping import warp  # imports Numba

        intensities = to_intensity(picture)
        if not (margin := self._margin()):
            return (warp(intensities, *self.pose(t)) for t in times)
        sides = [(margin, margin)] * 2 + [(0, 0)] * (intensities.ndim - 2)
        wider, corner = np.pad(intensities, sides, "edge"), complex(margin, margin)
        gone = 1.5 * max(self._size)  # a larger shift would also show only the border

        def seen(scale: complex, shift: complex) -> Array:
            shift = complex(*np.clip([shift.real, shift.imag], -gone, gone)) + (1 - scale) * corner
            return warp(wider, scale, shift)[margin:-margin, margin:-margin].copy()

        return (seen(*self.pose(t)) for t in times)

    def flow(self, start: float, end: float) -> Array:
        """[x or y, height, width]: how far what each pixel shows at `start` has moved by `end`."""
        points = np.arange(self._size.width) + 1j * np.arange(self._size.height)[:, None]
        (scale, shift), (later_scale, later_shift) = self.pose(start), self.pose(end)
        moved = (scale * points + shift - later_shift) / later_scale - points
        return np.stack([moved.real, moved.imag]).astype(np.float32)

    def pose(self, t: float) -> tuple[complex, complex]:
        """At time `t`, pixel z shows the picture's point `scale * z + shift`."""
        share = self._eased(t / self.duration)
        if self._kind == "pan":
            return 1 + 0j, complex(2 * self._reach * share * self._heading)
        if self._kind != "random":
            return 1 + 0j, complex(self._reach * np.interp(share, self._joints, self._stops))
        shift, turn = self._reach * self._waves @ np.sin(np.pi * share * np.arange(1, _WAVES + 1))
        scale = complex(np.exp(turn / (2 * abs(self._centre) + 8 * self._reach)))
        return scale, complex(shift + (1 - scale) * self._centre)

    def _eased(self, share: float) -> float:
        """With full easing, the speed within each stroke is half a sine wave."""
        if not self._setup.easing or not 0 < share < 1:
            return share
        stroke = self._joints.searchsorted(share)
        begin, end = self._joints[stroke - 1 : stroke + 1]
        done = (1 - math.cos(math.pi * (share - begin) / (end - begin))) / 2
        return float(share + self._setup.easing * (begin + done * (end - begin) - share))

    def _extent(self) -> float:
        """How far the centre moves at a reach of 1: across or down, or along a pan."""
        if self._kind == "pan":
            return 2.0
        shifts = self._stops
        if self._kind == "random":
            phases = np.outer(np.arange(1, _WAVES + 1), np.linspace(0, np.pi, 241))
            shifts = self._waves[0] @ np.sin(phases)
        return float(max(np.ptp(shifts.real), np.ptp(shifts.imag)))

    def _corners_seen(self, times: Array) -> Array:
        """[time, 2, 2]: the picture's points that the corner pixels show."""
        halves = np.array([[self._centre], [self._centre.conjugate()]])
        corners = self._centre + np.array([1, -1]) * halves
        return np.array([scale * corners + shift for scale, shift in map(self.pose, times)])

    def _margin(self) -> int:
        """How much wider a border must be, so that the picture's mirror image stays out of view."""
        if self.mirrors:
            return 0
        shares = np.linspace(0, 1, 61) if self._kind == "random" else self._joints
        seen = self._corners_seen(shares * self.duration) - self._centre
        across = np.abs(seen.real).max() - self._centre.real
        down = np.abs(seen.imag).max() - self._centre.imag
        needed = math.ceil((max(across, down) + _CUBIC_REACH) / 2)  # the mirror doubles it
        return min(max(needed - self._setup.border, 0), max(self._size))
