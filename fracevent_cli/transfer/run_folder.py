"""The output folder of a run, which remembers what its files were made from."""

import copy
import hashlib
import json
import re
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fracevent_cli.batch.stamps import input_stamp
from fracevent_cli.core.atomic import atomic_output, write_failure
from fracevent_cli.core.errors import FraceventError, reason
from fracevent_cli.sensors.profile import LATER_KEYS
from fracevent_cli.sensors.schema import KEYS

FORMAT_VERSION = 1


class Folder:
    """Settings that differ from those of the run before are refused, unless `overwrite`."""

    def __init__(
        self, path: Path, sources: Sequence[Path], settings: dict[str, Any], overwrite: bool
    ) -> None:
        self._sources = sources
        try:
            for source in sources:
                source.stat()
            footage = [[source.name, input_stamp(source).checksum] for source in sources]
        except OSError as error:
            raise FraceventError(
                f"cannot read {error.filename}: {reason(error)}. Check the paths of --train."
            ) from error
        self.path, self.footage = path, path / "footage"
        self.picture, self.results = path / "predictions.png", path / "results.json"
        self._checkpoints, record = path / "checkpoints", path / "run.json"
        settings = {"format_version": FORMAT_VERSION, **settings, "footage": footage}
        settings = json.loads(json.dumps(settings))
        try:
            if record.exists() and overwrite:
                for folder in filter(Path.exists, (self.footage, self._checkpoints)):
                    shutil.rmtree(folder)
            elif record.exists():
                self._check_same(record, settings)
            elif path.exists() and (not path.is_dir() or any(path.iterdir())):
                raise FraceventError(f"{path} exists and holds no earlier run. Name a new folder.")
            path.mkdir(exist_ok=True)
            write_json(record, settings)
            for folder in (self.footage, self._checkpoints):
                folder.mkdir(exist_ok=True)
        except OSError as error:
            raise write_failure(path, error) from error

    def checkpoint(self, name: str) -> Path:
        return self._checkpoints / f"{name}.pt"

    def _check_same(self, record: Path, settings: dict[str, Any]) -> None:
        try:
            before = dict(json.loads(record.read_bytes()))
        except (ValueError, TypeError) as error:
            raise FraceventError(f"{record} is damaged. Add --overwrite to start again.") from error
        if before.get("footage") == [[s.name, _names_and_sizes(s)] for s in self._sources]:
            before["footage"] = settings["footage"]
        if changed := [name for name in settings if before.get(name) != settings[name]]:
            if any(self._checkpoints.glob("*.pt")):
                raise FraceventError(
                    f"{self.path} holds a run that differs in its {changed[0].replace('_', ' ')}. "
                    "Name another folder, or add --overwrite to start again."
                )
            shutil.rmtree(self.footage, ignore_errors=True)  # a start that failed trained nothing


def write_json(path: Path, content: dict[str, Any]) -> None:
    with atomic_output(path, overwrite=True) as partial:
        partial.write_text(json.dumps(content, indent=2) + "\n")


def file_stem(sensor: str, profile: dict[str, Any]) -> str:
    """With a digest of the values, so that an edited profile never resumes the old one's run."""
    # Keys that were added later count only when they are set, so that older runs still resume.
    profile = copy.deepcopy(profile)
    for key in filter(lambda key: key.startswith(LATER_KEYS), KEYS):
        section, name = key.split(".")
        if profile[section][name] == KEYS[key].default:
            del profile[section][name]
    profile = {section: keys for section, keys in profile.items() if keys != {}}
    digest = hashlib.sha256(json.dumps(profile, sort_keys=True).encode()).hexdigest()[:8]
    return re.sub(r"[^\w.-]", "_", Path(sensor).stem)[:60] + f"-{digest}"


def _names_and_sizes(source: Path) -> str:
    """What the first release stored in place of a checksum."""
    files = sorted(filter(Path.is_file, source.rglob("*"))) if source.is_dir() else [source]
    listing = [(str(file.relative_to(source)), file.stat().st_size) for file in files]
    return hashlib.sha256(json.dumps(listing).encode()).hexdigest()[:16]
