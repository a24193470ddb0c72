"""Names the outputs of a job, and gives each its format."""

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.notices import muted
from fracevent_cli.core.streams import STANDARD_OUTPUT
from fracevent_cli.core.types import Size
from fracevent_cli.formats.registry import (
    FORMATS,
    Format,
    Trait,
    choose_format,
    formats_with_suffix,
)
from fracevent_cli.frames.footage import FootageSettings, open_footage
from fracevent_cli.frames.opening import clip_stem
from fracevent_cli.pipeline.tensor_formats import (
    TENSOR_NAMES,
    choose_tensor_format,
    tensor_format_of,
)
from fracevent_cli.representations.kinds import Representation


class OutputSettings(NamedTuple):
    format: str | None = None  # if one was named
    compress: bool = False
    representation: Representation | None = None  # for tensors in place of events
    window: float | None = None  # the length of a tensor, if it is not a frame interval
    size: Size | None = None  # of the events, if the flags state it


class Target(NamedTuple):
    path: Path
    format: Format
    compress: bool
    representation: Representation | None = None  # for a format of tensors, as is `window`
    window: float | None = None

    @property
    def name(self) -> str:
        """As the command line spells it."""
        return "-" if self.path == STANDARD_OUTPUT else str(self.path)


def targets_for(
    path: Path,
    outputs: Sequence[Path],
    settings: OutputSettings,
    footage: FootageSettings | None = None,
) -> list[Target]:
    """The outputs of converting `path`. With `footage`, it is opened if a name needs its size."""
    stem = clip_stem(path)
    if settings.representation:
        return _tensor_targets(outputs, stem, settings)
    size = settings.size
    if footage and not outputs and is_named_by_footage(settings):
        size = _size_of(path, footage)
    return plan_targets(outputs, settings.format, stem, settings.compress, size)


def is_named_by_footage(settings: OutputSettings) -> bool:
    """RVT's names depend on the size, which the flags may not state."""
    return (settings.format or "").lower() == "rvt" and not settings.size


def _size_of(path: Path, settings: FootageSettings) -> Size | None:
    if not (os.path.isfile(path) or os.path.isdir(path)):  # a pipe can be read only once
        return None
    # The conversion itself gives the notices, and any error.
    with muted(), contextlib.suppress(FraceventError), open_footage(path, settings) as footage:
        return footage.size
    return None


def _tensor_targets(paths: Sequence[Path], stem: str, settings: OutputSettings) -> list[Target]:
    """Among several outputs, those with the suffix of another format get the events."""
    named = None if settings.format is None else choose_tensor_format(settings.format)
    paths = paths or [Path((named or choose_tensor_format("h5")).default_name(stem))]
    targets = []
    for path in paths:
        if row := tensor_format_of(path, named, alone=len(paths) == 1):
            compress = settings.compress and "compressible" in row.traits
            targets.append(Target(path, row, compress, settings.representation, settings.window))
        else:
            targets.append(_target(path, _format_of(path, None, alone=False), settings.compress))
    if not any(target.representation for target in targets):
        raise UsageError(f"{targets[0].name} cannot hold tensors. {TENSOR_NAMES}")
    if named and named not in [target.format for target in targets]:
        raise _unused_format(settings.format)
    if settings.compress and not any(target.compress for target in targets):
        raise UsageError("--compress does not apply to tensors in .npy. Name an .h5 file.")
    return _each_once(targets)


def plan_targets(
    paths: Sequence[Path],
    format: str | None = None,
    stem: str = "events",
    compress: bool = False,
    size: Size | None = None,
) -> list[Target]:
    """Give each output its format. With no paths there is one output, named after `stem`.

    Among several outputs, `format` skips those whose suffix belongs to other formats, and
    `compress` those that have no compression. The events' `size` can affect that one's name.
    """
    named = None if format is None else choose_format(format, None)
    if not paths:
        default = named or choose_format(None, None)
        paths = [Path(default.default_name(stem, size))]
    formats = [_format_of(path, named, alone=len(paths) == 1) for path in paths]
    if named and named not in formats:
        raise _unused_format(format)
    targets = [_target(path, row, compress) for path, row in zip(paths, formats, strict=True)]
    if compress and not any(target.compress for target in targets):
        raise UsageError(
            f"--compress does not apply to {formats[0].name}. It is for "
            f"{formats_with_trait('compressible')}; text is compressed if its name ends in .gz."
        )
    return _each_once(targets)


def _unused_format(format: str | None) -> UsageError:
    return UsageError(f"--format {format} fits the suffix of no output. Drop it, or rename one.")


def _each_once(targets: list[Target]) -> list[Target]:
    places = [os.path.realpath(target.path) for target in targets]
    for number, target in enumerate(targets):
        if places[number] in places[:number]:
            raise UsageError(f"{target.name} is named twice as an output. Name it once.")
    return targets


def _format_of(path: Path, named: Format | None, alone: bool) -> Format:
    by_suffix = formats_with_suffix(path)
    # Any format may be called .bin, and any text .csv, so those suffixes give way to --format.
    generic = (".bin", ".csv", ".csv.gz") if named and "text" in named.traits else (".bin",)
    is_open = not by_suffix or path.name.lower().endswith(generic)
    if named and (alone or is_open or named in by_suffix):
        return named
    return FORMATS["txt"] if path == STANDARD_OUTPUT else choose_format(None, path)


def _target(path: Path, row: Format, compress: bool) -> Target:
    if "text" in row.traits:
        return Target(path, row, path.suffix.lower() == ".gz")
    if path == STANDARD_OUTPUT:
        texts = formats_with_trait("text")
        raise UsageError(f"{row.name} cannot go to standard output. Name a file, or use {texts}.")
    return Target(path, row, compress and "compressible" in row.traits)


def formats_with_trait(trait: Trait) -> str:
    return ", ".join(name for name, row in FORMATS.items() if trait in row.traits)
