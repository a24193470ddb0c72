"""Tells fracevent's own outputs by the metadata in them, for the rule in `core/ownership.py`."""

import contextlib
import functools
import os
import re
from collections.abc import Callable
from pathlib import Path

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.formats.contents import Header
from fracevent_cli.formats.reader import Reader, SeveralCameras
from fracevent_cli.formats.registry import PNG_SPAN, Format, open_reader
from fracevent_cli.formats.table import OpenUnit

_BAG_FILES = ("eventdata.mcap", "metadata.yaml")


def _open_any_camera(path: Path, format: str | None = None) -> Reader:
    try:
        return open_reader(path, format)
    except FraceventError as error:
        if not isinstance(error.__cause__, SeveralCameras):
            raise
        return open_reader(path, format, camera=error.__cause__.names[0])


def is_event_file(path: Path) -> bool:
    """Of any maker."""
    try:
        _open_any_camera(path)
    except FraceventError as error:
        return isinstance(error.__cause__, OpenUnit)
    return True


def our_header(path: Path, format: str | None = None) -> Header | None:
    """None unless the event file says that fracevent wrote it."""
    with contextlib.suppress(FraceventError):
        header = _open_any_camera(path, format).header
        if header and header.tool_version != "unknown":
            return header
    return None


def recogniser(path: Path, format: Format) -> Callable[[Path], bool]:
    """A test of whether a file is, or is part of, an output that fracevent wrote at `path`."""
    if format.name == "tensors-png":
        return _is_drawn_tensor
    if format.is_folder:
        names = functools.cache(lambda: _files_of_folder(path, format))
        return lambda file: os.path.relpath(file, os.path.realpath(path)) in names()
    if "no metadata" in format.traits:
        return lambda file: False
    return lambda file: _is_our_hdf5(file) or our_header(file) is not None


def _files_of_folder(folder: Path, format: Format) -> set[str]:
    if format.name == "rosbag2":
        return {*_BAG_FILES} if our_header(folder, format.name) else set()
    if format.name == "ecd-folder":
        from fracevent_cli.formats.ecd_folder import stated_files

        return {*map(os.path.normpath, stated_files(folder))}
    from fracevent_cli.formats.vid2e import stated_file_names

    return {*stated_file_names(folder)}


def _is_drawn_tensor(file: Path) -> bool:
    """A copy that the user made under another name has the text too, but is not ours."""
    if not re.fullmatch(r"[0-9]{6,}\.png", file.name):
        return False
    with file.open("rb") as opened:
        return f"tEXt{PNG_SPAN}".encode() in opened.read(1024)


def _is_our_hdf5(file: Path) -> bool:
    """Files of tensors have no reader."""
    from fracevent_cli.core.hdf5 import open_hdf5

    with contextlib.suppress(OSError), open_hdf5(file) as content:
        return "metadata/tool_version" in content and "metadata/source_to_output" in content
    return False
