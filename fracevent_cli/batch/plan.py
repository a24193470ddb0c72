"""Decides what is left to do, and refuses a run that would mix or destroy outputs."""

import contextlib
import dataclasses
import itertools
import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self

from fracevent_cli.batch import rvt
from fracevent_cli.batch.jobs import Job
from fracevent_cli.batch.manifest import Entry, Manifest
from fracevent_cli.batch.staging import (
    destinations_of,
    label_output_mark,
)
from fracevent_cli.clips.classes import renumberings
from fracevent_cli.clips.finding import find_clips, with_rigs_joined
from fracevent_cli.clips.settings import Clip, ClipSettings, RunSettings, profile_of
from fracevent_cli.clips.splits import with_drawn_splits
from fracevent_cli.clips.stamps import (
    LabelSurvey,
    input_files,
    input_stamp,
    label_files,
    output_stamp,
    survey_labels,
)
from fracevent_cli.core.atomic import writing
from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.hashing import digest, random_bits
from fracevent_cli.core.ownership import Destination, check_destinations, refuse_overwriting_inputs
from fracevent_cli.core.stored_paths import find_stored_path, relative_path
from fracevent_cli.core.types import Size
from fracevent_cli.formats.registry import RVT_ENDINGS
from fracevent_cli.labels.sidecars import our_description
from fracevent_cli.pipeline.settings import output_settings, resolve
from fracevent_cli.pipeline.targets import is_named_by_footage, label_paths_of, targets_for
from fracevent_cli.sensors.schema import SEED_KEY


class Shard(NamedTuple):
    number: int = 0
    total: int = 1

    @classmethod
    def parse(cls, text: str) -> Self:
        match = re.fullmatch(r"(\d{1,9})/(\d{1,9})", text)
        if not match or int(match[1]) >= int(match[2]):
            raise UsageError(f"--shard is {text!r}. It must be K/N, with K from 0 to N - 1.")
        return cls(int(match[1]), int(match[2]))

    def holds(self, clip: Clip) -> bool:
        """By name alone, so that shards agree even if clips arrive between their starts."""
        return self.total == 1 or random_bits("shard", clip.name) % self.total == self.number

    def overlaps(self, other: "Shard") -> bool:
        return (self.number - other.number) % math.gcd(self.total, other.total) == 0


class ClipOutputs(NamedTuple):
    clip: Clip
    settings: ClipSettings
    names: list[str]  # below OUTDIR, one for each copy


@dataclass
class BatchPlan:
    """This shard's part of a run."""

    manifest: Manifest
    run_fingerprint: str
    shard: Shard = field(default_factory=Shard)
    clips: list[Clip] = field(default_factory=list)
    jobs: list[Job] = field(default_factory=list)
    finished: list[Entry] = field(default_factory=list)  # with the columns of this run's list
    inputs: list[tuple[Path, ClipSettings]] = field(default_factory=list)  # of all shards
    left_out: dict[str, int] = field(default_factory=dict)  # as in `FoundClips`

    def files_read(self) -> Iterator[Path]:
        """Listing them takes time, so it is done only as they are asked for."""
        for path, settings in self.inputs:
            yield from (path, *settings.files.values())
            with contextlib.suppress(OSError):  # the conversion says what is wrong
                yield from input_files(path, settings.options.series)
        yield from label_files(
            (path, settings) for path, settings in self.inputs if settings.labels.paths
        )


def make_plan(
    inputs: Sequence[str],
    outdir: Path,
    run_settings: RunSettings,
    shard: Shard,
    overwrite: bool,
    shares: Mapping[str, float] | None = None,
) -> BatchPlan:
    """`shares` are those of --split. Nothing is written."""
    if outdir.exists() and not outdir.is_dir():
        raise FraceventError(f"cannot write into {outdir}: it is not a folder. Name a folder.")
    outdir = Path(os.path.abspath(outdir))
    plan = BatchPlan(Manifest(outdir), run_settings.fingerprint, shard)
    common = run_settings.common
    found, plan.left_out = find_clips(
        inputs, outdir, common.moves_a_still, common.gives_frame_times, common.options.series
    )
    if common.options.rig:
        found = with_rigs_joined(found)
    ours = {outdir / name for entry in plan.manifest.entries.values() for name in entry.files}
    clips = [clip for clip in found if ours.isdisjoint([clip.path, *clip.path.parents[:2]])]
    wanted = []
    for clip in with_drawn_splits(clips, shares) if shares else clips:
        settings = run_settings.settings_of(clip)
        if rvt.is_for_rvt(settings):
            clip = rvt.named_for_rvt(clip)
        names = _output_names(clip, settings, run_settings.copies, plan.manifest)
        wanted.append(ClipOutputs(clip, settings, names))
    check_names(plan.manifest, wanted)

    obstacles: list[str] = []
    for outputs, (label_stamp, classes) in zip(wanted, _labels_of(wanted, plan), strict=True):
        plan.inputs.append((outputs.clip.path, outputs.settings))
        if shard.holds(outputs.clip):
            job = _whole_job(outdir, outputs, run_settings, label_stamp)
            obstacles += add_outputs(plan, dataclasses.replace(job, classes=classes))
        else:
            obstacles += _mixed_across_shards(plan, *outputs, run_settings)
    check_obstacles(plan, [*map(Path, inputs)], obstacles, overwrite)
    return plan


