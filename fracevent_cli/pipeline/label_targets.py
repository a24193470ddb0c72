"""Which label files a conversion makes."""

import logging
import os
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from fracevent_cli.core.errors import UsageError
from fracevent_cli.core.ownership import refuse_overwriting_inputs
from fracevent_cli.core.streams import STANDARD_OUTPUT
from fracevent_cli.labels.settings import LabelSettings
from fracevent_cli.labels.sidecars import StagedLabels, sidecar_paths
from fracevent_cli.pipeline.targets import Target

log = logging.getLogger(__name__)


def label_targets(targets: Sequence[Target], settings: LabelSettings) -> dict[str, Path]:
    """The path of each kind, beside the first output that is a file."""
    if not settings.paths:
        return {}
    if not (paths := _sidecars(targets)):
        raise UsageError("labels are written beside an event file. Name one with -o.")
    kinds = [*settings.paths, "description"]
    if "flow" in settings.paths and all("flow" in target.format.traits for target in targets):
        kinds.remove("flow")
    return {kind: paths[kind] for kind in kinds}


def stage_labels(
    targets: Sequence[Target], settings: LabelSettings, overwrite: bool, stack: ExitStack
) -> StagedLabels:
    """Refuses, before any work is done, labels that cannot be written."""
    paths, beside = label_targets(targets, settings), _sidecars(targets)
    sources = [path for path in settings.paths.values() if isinstance(path, Path)]
    for output in (*paths.values(), *(target.path for target in targets)):
        refuse_overwriting_inputs(output, sources)
    for path in {*map(os.path.realpath, paths.values())} & {
        os.path.realpath(t.path) for t in targets
    }:
        raise UsageError(f"{path} would hold both events and labels. Name another output.")
    staged = StagedLabels(paths, overwrite, stack)
    if beside and os.path.exists(beside["description"]) and os.path.exists(targets[0].path):
        for kind in sorted(beside.keys() - {*paths, "description"}):
            if beside[kind].exists():
                log.warning(
                    f"{beside[kind]} is from an earlier conversion, and may not fit the new "
                    f"events. Remove it, or add --{kind}."
                )
    return staged


def _sidecars(targets: Sequence[Target]) -> dict[str, Path]:
    for target in targets:
        if target.path != STANDARD_OUTPUT:
            return sidecar_paths(target.path, bool(target.format.folder_files))
    return {}
