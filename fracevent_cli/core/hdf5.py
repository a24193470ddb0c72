"""Opens and creates HDF5 files on any file system, and loads their compression filters."""

import contextlib
import errno
import os
import re
from collections.abc import Iterator
from pathlib import Path

import h5py

from fracevent_cli.core.errors import import_extra

ECF_FILTER = 0x8ECF  # Prophesee's compression, whose plugin comes only with Metavision


def open_hdf5(path: Path) -> h5py.File:
    """Open a file without locking it, because NFS and cluster file systems may refuse locks.

    HDF5 refuses to open a file twice with one driver and different locking. The caller's program
    may have it open with the default driver, so this takes the `stdio` driver.
    """
    path.open("rb").close()  # that driver does not say why a file cannot be opened
    try:
        return h5py.File(path, driver="stdio", locking=False)
    except OSError as error:
        if "unable to lock" in str(error):  # HDF5_USE_FILE_LOCKING overrules `locking`
            raise OSError(errno.ENOLCK, str(error)) from error
        raise


def filters_of(dataset: h5py.Dataset) -> set[int]:
    pipeline = dataset.id.get_create_plist()
    return {pipeline.get_filter(number)[0] for number in range(pipeline.get_nfilters())}


def load_filters(dataset: h5py.Dataset, file_name: object) -> None:
    """Register the plugins for a dataset's compression, such as the Blosc of DSEC's own files."""
    if not all(map(h5py.h5z.filter_avail, filters_of(dataset) - {ECF_FILTER})):
        import_extra("hdf5plugin", "hdf5-filters", f"The compression of {file_name}")


@contextlib.contextmanager
def as_os_error() -> Iterator[None]:
    """h5py raises several types for a failed write. Each quotes the system's error number."""
    try:
        yield
    except (RuntimeError, ValueError) as error:
        if match := re.search(r"errno = (\d+)", str(error)):
            raise OSError(int(match[1]), os.strerror(int(match[1]))) from error
        raise


def create_hdf5(path: Path) -> h5py.File:
    """Create a file without write buffers: HDF5 crashes if flushing one fails on release."""
    access, creation = h5py.h5p.create(h5py.h5p.FILE_ACCESS), h5py.h5p.create(h5py.h5p.FILE_CREATE)
    access.set_cache(0, 1, 0, 0)
    access.set_sieve_buf_size(0)
    access.set_file_locking(False, False)  # the file is private, and clusters may refuse locks
    # These match `h5py.File`: old libraries can read the file, and it holds no date.
    access.set_libver_bounds(h5py.h5f.LIBVER_EARLIEST, h5py.h5f.LIBVER_LATEST)
    creation.set_obj_track_times(False)
    return h5py.File(h5py.h5f.create(os.fsencode(path), h5py.h5f.ACC_TRUNC, creation, access))
