"""Checks the sheet's name before a run, and writes the sheet after it."""

import os
from collections.abc import Callable
from pathlib import Path

from fracevent_cli.batch.plan import BatchPlan
from fracevent_cli.batch.review import Report
from fracevent_cli.batch.sheet.page import OPENING, sheet_page
from fracevent_cli.batch.sheet.selection import group_outputs, pick_pictured
from fracevent_cli.batch.sheet.thumbnails import thumbnail_of
from fracevent_cli.core.atomic import atomic_output
from fracevent_cli.core.errors import UsageError


def check_sheet(name: str, outdir: Path, overwrite: bool) -> Path:
    path = Path(name)
    if not name.lower().endswith((".html", ".htm")):  # so it is never an input or an output
        raise UsageError(f"--report is {name!r}. Name an .html file.")
    # The run makes OUTDIR and the folders above it.
    coming = Path(os.path.abspath(outdir)).is_relative_to(os.path.abspath(path.parent))
    if path.parent.exists() or not coming:
        with atomic_output(path, overwrite=overwrite or _is_a_sheet(path), keep=False):
            pass
    return path


def write_sheet(
    path: Path,
    plan: BatchPlan,
    report: Report,
    overwrite: bool,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
) -> None:
    """Of all the plan's outputs, whether this run made them or an earlier one."""
    outdir, known = plan.manifest.outdir, plan.manifest.entries
    attempted = (known[entry.output] for job in plan.jobs for entry in job.entries)
    groups = group_outputs([*plan.finished, *attempted], report)
    pictured = pick_pictured(groups)
    entries = [output.entry for outputs in pictured.values() for output in outputs]
    thumbnails = {}
    for entry in entries:
        thumbnails[entry.output] = thumbnail_of(outdir / entry.output, entry)
        on_progress(len(thumbnails), len(entries))
    page = sheet_page(str(outdir), report, groups, pictured, thumbnails)
    with atomic_output(path, overwrite=overwrite or _is_a_sheet(path)) as partial:
        partial.write_bytes(page.encode())


def _is_a_sheet(path: Path) -> bool:
    """An earlier run's sheet is replaced, because the same command must resume."""
    if not os.path.isfile(path):
        return False
    with path.open("rb") as file:
        return file.read(len(OPENING)) == OPENING.encode()
