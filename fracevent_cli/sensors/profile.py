"""The sensor profile: every key, with its default, unit, meaning and range.

The keys of the paper's reference code keep their names and defaults, so that its files load.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self, TypeVar, cast

from fracevent_cli.core.limits import MAX_MODES, MAX_SIDE
from fracevent_cli.core.types import Size


@dataclass(frozen=True)
class Range:
    low: float
    high: float
    open_low: bool = False

    def __contains__(self, value: float) -> bool:
        return self.low <= value <= self.high and not (self.open_low and value == self.low)

    def __str__(self) -> str:
        low, high = (f"{end:g}" if isinstance(end, float) else end for end in (self.low, self.high))
        return f"above {low} and at most {high}" if self.open_low else f"from {low} to {high}"


class Choices(tuple[str, ...]):
    """Allowed values that are too many to list in an error, which gives `description` instead."""

    description: str

    def __new__(cls, choices: Iterable[str], description: str) -> Self:
        made = super().__new__(cls, choices)
        made.description = description
        return made


def describe_choices(choices: tuple[str, ...]) -> str:
    return choices.description if isinstance(choices, Choices) else f"one of {', '.join(choices)}"


INTERPOLATION = Choices(["off", "auto", *map(str, range(1, 257))], "off, auto, or from 1 to 256")
POSITIVE = Range(0.0, 1e6, open_low=True)
TIME_CONSTANT = Range(1e-12, 1e6)
FRAME_RATE = Range(1e-6, 1e9)
SEED = Range(0, 2**63 - 1)
NOT_NEGATIVE = Range(0.0, 1e6)
NOISE_RATE = Range(0.0, 1e5)
UP_TO_ONE = Range(0.0, 1.0)
DURATION = Range(1e-6, 1e6)
TONES = ("display", "linear")
MOTIONS = ("saccade", "pan", "random", "path")
LEAST_DRAWN_THRESHOLD = 0.01  # where ESIM and v2e cut off their random thresholds

# The reference code's files have these keys, so they are accepted, but never printed or stored.
KEYS_WITHOUT_EFFECT = ("solver.device", "solver.dtype", "input.color_mode", "output.sort_by_time")
# Only `fracevent simulate` reads these.
SIMULATE_KEYS = ("input.path", "input.normalize", "output.path", "output.format")
SHARED_MODEL_KEYS = ("kind", "gain", "theta_on", "theta_off")  # all that baselines read of `model`


def _key(default: Any, meaning: str, allowed: Range | tuple[str, ...] | None = None) -> Any:
    return field(default=default, metadata={"meaning": meaning, "allowed": allowed})


class BaselineSection:
    """Each subclass below registers a pixel model and declares its profile keys.

    The keys are here, and not beside the model's kernels, so that a profile loads without Numba.
    """

    kind: ClassVar[str]  # the value of `model.kind`, and the name of the section and the module
    least_threshold: ClassVar[float] = 0.0
    fitted: ClassVar[tuple[tuple[str, float, float], ...]] = ()  # `calibrate`'s keys and ranges
    contrast_key: ClassVar[str | None] = None  # a gain that is fitted instead of the thresholds
    offset_key: ClassVar[str | None] = None  # the fitted key at whose 0 the pixel is logarithmic
    offset_white: ClassVar[float] = 1  # white, in that key's unit


@dataclass(frozen=True)
class EsimSection(BaselineSection):
    kind, least_threshold = "esim", LEAST_DRAWN_THRESHOLD
    fitted, offset_key = (("eps", 1e-4, 3),), "eps"

    sigma_on: float = _key(0.021, "[log intensity] spread of theta_on, per interval", UP_TO_ONE)
    sigma_off: float = _key(0.021, "[log intensity] spread of theta_off, per interval", UP_TO_ONE)
    refractory: float = _key(0.0, "[s] events this soon after another are lost", NOT_NEGATIVE)
    eps: float = _key(0.001, "[intensity] dark offset, added to every pixel", Range(1e-12, 1e6))


@dataclass(frozen=True)
class V2eSection(BaselineSection):
    kind, least_threshold = "v2e", LEAST_DRAWN_THRESHOLD
    fitted = (("cutoff_hz", 1, 1e4),)

    sigma: float = _key(0.03, "[log intensity] spread of thresholds across pixels", UP_TO_ONE)
    cutoff_hz: float = _key(300.0, "[Hz] low-pass corner at white; 0 is no filter", NOT_NEGATIVE)
    leak_hz: float = _key(0.01, "[events/s per pixel] ON events from leakage", Range(0.0, 100.0))
    leak_jitter: float = _key(0.1, "[no unit] relative spread of the leak over time", UP_TO_ONE)
    leak_decades: float = _key(0.1, "[log10] spread of the leak across pixels", UP_TO_ONE)
    shot_noise_hz: float = _key(0.001, "[events/s per pixel] shot noise in the dark", NOT_NEGATIVE)
    refractory: float = _key(0.0005, "[s] events this soon after another wait", NOT_NEGATIVE)


@dataclass(frozen=True)
class VoltmeterSection(BaselineSection):
    """Its authors' units: microseconds, gray from 0 to 255, and a voltage V with thresholds 1."""

    kind, contrast_key, offset_key = "voltmeter", "k1", "k2"
    offset_white = 255
    fitted = (("k1", 0.3, 60), ("k2", 0.5, 750), ("k4", 1e-9, 1e-5), ("k5", 1e-11, 1e-6))

    k1: float = _key(5.265, "[V] drift from a relative change of brightness", Range(0.0, 1e3))
    k2: float = _key(20.0, "[gray, white = 255] dark offset", Range(0.01, 1e6))
    k3: float = _key(1e-4, "[V sqrt(gray/us)] photon noise", Range(0.0, 0.1))
    k4: float = _key(1e-7, "[V/us] constant leak", Range(-0.01, 0.01))
    k5: float = _key(5e-9, "[V/us per gray] leak caused by light", Range(-1e-4, 1e-4))
    k6: float = _key(1e-5, "[V/sqrt(us)] constant noise", Range(0.0, 0.1))


