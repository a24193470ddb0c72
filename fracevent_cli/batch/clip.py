"""One input of a batch."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from fracevent_cli.frames.opening import clip_stem


@dataclass(frozen=True)
class Clip:
    path: Path  # absolute, so that a worker elsewhere finds it
    name: str  # its path below the input that it was found in; decides its draws and its shard
    stem: str  # its output's path below OUTDIR, without a suffix
    options: Mapping[str, str] = field(default_factory=dict)  # by field of `ConvertOptions`
    keys: Mapping[str, str] = field(default_factory=dict)  # by profile key
    columns: Mapping[str, str] = field(default_factory=dict)  # the rest of its row in a list
    origin: str = ""  # that row, for errors


def clip_below(root: Path, path: Path, is_folder: bool) -> Clip:
    name = path.name if path == root else path.relative_to(root).as_posix()
    if is_folder and path.name == "img1" != clip_stem(path):  # named after MOT's sequence
        return Clip(path, name, name.rpartition("/")[0] or clip_stem(path))
    return Clip(path, name, name if is_folder else name.removesuffix(path.suffix))
