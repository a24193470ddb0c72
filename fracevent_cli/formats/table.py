"""The formats by name and suffix. A writer's module is imported only when it is used."""

import pkgutil
from pathlib import Path
from typing import NamedTuple, cast

from fracevent_cli.core.errors import UsageError, suggest
from fracevent_cli.formats.contents import Writer


class Format(NamedTuple):
    name: str
    suffixes: tuple[str, ...]
    writer_location: str

    def writer(self) -> type[Writer]:
        return cast(type[Writer], pkgutil.resolve_name(f"{__package__}.{self.writer_location}"))


FORMATS = {
    row.name: row
    for row in (
        Format("h5", (".h5", ".hdf5"), "hdf5:Hdf5Writer"),
        Format("npz", (".npz",), "npz:NpzWriter"),
        Format("txt", (".txt",), "text:TextWriter"),
    )
}


def choose_format(name: str | None, output: Path | None) -> Format:
    """The format that is named, else the one of the output's suffix, else HDF5."""
    if name is not None:
        if name.lower() not in FORMATS:
            raise UsageError(f"--format {name} is unknown. {suggest(name, FORMATS)}")
        return FORMATS[name.lower()]
    if output is None:
        return FORMATS["h5"]
    for row in FORMATS.values():
        if output.suffix.lower() in row.suffixes:
            return row
    suffixes = ", ".join(row.suffixes[0] for row in FORMATS.values())
    raise UsageError(f"{output}: its suffix names no format. Use {suffixes}, or add --format.")