BASELINE_SECTIONS = {section.kind: section for section in BaselineSection.__subclasses__()}
BASELINES = tuple(BASELINE_SECTIONS)
_Section = TypeVar("_Section", bound=BaselineSection)


@dataclass(frozen=True)
class SensorSection:
    width: int | None = _key(None, "[pixels] width for --resize sensor", Range(1, MAX_SIDE))
    height: int | None = _key(None, "[pixels] height for --resize sensor", Range(1, MAX_SIDE))

    @property
    def size(self) -> Size | None:
        return Size(self.width, self.height) if self.width and self.height else None


@dataclass(frozen=True)
class ModelSection:
    kind: str = _key(
        "fracevent", "[name] pixel model: fracevent or a baseline", ("fracevent", *BASELINES)
    )
    alpha: float = _key(
        0.85, "[no unit] fractional order; lower spreads the memory wider", Range(0.0, 1.0, True)
    )
    modes: int = _key(6, "[count] relaxation modes per pixel", Range(1, MAX_MODES))
    relaxation_log_range: float = _key(
        3.0, "[natural log] modes span tau * exp(-range .. +range)", Range(0.0, 20.0)
    )
    weights: str = _key(
        "fractional",
        "[name] of the modes: fractional, uniform or cascade",
        ("fractional", "uniform", "cascade"),
    )
    tau_ref: float = _key(0.004, "[s] base time constant at intensity i_ref", TIME_CONSTANT)
    tau_min: float = _key(0.00005, "[s] lower bound of the base time constant", TIME_CONSTANT)
    tau_max: float = _key(0.030, "[s] upper bound of the base time constant", TIME_CONSTANT)
    i_ref: float = _key(0.5, "[intensity, white = 1] where tau equals tau_ref", Range(1e-6, 1e6))
    beta: float = _key(1.0, "[no unit] how steeply darkness slows a pixel", Range(-10.0, 10.0))
    i_dark: float = _key(0.001, "[intensity] dark offset, added to every pixel", Range(0.0, 1e6))
    eps: float = _key(1e-6, "[intensity] keeps the logarithm finite at black", Range(0.0, 1.0))
    gain: float = _key(1.0, "[no unit] voltage gain; divides both thresholds", Range(1e-6, 1e6))
    theta_on: float = _key(0.2, "[log intensity] rise that fires an ON event", POSITIVE)
    theta_off: float = _key(0.2, "[log intensity] fall that fires an OFF event", POSITIVE)
    interval_reset: bool = _key(False, "[true or false] a pixel that fired loses its modes' memory")


