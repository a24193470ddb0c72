"""The Event Camera Dataset's folder: `events.txt`, with text files and pictures beside it."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from fracevent_cli.core.table import TextTable
from fracevent_cli.core.table_cells import TableError
from fracevent_cli.core.text import NotText
from fracevent_cli.core.ticks import to_seconds
from fracevent_cli.core.types import Array
from fracevent_cli.formats.contents import FrameIndex, Header, metadata_line
from fracevent_cli.formats.reader import Chunks, Reader, Unreadable, explaining
from fracevent_cli.formats.registry import ECD_EVENTS, open_reader
from fracevent_cli.formats.streams import (
    Calibration,
    CameraFrame,
    Samples,
    StoredStreams,
    Stream,
    decode_image_file,
    in_whole_levels,
    sample_rows,
    swap_red_and_blue,
)
from fracevent_cli.formats.text import EcdWriter

METADATA_FILE, CALIBRATION_FILE = "fracevent.json", "calib.txt"
_FRAME_LIST, _EXPOSURE_LIST = "images.txt", "exposure.txt"
_FRAMES, _SHARP = "images", "sharp"
# Each file's name, and its columns after the time.
SAMPLE_FILES: dict[Stream, tuple[str, dict[str, slice]]] = {
    "imu": ("imu.txt", {"acceleration": slice(1, 4), "angular_velocity": slice(4, 7)}),
    "poses": ("groundtruth.txt", {"position": slice(1, 4), "orientation": slice(4, 8)}),
}


def _frame_name(folder: str, number: int) -> str:
    return f"{folder}/frame_{number:08d}.png"


def stated_files(folder: Path) -> set[str]:
    """The files that our metadata says were written, relative to the folder."""
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        stated = json.loads((folder / METADATA_FILE).read_bytes())
        counts = stated["pictures"].items()
        pictures = [_frame_name(name, n) for name, count in counts for n in range(count)]
        return {METADATA_FILE, *stated["files"], *pictures}
    return set()


def stated_header(folder: Path) -> Header | None:
    """None unless the folder has sound metadata of ours."""
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        return Header.from_entries(json.loads((folder / METADATA_FILE).read_bytes()))
    return None


class EcdFolderWriter(EcdWriter):
    def __init__(self, path: Path, header: Header, compress: bool = False) -> None:
        super().__init__(path / ECD_EVENTS[0], header)
        self._folder = path
        self._lists: dict[str, IO[str]] = {}
        self._picture_counts: dict[str, int] = {}
        lens = header.cameras[0]
        if lens and lens.distortion_model == "plumb_bob":
            (fx, _, cx), (_, fy, cy), _ = lens.matrix
            distortion = [*lens.distortion, *[0.0] * 5][:5]
            self._add_line(CALIBRATION_FILE, fx, fy, cx, cy, *distortion)

    def add_picture(self, frame: CameraFrame, camera: int) -> None:
        self._add_line(_FRAME_LIST, f"{frame.t:.9f}", self._save(_FRAMES, frame.pixels))
        if frame.exposure:
            self._add_line(_EXPOSURE_LIST, *(f"{t:.9f}" for t in frame.exposure))
        if frame.sharp is not None:
            self._save(_SHARP, frame.sharp)

    def add_samples(self, samples: Samples) -> None:
        name, columns = SAMPLE_FILES[samples.stream]
        values = np.hstack([samples.rows[field] for field in columns]).tolist()
        for t, row in zip(samples.rows["t"], values, strict=True):
            self._add_line(name, f"{t:.9f}", *row)

    def finish(self, index: FrameIndex) -> None:
        entries = json.loads(metadata_line(self._header, index))
        entries |= {"files": [ECD_EVENTS[0], *self._lists], "pictures": self._picture_counts}
        (self._folder / METADATA_FILE).write_text(json.dumps(entries, indent=1), "ascii")

    def close(self) -> None:
        with contextlib.ExitStack() as files:
            files.callback(super().close)
            for file in self._lists.values():
                files.callback(file.close)

    def _add_line(self, name: str, *cells: object) -> None:
        if name not in self._lists:
            self._lists[name] = (self._folder / name).open("w", encoding="ascii", newline="\n")
        print(*cells, file=self._lists[name])

    def _save(self, folder: str, pixels: Array) -> str:
        import cv2  # slow to import; unlike Pillow, it writes colour in 16 bits

        from fracevent_cli.core.opencv import sequential_opencv

        number = self._picture_counts.get(folder, 0)
        self._picture_counts[folder], name = number + 1, _frame_name(folder, number)
        (self._folder / folder).mkdir(exist_ok=True)
        with sequential_opencv():
            _, png = cv2.imencode(".png", swap_red_and_blue(in_whole_levels(pixels)))
        (self._folder / name).write_bytes(png.tobytes())
        return name


def number_blocks(path: Path, layout: str, ticks_per_second: int = 1) -> Iterator[Array]:
    """[row, column] of a table's first columns, which `layout` names. Ticks become seconds."""
    width = len(layout.split())
    with explaining(str(path)):
        try:
            table = TextTable(path, 1, lambda cells: False)
            if table.shape and table.width < width:
                raise TableError(f"its rows have {table.width} columns")
            for block in table.blocks(range(width)) if table.shape else ():
                numbers = np.column_stack([np.array(c, float) for c in block.columns[:width]])
                if not np.isfinite(numbers).all():
                    raise TableError("it has cells that are not numbers")
                if ticks_per_second > 1:  # not from the floats, which cannot hold epoch ticks
                    ticks = np.array(block.columns[0], np.int64)
                    numbers[:, 0] = to_seconds(ticks, ticks_per_second)
                yield numbers
        except (NotText, ValueError) as error:
            raise Unreadable(str(error), f"Each row must be `{layout}`.") from error


