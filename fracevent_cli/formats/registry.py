"""Every format's name, suffixes, signature and limits, and the opening of an event file.

A format is a module and a row of the table here. The module is imported only when it is used.
"""

import math
import os
import pkgutil
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple, cast

from fracevent_cli.core.errors import FraceventError, UsageError, suggest
from fracevent_cli.core.limits import MAX_SECONDS, MAX_SIDE
from fracevent_cli.core.notices import Notice, tell
from fracevent_cli.core.ticks import MICROSECONDS, TICKS_PER_SECOND, to_tick
from fracevent_cli.core.types import Size
from fracevent_cli.formats.columns import parse_columns
from fracevent_cli.formats.contents import Header, Writer
from fracevent_cli.formats.reader import (
    Reader,
    ReadOptions,
    SeveralCameras,
    Unreadable,
    explaining,
    tensors_are_no_events,
)
from fracevent_cli.formats.repair import repaired
from fracevent_cli.formats.streams import STREAMS, Stream

NUMBERED_NPZ = "[0-9]" * 10 + ".npz"  # the files in a vid2e folder
ECD_EVENTS = ("events.txt", "events.txt.gz")  # in a folder of the Event Camera Dataset
TENSORS = "tensors-"  # begins the name of each format of tensors
PNG_SPAN = "fracevent span"  # the key of the text in each picture of a tensor
RVT_ENDINGS = ("_td.dat.h5", "_td.h5")
_GEN1 = Size(304, 240)
_OFFSET_FROM = 60  # seconds
_LONGEST_SIGNATURE = 16  # bytes

# "pictures" means that a file always gets the frames, and "cameras" that it may have several.
Trait = Literal[
    "compressible", "labels", "text", "pictures", "flow", "no metadata", "tensors", "cameras"
]


def stored_offset(start: float) -> int:
    """The whole seconds to subtract from every time, in a format that stores an offset.

    It is 0 for an ordinary clip, so that readers which ignore the offset get the true times.
    """
    return 0 if 0 <= start < _OFFSET_FROM else math.floor(start)


@dataclass(frozen=True)
class FormatLimits:
    """The sizes and times that a format can hold."""

    max_side: int = MAX_SIDE
    sizes: tuple[Size, ...] = ()  # if given, only these
    earliest: float = -MAX_SECONDS
    latest: float = MAX_SECONDS
    has_offset: bool = False  # the limits apply after `stored_offset`

    def size_problem(self, size: Size) -> str | None:
        if self.sizes and size not in self.sizes:
            return f"holds only the sizes {', '.join(map(str, self.sizes))}, and this is {size}"
        if max(size) > self.max_side:
            return f"holds at most {self.max_side} pixels a side, and this is {size}"
        return None

    def holds(self, start: float, end: float) -> bool:
        if not -MAX_SECONDS <= start <= end <= MAX_SECONDS:
            return False
        offset = stored_offset(start) if self.has_offset else 0
        # In ticks, because a time just short of the limit may round up to it.
        last, latest = (to_tick(t, MICROSECONDS) for t in (end - offset, self.latest))
        return start - offset >= self.earliest and last <= latest

    def time_problem(self, start: float, end: float) -> str | None:
        if self.holds(start, end):
            return None
        limit = f"times from {self.earliest:.0f} to {self.latest:.10g} s"
        if self.has_offset:
            limit = f"at most {self.latest:.10g} s"
        return f"holds {limit}, and these run from {start:.6f} to {end:.6f} s"


def _counter_limit(bits: int) -> float:
    """The last time that a counter of microseconds can hold."""
    return ((1 << bits) - 1) / MICROSECONDS