@dataclass(frozen=True)
class EffectsSection:
    mismatch: float = _key(
        0.0, "[share of the threshold] its spread across pixels", Range(0.0, 0.5)
    )
    random_start: bool = _key(False, "[true or false] pixels start anywhere between thresholds")
    start_spread: float = _key(1.0, "[share] of that range, in which they start", UP_TO_ONE)
    threshold_noise: float = _key(
        0.0, "[share of the threshold] its spread from event to event", Range(0.0, 0.5)
    )
    blind_time: float = _key(0.0, "[s] after an event; then the reference is reset", UP_TO_ONE)
    highlight_gain: float = _key(
        0.0, "[share] by which white counts for more, from 0.85 up", Range(0.0, 10.0)
    )
    refractory: float = _key(0.0, "[s] events this soon after another are lost", NOT_NEGATIVE)
    delay: float = _key(0.0, "[s] from a crossing to its event", UP_TO_ONE)
    jitter: float = _key(0.0, "[s] standard deviation of the delay", Range(0.0, 0.1))
    leak_hz: float = _key(0.0, "[events/s per pixel] periodic ON events", NOISE_RATE)
    shot_hz: float = _key(0.0, "[events/s per pixel] random events in black", NOISE_RATE)
    shot_at_white: float = _key(0.25, "[share of shot_hz] what is left of it in white", UP_TO_ONE)
    shot_on_share: float = _key(0.5, "[share of shot_hz] the events that are ON", UP_TO_ONE)
    hot_share: float = _key(0.0, "[share of pixels] which fire at hot_hz", UP_TO_ONE)
    hot_hz: float = _key(100.0, "[events/s per hot pixel] their rate", NOISE_RATE)
    hot_on_share: float = _key(1.0, "[share of hot_hz] the events that are ON", UP_TO_ONE)
    dead_share: float = _key(0.0, "[share of pixels] which never fire", UP_TO_ONE)
    row_wait: float = _key(0.0, "[s] until a row is read; its events leave together", UP_TO_ONE)
    scan_period: float = _key(0.0, "[s] events leave only at its multiples", UP_TO_ONE)
    max_rate: float = _key(0.0, "[events/s] that can leave; 0 is no limit", Range(0.0, 1e11))
    max_wait: float = _key(0.01, "[s] beyond max_rate, later events are lost", UP_TO_ONE)
    color_filter: str = _key(
        "none",
        "[name] Bayer pattern, from the top left: none, rggb, grbg, gbrg or bggr",
        ("none", "rggb", "grbg", "gbrg", "bggr"),
    )

    @property
    def need_colour(self) -> bool:
        return self.color_filter != "none"

    @property
    def shape_the_bus(self) -> bool:
        return bool(self.row_wait or self.scan_period or self.max_rate)


@dataclass(frozen=True)
class SetupSection:
    """What stands in front of the sensor. Lengths are in the sensor's pixels."""

    lux: float | None = _key(None, "[lux] on the scene; default for --lux", Range(1e-6, 1e6))
    blur: float = _key(0.0, "[pixels] sigma of the lens's Gaussian blur", Range(0.0, 100.0))
    invert: bool = _key(False, "[true or false] the picture is shown as its negative")
    border: int = _key(0, "[pixels] black margin around it, before invert", Range(0, 1000))
    motion: str = _key("none", "[name] default for --motion", ("none", *MOTIONS))
    duration: float | None = _key(
        None, "[s] default for --duration; else 0.3 or a path's", DURATION
    )
    motion_size: float | None = _key(None, "[pixels] how far the picture moves", POSITIVE)
    easing: float = _key(0.0, "[share] 0 is constant speed, 1 eases each stroke", UP_TO_ONE)
    path: str | None = _key(None, "[s, pixels] for motion path: a file of t, x, y, or its rows")


