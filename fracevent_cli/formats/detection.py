"""Tells the format of an event file from its content."""

from pathlib import Path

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
    b"PK": "npz",
}


def detect_format(path: Path) -> str:
    if path.is_dir():
        return "vid2e"
    with path.open("rb") as file:
        opening = file.read(16)
    if not opening:
        raise Unreadable("it is empty", "If it is a list of no events, add --input-format ecd.")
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
    raise Unreadable(
        "it is not an event file of a known format",
        "If it is one without its header, add --input-format. For a video, use fracevent convert.",
    )
