"""Our HDF5 layout: that of the paper's reference code, plus `/frames` and more `/metadata`."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

import h5py

from fracevent_cli.core.types import EVENT_DTYPES, Events
from fracevent_cli.formats.contents import FrameIndex, Header

_CHUNK_EVENTS = 2**15


@contextlib.contextmanager
def _as_os_error() -> Iterator[None]:
    """h5py raises several types for a failed write. Each quotes the system's error number."""
    try:
        yield
    except (RuntimeError, ValueError) as error:
        if match := re.search(r"errno = (\d+)", str(error)):
            raise OSError(int(match[1]), os.strerror(int(match[1]))) from error
        raise


class Hdf5Writer:
    @_as_os_error()
    def __init__(self, path: Path, header: Header) -> None:
        self._header = header
        # Appending gains nothing from a chunk cache. Nobody else knows this file yet, and cluster
        # file systems often refuse locks.
        self._file = h5py.File(path, "w", rdcc_nbytes=0, locking=False)
        self._columns = {
            name: self._file.create_dataset(
                f"events/{name}",
                (0,),
                dtype,
                maxshape=(None,),
                chunks=(_CHUNK_EVENTS,),
                fill_time="never",
            )
            for name, dtype in EVENT_DTYPES.items()
        }

    @_as_os_error()
    def write(self, events: Events) -> None:
        for name, values in events.columns().items():
            column = self._columns[name]
            end = len(column)
            column.resize((end + len(values),))
            column[end:] = values

    @_as_os_error()
    def finish(self, index: FrameIndex) -> None:
        outcome = {"event_count": index.event_count, "truncated": index.truncated}
        for name, value in (self._header.entries() | outcome | {"sorted_by_time": True}).items():
            self._file[f"metadata/{name}"] = value
        for name, values in index.columns().items():
            self._file[f"frames/{name}"] = values

    @_as_os_error()
    def close(self) -> None:
        self._file.close()
