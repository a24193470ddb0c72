"""Names the outputs of a job, and gives each its format."""

import contextlib
import os
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.ownership import Destination
from fracevent_cli.core.streams import STANDARD_OUTPUT
from fracevent_cli.core.types import Size
from fracevent_cli.formats.contents import Header, Writer
from fracevent_cli.formats.recognising import recogniser
from fracevent_cli.formats.registry import (
    FORMATS,
    TENSOR_FORMATS,
    Format,
    Trait,
    choose_format,
    choose_tensor_format,
    formats_with_suffix,
)
from fracevent_cli.formats.tensor_writer import TensorSettings, TensorWriter
from fracevent_cli.frames.footage import FootageSettings, open_footage
from fracevent_cli.frames.opening import clip_stem
from fracevent_cli.labels.sidecars import our_description, sidecar_paths
from fracevent_cli.representations.kinds import Representation

_TENSOR_NAMES = "With --represent, name an .h5 file, an .npy file, or a folder for PNGs."


class OutputSettings(NamedTuple):
    format: str | None = None  # if one was named
    compress: bool | None = None  # None leaves it to the format
    representation: Representation | None = None  # for tensors in place of events
    window: float | None = None  # the length of a tensor, if it is not a frame interval
    size: Size | None = None  # of the events, if the flags state it
    flow_is_chosen: bool = False  # whether --flow is given, even as `none`
    with_frames: bool = False
    rig: bool = False


class Target(NamedTuple):
    """One output of events or tensors."""

    path: Path
    format: Format
    compress: bool
    tensors: TensorSettings | None = None
    named: bool = True  # False if fracevent chose the name
    final_folder: Path | None = None  # if it is written elsewhere first, as in a batch

    @property
    def name(self) -> str:
        """As the command line spells it."""
        return "-" if self.path == STANDARD_OUTPUT else str(self.path)

    @property
    def folder(self) -> Path:
        """From which the paths that it stores count."""
        return self.final_folder or (Path() if self.path == STANDARD_OUTPUT else self.path.parent)

    @property
    def sidecars(self) -> dict[str, Path]:
        return sidecar_paths(self.path, self.format.is_folder)

    @property
    def is_packed(self) -> bool:
        return self.compress or self.format.is_folder

    def destination(self, overwrite: bool) -> Destination:
        """Our record of an old output is its own metadata, or the description of its labels."""
        has_our_metadata = recogniser(self.path, self.format)
        if self.format.is_folder:
            way_out = "Name a new folder."
            return Destination(
                self.path, overwrite, self.named, has_our_metadata, "folder", way_out
            )

        def is_ours(file: Path) -> bool:
            labels = our_description(self.sidecars["description"])
            return has_our_metadata(file) or bool(labels and labels.lists_events(file))

        way_out = "Name another output with -o. To replace this file, name it and add --overwrite."
        return Destination(self.path, overwrite, self.named, is_ours, "file", way_out)

    def open_writer(self, path: Path, header: Header) -> Writer:
        writer = self.format.writer()
        if issubclass(writer, TensorWriter):
            assert self.tensors
            return writer(path, header, self.compress, self.tensors)
        return writer(path, header, self.compress)


def label_paths_of(targets: Sequence[Target], kinds: Collection[str]) -> dict[str, Path]:
    """By kind. They lie beside the first output that is a file, and the description is last."""
    if not kinds:
        return {}
    files = [target for target in targets if target.path != STANDARD_OUTPUT]
    if not files:
        raise UsageError("labels are written beside an event file. Name one with -o.")
    if all("flow" in target.format.traits for target in targets):  # they hold it themselves
        kinds = [kind for kind in kinds if kind != "flow"]
    return {kind: files[0].sidecars[kind] for kind in (*kinds, "description")}


