"""The names of classes, from the lists that datasets keep beside their labels."""

import functools
from collections.abc import Iterable
from pathlib import Path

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
        for path in filter(Path.is_file, yaml_places(folder)):
            with reading(path, "Give `names` as a list, or as a name for each number."):
                if path.stat().st_size > _MAX_YAML_BYTES:
                    raise ValueError(f"it is larger than the limit of {_MAX_YAML_BYTES:,} bytes")
                if names := _names_in_yaml(decode_text(path.read_bytes())):
                    return names
    return {}


def yaml_places(folder: Path) -> list[Path]:
    """Where a YOLO dataset in `folder` may describe itself."""
    stems = ("data", "dataset", folder.name)
    return [folder / f"{stem}.{suffix}" for stem in stems for suffix in ("yaml", "yml")]


@functools.lru_cache(maxsize=4)  # each picture of a dataset asks
def _names_in_yaml(text: str) -> dict[int, str]:
    try:
        content = yaml.load(text, yaml.BaseLoader)  # which leaves a class named `no` as text
    except yaml.YAMLError as error:
        raise ValueError(str(error)) from error
    except RecursionError as error:
        raise ValueError("it is nested too deeply") from error
    names = content.get("names") if isinstance(content, dict) else None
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
