"""The options of `pipeline.options` as keyword arguments, for type checkers and editors."""

import os
from collections.abc import Mapping
from typing import Any, Literal, TypedDict

from fracevent_cli.core.errors import suggest
from fracevent_cli.pipeline.options import ConvertOptions

PathLike = str | os.PathLike[str]


class FrameKeywords(TypedDict, total=False):
    """What applies to frames from anywhere."""

    sensor: PathLike
    overrides: Mapping[str, Any]
    seed: int | None
    crop: tuple[int, int, int, int] | None
    resize: tuple[int, int] | Literal["sensor"] | None
    gamma: float | Literal["srgb"] | None
    bit_depth: int | None
    interpolate: int | Literal["off", "auto"] | None
    scene_cuts: Literal["warn", "reset", "ignore"]
    label_noise: bool
    threads: int | None


class FileKeywords(FrameKeywords, total=False):
    timestamps: PathLike | None
    time_unit: Literal["s", "ms", "us", "ns"] | None
    fps: float | None
    time_origin: Literal["input", "zero"]
    start: float | None
    end: float | None
    max_frames: int | None
    array: str | None
    motion: Literal["saccade", "pan", "random"] | None
    duration: float | None
    allow_truncated: bool
    format: str | None
    compress: bool


def as_options(keywords: Mapping[str, Any], known: type) -> ConvertOptions:
    for name in keywords.keys() - known.__annotations__.keys():
        raise TypeError(f"unexpected keyword {name!r}. {suggest(name, known.__annotations__)}")
    return ConvertOptions.parse(keywords)
