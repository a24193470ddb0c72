"""Workers write into hidden staging folders, and only the main process moves outputs into place.

So a worker that outlives its run, or repeats a job, never touches a finished output.
"""

import contextlib
import dataclasses
import os
import re
import secrets
from collections.abc import Iterable, Mapping
from pathlib import Path

from fracevent_cli.batch.manifest import Entry
from fracevent_cli.clips.settings import ClipSettings
from fracevent_cli.clips.stamps import Stamp, output_stamp
from fracevent_cli.core.atomic import commit, remove_staging_folder
from fracevent_cli.core.hashing import digest
from fracevent_cli.core.ownership import Destination, checksum, is_clutter
from fracevent_cli.labels.sidecars import Description, label_destinations, our_description
from fracevent_cli.pipeline.targets import label_paths_of

_STAGE = re.compile(r"\.([0-9a-f]{16})\.[0-9a-f]{8}\.part")
_WAY_OUT = "Move it away, or name another OUTDIR."


def new_stage(outdir: Path, stem: str) -> Path:
    return outdir / f".{digest(stem)}.{secrets.token_hex(4)}.part"


def sweep(outdir: Path, stems: Iterable[str]) -> None:
    """Remove these clips' leftover staging folders. Those of other clips may be in use."""
    with contextlib.suppress(OSError):
        stages = [*filter(None, map(_STAGE.fullmatch, os.listdir(outdir)))]
        ours = {*map(digest, stems)} if stages else set()
        for stage in stages:
            if stage[1] in ours:
                remove_staging_folder(outdir / stage[0])


def destinations_of(
    output: Path, settings: ClipSettings, old: Entry | None
) -> dict[Destination, bool]:
    """Where an output and its labels go, in the order of the commit.

    Each says whether something is written there, or else only old labels are removed. The plan
    asks for --overwrite where it is needed, so these refuse only what is not ours.
    """
    target = settings.target._replace(path=output, named=False)
    wanted = label_paths_of([target], settings.labels.paths)
    description = _old_description(target.sidecars, old)
    labels = {}
    if wanted or (description and description.names(output)):
        labels = label_destinations(target.sidecars, wanted, description, overwrite=True)

    events = target.destination(overwrite=True)
    stamp = output_stamp(output)
    is_intact = bool(old and stamp and old.output_stamp == stamp.mark)
    # The manifest lists a file by its name, but does not list the files in a folder.
    is_listed = is_intact or bool(old and old.status == "done" and not target.format.is_folder)
    if is_listed:
        events = dataclasses.replace(
            events, is_ours=lambda file: file == output or not is_clutter(file)
        )
    are_written = {destination: kind in wanted for kind, destination in labels.items()}
    return {
        dataclasses.replace(destination, way_out=_WAY_OUT): is_written
        for destination, is_written in (are_written | {events: True}).items()
    }


def put_in_place(
    staged: Path, output: Path, settings: ClipSettings, old: Entry | None, keep: bool
) -> None:
    """Move an output and its labels out of the folder `staged`, or only remove the old ones."""
    if keep:
        output.parent.mkdir(parents=True, exist_ok=True)
    partials = {
        destination: staged / destination.path.name if is_written and keep else None
        for destination, is_written in destinations_of(output, settings, old).items()
    }
    commit(partials, lambda path: staged)


def label_output_mark(description: Description | None) -> str | None:
    """It changes when a label file that we wrote does. The user's own files do not count."""
    return Stamp(description.listed_files()).mark if description else None


def label_checksums(description: Description) -> dict[str, str]:
    return {kind: checksum(description.files_of(kind)) for kind in description.kinds}


def _old_description(sidecars: Mapping[str, Path], entry: Entry | None) -> Description | None:
    """Our record of the labels that are in place. If it was deleted, the manifest stands in."""
    path = sidecars["description"]
    if path.exists() or not (entry and entry.labels and entry.label_checksums):
        return our_description(path)
    stand_in = Description(path, {**entry.labels, "events": {Path(entry.output).name: ""}})
    for kind, found in label_checksums(stand_in).items():
        if stand_in.files_of(kind) and found != entry.label_checksums.get(kind):
            return None
    return stand_in
