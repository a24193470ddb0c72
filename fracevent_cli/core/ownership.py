"""The one rule for which files a run may replace or delete.

1. Never a file that the run reads, under whatever name or link.
2. Any other only if the user named that very file and gave --overwrite,
3. or if our own record lists it.

A name that looks like ours proves nothing. Naming a folder does not name the files in it, and a
link that the user did not name is never followed, because fracevent makes no links.
"""

import os
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.streams import STANDARD_OUTPUT

_PIECE = 2**16  # bytes
_SAMPLED_PIECES = 64


def nothing_is_ours(file: Path) -> bool:
    return False


@dataclass(frozen=True)
class Destination:
    """A file or folder that a run writes, with all that the rule must know about it.

    Loaders read every file of a "folder", so it may hold nothing else that is visible. In a
    "shared folder", the user's files stay beside ours.
    """

    path: Path
    overwrite: bool  # without it, not even our own file is replaced
    named: bool = True  # False if fracevent chose the name
    is_ours: Callable[[Path], bool] = nothing_is_ours  # whether our record lists this file
    kind: Literal["file", "folder", "shared folder"] = "file"
    way_out: str = "Move it away, or name another output."

    @property
    def real_path(self) -> Path:
        """A link that the user named is written through, as other programs do."""
        return Path(os.path.realpath(self.path)) if self.named else self.path

    def our_files(self) -> list[Path]:
        """The files at or below the path that our record lists."""
        files = files_below(self.real_path)
        return [file for file in files if is_plain_file(file) and self.is_ours(file)]

    def files_to_replace(self) -> list[Path]:
        """The existing files that writing here removes. Raises if the rule forbids writing."""
        if self.path == STANDARD_OUTPUT or not os.path.lexists(self.real_path):
            return []
        if self.real_path.is_symlink():
            raise self.refusal("it is a link, which fracevent did not make")
        files = self._replaced_file() if self.kind == "file" else self._replaced_in_folder()
        if files and not self.overwrite:
            raise FraceventError(
                f"{self.path} already exists. Add --overwrite, or name another output."
            )
        return files

    def refusal(self, cause: str) -> FraceventError:
        return FraceventError(f"cannot write {self.path}: {cause}. {self.way_out}")

    def _replaced_file(self) -> list[Path]:
        if not self.path.is_file():
            raise FraceventError(f"cannot write {self.path}: it is not a plain file. Name a file.")
        if not (self.named or self.our_files()):
            raise self.refusal("it already exists, and no record shows that fracevent made it")
        return [self.real_path]

    def _replaced_in_folder(self) -> list[Path]:
        if not self.path.is_dir():
            raise self.refusal("it is not a folder")
        if self.path.samefile(os.curdir):
            raise self.refusal("it is the current folder")
        ours = self.our_files()
        others = sorted({*files_below(self.real_path)} - {*ours})
        visible = [file for file in others if not is_clutter(file)]
        if visible and not (ours and self.kind == "shared folder"):
            raise self.refusal(f"it holds other things, such as {visible[0].name}")
        return ours


def check_destinations(destinations: Iterable[Destination], inputs: Iterable[Path] = ()) -> None:
    """Apply the whole rule. Call it before the work, and again if more inputs come to light."""
    destinations = list(destinations)
    refuse_overwriting_inputs([destination.path for destination in destinations], inputs)
    for destination in destinations:
        destination.files_to_replace()


def refuse_overwriting_inputs(outputs: Path | Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse an output that is one of the `inputs`, or a folder that holds one.

    The inputs are looked at only if an output exists. For a folder of frames, give the frames.
    """
    outputs = [outputs] if isinstance(outputs, Path) else outputs
    output_of = {
        identity: output
        for output in outputs
        if output != STANDARD_OUTPUT
        for file in (output, *files_below(Path(os.path.realpath(output))))
        if (identity := _identity(file))
    }
    for path in inputs if output_of else ():
        identity = _identity(path)
        if identity in output_of:
            output = output_of[identity]
            if identity == _identity(output):
                raise FraceventError(f"{output} is also an input. Name another output.")
            raise FraceventError(f"{output} holds the input {path}. Name another output.")


def delete_listed(folder: Path, names: Iterable[str], inputs: Iterable[Path] = ()) -> None:
    """Delete the files below `folder` that our record lists by these relative `names`.

    A record may have been edited, so a name that leads out of `folder` or through a link is
    passed over. Nothing is deleted if one of the files is among the `inputs`.
    """
    root, listed = Path(os.path.realpath(folder)), {*names}
    files = [
        file
        for file in files_below(root)
        if file.relative_to(root).as_posix() in listed and is_plain_file(file)
    ]
    refuse_overwriting_inputs(files, inputs)
    for file in files:
        file.unlink()


def files_below(path: Path) -> Iterator[Path]:
    """Everything but folders at or below `path`, in order. Links are listed and not followed."""
    if os.path.isdir(path) and not os.path.islink(path):
        for entry in sorted(path.iterdir()):
            yield from files_below(entry)
    elif os.path.lexists(path):
        yield path


def is_plain_file(path: Path) -> bool:
    return os.path.isfile(path) and not os.path.islink(path)


def checksum(files: Iterable[Path], sampled: bool = False) -> str:
    """By which a record knows files again, even after they were copied.

    If `sampled`, at most 4 MiB of each file are read, from evenly spaced places.
    """
    size = crc = 0
    for path in files:
        length = path.stat().st_size
        size += length
        starts: Iterable[int] = range(0, length, _PIECE)
        if sampled and length > _SAMPLED_PIECES * _PIECE:
            last = _SAMPLED_PIECES - 1
            starts = (k * (length - _PIECE) // last for k in range(_SAMPLED_PIECES))
        with path.open("rb", buffering=0) as file:
            for start in starts:
                file.seek(start)
                crc = zlib.crc32(file.read(_PIECE), crc)
    return f"{size}:{crc:08x}"


def is_clutter(file: Path) -> bool:
    """File browsers leave such files in any folder that they show."""
    return file.name.startswith(".") or file.name.lower() in ("thumbs.db", "desktop.ini")


def _identity(path: Path) -> tuple[int, int] | None:
    """The same for every name of a file, be it a symbolic or a hard link."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino
