"""The kinds of file that ffmpeg and Pillow do not read whole, told by their first bytes."""

from pathlib import Path

ARCHIVES = ("npy", "npz", "h5")

_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"\x89HDF\r\n\x1a\n": "h5",
    b"v/1\x01": "exr",
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "tiff"),
}


def file_kind(path: Path) -> str | None:
    with path.open("rb") as file:
        head = file.read(8)
    kind = next((kind for mark, kind in _SIGNATURES.items() if head.startswith(mark)), None)
    # An HDF5 file may begin with a user block instead of its signature.
    return kind or ("h5" if head and path.suffix.lower() in (".h5", ".hdf5") else None)
