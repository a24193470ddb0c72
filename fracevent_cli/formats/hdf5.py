"""Our HDF5 layout: that of the paper's reference code, plus `/frames` and more `/metadata`."""

from pathlib import Path

import h5py

from fracevent_cli.core.types import EVENT_DTYPES, Events
from fracevent_cli.formats.contents import FrameIndex, Header

_CHUNK_EVENTS = 2**15


class Hdf5Writer:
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

    def write(self, events: Events) -> None:
        for name, values in events.columns().items():
            column = self._columns[name]
            end = len(column)
            column.resize((end + len(values),))
            column[end:] = values

    def finish(self, index: FrameIndex) -> None:
        counts = {"event_count": index.event_count, "sorted_by_time": True}
        for name, value in (self._header.entries() | counts).items():
            self._file[f"metadata/{name}"] = value
        for name, values in index.columns().items():
            self._file[f"frames/{name}"] = values

    def close(self) -> None:
        self._file.close()
