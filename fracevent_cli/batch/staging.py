"""Workers write into hidden staging folders, and only the main process moves outputs into place.

So a worker that outlives its run, or repeats a job, never touches a finished output.
"""

import contextlib
import os
import re
import secrets
import shutil
from collections.abc import Iterable
from pathlib import Path

from fracevent_cli.batch.draws import digest
from fracevent_cli.core.atomic import atomic_folder, atomic_output
from fracevent_cli.labels.sidecars import files_below
from fracevent_cli.pipeline.tensor_formats import format_named

_STAGE = re.compile(r"\.([0-9a-f]{16})\.[0-9a-f]{8}\.part")


def new_stage(outdir: Path, stem: str) -> Path:
    return outdir / f".{digest(stem)}.{secrets.token_hex(4)}.part"


def sweep(outdir: Path, stems: Iterable[str]) -> None:
    """Remove these clips' leftover staging folders. Those of other clips may be in use."""
    with contextlib.suppress(OSError):
        stages = [*filter(None, map(_STAGE.fullmatch, os.listdir(outdir)))]
        ours = {*map(digest, stems)} if stages else set()
        for stage in stages:
            if stage[1] in ours:
                shutil.rmtree(outdir / stage[0], ignore_errors=True)


def flush(outputs: Iterable[Path]) -> None:
    """Sync to disk, so that after a power cut the manifest lists no incomplete output as done."""
    for path in files_below(outputs):
        with path.open("r+b") as file:
            os.fsync(file.fileno())


def put_in_place(staged: Path, output: Path, format: str) -> None:
    if not os.path.lexists(output):
        staged.rename(output)
    elif staged.is_dir():
        with atomic_folder(output, format_named(format).folder_files, overwrite=True) as partial:
            partial.rmdir()
            staged.rename(partial)
    elif output.is_file() and not output.is_symlink():
        staged.replace(output)
    else:
        with atomic_output(output, overwrite=True) as partial:
            shutil.move(staged, partial)
