"""Tells the format of an event file from its content."""

from pathlib import Path

from fracevent_cli.formats.nmnist import looks_like_nmnist
from fracevent_cli.formats.prophesee import detect_prophesee
from fracevent_cli.formats.reader import Unreadable
from fracevent_cli.formats.registry import NUMBERED_NPZ
from fracevent_cli.formats.text_reader import detect_text

_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_MAGICS = {
    b"#!AER-DAT4": "aedat4",
    b"#!AER-DAT": "aedat2",  # any version; the reader refuses all but 2.0 with a clear message
    b"#ROSBAG": "rosbag",
    b"Event Stream": "es",
    b"PK\x03\x04": "npz",
    b"PK\x05\x06": "npz",
    b"\x93NUMPY": "npy",
    b"\x89MCAP": "rosbag2",
    b"SQLite format 3": "rosbag2",
}


def detect_format(path: Path) -> str:
    if path.is_dir():
        is_bag = (path / "metadata.yaml").is_file() and not any(path.glob(NUMBERED_NPZ))
        return "rosbag2" if is_bag else "vid2e"
    with path.open("rb") as file:
        opening = file.read(16)
    if not opening:
        name = "nmnist" if path.suffix.lower() == ".bin" else "ecd"
        raise Unreadable("it is empty", f"If it is a list of no events, add --input-format {name}.")
    for magic, name in _MAGICS.items():
        if opening.startswith(magic):
            return "vid2e" if name == "npz" and path.match(NUMBERED_NPZ) else name
    # An HDF5 file may have a user block before its signature, so the suffix counts too.
    if opening.startswith(_HDF5_MAGIC) or path.suffix.lower() in (".h5", ".hdf5"):
        import h5py

        from fracevent_cli.formats.hdf5_reader import detect_layout

        if opening.startswith(_HDF5_MAGIC) or h5py.is_hdf5(path):
            return detect_layout(path)
    if found := detect_prophesee(path) or detect_text(path):
        return found
    if looks_like_nmnist(path):
        return "nmnist"
    raise Unreadable(
        "it is not an event file of a known format",
        "A table needs columns for x, y, t and p. If it is a binary file without its header, "
        "add --input-format. For a video, use fracevent convert.",
    )