def _labels_of(
    wanted: Sequence[ClipOutputs], plan: BatchPlan
) -> Iterator[tuple[str | None, dict[str, int] | None]]:
    """For each clip, the stamp of its labels, and the batch's ids if its classes need them.

    Every shard reads the boxes of all clips, so that all number the classes alike.
    """
    surveys = []
    for clip, settings, _ in wanted:
        needs_ids = settings.keeps_class_ids
        is_read = needs_ids or plan.shard.holds(clip)
        survey = survey_labels(clip.path, settings) if is_read else LabelSurvey()
        surveys.append(survey if needs_ids else LabelSurvey(survey.mark))
    earlier = {
        name: {text: int(number) for number, text in entry.labels.get("classes", {}).items()}
        for name, entry in sorted(plan.manifest.entries.items())
        if entry.status == "done" and entry.labels and not entry.options.get("classes")
    }
    of_this_run = {name for outputs in wanted for name in outputs.names}
    kept = [ids for name, ids in earlier.items() if name not in of_this_run]
    numbered = renumberings([survey.classes for survey in surveys], kept, earlier.values())
    for (_, settings, _), (mark, own), classes in zip(wanted, surveys, numbered, strict=True):
        if rvt.is_for_rvt(settings) and isinstance(size := settings.options.resize, Size):
            rvt.check_settings(size, settings)  # else the job will, once it knows the size
            if own and not classes:
                rvt.check_classes(size, dict(own.names), own.used)
        yield digest(mark, classes) if classes else mark, classes


def check_obstacles(
    plan: BatchPlan, named_inputs: Sequence[Path], obstacles: Sequence[str], overwrite: bool
) -> None:
    _refuse_users_files(plan, named_inputs)
    if obstacles and not overwrite:
        others = f" (and {len(obstacles) - 1:,} more are in the way)" if obstacles[1:] else ""
        raise FraceventError(
            f"{obstacles[0]}{others}. Add --overwrite to replace such outputs, or name another "
            "OUTDIR."
        )


def check_names(manifest: Manifest, clips: Sequence[ClipOutputs]) -> None:
    _refuse_shared_names(manifest.outdir, clips)
    _refuse_moves(manifest, clips)


def _refuse_moves(manifest: Manifest, clips: Sequence[ClipOutputs]) -> None:
    """An output that stayed behind would put its clip into two splits."""
    new_names = {outputs.clip.name: outputs.names[0] for outputs in clips}
    of_this_run = {name for outputs in clips for name in outputs.names}
    for name, old in manifest.entries.items():
        new = new_names.get(old.clip, name)
        has_moved = name not in of_this_run and os.path.dirname(name) != os.path.dirname(new)
        if has_moved and (manifest.outdir / name).exists():
            raise FraceventError(
                f"{old.clip} is already {manifest.outdir / name}, and would now be {new} too. "
                "Give the same --split as before, or name another OUTDIR."
            )


def _refuse_shared_names(outdir: Path, clips: Sequence[ClipOutputs]) -> None:
    owners: dict[str, Clip] = {}
    for clip, settings, outputs in clips:
        labels = (name for output in outputs for name in _label_names(output, settings))
        for name in [*outputs, *labels]:
            if (other := owners.setdefault(name, clip)) is not clip:
                raise FraceventError(
                    f"{other.origin or other.path} and {clip.origin or clip.path} would both "
                    f"become {outdir / name}. Rename one, give a folder above both as the input, "
                    "or name the outputs in the `output` column of a CSV list."
                )


def _refuse_users_files(plan: BatchPlan, named_inputs: Sequence[Path]) -> None:
    """Apply the rule of `core/ownership.py` to all that the jobs will write. No flag lifts it."""
    outdir, known = plan.manifest.outdir, plan.manifest.entries
    destinations: dict[Destination, bool] = {}
    with writing(outdir):
        for job in plan.jobs:
            for name in (entry.output for entry in job.entries):
                destinations |= destinations_of(outdir / name, job.settings, known.get(name))
        inputs = itertools.chain(named_inputs, plan.files_read())
        refuse_overwriting_inputs([destination.path for destination in destinations], inputs)
        check_destinations(d for d, is_written in destinations.items() if is_written)


def _output_names(clip: Clip, settings: ClipSettings, copies: int, manifest: Manifest) -> list[str]:
    marks = [f".copy{copy}" for copy in range(copies)] if copies > 1 else [""]
    ending = settings.target.path.name[1:]
    output = output_settings(settings.options)
    if is_named_by_footage(output):  # a clip is opened only if it is new
        known = [end for end in RVT_ENDINGS if clip.stem + marks[0] + end in manifest.entries]
        if known:
            name = known[0]
        else:
            footage = resolve(settings.options, profile_of(settings.keys, clip.name)).footage
            name = targets_for(clip.path, [], output, footage)[0].name
        ending = next(filter(name.endswith, RVT_ENDINGS))
    return [clip.stem + mark + ending for mark in marks]