class EcdStreams(StoredStreams):
    """Of any folder that has some of the dataset's files."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        names: dict[Stream, str] = {stream: name for stream, (name, _) in SAMPLE_FILES.items()}
        names["frames"] = _FRAME_LIST
        self.held = frozenset(stream for stream in names if (folder / names[stream]).is_file())
        files = (folder / name for name in (*names.values(), CALIBRATION_FILE))
        self.files = tuple(filter(Path.is_file, files))
        if (file := folder / CALIBRATION_FILE).is_file():
            layout = "fx fy cx cy k1 k2 p1 p2 k3"
            rows = [row for block in number_blocks(file, layout) for row in block.tolist()]
            if len(rows) != 1:
                with explaining(str(file)):
                    raise Unreadable(f"it has {len(rows)} rows", f"Give it one: `{layout}`.")
            fx, fy, cx, cy, *distortion = rows[0]
            matrix = [[fx, 0.0, cx], [0.0, fy, cy], [0.0, 0.0, 1.0]]
            self.calibration = Calibration(matrix, "plumb_bob", distortion)

    def frames(self) -> Iterator[CameraFrame]:
        exposures: Iterator[list[float]] = iter(())
        if (listed := self._folder / _EXPOSURE_LIST).is_file():
            exposures = (row for b in number_blocks(listed, "start end") for row in b.tolist())
        table = TextTable(self._folder / _FRAME_LIST, 1, lambda cells: False)
        for times, names in (block.columns[:2] for block in table.blocks([0])):
            for t, name in zip(map(float, times), names, strict=True):
                start, end = next(exposures, (t, t))
                sharp = self._folder / _SHARP / Path(name).name
                yield CameraFrame(
                    t,
                    _read_picture(self._folder / name),
                    (start, end) if start < end else None,
                    _read_picture(sharp) if sharp.is_file() else None,
                )

    def samples(self, stream: Stream) -> Iterator[Array]:
        name, columns = SAMPLE_FILES[stream]
        layout = "t ax ay az gx gy gz" if stream == "imu" else "t px py pz qx qy qz qw"
        for block in number_blocks(self._folder / name, layout):
            fields = {field: block[:, places] for field, places in columns.items()}
            yield sample_rows(stream, block[:, 0], **fields)


def _read_picture(path: Path) -> Array:
    with explaining(str(path)):
        return decode_image_file(np.fromfile(path, np.uint8))


class EcdFolderReader(Reader):
    def _open(self) -> None:
        found = [self.path / name for name in ECD_EVENTS if (self._path / name).is_file()]
        if not found:
            raise Unreadable(f"it has no {ECD_EVENTS[0]}", "Name another format.")
        self.streams = EcdStreams(self._path)
        if (self._path / METADATA_FILE).is_file():
            self._state_metadata(json.loads((self._path / METADATA_FILE).read_bytes()))
        elif self.has_pictures and (first := next(self.streams.frames(), None)):
            self._state_size(*first.pixels.shape[1::-1])
        options = self.options._replace(
            format="ecd" if self.header else None, size=self._size, repair=False
        )
        if self.header:  # we wrote it
            options = options._replace(time_unit="s")
        self._events = open_reader(found[0].absolute(), *options)
        self._events._stated_count, self.is_table = self._stated_count, True

    def _blocks(self, start: float, end: float) -> Chunks:
        return self._events._blocks(start, end)
