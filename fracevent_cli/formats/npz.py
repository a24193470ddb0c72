"""Our NPZ layout: the keys of the paper's reference code, plus the frame index and metadata."""

import shutil
import tempfile
import zipfile
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from fracevent_cli.core.types import EVENT_DTYPES, Events
from fracevent_cli.formats.contents import FrameIndex, Header


class NpzWriter:
    """A ZIP takes one member at a time, so the columns wait in nameless files beside it."""

    def __init__(self, path: Path, header: Header) -> None:
        self._path, self._header = path, header
        self._files = ExitStack()
        self._spools = {
            name: self._files.enter_context(tempfile.TemporaryFile(dir=path.parent))  # noqa: SIM115
            for name in EVENT_DTYPES
        }

    def write(self, events: Events) -> None:
        for name, values in events.columns().items():
            self._spools[name].write(values.data)

    def finish(self, index: FrameIndex) -> None:
        entries = self._header.entries() | {"truncated": index.truncated}
        entries |= {side: np.int32(entries[side]) for side in ("width", "height")}
        entries |= {f"frame_{name}": values for name, values in index.columns().items()}
        with zipfile.ZipFile(self._path, "w") as archive:
            for name, spool in self._spools.items():
                layout = {
                    "descr": np.dtype(EVENT_DTYPES[name]).str,
                    "fortran_order": False,
                    "shape": (index.event_count,),
                }
                with _open_member(archive, name) as member, spool:
                    npy.write_array_header_1_0(member, layout)
                    spool.seek(0)
                    shutil.copyfileobj(spool, member, 2**20)
            for name, value in entries.items():
                with _open_member(archive, name) as member:
                    npy.write_array(member, np.asarray(value), allow_pickle=False)

    def close(self) -> None:
        self._files.close()


def _open_member(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    return archive.open(f"{name}.npy", "w", force_zip64=True)  # columns can pass 2 GB
