"""The flags of `convert` as Python keywords: their types for editors, and their help for `help`."""

import dataclasses
import inspect
import os
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import Any, Literal, TypedDict, TypeVar

from fracevent_cli.frames.geometry import Fit
from fracevent_cli.frames.intensity import Gamma
from fracevent_cli.frames.motion import Kind
from fracevent_cli.frames.source import Gaps
from fracevent_cli.pipeline.options import ConvertOptions, flag_of, is_repeatable, is_switch
from fracevent_cli.representations.kinds import TensorKind

PathLike = str | os.PathLike[str]
Function = TypeVar("Function", bound=Callable[..., Any])


class SimulateKeywords(TypedDict, total=False):
    """The options that apply to frames in memory."""

    sensor: PathLike
    threshold: float | tuple[float, float]
    resize: tuple[int, int] | str
    overrides: Mapping[str, Any] | Sequence[str]
    interpolate: Literal["off", "auto"] | int
    lux: float
    seed: int
    threads: int
    crop: tuple[int, int, int, int]
    fit: Fit
    tone: Literal["display", "linear"]
    gamma: Gamma
    bit_depth: int
    scene_cuts: Literal["warn", "reset", "ignore"]
    repeats: Literal["auto", "warn", "drop", "keep"]
    steady_exposure: bool
    label_noise: bool
    time_unit: Literal["s", "ms", "us", "ns"]


class FootageKeywords(SimulateKeywords, total=False):
    """Those, and the options that say how a file is read."""

    fps: float | Fraction | str
    start: float
    end: float
    max_frames: int
    timestamps: PathLike
    time_origin: Literal["input", "zero"]
    deinterlace: bool
    camera: str
    array: str
    series: str
    gaps: Gaps
    allow_truncated: bool
    motion: Kind
    duration: float


class ConvertKeywords(FootageKeywords, total=False):
    """Those, and the options that say what is written."""

    boxes: PathLike
    boxes_format: str
    first_frame: int
    label_rate: float
    classes: str | Mapping[str, int] | Mapping[int, int]
    min_box: float
    min_visibility: float
    masks: PathLike
    flow: PathLike
    with_frames: Literal["gray", "rgb"]
    frame_rate: float | Fraction | str
    exposure: float | Fraction | str
    rig: bool
    format: str
    compress: bool
    represent: TensorKind
    bins: int
    window: float


def lists_keywords(keywords: type) -> Callable[[Function], Function]:
    """Spell out a function's `**options` in its signature and at the end of its docstring."""
    options = [o for o in dataclasses.fields(ConvertOptions) if o.name in keywords.__annotations__]

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        listed = [
            inspect.Parameter(
                option.name,
                inspect.Parameter.KEYWORD_ONLY,
                default=None if is_repeatable(option) else option.default,
            )
            for option in options
        ]
        function.__signature__ = signature.replace(parameters=own + listed)  # type: ignore[attr-defined]
        parts = [inspect.getdoc(function), "Keywords\n--------\n" + "\n".join(map(_help, options))]
        function.__doc__ = "\n\n".join(filter(None, parts))
        return function

    return decorate


_KEYWORD_OF_FLAG = {flag_of(option): option.name for option in dataclasses.fields(ConvertOptions)}


def _help(option: dataclasses.Field[Any]) -> str:
    text = re.sub(
        r"--[a-z-]+", lambda flag: f"`{_KEYWORD_OF_FLAG[flag[0]]}`", option.metadata["help"]
    )
    values = "bool" if is_switch(option) else option.metadata["metavar"]
    if is_repeatable(option):
        values = "{KEY: VALUE}"
    return f"{option.name} : {values}\n{textwrap.indent(textwrap.fill(text, 76), '    ')}"