def targets_for(
    path: Path,
    outputs: Sequence[Path],
    settings: OutputSettings,
    footage: FootageSettings | None = None,
) -> list[Target]:
    """The outputs of converting `path`. With `footage`, it is opened if a name needs its size."""
    stem = clip_stem(path)
    if settings.representation:
        tensors = TensorSettings(settings.representation, settings.window)
        targets = _tensor_targets(outputs, stem, tensors, settings)
    else:
        size = settings.size
        if footage and not outputs and is_named_by_footage(settings):
            size = _size_of(path, footage)
        targets = plan_targets(
            outputs, format_name(outputs, settings), stem, settings.compress, size
        )
    for target in targets:
        if settings.with_frames:
            refuse_lacking(target, Header(Size(1, 1), streams=frozenset(["frames"])))
        if "flow" in target.format.traits and not settings.flow_is_chosen:
            raise UsageError(
                f"{target.format.name} holds optical flow, and training code takes zeros where it "
                "is missing. Add --flow none to go without, or convert with --flow auto."
            )
    return [target._replace(named=bool(outputs)) for target in targets]


def format_name(outputs: Sequence[Path], settings: OutputSettings) -> str | None:
    """With more than events, the Event Camera Dataset's layout is a folder."""
    is_whole = settings.with_frames or settings.rig
    names_a_file = any(FORMATS["ecd"] in formats_with_suffix(path) for path in outputs)
    is_ecd = (settings.format or "").lower() == "ecd"
    return "ecd-folder" if is_ecd and is_whole and not names_a_file else settings.format


def refuse_lacking(target: Target, header: Header) -> None:
    if missing := target.format.lacks(header):
        able = ", ".join(name for name, row in FORMATS.items() if not row.lacks(header))
        or_pick = ", or pick one with --camera" if missing == ["several cameras"] else ""
        raise UsageError(
            f"cannot write {target.name}: {target.format.name} cannot hold {', '.join(missing)}. "
            f"Use one of the formats {able}{or_pick}."
        )


def is_named_by_footage(settings: OutputSettings) -> bool:
    """RVT's names depend on the size, which the flags may not state."""
    return (settings.format or "").lower() == "rvt" and not settings.size


def _size_of(path: Path, settings: FootageSettings) -> Size | None:
    if not (os.path.isfile(path) or os.path.isdir(path)):  # a pipe can be read only once
        return None
    # The conversion itself gives the notices, and any error.
    with contextlib.suppress(FraceventError), open_footage(path, settings) as footage:
        return footage.size
    return None


def _tensor_targets(
    paths: Sequence[Path], stem: str, tensors: TensorSettings, settings: OutputSettings
) -> list[Target]:
    """Among several outputs, those with the suffix of another format get the events."""
    named = None if settings.format is None else choose_tensor_format(settings.format)
    paths = paths or [Path((named or choose_tensor_format("h5")).default_name(stem))]
    targets = []
    for path in paths:
        if row := _tensor_format_of(path, named, alone=len(paths) == 1):
            targets.append(Target(path, row, row.compresses(settings.compress), tensors))
        else:
            targets.append(_target(path, _format_of(path, None, alone=False), settings.compress))
    if not any(target.tensors for target in targets):
        raise UsageError(f"{targets[0].name} cannot hold tensors. {_TENSOR_NAMES}")
    if named and named not in [target.format for target in targets]:
        raise _unused_format(settings.format)
    if settings.compress and not any(target.compress for target in targets):
        raise UsageError("--compress does not apply to tensors in .npy. Name an .h5 file.")
    return _each_once(targets)


def _tensor_format_of(path: Path, named: Format | None, alone: bool) -> Format | None:
    """None for an output that can hold only events."""
    if path == STANDARD_OUTPUT:
        return None
    if named and alone:
        return named
    for row in TENSOR_FORMATS.values():
        if path.name.lower().endswith(row.suffixes):
            return row
    if formats_with_suffix(path):
        return None
    if path.suffix and not (named or path.is_dir()):
        raise UsageError(f"{path}: its suffix names no format of tensors. {_TENSOR_NAMES}")
    return named or choose_tensor_format("png")


def plan_targets(
    paths: Sequence[Path],
    format: str | None = None,
    stem: str = "events",
    compress: bool | None = None,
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


def _target(path: Path, row: Format, compress: bool | None) -> Target:
    if "text" in row.traits:
        return Target(path, row, path.suffix.lower() == ".gz")
    if path == STANDARD_OUTPUT:
        texts = formats_with_trait("text")
        raise UsageError(f"{row.name} cannot go to standard output. Name a file, or use {texts}.")
    return Target(path, row, row.compresses(compress))


def formats_with_trait(trait: Trait) -> str:
    return ", ".join(name for name, row in FORMATS.items() if trait in row.traits)
