"""Resolves the options and the profile, once, into the small settings that each stage takes.

A flag beats the profile's `input` and `setup` sections, which are defaults for flags.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

from fracevent_cli.core.cores import default_threads
from fracevent_cli.core.errors import UsageError
from fracevent_cli.core.types import Array, Size
from fracevent_cli.formats.contents import Header
from fracevent_cli.frames.footage import FootageSettings
from fracevent_cli.frames.intensity import Gamma
from fracevent_cli.frames.motion import MotionSettings
from fracevent_cli.frames.preparer import PrepareSettings, Sensitivity
from fracevent_cli.frames.source import ReadSettings, Selection
from fracevent_cli.frames.stills.series import EVERY_PICTURE
from fracevent_cli.frames.times.reading import TIME_UNITS
from fracevent_cli.labels.settings import LABEL_KINDS, LabelSettings
from fracevent_cli.pipeline.exposure import FrameSettings
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.pipeline.targets import OutputSettings
from fracevent_cli.representations.kinds import Representation
from fracevent_cli.sensors.loading import profile_files
from fracevent_cli.sensors.profile import SensorProfile
from fracevent_cli.sensors.schema import check_noise_can_be_labelled

_DISPLAY_GAMMA = 2.2


@dataclass(frozen=True)
class Settings:
    """All that a conversion needs besides the names of its input and outputs."""

    sensor_name: str
    profile: SensorProfile
    profile_files: Callable[[], Iterable[Path]]  # which no output may replace
    footage: FootageSettings
    labels: LabelSettings
    frames: FrameSettings | None  # if they are stored
    rig: bool
    output: OutputSettings
    label_noise: bool
    threads: int
    recorded: Mapping[str, Any]  # the options, as an output's metadata holds them


def resolve(options: ConvertOptions, profile: SensorProfile | None = None) -> Settings:
    """`profile` stands in for the one that the options name, as after a random draw."""
    profile = profile or options.profile()
    if options.label_noise:
        check_noise_can_be_labelled(profile)
    return Settings(
        sensor_name=options.sensor,
        profile=profile,
        profile_files=functools.partial(profile_files, options.sensor, options.overrides),
        footage=FootageSettings(
            reading=_read_settings(options, profile),
            preparing=_prepare_settings(options, profile),
            motion=_motion_settings(options, profile),
            from_zero=options.time_origin == "zero",
            names_time_unit=bool(options.time_unit),
            names_deinterlace=bool(options.deinterlace),
        ),
        labels=label_settings(options),
        frames=_frame_settings(options),
        rig=options.rig,
        output=output_settings(options),
        label_noise=options.label_noise,
        threads=options.threads or default_threads(),
        recorded=options.recorded() | {"scene_cuts": profile.input.scene_cuts},
    )


def resolve_stored(options: Mapping[str, Any], profile: SensorProfile) -> Settings:
    """The settings of an earlier conversion, from the options and profile that it stored."""
    return resolve(ConvertOptions.parse(options), profile)


def as_converted(footage: FootageSettings, header: Header, numbers: Array) -> FootageSettings:
    """To read the frames with these `numbers` again, at the size that the events have.

    Their times are the stored ones, whatever the input's tags say.
    """
    selection = Selection(
        max_frames=int(numbers[-1] - numbers[0]) + 1, first_number=int(numbers[0])
    )
    # A file that records no choice of series was made from all pictures of its folder.
    series = header.options.get("series", EVERY_PICTURE)
    reading = footage.with_reading(selection=selection, series=series, rereads=True)
    return reading.with_preparing(size=header.size)


def label_settings(options: ConvertOptions) -> LabelSettings:
    given = {kind: getattr(options, kind) for kind in LABEL_KINDS}
    paths = {kind: path for kind, path in given.items() if path not in (None, "none")}
    return LabelSettings(
        paths,
        options.label_rate,
        options.window,
        options.classes or {},
        options.min_box or 0,
        options.min_visibility or 0,
        options.boxes_format,
        options.first_frame,
    )


def output_settings(options: ConvertOptions) -> OutputSettings:
    return OutputSettings(
        format=options.format,
        compress=options.compress,
        representation=options.represent and Representation(options.represent, options.bins),
        window=options.window,
        size=options.resize if isinstance(options.resize, Size) else None,
        with_frames=bool(options.with_frames),
        rig=options.rig,
        flow_is_chosen=options.flow is not None,
    )


def _frame_settings(options: ConvertOptions) -> FrameSettings | None:
    if not options.with_frames:
        return None
    return FrameSettings(options.with_frames == "rgb", options.frame_rate, options.exposure or 0)


def _read_settings(options: ConvertOptions, profile: SensorProfile) -> ReadSettings:
    defaults = profile.input
    fps, timestamps = options.fps, options.timestamps
    if not (fps or timestamps):
        timestamps = Path(defaults.timestamps) if defaults.timestamps else None
        fps = None if timestamps else defaults.fps
    unit = None
    if options.time_unit:
        unit = TIME_UNITS[options.time_unit]
    elif defaults.timestamps_scale != 1:
        unit = Decimal(repr(defaults.timestamps_scale))
    return ReadSettings(
        selection=Selection(options.start, options.end, options.max_frames or defaults.max_frames),
        fps=fps,
        timestamps=timestamps,
        unit=unit,
        camera=options.camera,
        array=options.array,
        series=options.series,
        gaps=options.gaps,
        allow_truncated=options.allow_truncated,
        colour=profile.effects.need_colour,
        threads=options.threads or default_threads(),
        deinterlace=defaults.deinterlace is not False,
        only_combed=defaults.deinterlace is None,
    )


def _prepare_settings(options: ConvertOptions, profile: SensorProfile) -> PrepareSettings:
    size, fit, model = options.resize, options.fit, profile.model
    if size == "sensor":
        size, fit = profile.sensor.size, fit or "crop"
        if size is None:
            raise UsageError(
                f"--resize sensor: {options.sensor} states no size. "
                "Give it sensor.width and sensor.height, or use --resize WxH."
            )
    gamma = options.gamma or _gamma_of(profile)
    # A curve to undo says that the values are encoded, unless it is only that of a fit's footage.
    is_encoded = gamma != 1 and bool(options.gamma or not profile.input.fitted_tone)
    return PrepareSettings(
        bit_depth=options.bit_depth,
        colour=profile.effects.need_colour,
        crop=options.crop,
        size=size,
        fit=fit,
        tone=options.tone or ("display" if is_encoded else None),
        gamma=gamma,
        invert=profile.setup.invert,
        border=profile.setup.border,
        blur=profile.setup.blur,
        scene_cuts=profile.input.scene_cuts,
        repeats="drop" if profile.input.repeats == "auto" else profile.input.repeats,
        sensitivity=Sensitivity(
            model.i_dark + model.eps, min(model.theta_on, model.theta_off) / model.gain
        ),
    )


def _gamma_of(profile: SensorProfile) -> Gamma:
    try:
        stated = ConvertOptions.parse({"gamma": profile.input.gamma}).gamma
    except UsageError as error:
        raise UsageError(f"the profile's input.gamma: {error}") from error
    return stated or (_DISPLAY_GAMMA if profile.input.inverse_gamma else 1)


def _motion_settings(options: ConvertOptions, profile: SensorProfile) -> MotionSettings | None:
    setup = profile.setup
    motion = options.motion or setup.motion
    if motion == "none":
        if options.duration:
            raise UsageError("--duration is for --motion. To shorten a video, use --end.")
        return None
    if options.rig:
        raise UsageError("--motion moves the picture away from its calibration. Drop it, or --rig.")
    if options.timestamps:
        raise UsageError("--motion makes its own frames. Drop --timestamps, or use --fps.")
    if motion == "path" and not setup.path:
        raise UsageError("the motion is path, but there is none. Add --set setup.path=FILE.")
    return MotionSettings(
        dataclasses.replace(setup, motion=motion, duration=options.duration or setup.duration),
        profile.noise.seed,
        sensor_size=None if setup.motion == "none" else profile.sensor.size,
    )
