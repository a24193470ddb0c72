"""Copies a finished batch into another format, as a batch with its labels and its own manifest."""

import dataclasses
import os
import shutil
from collections.abc import Generator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

from fracevent_cli.batch import rvt
from fracevent_cli.batch.jobs import Job, JobResult, run_staged
from fracevent_cli.batch.manifest import Entry, Manifest, finished_entries
from fracevent_cli.batch.plan import (
    BatchPlan,
    ClipOutputs,
    add_outputs,
    check_names,
    check_obstacles,
)
from fracevent_cli.clips.settings import Clip, ClipSettings
from fracevent_cli.clips.stamps import output_stamp
from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.hashing import digest
from fracevent_cli.core.stored_paths import (
    find_stored_path,
    found_paths,
    relative_path,
    without_absolute_paths,
)
from fracevent_cli.core.types import Size
from fracevent_cli.formats.reader import ReadOptions
from fracevent_cli.formats.registry import FORMATS
from fracevent_cli.labels.settings import LABEL_KINDS
from fracevent_cli.labels.sidecars import read_description, sidecar_paths, write_description
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.pipeline.recode import recode
from fracevent_cli.pipeline.targets import Target


class FinishedBatch(NamedTuple):
    folder: Path  # absolute
    entries: dict[Path, Entry]  # by the path of the output

    @classmethod
    def read(cls, folder: Path) -> Self:
        folder = Path(os.path.abspath(folder))
        return cls(folder, {folder / entry.output: entry for entry in finished_entries(folder)})


def plan_recoding(
    batch: FinishedBatch, outdir: Path, options: ConvertOptions, overwrite: bool
) -> BatchPlan:
    """`options` has those of the output. Nothing is written."""
    source = batch.folder
    if outdir.suffix and not outdir.is_dir() and not (options.format or options.represent):
        raise UsageError(f"{source} is a batch, so OUT is a folder. Name one, and add --format.")
    if outdir.exists() and (not outdir.is_dir() or outdir.samefile(source)):
        raise FraceventError(f"cannot copy the batch {source} to {outdir}. Name a new folder.")
    outdir = Path(os.path.abspath(outdir))
    fingerprint = ClipSettings(options, {}).fingerprint
    plan = BatchPlan(Manifest(outdir), fingerprint)
    wanted = []
    for entry in batch.entries.values():
        clip, settings, name = _output_for(entry, source, options)
        found = entry.with_found_paths(source)
        copy = dataclasses.replace(
            found,
            output=name,
            input=relative_path(find_stored_path(entry.input, source), outdir),
            format=settings.target.format.name,
            options=found.options | ClipSettings(options, {}).changed_options,
            fingerprint=digest(entry.fingerprint, fingerprint),
            run_fingerprint=fingerprint,
            # So a copy is made again when the events or the labels that it came from were.
            label_stamp=digest(entry.output_checksum, entry.label_checksums),
            status="failed",
        )
        wanted.append((clip, settings, copy))
    check_names(plan.manifest, [ClipOutputs(c, s, [e.output]) for c, s, e in wanted])
    obstacles = []
    for clip, settings, entry in wanted:
        plan.inputs.append((clip.path, ClipSettings(options, {})))
        obstacles += add_outputs(plan, Job(clip, settings, outdir, [entry], entry.bytes))
    check_obstacles(plan, [source], obstacles, overwrite)
    return plan


def _output_for(
    entry: Entry, source: Path, options: ConvertOptions
) -> tuple[Clip, ClipSettings, str]:
    path, size = source / entry.output, Size(entry.width, entry.height)
    if entry.format not in FORMATS:
        raise FraceventError(f"{path} holds tensors, and no events. Run the batch again.")
    kinds = [kind for kind in LABEL_KINDS if kind in (entry.labels or {})]
    given = {name: entry.options.get(name) for name in ("classes", "label_rate")}
    labels = ConvertOptions.parse(given | dict.fromkeys(kinds, "auto"))
    changes = {name: getattr(labels, name) for name in (*given, *kinds)}
    settings = ClipSettings(dataclasses.replace(options, **changes), {})
    formats = FORMATS[entry.format], settings.target.format
    if "flow" in kinds and any("flow" in format.traits for format in formats):
        raise FraceventError(
            f"{path} has flow, which recode cannot move into or out of an event file. "
            f"Run the batch with --format {formats[1].name}."
        )
    if kinds and options.window:
        raise FraceventError(
            f"the labels of {path} do not lie at the ends of such windows. Drop --window, or run "
            "the batch with it."
        )
    stem = entry.output.removesuffix(formats[0].default_name("", size))
    clip = Clip(path, entry.clip, stem, columns=entry.columns)
    if rvt.is_for_rvt(settings):
        rvt.check_settings(size, settings)
        clip = rvt.named_for_rvt(clip)
    return clip, settings, formats[1].default_name(clip.stem, size)


def run_recoding(jobs: Sequence[Job], batch: FinishedBatch) -> Generator[JobResult, None, None]:
    def write(staged: Path, job: Job) -> list[Entry]:
        return [_write_copy(staged, job, batch.folder, batch.entries[job.clip.path])]

    for job in jobs:
        yield run_staged(job, write)


def _write_copy(staged: Path, job: Job, source: Path, original: Entry) -> Entry:
    [entry], path = job.entries, job.clip.path
    stamp = output_stamp(path)
    is_touched = stamp and stamp.mark != original.output_stamp
    if stamp and is_touched and original.output_checksum not in (None, stamp.checksum):
        raise FraceventError(f"{path} has changed since the batch ran. Run the batch again.")
    output = job.outdir / entry.output
    target = job.settings.target._replace(path=staged / output.name, final_folder=output.parent)
    reading = ReadOptions(original.format, Size(original.width, original.height), shared=True)
    summary = recode(path, [target], reading=reading)
    warnings = [*original.warnings, *summary.warnings]
    for missing in filter(None, summary.left_out.values()):
        warnings.append(f"{target.format.name} has no room for its {', '.join(missing)}.")
    labels = None
    if original.labels:
        labels = found_paths(original.labels, source) | {"files": _copy_labels(path, target)}
    return dataclasses.replace(entry, labels=labels, warnings=warnings)


def _copy_labels(events: Path, target: Target) -> list[str]:
    """Returns the new files and folders, with the description last."""
    old = read_description(sidecar_paths(events, events.is_dir())["description"])
    if not old.fits(events):
        raise FraceventError(f"{old.path} describes other events. Run the batch again.")
    places = {kind: target.sidecars[kind] for kind in (*old.kinds, "description")}
    for kind in old.kinds:
        if not (files := old.files_of(kind)):
            raise FraceventError(f"{old.sidecar(kind)} is gone. Run the batch again.")
        for file in files:
            copy = places[kind] / file.relative_to(old.sidecar(kind))
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, copy)
    facts: dict[str, Any] = found_paths(old.content, events.parent)
    facts = without_absolute_paths(facts, target.folder)
    write_description(places, facts, {target.path.name: target.path})
    return [*map(str, places.values())]
