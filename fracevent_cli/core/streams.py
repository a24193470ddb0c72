"""Standard input and output, which the command line spells `-`."""

import sys
from pathlib import Path
from typing import BinaryIO

# These stand for the streams on every system, and leave `./-` free to name a file.
STANDARD_INPUT = Path("/dev/stdin")
STANDARD_OUTPUT = Path("/dev/stdout")


def describe(path: Path) -> str:
    names = {STANDARD_INPUT: "standard input", STANDARD_OUTPUT: "standard output"}
    return names.get(path, str(path))


def open_for_writing(path: Path) -> BinaryIO:
    if path == STANDARD_OUTPUT:  # by its descriptor, because opening it anew would undo `>>`
        return open(sys.stdout.fileno(), "wb", closefd=False)
    return path.open("wb")