@dataclass(frozen=True)
class SolverSection:
    root_bisection_steps: int = _key(
        12, "[count] event times lie on a grid of interval / 2^steps", Range(1, 64)
    )
    max_events_per_interval: int = _key(
        64, "[events per pixel] above this, the interval is halved", Range(1, 1024)
    )
    min_recursive_dt: float = _key(
        1e-6, "[s] an interval this short is not halved again", Range(1e-9, 1.0)
    )
    device: str = _key("cpu", "no effect: the engine runs on the CPU")
    dtype: str = _key("float32", "no effect: the engine has one precision", ("float32", "float64"))


@dataclass(frozen=True)
class InputSection:
    path: str | None = _key(None, "for `fracevent simulate`: the input")
    timestamps: str | None = _key(None, "default for --timestamps")
    timestamps_scale: float = _key(1.0, "[s] unit of the timestamps file, unless 1", POSITIVE)
    fps: float | None = _key(None, "[frames/s] default for --fps", FRAME_RATE)
    color_mode: str = _key(
        "grayscale", "no effect: every mode ends as gray", ("grayscale", "gray", "rgb")
    )
    normalize: bool = _key(True, "for `fracevent simulate`: divide floats above 1 by 255")
    fitted_tone: str | None = _key(
        None, "[name] of the frames that a fit saw: display, linear or both", (*TONES, "both")
    )
    gamma: str | None = _key(None, "[name or power] default for --gamma")
    inverse_gamma: bool = _key(False, "[true or false] raise intensities to the power 2.2")
    steady_exposure: bool = _key(False, "[true or false] default for --steady-exposure")
    max_frames: int | None = _key(None, "[count] default for --max-frames", Range(2, 2**63 - 1))
    interpolate: str = _key("off", "[steps per interval] default for --interpolate", INTERPOLATION)
    scene_cuts: str = _key("reset", "[name] default for --scene-cuts", ("warn", "reset", "ignore"))
    repeats: str = _key("auto", "[name] default for --repeats", ("auto", "warn", "drop", "keep"))
    deinterlace: bool | None = _key(None, "[true or false] default for --deinterlace")

    @property
    def steps(self) -> int | None:
        """How many steps `interpolate` asks for in each interval, or None for `auto`."""
        if self.interpolate == "auto":
            return None
        return 1 if self.interpolate == "off" else int(self.interpolate)


@dataclass(frozen=True)
class NoiseSection:
    enabled: bool = _key(False, "[true or false] turns sigma on, and nothing else")
    sigma: float = _key(0.0, "[log intensity] noise of the modes", Range(0.0, 1e6))
    seed: int = _key(0, "seeds every random draw; --seed overrides it", SEED)


@dataclass(frozen=True)
class OutputSection:
    path: str | None = _key("events.npz", "for `fracevent simulate`: the output")
    format: str = _key("npz", "for `fracevent simulate`: npz or h5")
    sort_by_time: bool = _key(True, "no effect: events are always sorted")


def _with_baseline_sections(cls: type[Any]) -> type[Any]:
    """Add a field for each baseline. They follow `model`, as they do in stored profiles."""
    sensor, model, *others = cls.__annotations__.items()
    cls.__annotations__ = dict([sensor, model, *BASELINE_SECTIONS.items(), *others])
    for kind, section in BASELINE_SECTIONS.items():
        setattr(cls, kind, section())
    return cls


@dataclass(frozen=True)
@_with_baseline_sections
class SensorProfile:
    """Made and validated by `sensors.loading.load_profile`."""

    sensor: SensorSection = SensorSection()
    model: ModelSection = ModelSection()
    effects: EffectsSection = EffectsSection()
    setup: SetupSection = SetupSection()
    solver: SolverSection = SolverSection()
    input: InputSection = InputSection()
    noise: NoiseSection = NoiseSection()
    output: OutputSection = OutputSection()

    @property
    def needs_readout(self) -> bool:
        """Whether events are delayed, added or lost after they leave the pixels."""
        effects = self.effects
        timing = effects.refractory or effects.delay or effects.jitter or effects.shape_the_bus
        noise = effects.leak_hz or effects.shot_hz or effects.hot_share or self.setup.lux
        return bool(timing or noise or effects.dead_share)

    def section(self, baseline: type[_Section]) -> _Section:
        """A baseline's keys, typed, as in `profile.section(EsimSection).eps`."""
        return cast(_Section, getattr(self, baseline.kind))
