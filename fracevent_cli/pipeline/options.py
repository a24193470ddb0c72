"""The options of a conversion, declared once: flag, help, parser and range.

`settings.resolve` turns them into what the stages take.
"""

import dataclasses
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any, Literal, Self

from fracevent_cli.core.errors import UsageError, suggest
from fracevent_cli.core.limits import MAX_SECONDS, MAX_SIDE, MAX_THREADS
from fracevent_cli.core.types import Size
from fracevent_cli.formats.registry import FORMATS
from fracevent_cli.frames.geometry import FITS, Box, Fit
from fracevent_cli.frames.intensity import CURVES, Gamma
from fracevent_cli.frames.motion import DEFAULT_DURATION, Kind
from fracevent_cli.frames.source import Gaps
from fracevent_cli.frames.times.reading import TIME_UNITS
from fracevent_cli.labels.settings import LabelPath
from fracevent_cli.representations.kinds import (
    DEFAULT_BINS,
    TENSOR_KINDS,
    TensorKind,
)
from fracevent_cli.sensors.loading import DEFAULT_SENSOR, load_profile, parse_overrides
from fracevent_cli.sensors.profile import (
    DURATION,
    FRAME_RATE,
    MOTIONS,
    POSITIVE,
    TONES,
    Range,
    SensorProfile,
    describe_choices,
)
from fracevent_cli.sensors.schema import KEYS

THRESHOLD_KEYS = ("model.theta_on", "model.theta_off")

_SECONDS = Range(0.0, MAX_SECONDS)
_GAMMA = Range(0.1, 10.0)
_EXPOSURE, _STORED_RATE = Range(1e-5, 3600.0), Range(1e-3, 1e5)
_LABEL_RATE = Range(1e-3, 1e6)

# The headings of `--help`. An option without one is among the few that come first.
SENSOR, TIMES, PICTURE = "The sensor", "Frame times", "The picture"
RECORDING = "Frames, calibration and IMU"
INPUT, STILLS, LABELS, OUTPUT = "The input", "Still pictures", "Labels", "The output"


def _parse_rate(text: str) -> float:
    return float(Fraction(text)) if "/" in text else float(text)


def _parse_resize(text: str) -> Size | Literal["sensor"]:
    return "sensor" if text == "sensor" else Size(*map(int, re.split("[xX]", text)))


def _parse_gamma(text: str) -> Gamma:
    return next((curve for curve in CURVES if curve == text.lower()), None) or float(text)


def _parse_thresholds(text: str) -> tuple[float, ...]:
    on, off = map(float, text.split(",") if "," in text else (text, text))
    return on, off


def _parse_crop(text: str) -> Box:
    return Box(*map(int, text.split(",")))


def parse_labels(text: str) -> LabelPath:
    if not text:  # an unset shell variable is not the current folder
        raise ValueError(text)
    return "auto" if text == "auto" else Path(text)


def _parse_classes(given: str | Mapping[object, object]) -> dict[str, int]:
    if isinstance(given, str):
        pairs = [pair.rpartition("=")[::2] for pair in given.split(",")]
    else:
        pairs = [(str(name), str(number)) for name, number in given.items()]
    classes = {name.strip(): int(number) for name, number in pairs}
    are_ids = all(0 <= number < 2**32 for number in classes.values())
    if not (0 < len(classes) == len(pairs) and all(classes) and are_ids):
        raise ValueError(given)
    return classes


def _parse_flow(text: str) -> LabelPath | Literal["none"]:
    if text == "estimate":
        return "estimate"
    return "none" if text == "none" else parse_labels(text)


def _parse_overrides(given: Any) -> dict[str, Any]:
    if isinstance(given, Mapping):
        return dict(given)
    return parse_overrides([given] if isinstance(given, str) else given)


def _option(
    metavar: str,
    summary: str,
    parse: Callable[[str], Any] = str,
    allowed: Range | tuple[str, ...] | None = None,
    *,
    group: str | None = None,
    default: Any = None,
    flag: str | None = None,
    key: str | None = None,
) -> Any:
    """`key` is the profile key that it sets."""
    metadata = {
        "metavar": metavar,
        "help": summary,
        "group": group,
        "parse": parse,
        "allowed": KEYS[key].metadata["allowed"] if key else allowed,
        "flag": flag,
        "key": key,
    }
    if parse is _parse_overrides:
        return dataclasses.field(default_factory=dict, metadata=metadata)
    return dataclasses.field(default=default, metadata=metadata)


def flag_of(option: dataclasses.Field[Any]) -> str:
    return (option.metadata["flag"] or f"--{option.name.replace('_', '-')}").partition("/")[0]


def is_switch(option: dataclasses.Field[Any]) -> bool:
    return not option.metadata["metavar"]


