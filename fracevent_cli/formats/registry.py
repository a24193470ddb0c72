"""The formats by name and suffix. A format's module is imported only when it is used."""

import os
import pkgutil
from collections.abc import Mapping
from pathlib import Path
from typing import Literal, NamedTuple, cast

from fracevent_cli.core.errors import UsageError, suggest
from fracevent_cli.core.types import Size
from fracevent_cli.formats.contents import Writer
from fracevent_cli.formats.format_limits import FormatLimits, counter_limit
from fracevent_cli.formats.reader import Reader, Unreadable, explaining

NUMBERED_NPZ = "[0-9]" * 10 + ".npz"  # the files in a vid2e folder

Trait = Literal["compressible", "labels", "text", "folder", "pictures", "no metadata"]


class Format(NamedTuple):
    name: str
    suffixes: tuple[str, ...]  # if formats share a suffix, it selects the first of them
    writer_location: str
    reader_location: str
    limits: FormatLimits = FormatLimits()
    traits: tuple[Trait, ...] = ()

    def writer(self) -> type[Writer]:
        return cast(type[Writer], _resolve(self.writer_location))


def _resolve(location: str) -> object:
    return pkgutil.resolve_name(f"{__package__}.{location}")


_H5, _TXT = (".h5", ".hdf5"), (".txt", ".txt.gz")
_HDF5_READER, _TEXT_READER = "hdf5_reader:Hdf5Reader", "text_reader:TextReader"
_ARRAYS: tuple[Trait, ...] = ("compressible", "labels")
_INT16 = 2**15 - 1
_JAER_SIZES = (Size(240, 180), Size(346, 260), Size(640, 480))
_A_DAY = 86_400  # EVT3 has no limit, but spends 0.5 kB on each second since time 0

# fmt: off
FORMATS = {row.name: row for row in (
    Format("h5", _H5, "hdf5:Hdf5Writer", _HDF5_READER, traits=_ARRAYS),
    Format("npz", (".npz",), "npz:NpzWriter", "npz:NpzReader", traits=_ARRAYS),
    Format("txt", _TXT, "text:TextWriter", _TEXT_READER, traits=("text",)),
    Format("aedat4", (".aedat4",), "aedat4:Aedat4Writer", "aedat4:Aedat4Reader",
           FormatLimits(_INT16, earliest=0)),
    Format("aedat2", (".aedat", ".aedat2"), "aedat2:Aedat2Writer", "aedat2:Aedat2Reader",
           FormatLimits(sizes=_JAER_SIZES, earliest=0, latest=counter_limit(31))),
    Format("evt3", (".raw",), "evt3:Evt3Writer", "evt3:Evt3Reader",
           FormatLimits(2048, earliest=0, latest=_A_DAY)),
    Format("evt2", (".raw",), "evt2:Evt2Writer", "evt2:Evt2Reader",
           FormatLimits(2048, earliest=0, latest=counter_limit(34))),
    Format("dat", (".dat",), "dat:DatWriter", "dat:DatReader",
           FormatLimits(2**14, earliest=0, latest=counter_limit(32))),
    Format("dsec", _H5, "hdf5:DsecWriter", _HDF5_READER,
           FormatLimits(latest=counter_limit(32), has_offset=True), _ARRAYS),
    Format("v2e", _H5, "hdf5:V2eWriter", _HDF5_READER,
           FormatLimits(earliest=0, latest=counter_limit(32)), _ARRAYS),
    Format("event-utils", _H5, "hdf5:EventUtilsWriter", _HDF5_READER,
           FormatLimits(_INT16), (*_ARRAYS, "pictures")),
    Format("ecd", _TXT, "text:EcdWriter", _TEXT_READER, traits=("text", "no metadata")),
    Format("e2vid", _TXT, "text:E2vidWriter", _TEXT_READER, traits=("text", "no metadata")),
    Format("vid2e", (), "vid2e:Vid2eWriter", "vid2e:Vid2eReader",
           FormatLimits(earliest=-9e9, latest=9e9), ("compressible", "folder")),
    Format("rosbag", (".bag",), "rosbag:RosbagWriter", "rosbag:RosbagReader",
           FormatLimits(earliest=0, latest=2**32 - 1)),
)}
# fmt: on

READERS = {name: row.reader_location for name, row in FORMATS.items()} | {
    "mvsec": _HDF5_READER,
    "voltmeter": _TEXT_READER,
    "es": "event_stream:EventStreamReader",
}


def formats_with_suffix(path: Path) -> list[Format]:
    return [row for row in FORMATS.values() if path.name.lower().endswith(row.suffixes)]


def choose_format(name: str | None, output: Path | None) -> Format:
    """The format that is named, else the one of the output's suffix, else HDF5."""
    if name is not None:
        return FORMATS[_known(name, FORMATS, "--format")]
    if output is None:
        return FORMATS["h5"]
    if rows := formats_with_suffix(output):
        return rows[0]
    suffixes = ", ".join(dict.fromkeys(s for row in FORMATS.values() for s in row.suffixes[:1]))
    raise UsageError(f"{output}: its suffix names no format. Use {suffixes}, or add --format.")


def open_reader(
    path: str | os.PathLike[str], format: str | None = None, size: Size | None = None
) -> Reader:
    """`format` overrides what the content suggests. `size` is for a file that states none."""
    from fracevent_cli.formats.detection import detect_format  # which imports this module

    path = Path(path)
    name = None if format is None else _known(format, READERS, "--input-format")
    with explaining(str(path)):
        path.stat()
        if not (path.is_file() or path.is_dir()):
            raise Unreadable("it is a pipe or a device", "Save the events to a file first.")
        name = name or detect_format(path)
    return cast(type[Reader], _resolve(READERS[name]))(path, name, size and Size(*size))


def _known(name: str, choices: Mapping[str, object], flag: str) -> str:
    if name.lower() not in choices:
        raise UsageError(f"{flag} {name} is unknown. {suggest(name, choices)}")
    return name.lower()
