"""Decides what is left to do, and refuses a run that would mix or destroy outputs."""

import dataclasses
import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self

from fracevent_cli.batch import label_files
from fracevent_cli.batch.clip import Clip
from fracevent_cli.batch.discovery import find_clips
from fracevent_cli.batch.draws import SEED_KEY, digest, random_bits
from fracevent_cli.batch.jobs import Job
from fracevent_cli.batch.manifest import Entry, Manifest
from fracevent_cli.batch.settings import ClipSettings, RunSettings, profile_of
from fracevent_cli.batch.stamps import input_stamp, output_stamp
from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.formats.registry import RVT_ENDINGS
from fracevent_cli.pipeline.label_targets import label_targets
from fracevent_cli.pipeline.settings import output_settings, resolve
from fracevent_cli.pipeline.targets import is_named_by_footage, targets_for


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


@dataclass
class BatchPlan:
    """This shard's part of a run."""

    manifest: Manifest
    run_fingerprint: str
    clips: list[Clip] = field(default_factory=list)
    jobs: list[Job] = field(default_factory=list)
    finished: list[Entry] = field(default_factory=list)  # with the columns of this run's list


def make_plan(
    inputs: Sequence[str], outdir: Path, run_settings: RunSettings, shard: Shard, overwrite: bool
) -> BatchPlan:
    """Nothing is written."""
    if outdir.exists() and not outdir.is_dir():
        raise FraceventError(f"cannot write into {outdir}: it is not a folder. Name a folder.")
    outdir = Path(os.path.abspath(outdir))
    plan = BatchPlan(Manifest(outdir), run_settings.fingerprint)
    ours = {os.path.join(outdir, name) for name in plan.manifest.entries}
    common = run_settings.common
    found = find_clips(inputs, outdir, common.moves_a_still, common.times_frames)
    clips = _as_first_named([clip for clip in found if str(clip.path) not in ours], plan.manifest)
    sources = {str(clip.path) for clip in clips}
    owners: dict[str, Clip] = {}
    obstacles: list[str] = []
    for clip in clips:
        settings = run_settings.settings_of(clip)
        names = _output_names(clip, settings, run_settings.copies, plan.manifest)
        named = [*map(str, settings.files.values())]
        for name in [*names, *(label for n in names for label in _label_names(n, settings))]:
            if (other := owners.setdefault(name, clip)) is not clip:
                raise FraceventError(
                    f"{other.origin or other.path} and {clip.origin or clip.path} would both "
                    f"become {outdir / name}. Rename one, give a folder above both as the input, "
                    "or name the outputs in the `output` column of a CSV list."
                )
            if (output := os.path.join(outdir, name)) in sources or output in named:
                raise FraceventError(f"{outdir / name} is also an input. Name another OUTDIR.")
        if shard.holds(clip):
            obstacles += _add_clip(plan, clip, settings, names, run_settings)
        else:
            obstacles += _mixed_across_shards(plan, clip, settings, names, run_settings)
    if obstacles and not overwrite:
        others = f" (and {len(obstacles) - 1:,} more are in the way)" if obstacles[1:] else ""
        raise FraceventError(
            f"{obstacles[0]}{others}. Add --overwrite to replace such outputs, or name another "
            "OUTDIR."
        )
    return plan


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
    paths = label_targets([settings.target._replace(path=Path(output))], settings.labels)
    return [path.as_posix() for path in paths.values()]


def _as_first_named(clips: list[Clip], manifest: Manifest) -> list[Clip]:
    """The first release named a MOT sequence after `img1`. Its batches resume under that name."""
    old = {
        Path(os.path.normpath(manifest.outdir / entry.input)): entry.clip
        for entry in manifest.entries.values()
        if entry.clip.endswith("img1") and entry.output.startswith(entry.clip)
    }

    def renamed(clip: Clip) -> Clip:
        path = clip.path if clip.path in old else clip.path / "img1"
        name = old.get(path)
        return dataclasses.replace(clip, path=path, name=name, stem=name) if name else clip

    return [*map(renamed, clips)] if old else clips


def _add_clip(
    plan: BatchPlan, clip: Clip, settings: ClipSettings, names: list[str], run_settings: RunSettings
) -> list[str]:
    """Returns a message for each output that only --overwrite may replace."""
    outdir, obstacles, wanted = plan.manifest.outdir, [], []
    source = input_stamp(clip.path, settings.files.values())
    labels = label_files.source_mark(clip.path, settings)
    for copy, name in enumerate(names):
        old, stamp = plan.manifest.entries.get(name), output_stamp(outdir / name)
        is_intact = bool(old and stamp and old.output_stamp == stamp.mark)
        our_labels = label_files.files_of(old, outdir)
        draw = run_settings.draw_for(clip, settings, copy)
        profile = {**settings.keys, **draw}
        entry = Entry(
            output=name,
            clip=clip.name,
            input=os.path.relpath(clip.path, outdir),
            absolute_input=str(clip.path),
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
            revision=old.revision + 1 if old else 0,
            output_stamp=stamp.mark if stamp and is_intact else None,  # still ours after a failure
            labels=old.labels if old else None,  # likewise
            label_stamp=labels,
        )
        if stamp and old and old.status == "done":
            if old.fingerprint != entry.fingerprint:
                obstacles.append(
                    f"{outdir / name} was made with other settings: {_change(old, entry)}"
                )
            elif old.input_stamp != source.mark and _is_another_input(old, entry, outdir):
                obstacles.append(f"{outdir / name} was made from another input, {old.input}")
            elif is_intact and (old.input_stamp, old.label_stamp, old.label_output_stamp) == (
                source.mark,
                labels,
                label_files.output_mark(our_labels),
            ):
                plan.finished.append(_brought_up_to_date(old, entry))
                continue
        elif stamp and not is_intact:
            obstacles.append(f"{outdir / name} exists, and the manifest does not know it")
        for path in (outdir / label for label in _label_names(name, settings)):
            if path not in our_labels and os.path.lexists(path):
                obstacles.append(f"{path} exists, and the manifest does not know it")
        wanted.append(entry)
    plan.clips.append(clip)
    if wanted:
        plan.jobs.append(Job(clip, settings, outdir, wanted, source.size))
    return obstacles


def _brought_up_to_date(old: Entry, new: Entry) -> Entry:
    """Update the fields that do not affect the events, without converting again."""
    names = ("columns", "input", "absolute_input", "run_fingerprint")
    news = {name: getattr(new, name) for name in names if getattr(new, name) != getattr(old, name)}
    return dataclasses.replace(old, **news, revision=new.revision) if news else old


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
    return old.input != new.input and os.path.exists(os.path.normpath(outdir / old.input))


def _change(old: Entry, new: Entry) -> str:
    before, after = ({"format": e.format, **e.options, **e.profile} for e in (old, new))
    for name in sorted(before.keys() | after.keys()):
        then, now = (values.get(name, "the default") for values in (before, after))
        if digest(then) != digest(now):
            return f"{name} was {then} and is now {now}"
    return "--compress differs"