def _label_names(output: str, settings: ClipSettings) -> list[str]:
    paths = label_paths_of([settings.target._replace(path=Path(output))], settings.labels.paths)
    return [path.as_posix() for path in paths.values()]


def _whole_job(
    outdir: Path, outputs: ClipOutputs, run_settings: RunSettings, label_stamp: str | None
) -> Job:
    """The job that makes all outputs of a clip."""
    clip, settings, names = outputs
    source = input_stamp(clip.path, settings.inputs_beside(clip.path), settings.options.series)
    entries = []
    for copy, name in enumerate(names):
        draw = run_settings.draw_for(clip, settings, copy)
        profile = {**settings.keys, **draw}
        entry = Entry(
            output=name,
            clip=clip.name,
            input=relative_path(clip.path, outdir),
            copy=copy,
            format=settings.target.format.name,
            options=settings.changed_options,
            profile=profile,
            draw=draw,
            seed=profile.get(SEED_KEY, 0),
            columns=dict(clip.columns),
            fingerprint=settings.fingerprint_with(draw),
            run_fingerprint=run_settings.fingerprint,
            input_stamp=source.mark,
            label_stamp=label_stamp,
            revision=0,
        )
        entries.append(entry)
    return Job(clip, settings, outdir, entries, source.size)


def add_outputs(plan: BatchPlan, job: Job) -> list[str]:
    """Plan those of the job's outputs that are not finished.

    Returns a message for each output that only --overwrite may replace.
    """
    outdir, settings, obstacles, wanted = job.outdir, job.settings, [], []
    for entry in job.entries:
        output, old = outdir / entry.output, plan.manifest.entries.get(entry.output)
        revision = old.revision + 1 if old else 0
        entry = dataclasses.replace(entry, revision=revision).owning_files_of(old)
        is_current = old is not None and all(
            getattr(old, name) == getattr(entry, name)
            for name in ("fingerprint", "input_stamp", "label_stamp")
        )
        stamp = output_stamp(output)
        is_intact = bool(old and stamp and old.output_stamp == stamp.mark)
        labels = None
        if settings.labels.paths:
            labels = our_description(settings.target._replace(path=output).sidecars["description"])

        if old and old.status == "unusable" and is_current and not stamp:
            plan.finished.append(_brought_up_to_date(old, entry.as_stored(outdir)))
            continue
        if stamp and old and old.status == "done":
            if old.fingerprint != entry.fingerprint:
                change = _change(old, entry.as_stored(outdir))
                obstacles.append(f"{output} was made with other settings: {change}")
            elif old.input_stamp != entry.input_stamp and _is_another_input(old, entry, outdir):
                obstacles.append(f"{output} was made from another input, {old.input}")
            elif is_intact and is_current and old.label_output_stamp == label_output_mark(labels):
                plan.finished.append(_brought_up_to_date(old, entry.as_stored(outdir)))
                continue
        elif stamp and not is_intact:
            obstacles.append(f"{output} exists, and the manifest does not know it")
        if labels and not (old and (old.labels or labels.names(output))):
            obstacles.append(f"{labels.path} exists, and the manifest does not know it")
        wanted.append(entry)
    plan.clips.append(job.clip)
    if wanted:
        plan.jobs.append(dataclasses.replace(job, entries=wanted))
    return obstacles


def _brought_up_to_date(old: Entry, new: Entry) -> Entry:
    """Update the fields that do not affect the events, without converting again."""
    names = ("columns", "input", "options", "profile", "run_fingerprint")
    changes = {
        name: getattr(new, name)
        for name in names
        if digest(getattr(new, name)) != digest(getattr(old, name))
    }
    return dataclasses.replace(old, **changes, revision=new.revision) if changes else old


def _mixed_across_shards(
    plan: BatchPlan, clip: Clip, settings: ClipSettings, names: list[str], run_settings: RunSettings
) -> list[str]:
    outdir, known = plan.manifest.outdir, plan.manifest.entries
    return [
        f"another shard made {outdir / name} with other settings"
        for copy, name in enumerate(names)
        if name in known
        and known[name].status == "done"
        and known[name].fingerprint
        != settings.fingerprint_with(run_settings.draw_for(clip, settings, copy))
        and (outdir / name).exists()
    ]


def _is_another_input(old: Entry, new: Entry, outdir: Path) -> bool:
    """True if the old input still exists elsewhere, so it was not merely edited or moved."""
    before, now = (find_stored_path(entry.input, outdir) for entry in (old, new))
    return os.path.exists(before) and os.path.realpath(before) != os.path.realpath(now)


def _change(old: Entry, new: Entry) -> str:
    before, after = ({"format": e.format, **e.options, **e.profile} for e in (old, new))
    for name in sorted({*before, *after} - {"sensor"}):  # a sensor counts only by its keys
        then, now = (values.get(name, "the default") for values in (before, after))
        if digest(then) != digest(now):
            return f"{name} was {then} and is now {now}"
    return "--compress or --no-compress differs"
