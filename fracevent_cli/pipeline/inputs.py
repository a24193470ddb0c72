"""From an input path and the options to the frames that the pixels see."""

import dataclasses
import logging
import stat
from collections.abc import Generator, Iterable
from decimal import Decimal
from pathlib import Path

from fracevent_cli.core.errors import FraceventError, UsageError, reason
from fracevent_cli.core.limits import MAX_PIXELS, MAX_SIDE
from fracevent_cli.core.profile import SensorProfile
from fracevent_cli.core.types import Frame, Size, to_intensity
from fracevent_cli.frames.folder import open_folder
from fracevent_cli.frames.geometry import Box, Geometry
from fracevent_cli.frames.source import Selection, Source
from fracevent_cli.frames.timestamps import TIME_UNITS
from fracevent_cli.frames.video import open_video
from fracevent_cli.pipeline.options import ConvertOptions

log = logging.getLogger(__name__)

_DISPLAY_GAMMA = 2.2


def open_source(path: Path, options: ConvertOptions, profile: SensorProfile) -> Source:
    """Open a video or a folder. A flag beats the profile's `input` section."""
    defaults = profile.input
    fps, timestamps = options.fps, options.timestamps
    if not (fps or timestamps):
        timestamps = Path(defaults.timestamps) if defaults.timestamps else None
        fps = None if timestamps else defaults.fps
    unit = None if defaults.timestamps_scale == 1 else Decimal(repr(defaults.timestamps_scale))
    unit = TIME_UNITS[options.time_unit] if options.time_unit else unit
    selection = Selection(options.start, options.end, options.max_frames or defaults.max_frames)
    try:
        mode = path.stat().st_mode
        if stat.S_ISDIR(mode):
            return open_folder(path, selection, fps, timestamps, unit)
        if stat.S_ISREG(mode):
            return open_video(path, selection, fps, timestamps, unit)
    except OSError as error:
        raise FraceventError(
            f"cannot read {error.filename or path}: {reason(error)}. "
            "Check the path; the input is a video file or a folder of frames."
        ) from error
    raise FraceventError(f"cannot read {path}: it is a pipe or a device. Save it to a file first.")


def plan_geometry(
    path: Path, source: Size, options: ConvertOptions, profile: SensorProfile
) -> Geometry:
    box = options.crop or Box(0, 0, *source)
    if not box.fits(source):
        raise FraceventError(f"{path}: --crop {box} leaves its {source} frames. Use a smaller box.")
    width, height = profile.sensor.width, profile.sensor.height
    sensor = Size(width, height) if width and height else None
    if options.resize != "sensor":
        geometry = Geometry(box, options.resize or box.size)
    elif sensor:
        geometry = Geometry(box.centred_in_shape_of(sensor), sensor)
    else:
        raise UsageError(
            f"--resize sensor: {options.sensor} states no size. "
            "Give it sensor.width and sensor.height, or use --resize WxH."
        )
    size = geometry.size
    if max(size) > MAX_SIDE or size.width * size.height > MAX_PIXELS:
        raise FraceventError(
            f"{path}: {size} is beyond the limit of {MAX_SIDE} pixels a side and {MAX_PIXELS} in "
            "all. Make the frames smaller with --resize or --crop."
        )
    if sensor and size != sensor and not options.resize:
        log.info(f"Frames are {size} and the sensor is {sensor}; --resize sensor matches them.")
    return geometry


def prepare_frames(
    frames: Iterable[Frame], geometry: Geometry, profile: SensorProfile, zero_at: float | None
) -> Generator[Frame, None, None]:
    """Crop, linearise, scale and restamp. `zero_at` is the `elapsed` that becomes time 0."""
    resize = None
    if geometry.size != geometry.box.size:
        from fracevent_cli.frames.resize import AreaResizer  # imports Numba

        resize = AreaResizer(geometry.box.size, geometry.size)
    for frame in frames:
        pixels = geometry.box.cut(frame.pixels)
        if profile.input.inverse_gamma:
            pixels = to_intensity(pixels) ** _DISPLAY_GAMMA
        t = frame.t if zero_at is None else frame.elapsed - zero_at
        yield dataclasses.replace(frame, t=t, pixels=resize(pixels) if resize else pixels)
