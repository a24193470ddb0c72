"""The formats by name and suffix. A format's module is imported only when it is used."""

import logging
import os
import pkgutil
from collections.abc import Mapping
from pathlib import Path
from typing import Literal, NamedTuple, cast

from fracevent_cli.core.errors import UsageError, suggest
from fracevent_cli.core.ticks import TICKS_PER_SECOND
from fracevent_cli.core.types import Size
from fracevent_cli.formats.columns import parse_columns
from fracevent_cli.formats.contents import Writer
from fracevent_cli.formats.format_limits import FormatLimits, counter_limit
from fracevent_cli.formats.read_options import ReadOptions
from fracevent_cli.formats.reader import Reader, Unreadable, explaining, tensors_are_no_events
from fracevent_cli.formats.repair import repaired

log = logging.getLogger(__name__)

NUMBERED_NPZ = "[0-9]" * 10 + ".npz"  # the files in a vid2e folder
TENSORS = "tensors-"  # begins the name of each format of tensors
PNG_SPAN = "fracevent span"  # the key of the text in each picture of a tensor
_BAG_FILES = "*data.[my][ca][am][pl]"  # one pattern for eventdata.mcap and metadata.yaml
RVT_ENDINGS = ("_td.dat.h5", "_td.h5")
_GEN1 = Size(304, 240)

Trait = Literal["compressible", "labels", "text", "pictures", "flow", "no metadata", "tensors"]


class Format(NamedTuple):
    name: str
    suffixes: tuple[str, ...]  # if formats share a suffix, it selects the first of them
    writer_location: str
    reader_location: str
    limits: FormatLimits = FormatLimits()
    traits: tuple[Trait, ...] = ()
    folder_files: str = ""  # the pattern of the files in a format that is a folder

    def default_name(self, stem: str, size: Size | None = None) -> str:
        """The name of an output that the user has not named."""
        if self.name == "rvt":  # RVT looks for one name with Gen1, and another with 1 Mpx
            return stem + RVT_ENDINGS[size != _GEN1]
        folder = "_tensors" if "tensors" in self.traits else "_events"
        return stem + (self.suffixes[0] if self.suffixes else folder)

    def writer(self) -> type[Writer]:
        return cast(type[Writer], _resolve(self.writer_location))


def _resolve(location: str) -> object:
    """A module's name counts from this package, unless it has a dot."""
    return pkgutil.resolve_name(location if "." in location else f"{__package__}.{location}")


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
           FormatLimits(_INT16), (*_ARRAYS, "pictures", "flow")),
    Format("ecd", _TXT, "text:EcdWriter", _TEXT_READER, traits=("text", "no metadata")),
    Format("e2vid", _TXT, "text:E2vidWriter", _TEXT_READER, traits=("text", "no metadata")),
    Format("vid2e", (), "vid2e:Vid2eWriter", "vid2e:Vid2eReader",
           FormatLimits(earliest=-9e9, latest=9e9), ("compressible",), NUMBERED_NPZ),
    Format("rosbag", (".bag",), "rosbag:RosbagWriter", "rosbag_reader:RosbagReader",
           FormatLimits(earliest=0, latest=2**32 - 1)),
    Format("rosbag2", (), "rosbag:Rosbag2Writer", "rosbag_reader:RosbagReader",
           FormatLimits(earliest=0, latest=2**31 - 1), folder_files=_BAG_FILES),
    Format("rvt", _H5, "hdf5:RvtWriter", _HDF5_READER, FormatLimits(earliest=0), _ARRAYS),
    Format("csv", (".csv", ".csv.gz"), "text:CsvWriter", _TEXT_READER,
           traits=("text", "no metadata")),
    Format("npy", (".npy",), "npy:NpyWriter", "npy:NpyReader",
           FormatLimits(_INT16), ("no metadata",)),
    Format("nmnist", (".bin",), "nmnist:NmnistWriter", "nmnist:NmnistReader",
           FormatLimits(240, earliest=0, latest=counter_limit(23)), ("no metadata",)),
)}
# fmt: on

READERS = {name: row.reader_location for name, row in FORMATS.items()} | {
    "mvsec": _HDF5_READER,
    "metavision": _HDF5_READER,
    "voltmeter": _TEXT_READER,
    "es": "event_stream:EventStreamReader",
}


def formats_with_suffix(path: Path) -> list[Format]:
    return [row for row in FORMATS.values() if path.name.lower().endswith(row.suffixes)]


def choose_format(name: str | None, output: Path | None) -> Format:
    """The format that is named, else the one of the output's suffix, else HDF5."""
    if name is not None:
        if name.lower() == "png" or name.lower().startswith(TENSORS):
            raise UsageError(f"--format {name} holds tensors. Add --represent.")
        return FORMATS[_known(name, FORMATS, "--format")]
    if output is None:
        return FORMATS["h5"]
    if rows := formats_with_suffix(output):
        return rows[0]
    suffixes = ", ".join(dict.fromkeys(s for row in FORMATS.values() for s in row.suffixes[:1]))
    raise UsageError(f"{output}: its suffix names no format. Use {suffixes}, or add --format.")


def open_reader(
    path: str | os.PathLike[str],
    format: str | None = None,
    size: Size | None = None,
    columns: str | None = None,
    time_unit: str | None = None,
    repair: bool = False,
    shared: bool = False,
) -> Reader:
    """`format` overrides what the content suggests. The rest are as in `ReadOptions`."""
    from fracevent_cli.formats.detection import detect_format  # which imports this module

    path = Path(path)
    if format and format.startswith(TENSORS):  # as a batch's manifest names it
        with explaining(str(path)):
            raise tensors_are_no_events()
    name = None if format is None else _known(format, READERS, "--input-format")
    time_unit = time_unit and _known(time_unit, TICKS_PER_SECOND, "--time-unit")
    if columns is not None:
        parse_columns(columns)
    with explaining(str(path)):
        path.stat()
        if not (path.is_file() or path.is_dir()):
            raise Unreadable("it is a pipe or a device", "Save the events to a file first.")
        name = name or detect_format(path)
    options = ReadOptions(name, size and Size(*size), columns, time_unit, repair, shared)
    reader = cast(type[Reader], _resolve(READERS[name]))(path, options)
    if (columns or time_unit) and not (reader.is_table or shared):
        log.warning(f"{path} is {name} and not a table, so --columns and --time-unit do nothing.")
    return repaired(reader) if repair else reader


def _known(name: str, choices: Mapping[str, object], flag: str) -> str:
    if name.lower() not in choices:
        raise UsageError(f"{flag} {name} is unknown. {suggest(name, choices)}")
    return name.lower()
