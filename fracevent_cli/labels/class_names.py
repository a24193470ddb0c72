"""The names of classes, from the lists that datasets keep beside their labels."""

import functools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import yaml

from fracevent_cli.core.text import decode_text
from fracevent_cli.labels.box_table import LAST_ID, whole_number
from fracevent_cli.labels.clip import reading

NAME_LISTS = ("classes.txt", "obj.names", "classes.names", "labels.txt")

_MAX_YAML_BYTES = 2**20


def find_class_names(folders: Iterable[Path], first: int = 0) -> dict[int, str]:
    """From the first folder that has a list, or Ultralytics' YAML. A list counts from `first`."""
    for folder in folders:
        for path in filter(Path.is_file, (folder / name for name in NAME_LISTS)):
            with reading(path, "Give one class name on each line."):
                lines = decode_text(path.read_bytes()).strip().splitlines()
            return dict(enumerate(map(str.strip, lines), first))
        for description in _descriptions(folder):
            if description.names:
                return description.names
    return {}


def find_keypoint_shape(folders: Iterable[Path]) -> tuple[int, ...] | None:
    """How many points follow a box, and how many numbers each has.

    Empty if the dataset's YAML describes no poses, and None if there is no YAML.
    """
    nearest = next((found for folder in folders for found in _descriptions(folder)), None)
    return nearest.keypoint_shape if nearest else None


class _Description(NamedTuple):
    """What Ultralytics' YAML says."""

    names: dict[int, str]
    keypoint_shape: tuple[int, ...]


def _descriptions(folder: Path) -> Iterator[_Description]:
    for path in filter(Path.is_file, yaml_places(folder)):
        with reading(path, "Give `names` as a list, or as a name for each number."):
            if path.stat().st_size > _MAX_YAML_BYTES:
                raise ValueError(f"it is larger than the limit of {_MAX_YAML_BYTES:,} bytes")
            description = _described_in(decode_text(path.read_bytes()))
        yield description


def yaml_places(folder: Path) -> list[Path]:
    """Where a YOLO dataset in `folder` may describe itself."""
    stems = ("data", "dataset", folder.name)
    return [folder / f"{stem}.{suffix}" for stem in stems for suffix in ("yaml", "yml")]


@functools.lru_cache(maxsize=4)  # each picture of a dataset asks
def _described_in(text: str) -> _Description:
    try:
        content = yaml.load(text, yaml.BaseLoader)  # which leaves a class named `no` as text
    except yaml.YAMLError as error:
        raise ValueError(str(error)) from error
    except RecursionError as error:
        raise ValueError("it is nested too deeply") from error
    if not isinstance(content, dict):
        return _Description({}, ())
    shape = content.get("kpt_shape", [])
    if not (isinstance(shape, list) and all(isinstance(side, str) for side in shape)):
        raise ValueError("its `kpt_shape` is no list of numbers")
    sides = tuple(whole_number(side, "a part of `kpt_shape`", LAST_ID) for side in shape[:2])
    return _Description(_checked_names(content.get("names")), sides)


def _checked_names(names: object) -> dict[int, str]:
    if isinstance(names, list):
        names = dict(enumerate(names))
    if not isinstance(names, dict):
        return {}
    # Loading shares what an alias stands for. Written out, a few lines of them can be gigabytes.
    if not all(isinstance(name, str) for name in names.values()):
        raise ValueError("one of its `names` is a list or a mapping, and not a name")
    if sum(map(len, names.values())) > _MAX_YAML_BYTES:
        raise ValueError(f"its aliases make `names` longer than {_MAX_YAML_BYTES:,} characters")
    return {whole_number(key, "the id of a name", LAST_ID): name for key, name in names.items()}
