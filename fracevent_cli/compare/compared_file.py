"""An event file as one side of a comparison, read only where the windows are."""

import math
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import cached_property
from pathlib import Path

from fracevent_cli.compare.strays import sensor_size
from fracevent_cli.compare.summary import WindowSummary, summarise
from fracevent_cli.compare.windows import Window
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.limits import PIXELS
from fracevent_cli.core.types import Events, Size
from fracevent_cli.formats.read_options import ReadOptions
from fracevent_cli.formats.reader import Reader
from fracevent_cli.formats.registry import open_reader

_GAP_TO_SEEK = 2  # window lengths; a shorter gap is read through
_SIZE_LEEWAY = 2.0  # a sensor that is taken to be somewhat too large hardly changes the errors


class ComparedFile:
    def __init__(self, name: str, reader: Reader) -> None:
        self.name, self.reader = name, reader

    @staticmethod
    def open(path: Path, reading: ReadOptions | None = None) -> "ComparedFile":
        """A format counts only if the content does not tell, so one flag suits all files."""
        reading = (reading or ReadOptions())._replace(shared=True)
        try:
            reader = open_reader(path, *reading._replace(format=None))
        except FraceventError:
            if reading.format is None:
                raise
            reader = open_reader(path, *reading)
        return ComparedFile(str(path), reader)

    @cached_property
    def size(self) -> Size:
        """As stated, or else the events' extent. Refuses one that stray events make."""
        return sensor_size(self.reader, leeway=_SIZE_LEEWAY)

    def reach(self, margin: float, until: float = math.inf) -> tuple[float, float]:
        """From `margin` before the first event to as long after the last, or only to `until`."""
        first = self._first_from(None)
        if first is None:
            raise FraceventError(f"{self.name} holds no events. Name a file that does.")
        # Finding the very last event costs most formats a pass over the file.
        if until < math.inf and self._first_from(until - margin) is not None:
            return first - margin, until
        return first - margin, (self.reader.span() or (first, first))[1] + margin

    def summaries(self, windows: Sequence[Window], size: Size) -> Iterator[WindowSummary]:
        if size.width * size.height > PIXELS.value():
            raise FraceventError(
                f"{self.name}: {size} is beyond the limit of {PIXELS.value()} pixels. "
                f"With enough memory, raise {PIXELS.variable}."
            )
        chunks = (chunk for span in _stretches(windows) for chunk in self.chunks(size, *span))
        return summarise(chunks, windows, size)

    def chunks(
        self, size: Size, start: float | None = None, end: float | None = None
    ) -> Iterator[Events]:
        """Refuses events outside `size`, which may come from another file or from the frames."""
        for chunk in self.reader.chunks(start, end):
            if chunk.x.max() >= size.width or chunk.y.max() >= size.height:
                raise FraceventError(
                    f"the sizes differ: {self.name} has events up to x {chunk.x.max()} and y "
                    f"{chunk.y.max()}, outside {size}. Give frames of the camera's size or, if "
                    f"those events are strays, drop them with --size {size} --repair."
                )
            yield chunk

    def _first_from(self, start: float | None) -> float | None:
        with closing(self.reader.chunks(start)) as chunks:
            return next((float(chunk.t[0]) for chunk in chunks), None)


def _stretches(windows: Sequence[Window]) -> list[list[float]]:
    stretches: list[list[float]] = []
    for window in windows:
        start, end = window.edges().tolist()
        if stretches and start - stretches[-1][1] < _GAP_TO_SEEK * window.length:
            stretches[-1][1] = end
        else:
            stretches.append([start, end])
    return stretches
