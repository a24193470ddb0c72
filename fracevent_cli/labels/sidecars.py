"""The label files beside an event file: their names, and making all of them or none."""

import contextlib
import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from fracevent_cli.core.atomic import atomic_folder, atomic_output, replacing, write_failure
from fracevent_cli.labels.clip import reading

FORMAT_VERSION = 1
DSEC_FOLDER, DSEC_TIMES = "forward", "forward_timestamps.txt"

_ENDINGS = {"boxes": "_bbox.npy", "masks": "_masks", "flow": "_flow", "description": "_labels.json"}
_NUMBERED = "[0-9]" * 6 + "*.png"
_CONTENTS = {"masks": (_NUMBERED,), "flow": (DSEC_TIMES, f"{DSEC_FOLDER}/{_NUMBERED}")}
_SUFFIXES = re.compile(r"(_td)?(\.dat(?=\.h5$))?\.[^.]+(\.gz)?$", re.IGNORECASE)


def sidecar_paths(events: Path, is_folder: bool = False) -> dict[str, Path]:
    """Other dots stay in the name, or `a.1.h5` and `a.2.h5` would share their labels."""
    has_suffix = events.suffix and not is_folder
    stem = _SUFFIXES.sub("", events.name) if has_suffix else events.name.removesuffix("_td")
    return {kind: events.parent / (stem + ending) for kind, ending in _ENDINGS.items()}


def kind_of(sidecar: Path) -> str:
    return next(kind for kind, ending in _ENDINGS.items() if sidecar.name.endswith(ending))


def reserving(kind: str, path: Path, overwrite: bool) -> contextlib.AbstractContextManager[Path]:
    """A hidden place to write to. It refuses a `path` that must not be replaced."""
    if kind in _CONTENTS:
        return atomic_folder(path, _CONTENTS[kind], overwrite=overwrite, keep=False)
    return atomic_output(path, overwrite=overwrite, keep=False)


class StagedLabels:
    """Hidden files, which take their places along with the events."""

    def __init__(self, paths: Mapping[str, Path], overwrite: bool, stack: contextlib.ExitStack):
        self.paths = paths
        self.partials = {
            k: stack.enter_context(reserving(k, p, overwrite)) for k, p in paths.items()
        }

    def placing(self) -> contextlib.AbstractContextManager[None]:
        """They are taken back if the block fails."""
        return replacing({path: self.partials[kind] for kind, path in self.paths.items()})

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise write_failure(next(iter(self.paths.values())), error) from error


def write_description(path: Path, facts: Mapping[str, Any], mask_times: Sequence[int]) -> None:
    times = {"mask_times_us": mask_times} if mask_times else {}
    path.write_text(json.dumps({"format_version": FORMAT_VERSION, **facts, **times}) + "\n")


def read_description(path: Path) -> dict[str, Any]:
    with reading(path, "Convert again, or move the file away."):
        content = json.loads(path.read_bytes())
        if not isinstance(content, dict) or content.get("format_version") != FORMAT_VERSION:
            raise ValueError(f"it is no description of labels in format version {FORMAT_VERSION}")
    return content


def files_below(paths: Iterable[Path]) -> list[Path]:
    found = (sorted(path.rglob("*")) if path.is_dir() else [path] for path in paths)
    return [file for files in found for file in files if not file.is_dir()]
