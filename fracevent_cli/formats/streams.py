"""What a recording holds beside its events: frames, IMU samples, triggers, poses and calibration.

Readers give these types and writers take them. Times are seconds on the events' clock.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal, NamedTuple, get_args

import numpy as np

from fracevent_cli.core.types import Array, to_intensity

Stream = Literal["frames", "imu", "triggers", "poses"]
STREAMS: tuple[Stream, ...] = get_args(Stream)

# Streams are interleaved in runs of this length, which is that of DV's packets and ESIM's messages.
RUN_NANOSECONDS = 10_000_000

Matrix = list[list[float]]

# The streams that are rows of numbers.
SAMPLE_TYPES: dict[Stream, np.dtype[np.void]] = {
    "imu": np.dtype(
        [
            ("t", "f8"),
            ("acceleration", "f8", 3),  # m/s², with gravity
            ("angular_velocity", "f8", 3),  # rad/s
            ("temperature", "f8"),  # °C; NaN if it was not recorded
            ("magnetic_field", "f8", 3),  # µT; likewise
        ]
    ),
    "triggers": np.dtype([("t", "f8"), ("type", "i1")]),  # a place in TRIGGER_TYPES
    # The body in the world: metres, and a quaternion as x, y, z, w.
    "poses": np.dtype([("t", "f8"), ("position", "f8", 3), ("orientation", "f8", 4)]),
}

# As iniVation numbers them.
TRIGGER_TYPES = (
    "timestamp_reset",
    *("external_signal_rising_edge", "external_signal_falling_edge", "external_signal_pulse"),
    *("external_generator_rising_edge", "external_generator_falling_edge"),
    *("aps_frame_start", "aps_frame_end", "aps_exposure_start", "aps_exposure_end"),
)


class CameraFrame(NamedTuple):
    """A frame that is stored beside events."""

    t: float  # the middle of the exposure
    pixels: Array  # [height, width], or with RGB last
    exposure: tuple[float, float] | None = None  # its start and end, if it has a known length
    sharp: Array | None = None  # the frame without its blur, at `t`


class Samples(NamedTuple):
    """Some rows of one stream, sorted by time."""

    stream: Stream
    rows: Array


class Calibration(NamedTuple):
    """As in ROS's `CameraInfo`: pixel i has its centre at i, and the camera looks along z."""

    matrix: Matrix  # 3x3
    distortion_model: str  # plumb_bob, rational_polynomial or equidistant
    distortion: list[float]
    camera_to_body: Matrix | None = None  # 4x4; the body is what the poses are of
    imu_to_body: Matrix | None = None
    rectification: Matrix | None = None  # 3x3, of a camera that is calibrated for stereo
    projection: Matrix | None = None  # 3x4, likewise
    resolution: list[int] | None = None  # the width and height that it is for, if they are stated


class StoredStreams:
    """The streams of one camera in a file or folder. This base class has none."""

    held: frozenset[Stream] = frozenset()
    calibration: Calibration | None = None
    others: tuple[str, ...] = ()  # the names of streams that are there, and are not read
    files: tuple[Path, ...] = ()  # that are read, besides those of the events and the frames

    def frames(self) -> Iterator[CameraFrame]:
        return iter(())

    def samples(self, stream: Stream) -> Iterator[Array]:
        """Bounded blocks of the type in `SAMPLE_TYPES`, for a stream that is `held`."""
        raise NotImplementedError


def unread_by_all(cameras: Sequence[StoredStreams]) -> list[str]:
    return [name for name in cameras[0].others if all(name in its.others for its in cameras)]


def sample_rows(stream: Stream, t: Array, **columns: Array) -> Array:
    """Columns that are not given are NaN."""
    rows = np.empty(len(t), SAMPLE_TYPES[stream])
    for name in rows.dtype.names or ():
        rows[name] = t if name == "t" else columns.get(name, np.nan)
    return rows


def camera_names(count: int) -> list[str]:
    return ["dvs"] if count == 1 else [f"cam{number}" for number in range(count)]


def quantised(pixels: Array, dtype: type[np.unsignedinteger]) -> Array:
    """With white at the type's largest value. What is brighter is clipped."""
    if pixels.dtype == dtype:
        return pixels
    levels = to_intensity(pixels).clip(0, 1)
    levels *= np.iinfo(dtype).max
    return np.asarray(np.rint(levels, out=levels), dtype)


def in_whole_levels(pixels: Array) -> Array:
    """For formats that hold 8 or 16 bits."""
    return pixels if pixels.dtype == np.uint8 else quantised(pixels, np.uint16)


def swap_red_and_blue(pixels: Array) -> Array:
    """Between RGB and OpenCV's BGR. Alpha is dropped, and gray has no axis of channels."""
    if pixels.ndim == 2:
        return pixels
    return pixels[..., 0] if pixels.shape[2] == 1 else pixels[..., 2::-1]


def decode_image_file(content: Array) -> Array:
    """The bytes of a PNG or JPEG, as gray or RGB."""
    import cv2  # slow to import

    from fracevent_cli.core.opencv import sequential_opencv

    with sequential_opencv():
        pixels = cv2.imdecode(content, cv2.IMREAD_UNCHANGED)
    if pixels is None:
        raise ValueError("a picture cannot be decoded")
    return swap_red_and_blue(pixels)
