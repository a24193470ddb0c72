"""The output folder of a run. Its record, `run.json`, holds the settings and lists the files.

Every file is written through a `RunFile`, so that only listed files are ever replaced or deleted.
"""

import contextlib
import hashlib
import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from PIL import Image

from fracevent_cli.core.atomic import atomic_output, writing
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.ownership import (
    Destination,
    checksum,
    delete_listed,
    files_below,
    is_plain_file,
    refuse_overwriting_inputs,
)
from fracevent_cli.core.stored_paths import relative_path, without_absolute_paths
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.sensors.profile import SensorProfile
from fracevent_cli.sensors.saving import acting_keys
from fracevent_cli.sensors.schema import KEYS, value_of

RUN_VERSION = 1

OnProgress = Callable[[int, int], None]  # takes how much is done, and the total
ProgressBars = Callable[[str], contextlib.AbstractContextManager[OnProgress]]  # takes the unit

_RECORD, _RESULTS, _PICTURE = "run.json", "results.json", "predictions.png"
_FOOTAGE, _CHECKPOINTS = "footage", "checkpoints"
_RECORD_KEYS = {"format_version", "task", "seed", "size", "options", "recipe", "footage"}
_TASKS = ("reconstruction", "flow", "classification")
# The options of `transfer` that choose or change frames. The others end up in the profile.
_FRAME_OPTIONS = (
    *("fps", "start", "end", "max_frames", "crop", "resize"),
    *("bit_depth", "tone", "array", "series", "gaps", "motion", "duration"),
)
_LARGEST_JSON = 2**26  # bytes
_Value = TypeVar("_Value")


class RunFolder:
    """Nothing is written before `start`. With `overwrite`, that discards the earlier run."""

    def __init__(self, path: Path, settings: Mapping[str, Any], overwrite: bool) -> None:
        self.path, self._overwrite = path, overwrite
        self._settings = json.loads(json.dumps({"format_version": RUN_VERSION, **settings}))
        self.results, self.picture = RunFile(self, _RESULTS), RunFile(self, _PICTURE)
        with writing(path):
            self._earlier = _read_record(path)
            # By each file's name, the checksums that it may have.
            self._files: dict[str, list[str]] = self._earlier.get("files", {})
            if self._earlier and "files" not in self._earlier:
                names = _implied_files(path, self._earlier)
                self._files = {name: [checksum([path / name], sampled=True)] for name in names}
        self.resumes = bool(self._earlier) and not overwrite and not self._changed_setting()

    def footage(self, name: str) -> "RunFile":
        return RunFile(self, f"{_FOOTAGE}/{name}")

    def checkpoint(self, stem: str) -> "RunFile":
        return RunFile(self, f"{_CHECKPOINTS}/{stem}.pt")

    def checkpoint_stems(self) -> list[str]:
        return [Path(name).stem for name in self._files if name.startswith(f"{_CHECKPOINTS}/")]

    def start(self, planned: Iterable["RunFile"], inputs: Iterable[Path]) -> None:
        """Check that the `planned` files can be written, and only then discard an earlier run."""
        with writing(self.path):
            present = [name for name in self._files if RunFile(self, name).exists()]
            has_trained = any(not name.startswith(f"{_FOOTAGE}/") for name in present)
            if has_trained and not (self.resumes or self._overwrite):
                raise FraceventError(
                    f"{self.path} holds a run that differs in its {self._changed_setting()}. "
                    "Name another folder, or add --overwrite to start again."
                )
            ours = [name for name in present if self.is_ours(name)]
            outputs = [self.path / name for name in (_RECORD, *ours)]
            refuse_overwriting_inputs(outputs, _files_of(inputs, self.path))
            for file in (*planned, self.results, self.picture):
                if self.resumes and file.exists() and file.name.startswith(f"{_CHECKPOINTS}/"):
                    continue  # loading it says what is wrong with it
                Destination(file.path, True, named=False, is_ours=file.is_ours).files_to_replace()

            if not self.resumes and self._files:
                delete_listed(self.path, ours)
                self._files = {}
            self.path.mkdir(exist_ok=True)
            self._write_record()
            for name in (_FOOTAGE, _CHECKPOINTS):
                (self.path / name).mkdir(exist_ok=True)

    def finish(self, report: Mapping[str, Any], picture: Image.Image) -> None:
        """Store the picture, and the report without its absolute paths."""
        with self.picture.writing() as partial:
            picture.save(partial, "PNG")
        stored = without_absolute_paths({**report}, self.path)
        for scores in (stored, *stored.get("recordings", ())):
            scores["results"] = self.with_relative_names(scores["results"])
        with self.results.writing() as partial:
            partial.write_text(json.dumps(stored, indent=2) + "\n")

    def with_relative_names(self, by_profile: Mapping[str, _Value]) -> dict[str, _Value]:
        """For what people share: a profile that was named by an absolute path counts from here."""
        return {
            relative_path(Path(name), self.path) if os.path.isabs(name) else name: value
            for name, value in by_profile.items()
        }

    def lists(self, name: str) -> bool:
        return name in self._files

    def is_ours(self, name: str) -> bool:
        """Whether the file is listed, and still holds what the run wrote."""
        path = self.path / name
        return is_plain_file(path) and checksum([path], sampled=True) in self._files.get(name, ())

    def list_file(self, name: str, new: Path) -> None:
        """Call it before `new` takes its place. Wherever the run is killed, the file is listed."""
        versions = [self.path / name, new] if self.is_ours(name) else [new]
        self._files[name] = [checksum([version], sampled=True) for version in versions]
        self._write_record()

    def _changed_setting(self) -> str | None:
        earlier = dict(self._earlier)
        earlier["options"] = frame_options(earlier["options"])
        return next(
            (name for name, now in self._settings.items() if earlier.get(name) != now), None
        )

    def _write_record(self) -> None:
        record = self._settings | {"files": self._files}
        with atomic_output(
            self.path / _RECORD, overwrite=True, named=False, is_ours=_is_record_file
        ) as partial:
            partial.write_text(json.dumps(record, indent=2) + "\n")


