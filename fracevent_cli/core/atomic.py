"""The one place where an output file comes into being."""

import contextlib
import os
import secrets
from collections.abc import Iterable, Iterator
from pathlib import Path

from fracevent_cli.core.errors import FraceventError, reason
from fracevent_cli.core.streams import STANDARD_OUTPUT


def refuse_overwriting_inputs(output: Path, inputs: Iterable[Path]) -> None:
    if (
        output != STANDARD_OUTPUT
        and os.path.isfile(output)
        and any(os.path.exists(p) and output.samefile(p) for p in inputs)
    ):
        raise FraceventError(f"{output} is also an input. Name another output with -o.")


@contextlib.contextmanager
def atomic_output(path: Path, *, overwrite: bool, keep: bool = True) -> Iterator[Path]:
    """Yield a hidden file beside `path`, which becomes `path` only if the block succeeds.

    Without `keep` it never does, which only proves that the output could be written.
    """
    if path == STANDARD_OUTPUT:  # a stream cannot be taken back
        yield path
        return
    target = Path(os.path.realpath(path))  # write through a link, as other programs do
    # The name is cut so that it fits wherever the output's own name fits.
    partial = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.part")
    try:
        _check_target(path, overwrite)
        partial.touch(exist_ok=False)
        yield partial
        if keep:
            _check_target(path, overwrite)
            _commit(partial, target, overwrite)
    except OSError as error:
        raise FraceventError(
            f"cannot write {path}: {reason(error)}. "
            "Check the folder's permissions and free space, or name another output with -o."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _check_target(path: Path, overwrite: bool) -> None:
    if not path.parent.is_dir():
        raise FraceventError(f"cannot write {path}: there is no folder {path.parent}. Create it.")
    if path.exists() and not path.is_file():
        raise FraceventError(f"cannot write {path}: it is not a plain file. Name a file with -o.")
    if path.exists() and not overwrite:
        raise FraceventError(f"{path} already exists. Add --overwrite, or name another with -o.")


def _commit(partial: Path, target: Path, overwrite: bool) -> None:
    if not overwrite:
        try:
            os.link(partial, target)  # unlike a rename, fails if another job took the name
        except FileExistsError:
            raise
        except OSError:  # a file system without hard links
            partial.replace(target)
        return
    if target.exists():  # a power cut must not cost both the old file and the new one
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
    partial.replace(target)
