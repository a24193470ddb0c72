"""Writes output files and folders so that they appear whole or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from fracevent_cli.core.errors import FraceventError, reason
from fracevent_cli.core.interruption import cleaning_up, uninterrupted
from fracevent_cli.core.streams import STANDARD_OUTPUT


def refuse_overwriting_inputs(output: Path, inputs: Iterable[Path]) -> None:
    if output == STANDARD_OUTPUT or not os.path.exists(output):
        return
    for path in filter(os.path.exists, inputs):
        if output.samefile(path):
            raise FraceventError(f"{output} is also an input. Name another output.")
        if output.is_dir() and output.samefile(path.resolve().parent):
            raise FraceventError(f"{output} holds the input {path}. Name another output.")


def write_failure(path: Path, error: OSError) -> FraceventError:
    return FraceventError(
        f"cannot write {path}: {reason(error)}. "
        "Check the folder's permissions and free space, or name another output."
    )


@contextlib.contextmanager
def atomic_output(path: Path, *, overwrite: bool, keep: bool = True) -> Iterator[Path]:
    """Yield a hidden name beside `path`. That file becomes `path` only if the block succeeds.

    With `keep` false the file is always discarded, which checks that it could be written.
    """
    if path == STANDARD_OUTPUT:  # a stream cannot be renamed, so it is written directly
        yield path
        return
    target = Path(os.path.realpath(path))  # write through a link, as other programs do
    partial = _hidden_beside(target)
    try:
        _check_target(path, overwrite)
        with cleaning_up(lambda: _discard(partial)):
            with uninterrupted():
                partial.touch(exist_ok=False)
                # It can be written. On ext4, closing a file that was reopened waits for the disk.
                partial.unlink()
            yield partial
            if keep:
                _check_target(path, overwrite)
                _commit(partial, target, overwrite)
    except OSError as error:
        raise write_failure(path, error) from error


@contextlib.contextmanager
def atomic_folder(
    path: Path, pattern: str | tuple[str, ...], *, overwrite: bool, keep: bool = True
) -> Iterator[Path]:
    """Like `atomic_output`. An old folder is replaced only if all in it are files of `pattern`."""
    target = Path(os.path.realpath(path))
    partial = _hidden_beside(target)
    try:
        _check_folder(path, pattern, overwrite)
        with cleaning_up(lambda: _discard(partial)):
            with uninterrupted():
                partial.mkdir()
            yield partial
            if keep:
                _check_folder(path, pattern, overwrite)
                with replacing({path: partial}):
                    pass
    except OSError as error:
        raise write_failure(path, error) from error


@contextlib.contextmanager
def replacing(news: Mapping[Path, Path | None]) -> Iterator[None]:
    """Move each new file or folder to its key, and undo it all if the block fails.

    None removes what is there. The caller has checked that the old ones may go.
    """
    olds: list[Path] = []
    with uninterrupted(), contextlib.ExitStack() as undo:
        for path, new in news.items():
            target = Path(os.path.realpath(path))
            try:
                if target.exists():  # there is no portable way to swap two folders
                    olds.append(target.rename(_hidden_beside(target)))
                    undo.callback(olds[-1].rename, target)
                if new:
                    undo.callback(_discard, Path(shutil.move(new, target)))
            except OSError as error:
                raise write_failure(path, error) from error
        yield
        undo.pop_all()
        for old in olds:
            _discard(old)


def _discard(partial: Path) -> None:
    with contextlib.suppress(OSError):
        shutil.rmtree(partial, ignore_errors=True) if partial.is_dir() else partial.unlink()


def _hidden_beside(target: Path) -> Path:
    # The name is cut so that it fits wherever the output's own name fits.
    return target.parent / f".{target.name[:40]}.{secrets.token_hex(4)}.part"


def _check_parent(path: Path) -> None:
    if not path.parent.is_dir():
        raise FraceventError(f"cannot write {path}: there is no folder {path.parent}. Create it.")


def _exists_already(path: Path) -> FraceventError:
    return FraceventError(f"{path} already exists. Add --overwrite, or name another output.")


def _check_target(path: Path, overwrite: bool) -> None:
    _check_parent(path)
    if path.exists() and not path.is_file():
        raise FraceventError(f"cannot write {path}: it is not a plain file. Name a file.")
    if path.exists() and not overwrite:
        raise _exists_already(path)


def _check_folder(path: Path, pattern: str | tuple[str, ...], overwrite: bool) -> None:
    _check_parent(path)
    if not path.exists():
        return
    if not path.is_dir() or path.samefile(os.curdir):
        problem = "the current folder" if path.is_dir() else "not a folder"
        raise FraceventError(f"cannot write {path}: it is {problem}. Name a new folder.")
    patterns = (pattern,) if isinstance(pattern, str) else pattern
    inner = {path / folder for folder in map(os.path.dirname, patterns) if folder}
    entries = [
        entry for folder in filter(Path.is_dir, (path, *inner)) for entry in folder.iterdir()
    ]
    for entry in sorted(entries):
        is_ours = entry.is_file() and any(map(entry.match, patterns))
        if not (is_ours or (entry in inner and entry.is_dir())):
            raise FraceventError(
                f"cannot write {path}: it holds other things, such as {entry.name}. "
                "Name a new folder."
            )
    if entries and not overwrite:
        raise _exists_already(path)


def _commit(partial: Path, target: Path, overwrite: bool) -> None:
    # Sync first, or a power cut could lose both the old and the new file.
    if overwrite and target.exists():
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
    with uninterrupted():
        if overwrite:
            partial.replace(target)
            return
        try:
            os.link(partial, target)  # unlike a rename, fails if another job took the name
        except FileExistsError:
            raise
        except OSError:  # a file system without hard links
            partial.replace(target)