class RunFile(NamedTuple):
    folder: RunFolder
    name: str  # relative to the folder

    @property
    def path(self) -> Path:
        return self.folder.path / self.name

    def exists(self) -> bool:
        """A file of this name that the record does not list does not count."""
        return self.folder.lists(self.name) and is_plain_file(self.path)

    def is_ours(self, _: Path) -> bool:
        return self.folder.is_ours(self.name)

    @contextlib.contextmanager
    def writing(self) -> Iterator[Path]:
        """Yield a hidden path, whose file becomes this one if the block succeeds."""
        with atomic_output(self.path, overwrite=True, named=False, is_ours=self.is_ours) as partial:
            yield partial
            self.folder.list_file(self.name, partial)


def frame_options(options: ConvertOptions | Mapping[str, Any]) -> dict[str, Any]:
    """The given options that affect every profile's training."""
    values = options if isinstance(options, Mapping) else vars(options)
    return {name: values[name] for name in _FRAME_OPTIONS if values.get(name) is not None}


def profile_stem(sensor: str, profile: SensorProfile) -> str:
    """For the names of a profile's files, so that an edited one never resumes the old one's run.

    Keys at their defaults do not count, so a release that adds a key changes no name.
    """
    values = {key: value_of(profile, key) for key in acting_keys(profile)}
    changed = {key: value for key, value in values.items() if value != KEYS[key].default}
    return file_stem(Path(sensor).stem, changed)


def file_stem(name: str, contents: object) -> str:
    """The name, a dash, and a digest of the JSON value `contents`."""
    digest = hashlib.sha256(json.dumps(contents, sort_keys=True).encode()).hexdigest()[:8]
    return re.sub(r"[^\w.-]", "_", name)[:60] + f"-{digest}"


def _read_record(folder: Path) -> dict[str, Any]:
    """The record of the earlier run, or an empty one if the folder is new or empty."""
    if not folder.exists() or (folder.is_dir() and not any(folder.glob("[!.]*"))):
        return {}
    if not _is_record_file(folder / _RECORD):
        raise FraceventError(
            f"{folder} exists and holds no earlier run: it has no {_RECORD} that fracevent wrote. "
            "Name a new folder."
        )
    record = _read_json(folder / _RECORD)
    if (version := record["format_version"]) != RUN_VERSION:
        raise FraceventError(f"{folder / _RECORD} has format version {version}. Upgrade fracevent.")
    for inner in (folder / _FOOTAGE, folder / _CHECKPOINTS):
        if inner.is_symlink() or (inner.exists() and not inner.is_dir()):
            raise FraceventError(
                f"cannot write in {inner}: it is a link or a file, which fracevent did not make. "
                "Move it away, or name another output."
            )
    return record


def _is_record_file(path: Path) -> bool:
    """Other tools also write a `run.json`."""
    record = _read_json(path)
    if not record.keys() >= _RECORD_KEYS or record["task"] not in _TASKS:
        return False
    files = record.get("files", {})
    return (
        isinstance(record["options"], dict)
        and isinstance(record["footage"], list)
        and isinstance(files, dict)
        and all(isinstance(checksums, list) for checksums in files.values())
    )


def _read_json(path: Path) -> dict[str, Any]:
    """Empty unless it is a plain file that holds a JSON object."""
    if not is_plain_file(path) or path.stat().st_size > _LARGEST_JSON:
        return {}
    try:
        content = json.loads(path.read_bytes())
    except (ValueError, RecursionError):
        return {}
    return content if isinstance(content, dict) else {}


def _implied_files(folder: Path, record: Mapping[str, Any]) -> list[str]:
    """For a record of version 0.1, which has no list: the files that it and its results vouch for.

    It lists the clips. Each has its frames, and its events under the stem of each checkpoint.
    """
    names = []
    results = _read_json(folder / _RESULTS)
    if results.get("task") == record["task"] and {"trivial", "picture"} <= results.keys():
        names += [_RESULTS, _PICTURE]
    clips = range(len(record["footage"]))
    names += [f"{_FOOTAGE}/{clip}.h5" for clip in clips]
    for events in (folder / _FOOTAGE).glob("0-*-" + "[0-9a-f]" * 8 + ".h5") if clips else ():
        stem = events.stem.removeprefix("0-")
        if is_plain_file(folder / _CHECKPOINTS / f"{stem}.pt"):
            names += [f"{_CHECKPOINTS}/{stem}.pt", *(f"{_FOOTAGE}/{n}-{stem}.h5" for n in clips)]
    return [name for name in names if is_plain_file(folder / name)]


def _files_of(inputs: Iterable[Path], run: Path) -> Iterator[Path]:
    """Every file in the inputs, also behind a link. A run that lies in an input is left out."""
    run = Path(os.path.realpath(run))
    for given in inputs:
        real = Path(os.path.realpath(given))
        holds_the_run = real in run.parents
        for entry in files_below(real):
            if not (holds_the_run and run in entry.parents):
                yield from files_below(Path(os.path.realpath(entry)))