class Format(NamedTuple):
    """A location is `module:name`. A format that is only read has no writer's location."""

    name: str
    suffixes: tuple[str, ...]  # if formats share a suffix, it selects the first of them
    writer_location: str
    reader_location: str
    limits: FormatLimits = FormatLimits()
    traits: tuple[Trait, ...] = ()
    signatures: tuple[bytes, ...] = ()  # its files begin with one of these
    # If no signature settles it: a function from a path to the name of its format, or to None.
    detector_location: str = ""
    streams: tuple[Stream, ...] = ()  # that it holds beside the events; metadata holds calibration

    @property
    def is_folder(self) -> bool:
        return not self.suffixes

    def compresses(self, wanted: bool | None) -> bool:
        """None means that the user did not say. Then only HDF5 is compressed."""
        is_wanted = self.suffixes == _H5 if wanted is None else wanted
        return is_wanted and "compressible" in self.traits

    def default_name(self, stem: str, size: Size | None = None) -> str:
        """The name of an output that the user has not named."""
        if self.name == "rvt":  # RVT looks for one name with Gen1, and another with 1 Mpx
            gen1_ending, other_ending = RVT_ENDINGS
            return stem + (gen1_ending if size == _GEN1 else other_ending)
        folder = "_tensors" if "tensors" in self.traits else "_events"
        return stem + (self.suffixes[0] if self.suffixes else folder)

    def lacks(self, header: Header) -> list[str]:
        """What a recording has, and this format cannot hold."""
        missing: list[str] = [s for s in STREAMS if s in header.streams and s not in self.streams]
        if any(header.cameras) and "no metadata" in self.traits:
            missing.append("calibration")
        models = {camera.distortion_model for camera in header.cameras if camera}
        if self.name == "ecd-folder":  # whose calib.txt names no model
            missing += [f"{model} distortion" for model in sorted(models - {"plumb_bob"})]
        if len(header.cameras) > 1 and "cameras" not in self.traits:
            missing.append("several cameras")
        return missing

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
READERS = {row.name: row for row in (
    Format("h5", _H5, "hdf5:Hdf5Writer", _HDF5_READER, traits=_ARRAYS,
           signatures=(b"\x89HDF\r\n\x1a\n",), detector_location="hdf5_reader:detect_hdf5",
           streams=STREAMS),
    Format("npz", (".npz",), "npz:NpzWriter", "npz:NpzReader", traits=_ARRAYS,
           signatures=(b"PK\x03\x04", b"PK\x05\x06")),
    Format("txt", _TXT, "text:TextWriter", _TEXT_READER, traits=("text",),
           detector_location="text_reader:detect_text"),
    Format("aedat4", (".aedat4",), "aedat4:Aedat4Writer", "aedat4:Aedat4Reader",
           FormatLimits(_INT16, earliest=0), ("cameras",), (b"#!AER-DAT4",), streams=STREAMS),
    Format("aedat2", (".aedat", ".aedat2"), "aedat2:Aedat2Writer", "aedat2:Aedat2Reader",
           FormatLimits(sizes=_JAER_SIZES, earliest=0, latest=_counter_limit(31)),
           signatures=(b"#!AER-DAT",)),  # any version, so that the reader can refuse it by name
    Format("evt3", (".raw",), "evt3:Evt3Writer", "evt3:Evt3Reader",
           FormatLimits(2048, earliest=0, latest=_A_DAY),
           signatures=(b"% ",), detector_location="prophesee:detect_prophesee"),  # evt2 and dat too
    Format("evt2", (".raw",), "prophesee:Evt2Writer", "prophesee:Evt2Reader",
           FormatLimits(2048, earliest=0, latest=_counter_limit(34))),
    Format("dat", (".dat",), "prophesee:DatWriter", "prophesee:DatReader",
           FormatLimits(2**14, earliest=0, latest=_counter_limit(32))),
    Format("dsec", _H5, "hdf5:DsecWriter", _HDF5_READER,
           FormatLimits(latest=_counter_limit(32), has_offset=True), _ARRAYS),
    Format("v2e", _H5, "hdf5:V2eWriter", _HDF5_READER,
           FormatLimits(earliest=0, latest=_counter_limit(32)), _ARRAYS),
    Format("event-utils", _H5, "hdf5:EventUtilsWriter", _HDF5_READER,
           FormatLimits(_INT16), (*_ARRAYS, "pictures", "flow"), streams=("frames",)),
    Format("ecd", _TXT, "text:EcdWriter", _TEXT_READER, traits=("text", "no metadata")),
    Format("ecd-folder", (), "ecd_folder:EcdFolderWriter", "ecd_folder:EcdFolderReader",
           streams=("frames", "imu", "poses")),
    Format("e2vid", _TXT, "text:E2vidWriter", _TEXT_READER, traits=("text", "no metadata")),
    Format("vid2e", (), "vid2e:Vid2eWriter", "vid2e:Vid2eReader",
           FormatLimits(earliest=-9e9, latest=9e9), ("compressible",)),
    Format("rosbag", (".bag",), "rosbag:RosbagWriter", "rosbag:RosbagReader",
           FormatLimits(earliest=0, latest=2**32 - 1), ("cameras",), (b"#ROSBAG",),
           streams=STREAMS),
    Format("rosbag2", (), "rosbag:Rosbag2Writer", "rosbag:RosbagReader",
           FormatLimits(earliest=0, latest=2**31 - 1), ("cameras",),
           (b"\x89MCAP", b"SQLite format 3"), streams=STREAMS),
    Format("rvt", _H5, "hdf5:RvtWriter", _HDF5_READER, FormatLimits(earliest=0), _ARRAYS),
    Format("csv", (".csv", ".csv.gz"), "text:CsvWriter", _TEXT_READER,
           traits=("text", "no metadata")),
    Format("npy", (".npy",), "npy:NpyWriter", "npy:NpyReader",
           FormatLimits(_INT16), ("no metadata",), signatures=(b"\x93NUMPY",)),
    Format("nmnist", (".bin",), "nmnist:NmnistWriter", "nmnist:NmnistReader",
           FormatLimits(240, earliest=0, latest=_counter_limit(23)), ("no metadata",),
           detector_location="nmnist:detect_nmnist"),
    Format("mvsec", (), "", _HDF5_READER),
    Format("metavision", (), "", _HDF5_READER),
    Format("voltmeter", (), "", _TEXT_READER),
    Format("es", (), "", "event_stream:EventStreamReader", signatures=(b"Event Stream",)),
)}

