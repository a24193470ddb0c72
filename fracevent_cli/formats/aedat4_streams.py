"""AEDAT 4's packets of frames, IMU samples, triggers and poses, by dv-processing's schemas."""

import enum
from collections.abc import Iterator

import numpy as np

from fracevent_cli.core.ticks import MICROSECONDS, to_seconds, to_tick, to_ticks
from fracevent_cli.core.types import Array
from fracevent_cli.formats.flatbuffers import FlatTable, table_buffer, tables_buffer
from fracevent_cli.formats.streams import (
    CameraFrame,
    Samples,
    Stream,
    in_whole_levels,
    sample_rows,
    swap_red_and_blue,
)

IDENTIFIERS: dict[Stream, bytes] = {
    "frames": b"FRME",
    "imu": b"IMUS",
    "triggers": b"TRIG",
    "poses": b"POSE",
}
_GRAVITY = 9.81  # m/s²; the unit of acceleration, as DV's schema states it
_DEPTHS = {0: "u1", 2: "<u2"}  # OpenCV's numbers
_FROM_A_SENSOR = 1


class _Frame(enum.IntEnum):
    TIME, EXPOSURE_START, EXPOSURE_END, OPENCV_TYPE, WIDTH, HEIGHT = 0, 3, 4, 5, 6, 7
    PIXELS, EXPOSURE, SOURCE = 10, 11, 12


def pack_frame(frame: CameraFrame) -> tuple[bytes, Array]:
    """The packet and its time, which in DV is the start of the exposure."""
    start, end = (to_tick(t, MICROSECONDS) for t in frame.exposure or (frame.t, frame.t))
    pixels = np.atleast_3d(swap_red_and_blue(in_whole_levels(frame.pixels)))
    height, width, channels = pixels.shape
    fields: dict[int, object] = {
        _Frame.TIME: np.int64(start),
        _Frame.EXPOSURE_START: np.int64(start),
        _Frame.EXPOSURE_END: np.int64(end),
        _Frame.EXPOSURE: np.int64(end - start),
        _Frame.WIDTH: np.int16(width),
        _Frame.HEIGHT: np.int16(height),
        _Frame.OPENCV_TYPE: np.int8(8 * (channels - 1) + (0 if pixels.dtype == np.uint8 else 2)),
        _Frame.SOURCE: np.int8(_FROM_A_SENSOR),
        _Frame.PIXELS: pixels.tobytes(),
    }
    return table_buffer(IDENTIFIERS["frames"], fields), np.array([start])


def unpack_frame(frame: FlatTable) -> CameraFrame:
    start, end = frame.number(_Frame.EXPOSURE_START, "q"), frame.number(_Frame.EXPOSURE_END, "q")
    if not (start and end):
        start = frame.number(_Frame.TIME, "q")
        end = start + frame.number(_Frame.EXPOSURE, "q")
    more_channels, depth = divmod(frame.number(_Frame.OPENCV_TYPE, "b"), 8)
    pixels = frame.vector(_Frame.PIXELS, np.uint8).view(_DEPTHS[depth])
    height, width = frame.number(_Frame.HEIGHT, "h"), frame.number(_Frame.WIDTH, "h")
    return CameraFrame(
        (start + end) / 2 / MICROSECONDS,
        swap_red_and_blue(pixels.reshape(height, width, more_channels + 1)),
        (start / MICROSECONDS, end / MICROSECONDS) if start < end else None,
    )


def pack_samples(samples: Samples) -> Iterator[tuple[bytes, Array]]:
    """Packets, each with its times. A packet holds only one pose."""
    rows, identifier = samples.rows, IDENTIFIERS[samples.stream]
    ticks = to_ticks(rows["t"], MICROSECONDS)
    if samples.stream == "imu":
        values = np.column_stack(
            [
                np.nan_to_num(rows["temperature"]),
                rows["acceleration"] / _GRAVITY,
                np.degrees(rows["angular_velocity"]),
                np.nan_to_num(rows["magnetic_field"]),
            ]
        )
        yield tables_buffer(identifier, [ticks, *values.astype(np.float32).T]), ticks
    elif samples.stream == "triggers":
        yield tables_buffer(identifier, [ticks, rows["type"]]), ticks
    else:
        for tick, row in zip(ticks, rows, strict=True):
            w_first = np.roll(row["orientation"], 1)
            fields = [tick, np.float32(row["position"]), np.float32(w_first), b"world", b"body"]
            yield table_buffer(identifier, dict(enumerate(fields))), np.array([tick])


def unpack_samples(stream: Stream, packet: FlatTable) -> Array:
    tables = [packet] if stream == "poses" else packet.tables(0)
    t = to_seconds(np.array([table.number(0, "q") for table in tables]), MICROSECONDS)
    if stream == "triggers":
        return sample_rows(stream, t, type=np.array([table.number(1, "b") for table in tables]))
    if stream == "poses":
        position, w_first = np.array(packet.floats(1, 3)), np.array(packet.floats(2, 4))
        return sample_rows(stream, t, position=position, orientation=np.roll(w_first, -1))
    values = np.reshape([[table.floats(k) for k in range(1, 11)] for table in tables], (-1, 10))
    return sample_rows(
        stream,
        t,
        temperature=values[:, 0],
        acceleration=values[:, 1:4] * _GRAVITY,
        angular_velocity=np.radians(values[:, 4:7]),
        magnetic_field=values[:, 7:],
    )
