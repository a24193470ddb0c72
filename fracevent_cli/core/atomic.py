"""Writes outputs in a hidden staging folder, and moves them into place together.

`core/ownership.py` decides what they may replace.
"""

import contextlib
import itertools
import os
import secrets
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

from fracevent_cli.core.errors import FraceventError, reason
from fracevent_cli.core.interruption import cleaning_up, uninterrupted
from fracevent_cli.core.ownership import (
    Destination,
    check_destinations,
    files_below,
    is_plain_file,
    nothing_is_ours,
)
from fracevent_cli.core.streams import STANDARD_OUTPUT

_MARKER = "fracevent-staging.lock"  # shows that a folder is ours, and is locked while it is in use
_NEW, _OLD = "new", "old"


def write_failure(path: Path, error: OSError) -> FraceventError:
    return FraceventError(
        f"cannot write {path}: {reason(error)}. "
        "Check the folder's permissions and free space, or name another output."
    )


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Word any `OSError` in the block as a failure to write `path`."""
    try:
        yield
    except OSError as error:
        raise write_failure(path, error) from error


@contextlib.contextmanager
def atomic_output(
    path: Path,
    *,
    overwrite: bool,
    inputs: Iterable[Path] = (),
    named: bool = True,
    is_ours: Callable[[Path], bool] = nothing_is_ours,
    keep: bool = True,
) -> Iterator[Path]:
    """Yield a hidden file name. That file becomes `path` only if the block succeeds.

    If the user has not `named` this very file, an old one is replaced only if it `is_ours`.
    With `keep` false the file is always discarded, which checks that it could be written.
    """
    destination = Destination(path, overwrite, named, is_ours)
    with writing(path), Staging() as staging:
        check_destinations([destination], inputs)
        partial = staging.add(destination)
        yield partial
        if keep:
            staging.commit({destination: partial})


class Staging(contextlib.ExitStack):
    """Hidden folders beside the outputs, which are removed when the block ends.

    A folder that a killed run has left is removed by the next run that writes the same output.
    """

    def __init__(self) -> None:
        super().__init__()
        self.follows_killed_commit = False  # some files of an earlier run may be in place
        self._folders: dict[Path, Path] = {}  # by the folder that they lie in

    def add(self, destination: Destination) -> Path:
        """Where to write what is to become `destination`. For a folder, it is made."""
        if destination.path == STANDARD_OUTPUT:  # a stream cannot be renamed
            return STANDARD_OUTPUT
        with writing(destination.path):
            if not destination.path.parent.is_dir():
                raise FraceventError(
                    f"cannot write {destination.path}: there is no folder "
                    f"{destination.path.parent}. Create it."
                )
            real = destination.real_path
            partial = self.folder_beside(real) / real.name
            if destination.kind == "file":
                # This proves that the name can be written. The file does not stay, because on
                # ext4, closing a file that was reopened waits for the disk.
                partial.touch(exist_ok=False)
                partial.unlink()
            else:
                partial.mkdir()
        return partial

    def folder_beside(self, path: Path) -> Path:
        """A hidden folder, on the same file system as `path`."""
        if path.parent not in self._folders:
            # The name is cut so that it fits wherever the output's own name fits.
            names = (f".{path.name[:40]}.{number}.part" for number in itertools.count())
            candidates = map(path.parent.joinpath, names)
            self._folders[path.parent] = next(filter(self._claim, candidates))
            for later in itertools.takewhile(os.path.lexists, candidates):
                _remove_if_abandoned(later)
        return self._folders[path.parent] / _NEW

    def commit(self, partials: Mapping[Destination, Path | None]) -> None:
        commit(partials, self.folder_beside)

    def _claim(self, folder: Path) -> bool:
        """Make this staging folder. False if the name is another run's, or the user's."""
        was_committing = os.path.isdir(folder / _OLD)
        if _remove_if_abandoned(folder) and was_committing:
            self.follows_killed_commit = True
        with uninterrupted():
            try:
                folder.mkdir()
            except FileExistsError:
                return False
            try:
                marker = self.enter_context((folder / _MARKER).open("xb"))
                with contextlib.suppress(OSError):  # without locks, no other run removes it either
                    _lock(marker.fileno(), wait=True)
                if not os.path.samestat(os.fstat(marker.fileno()), os.stat(marker.name)):
                    return False
            except (FileNotFoundError, FileExistsError):
                return False  # another run took it for abandoned before it was locked

            def remove() -> None:
                if sys.platform == "win32":  # which deletes no open file
                    marker.close()
                remove_staging_folder(folder)

            self.enter_context(cleaning_up(remove))
            (folder / _NEW).mkdir()
        return True


def commit(partials: Mapping[Destination, Path | None], folder_for: Callable[[Path], Path]) -> None:
    """Put each partial file or folder in its place. None only removes our old files there.

    The old files leave in the reverse order, all before the first new one comes. So even
    SIGKILL never leaves old beside new, and the last output exists only if all others do.
    List a record before the files that it lists. If a step fails, all are undone.
    `folder_for` gives a staging folder on the file system of a path.
    """

    def folder_for_old(destination: Destination) -> Path:
        folder = folder_for(destination.real_path).with_name(_OLD)
        folder.mkdir(exist_ok=True)
        return folder

    partials = {d: partial for d, partial in partials.items() if d.path != STANDARD_OUTPUT}
    leaving: list[tuple[Destination, Path]] = []
    coming: list[tuple[Destination, Path, Path]] = []
    for destination, partial in partials.items():
        with writing(destination.path):
            olds, news = _plan_moves(destination, partial)
        leaving += [(destination, old) for old in olds]
        coming += [(destination, *new) for new in news]
    # Without syncing, a power cut could lose both the old and the new file, or leave a part
    # of a set. A single new file risks neither.
    if leaving or len(partials) > 1:
        for destination, partial, _ in coming:
            with writing(destination.path):
                sync(partial)

    if len(partials) == 1 and coming:
        destination, partial, place = coming[0]
        if destination.kind == "file" and destination.overwrite:
            with uninterrupted(), writing(destination.path):
                partial.replace(place)  # in one step, so that the file is never missing
            return

    with uninterrupted(), contextlib.ExitStack() as undo:
        for destination, old in reversed(leaving):
            with writing(destination.path):
                aside = old.rename(folder_for_old(destination) / secrets.token_hex(8))
            undo.callback(aside.rename, old)
        for destination, partial, place in coming:
            with writing(destination.path):
                if len(coming) > 1:
                    folder_for_old(destination)  # shows the next run how far this got
                _move_to_free_name(partial, place)
            undo.callback(_remove, place)
        undo.pop_all()


def make_staging_folder(folder: Path) -> Path:
    """For a caller that keeps other runs away by itself. Returns the folder to write into."""
    folder.mkdir()
    (folder / _MARKER).touch()
    (folder / _NEW).mkdir()
    return folder / _NEW


def remove_staging_folder(folder: Path) -> None:
    """Only if it is one. Its marker goes last, so that the next run can finish the removal."""
    if is_plain_file(folder / _MARKER) and not folder.is_symlink():
        for name in (_NEW, _OLD, _MARKER):
            _remove(folder / name)
    with contextlib.suppress(OSError):
        folder.rmdir()  # works only if it is empty


def _remove_if_abandoned(folder: Path) -> bool:
    """Remove a staging folder whose run has died. Returns whether it was one."""
    try:
        if not is_plain_file(folder / _MARKER) or folder.is_symlink():
            folder.rmdir()  # works only if it is empty, as just before and after its marker
            return True
        if sys.platform == "win32":
            (folder / _MARKER).replace(folder / _MARKER)  # fails while its run has it open
            remove_staging_folder(folder)
            return True
        with (folder / _MARKER).open("r+b") as marker:
            _lock(marker.fileno(), wait=False)
            if os.path.samestat(os.fstat(marker.fileno()), os.stat(marker.name)):
                remove_staging_folder(folder)
        return True
    except OSError:
        return False


def sync(path: Path) -> None:
    """Wait until the file, or every file of the folder, is on the disk."""
    for file in files_below(path):
        with file.open("r+b") as opened:
            os.fsync(opened.fileno())


def _plan_moves(
    destination: Destination, partial: Path | None
) -> tuple[list[Path], list[tuple[Path, Path]]]:
    """What must leave, and each move that brings the new content.

    A folder moves in one piece, unless it holds a file of the user's, which must never move.
    """
    real = destination.real_path
    olds = destination.files_to_replace() if partial else destination.our_files()
    staying = {*files_below(real)} - {*olds}
    if not staying:
        has_old = bool(olds) or (partial is not None and real.exists())
        return [real] if has_old else [], [(partial, real)] if partial else []
    if not partial:
        return olds, []
    moves = [(file, real / file.relative_to(partial)) for file in files_below(partial)]
    for _, place in moves:
        if in_the_way := staying & {place, *place.parents}:
            raise destination.refusal(f"its {min(in_the_way).name} is not as fracevent wrote it")
    return olds, moves


def _move_to_free_name(partial: Path, place: Path) -> None:
    place.parent.mkdir(exist_ok=True)
    try:
        os.link(partial, place)  # unlike a rename, fails if another job took the name
    except FileExistsError:
        raise
    except OSError:  # a folder, or a file system without hard links
        partial.rename(place)


def _lock(descriptor: int, wait: bool) -> None:
    """The lock ends with the process, however that ends."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with contextlib.suppress(OSError):
            path.unlink()