# What --represent writes. These cannot be read as events.
TENSOR_FORMATS = {row.name: row for row in (
    Format(f"{TENSORS}h5", _H5, "tensor_hdf5:Hdf5TensorWriter", "",
           traits=("tensors", "compressible")),
    Format(f"{TENSORS}npy", (".npy",), "tensor_writer:NpyTensorWriter", "",
           traits=("tensors", "no metadata")),
    Format(f"{TENSORS}png", (), "tensor_png:PngTensorWriter", "",
           traits=("tensors", "compressible", "no metadata")),
)}
# fmt: on

FORMATS = {name: row for name, row in READERS.items() if row.writer_location}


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


def choose_tensor_format(name: str) -> Format:
    if row := TENSOR_FORMATS.get(TENSORS + name.lower().removeprefix(TENSORS)):
        return row
    raise UsageError(f"--format {name} cannot hold tensors. With --represent, use h5, npy or png.")


def open_reader(
    path: str | os.PathLike[str],
    format: str | None = None,
    size: Size | None = None,
    columns: str | None = None,
    time_unit: str | None = None,
    repair: bool = False,
    shared: bool = False,
    camera: str | None = None,
) -> Reader:
    """`format` overrides what the content suggests. The rest are as in `ReadOptions`."""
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
        name = name or _detect_format(path)
    options = ReadOptions(name, size and Size(*size), columns, time_unit, repair, shared, camera)
    reader = cast(type[Reader], _resolve(READERS[name].reader_location))(path, options)
    if (columns or time_unit) and not (reader.is_table or shared):
        unused = f"{path} is {name} and not a table, so --columns and --time-unit do nothing."
        reader.notices.append(Notice.warning(unused))
    reader = repaired(reader) if repair else reader
    tell(reader.notices)
    return reader


def camera_readers(path: Path, options: ReadOptions) -> list[Reader]:
    """One for each camera of the file, or for the one that `options` pick."""
    try:
        return [open_reader(path, *options)]
    except FraceventError as error:
        if not isinstance(several := error.__cause__, SeveralCameras):
            raise
    return [open_reader(path, *options._replace(camera=name)) for name in several.names]


def bag_format(path: Path) -> str | None:
    """Which kind of bag a file or folder is, if it is one."""
    if path.is_dir():
        is_bag = (path / "metadata.yaml").is_file() and not any(path.glob(NUMBERED_NPZ))
        return "rosbag2" if is_bag else None
    with path.open("rb") as file:
        head = file.read(_LONGEST_SIGNATURE)
    return next((n for n in ("rosbag", "rosbag2") if head.startswith(READERS[n].signatures)), None)


def open_written(path: Path, format: str, size: Size | None) -> Reader:
    """One of our own outputs. Where its format states no unit, that is seconds.

    Of a rig, it is the first camera.
    """
    return camera_readers(path, ReadOptions(format, size, time_unit="s", shared=True))[0]


def _detect_format(path: Path) -> str:
    if path.is_dir():
        is_ecd = any((path / name).is_file() for name in ECD_EVENTS)
        return bag_format(path) or ("ecd-folder" if is_ecd else "vid2e")
    with path.open("rb") as file:
        head = file.read(_LONGEST_SIGNATURE)
    if not head:
        name = "nmnist" if path.suffix.lower() == ".bin" else "ecd"
        raise Unreadable("it is empty", f"If it is a list of no events, add --input-format {name}.")
    for row in _candidates(path, head):
        if not row.detector_location:
            return "vid2e" if row.name == "npz" and path.match(NUMBERED_NPZ) else row.name
        detect = cast(Callable[[Path], str | None], _resolve(row.detector_location))
        if detected := detect(path):
            return detected
    raise Unreadable(
        "it is not an event file of a known format",
        "A table needs columns for x, y, t and p. If it is a binary file without its header, "
        "add --input-format. For a video, use fracevent convert.",
    )


def _candidates(path: Path, head: bytes) -> Iterator[Format]:
    """The formats that a file which begins with `head` may have, the surest first."""
    yield from (row for row in READERS.values() if head.startswith(row.signatures))
    # The suffix counts too, because an HDF5 file may have a user block before its signature.
    for row in READERS.values():
        if row.detector_location and (not row.signatures or path.suffix.lower() in row.suffixes):
            yield row


def _known(name: str, choices: Mapping[str, object], flag: str) -> str:
    if name.lower() not in choices:
        raise UsageError(f"{flag} {name} is unknown. {suggest(name, choices)}")
    return name.lower()
