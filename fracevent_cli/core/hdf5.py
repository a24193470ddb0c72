"""Opens HDF5 files for reading, on any file system and with the compression filters they need."""

import errno
from pathlib import Path

import h5py

from fracevent_cli.core.extras import import_extra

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
