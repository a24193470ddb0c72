"""Keeps two runs from working on the same clips of one OUTDIR.

Each shard has a lock of the operating system's, which ends with its process however that ends.
"""

import contextlib
import errno
import logging
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from fracevent_cli.batch.manifest import JOURNALS
from fracevent_cli.batch.plan import BatchPlan, Shard
from fracevent_cli.core.atomic import write_failure
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.ownership import is_plain_file

log = logging.getLogger(__name__)

_SHARD_LOCK = re.compile(r"(\d+)-of-([1-9]\d*)\.lock")
_SECONDS_AT_THE_GATE = 300  # the shards of a large array pass one at a time
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


@contextlib.contextmanager
def exclusive_plan(
    outdir: Path, shard: Shard, planning: Callable[[], BatchPlan]
) -> Iterator[BatchPlan]:
    """A plan that no other run can make stale while the block lasts."""
    # Locking writes into OUTDIR, so a first run checks its inputs beforehand.
    plan = None if (outdir / JOURNALS).is_dir() else planning()
    with contextlib.ExitStack() as held:
        _claim(outdir, shard, held)
        yield planning() if plan is None or plan.manifest.read_news() else plan


def _claim(outdir: Path, shard: Shard, held: contextlib.ExitStack) -> None:
    folder, rival = outdir / JOURNALS, None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Without the gate, two runs that start together could each refuse the other.
        with _lock(folder / "gate.lock", _SECONDS_AT_THE_GATE):
            for rival in filter(shard.overlaps, _shards_seen(folder)):
                with _shard_lock(folder, rival):
                    pass
            held.enter_context(_shard_lock(folder, shard))
    except Timeout as error:
        which = f" (--shard {rival.number}/{rival.total})" if rival and rival.total > 1 else ""
        raise FraceventError(
            f"another batch is writing into {outdir}{which}. Wait for it to end, name another "
            "OUTDIR, or give each run its own K in --shard K/N."
        ) from error
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise write_failure(outdir, error) from error
        log.warning(
            f"the file system of {outdir} has no locks, so a second batch there would not be "
            "refused. Run only one at a time, or distinct shards."
        )


def _shards_seen(folder: Path) -> list[Shard]:
    names = (_SHARD_LOCK.fullmatch(path.name) for path in folder.iterdir())
    return [Shard(int(name[1]), int(name[2])) for name in names if name]


def _shard_lock(folder: Path, shard: Shard) -> BaseFileLock:
    return _lock(folder / f"{shard.number}-of-{shard.total}.lock", 0)


def _lock(path: Path, seconds: float) -> BaseFileLock:
    if os.path.lexists(path) and not (is_plain_file(path) and not path.stat().st_size):
        raise FraceventError(  # taking the lock would empty the file
            f"{path} is not a batch's lock. Move it away, or name another OUTDIR."
        )
    # A soft lock is a file that outlives a killed run, and would block the next.
    return FileLock(path, timeout=seconds, fallback_to_soft=False)