def is_repeatable(option: dataclasses.Field[Any]) -> bool:
    return option.metadata["parse"] is _parse_overrides


def _parse(option: dataclasses.Field[Any], value: Any) -> Any:
    if is_switch(option):
        return bool(value)
    if is_repeatable(option):
        return _parse_overrides(value)
    parse, metavar = option.metadata["parse"], option.metadata["metavar"]
    if isinstance(value, tuple | list):  # as it would be typed, so that one parser checks both
        value = ("x" if parse is _parse_resize else ",").join(map(str, value))
    text = os.fspath(value) if isinstance(value, os.PathLike) else str(value)
    try:
        return parse(value if parse is _parse_classes and isinstance(value, Mapping) else text)
    except (ValueError, TypeError, ArithmeticError) as error:
        wanted = {"N": "a whole number" if parse is int else "a number", "S": "a number of seconds"}
        wanted |= dict.fromkeys(("HZ", "PX", "V"), "a number")
        raise UsageError(
            f"{flag_of(option)} is {text!r}. It must be {wanted.get(metavar, metavar)}."
        ) from error


@dataclass(frozen=True)
class ConvertOptions:
    sensor: str = _option(
        "NAME|FILE.yaml",
        "Sensor profile. davis346 and davis240 are the paper's pixel.",
        default=DEFAULT_SENSOR,
    )
    threshold: tuple[float, ...] | None = _option(
        "X|ON,OFF",
        "The contrast that fires an event. Sets model.theta_on and model.theta_off.",
        _parse_thresholds,
    )
    resize: Size | Literal["sensor"] | None = _option(
        "WxH|sensor",
        "Scale by area averaging, after --crop. `sensor` first crops to the sensor's shape.",
        _parse_resize,
    )
    fps: float | None = _option(
        "N", "Put frame k at k/N seconds, whatever the input says.", _parse_rate, FRAME_RATE
    )

    overrides: Mapping[str, Any] = _option(
        "KEY=VALUE",
        "Override a profile key, such as model.theta_on=0.3.",
        _parse_overrides,
        group=SENSOR,
        flag="--set",
    )
    interpolate: str | None = _option(
        "off|auto|N",
        "Divide each interval into N steps along the optical flow. Default: the profile's.",
        group=SENSOR,
        key="input.interpolate",
    )
    lux: float | None = _option(
        "N",
        "The light on the scene. Darkness makes pixels slow and noisy: 1000 is day, 0.1 moonlight.",
        float,
        group=SENSOR,
        key="setup.lux",
    )
    seed: int | None = _option(
        "N", "Overrides the profile's noise.seed.", int, group=SENSOR, key="noise.seed"
    )

    start: float | None = _option(
        "S", "Begin S seconds after the first frame.", float, _SECONDS, group=TIMES
    )
    end: float | None = _option(
        "S", "Stop S seconds after the first frame.", float, _SECONDS, group=TIMES
    )
    max_frames: int | None = _option(
        "N", "Convert at most N frames.", int, Range(2, 10**12), group=TIMES
    )
    timestamps: Path | None = _option(
        "FILE", "One time per frame: text, CSV, JSON or NPY.", Path, group=TIMES
    )
    time_unit: str | None = _option(
        "|".join(TIME_UNITS), "Unit of the timestamps.", allowed=tuple(TIME_UNITS), group=TIMES
    )
    gaps: Gaps | None = _option(
        "numbered|even",
        "Numbers that are missing from the frames' names are missing time, or are not.",
        allowed=("numbered", "even"),
        group=TIMES,
    )
    time_origin: str = _option(
        "input|zero",
        "Keep the input's clock, or count from the first frame converted.",
        allowed=("input", "zero"),
        group=TIMES,
        default="input",
    )

    crop: Box | None = _option(
        "X,Y,W,H", "Keep this box of each frame.", _parse_crop, group=PICTURE
    )
    fit: Fit | None = _option(
        "|".join(FITS),
        "How --resize meets another shape. Default: stretch for WxH, crop for `sensor`.",
        allowed=FITS,
        group=PICTURE,
    )
    tone: str | None = _option(
        "|".join(TONES),
        "What the values are, where the file does not say or is wrong: encoded for a display, or "
        "linear light.",
        allowed=TONES,
        group=PICTURE,
    )
    gamma: Gamma | None = _option(
        "srgb|hlg|pq|N",
        "Linearise display-encoded frames: the sRGB, HLG or PQ curve, or a power.",
        _parse_gamma,
        group=PICTURE,
    )
    bit_depth: int | None = _option(
        "N", "White is 2^N - 1, as for 12 bits stored in 16.", int, Range(1, 32), group=PICTURE
    )

    scene_cuts: str | None = _option(
        "reset|warn|ignore",
        "At a cut: start the pixels again (the default), warn, or look for none.",
        group=INPUT,
        key="input.scene_cuts",
    )
    repeats: str | None = _option(
        "auto|drop|warn|keep",
        "For a frame that repeats the one before, amid motion. The default, auto, has the pixels "
        "skip it unless the frames are given in memory.",
        group=INPUT,
        key="input.repeats",
    )
    deinterlace: bool | None = _option(
        "",
        "Split all frames that are marked as interlaced into their fields, or none. "
        "Default: those whose fields differ.",
        group=INPUT,
        flag="--deinterlace/--no-deinterlace",
        key="input.deinterlace",
    )
    steady_exposure: bool | None = _option(
        "",
        "Undo the video camera's changes of exposure. A change of all the light looks the same, "
        "and is undone too.",
        group=INPUT,
        flag="--steady-exposure/--no-steady-exposure",
        key="input.steady_exposure",
    )
    camera: str | None = _option(
        "NAME", "Whose frames to read, in a recording of several cameras.", group=INPUT
    )
    series: str | None = _option(
        "GLOB", "The pictures of a folder that are the frames, such as 'left_*.png'.", group=INPUT
    )
    array: str | None = _option("NAME", "The array of frames in an NPZ or HDF5 input.", group=INPUT)
    allow_truncated: bool = _option(
        "",
        "Keep the good part of a damaged input, and mark the output.",
        group=INPUT,
        default=False,
    )

    motion: Kind | None = _option(
        "|".join(MOTIONS), "Move over a still picture.", allowed=MOTIONS, group=STILLS
    )
    duration: float | None = _option(
        "S", f"Of --motion. Default: {DEFAULT_DURATION}.", float, DURATION, group=STILLS
    )

    boxes: LabelPath | None = _option(
        "PATH|auto",
        "Carry boxes over to <name>_bbox.npy: MOT, COCO, YOLO, CVAT, CSV and others.",
        parse_labels,
        group=LABELS,
    )
    boxes_format: str | None = _option(
        "NAME", "The layout of the boxes, where the file does not show it.", group=LABELS
    )
    first_frame: int | None = _option(
        "N", "The number that the labels give the first frame.", int, Range(-1e9, 1e9), group=LABELS
    )
    label_rate: float | None = _option(
        "HZ",
        "Boxes at this rate, interpolated along their tracks.",
        _parse_rate,
        _LABEL_RATE,
        group=LABELS,
    )
    classes: Mapping[str, int] | None = _option(
        "NAME=ID,...",
        "Keep only these classes, by name or id, under these ids.",
        _parse_classes,
        group=LABELS,
    )
    min_box: float | None = _option(
        "PX",
        "Drop boxes with a shorter side in the output.",
        float,
        Range(0, MAX_SIDE),
        group=LABELS,
    )
    min_visibility: float | None = _option(
        "V", "Drop boxes that are less visible, from 0 to 1.", float, Range(0, 1), group=LABELS
    )
    masks: LabelPath | None = _option(
        "PATH|auto", "Carry a folder of masks over to <name>_masks.", parse_labels, group=LABELS
    )
    flow: LabelPath | Literal["none"] | None = _option(
        "PATH|auto|estimate|none",
        "Carry optical flow over to <name>_flow. `auto` estimates it if there is none.",
        _parse_flow,
        group=LABELS,
    )
    label_noise: bool = _option("", "Store which events are noise.", group=LABELS, default=False)

    with_frames: Literal["gray", "rgb"] | None = _option(
        "gray|rgb", "Store the frames beside the events.", allowed=("gray", "rgb"), group=RECORDING
    )
    frame_rate: float | None = _option(
        "HZ",
        "Store frames at this rate. Default: the input's own.",
        _parse_rate,
        _STORED_RATE,
        group=RECORDING,
    )
    exposure: float | None = _option(
        "S",
        "Blur each stored frame over S seconds, and store the sharp one too.",
        _parse_rate,
        _EXPOSURE,
        group=RECORDING,
    )
    rig: bool = _option(
        "",
        "Carry calibration, IMU and poses over, and put all cameras into one recording.",
        group=RECORDING,
        default=False,
    )

    format: str | None = _option(
        "NAME", f"Default: by the suffix. {', '.join(FORMATS)}.", group=OUTPUT
    )
    compress: bool | None = _option(
        "",
        "Default: HDF5 is compressed, and NPZ is not.",
        group=OUTPUT,
        flag="--compress/--no-compress",
    )
    represent: TensorKind | None = _option(
        "|".join(TENSOR_KINDS),
        "Store tensors in place of events.",
        allowed=TENSOR_KINDS,
        group=OUTPUT,
    )
    bins: int | None = _option(
        "N",
        "Time bins of a voxel grid (5) or a histogram (10).",
        int,
        Range(1, 100_000),
        group=OUTPUT,
    )
    window: float | None = _option(
        "S",
        "One tensor every S seconds. Default: one for each frame interval.",
        float,
        DURATION,
        group=OUTPUT,
    )
    threads: int | None = _option(
        "N",
        "Threads for the pixel model. Default: one per core.",
        int,
        Range(1, MAX_THREADS),
        group=SENSOR,
    )

    def __post_init__(self) -> None:
        for option in dataclasses.fields(self):
            value, allowed = getattr(self, option.name), option.metadata["allowed"]
            if value is not None and allowed is not None and value not in allowed:
                wanted = allowed if isinstance(allowed, Range) else describe_choices(allowed)
                raise UsageError(f"{flag_of(option)} is {value}. It must be {wanted}.")
        gamma = self.gamma
        if gamma is not None and not (
            gamma in CURVES if isinstance(gamma, str) else gamma in _GAMMA
        ):
            raise UsageError(f"--gamma is {self.gamma}. It must be srgb, hlg, pq, or {_GAMMA}.")
        if self.tone == "linear" and gamma not in (None, 1):
            raise UsageError("--gamma undoes a curve, and --tone linear has none. Drop one.")
        if not all(theta in POSITIVE for theta in self.threshold or ()):
            raise UsageError(f"--threshold is {self.threshold}. Each must be {POSITIVE}.")
        if self.fit and not self.resize:
            raise UsageError("--fit says how --resize meets another shape. Add --resize.")
        if self.label_rate and not self.boxes:
            raise UsageError("--label-rate interpolates boxes. Add --boxes.")
        for name in ("boxes_format", "classes", "min_box", "min_visibility"):
            if getattr(self, name) and not self.boxes:
                raise UsageError(f"--{name.replace('_', '-')} applies to boxes. Add --boxes.")
        if (self.frame_rate or self.exposure) and not self.with_frames:
            raise UsageError(
                "--frame-rate and --exposure are for stored frames. Add --with-frames."
            )
        if (self.frame_rate or 0) * (self.exposure or 0) > 1.001:  # 1/30 may be typed as 0.03334
            raise UsageError(
                f"--exposure is {self.exposure:g} s, so frames at {self.frame_rate:g} Hz would "
                "overlap. Shorten it, or lower --frame-rate."
            )
        if self.window and not self.represent:
            raise UsageError("--window is the length of a tensor. Add --represent.")
        if self.bins and self.represent not in DEFAULT_BINS:
            raise UsageError("--bins is for --represent voxel or histogram. Add one, or drop it.")
        if self.fps and self.timestamps:
            raise UsageError("--fps and --timestamps both give the frames' times. Keep one.")
        if self.end is not None and self.end <= (self.start or 0):
            raise UsageError(
                f"--end is {self.end:g}. It must be after --start, {self.start or 0:g}."
            )
        if self.crop and (min(self.crop[:2]) < 0 or min(self.crop.size) < 1):
            raise UsageError(
                f"--crop is {self.crop}. X and Y must be at least 0, W and H at least 1."
            )
        if isinstance(self.resize, Size) and not all(1 <= side <= MAX_SIDE for side in self.resize):
            raise UsageError(f"--resize is {self.resize}. Each side must be from 1 to {MAX_SIDE}.")

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Self:
        """From a command line's text, or from Python or JSON values. None is "not given"."""
        options = [
            option for option in dataclasses.fields(cls) if given.get(option.name) is not None
        ]
        return cls(**{option.name: _parse(option, given[option.name]) for option in options})

    @classmethod
    def from_keywords(cls, given: Mapping[str, Any], keywords: type) -> Self:
        """From a Python call. A name that the `TypedDict` of `keywords` lacks is a `TypeError`."""
        known = keywords.__annotations__
        for name in given.keys() - known:
            raise TypeError(f"unexpected keyword {name!r}. {suggest(name, known)}")
        return cls.parse(given)

    def profile_keys(self) -> dict[str, Any]:
        """The given options that stand for keys of the profile."""
        flags = {f.metadata["key"]: getattr(self, f.name) for f in dataclasses.fields(self)}
        flags |= zip(THRESHOLD_KEYS, self.threshold or (), strict=False)
        return {key: value for key, value in flags.items() if key and value is not None}

    def profile(self) -> SensorProfile:
        """The named profile, with --set and the flags that stand for its keys."""
        return load_profile(self.sensor, {**self.overrides, **self.profile_keys()})

    def recorded(self) -> dict[str, Any]:
        """The options that shape the events, as JSON values. The profile holds the rest."""
        unrecorded = ["overrides", "threshold", "format", "compress", "threads"]
        unrecorded += [option.name for option in dataclasses.fields(self) if option.metadata["key"]]
        values = {name: value for name, value in vars(self).items() if name not in unrecorded}
        return {name: str(v) if isinstance(v, Path) else v for name, v in values.items()}
