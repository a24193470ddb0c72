"""Which split a clip is in: that of its folder or its row, or else one drawn by `--split`."""

import dataclasses
import logging
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import PurePosixPath

from fracevent_cli.clips.settings import Clip
from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.hashing import random_bits

log = logging.getLogger(__name__)

SPLIT_COLUMN = "split"

_NAME = re.compile(r"\w[\w-]{0,63}")  # it becomes a folder
_SPLIT_FOLDER = re.compile(
    r"(?:(train|test)(?:ing)?|(val)(?:id|idation)?|(trainval|dev|eval|test-dev|test-challenge))"
    r"(?:[_-]?\d{4})?",  # COCO's have a year
    re.IGNORECASE,
)
# Words that tell apart the cameras of a rig, or the versions in which a dataset has one recording.
_CAMERA_WORD = re.compile(
    r"(?<![a-z0-9])(left|right|(cam|camera|mav)_?0?\d|image_0?\d|(un)?distorted|rectified"
    r"|images|imgs?1?|frames|data|rgb|clean|final|albedo|480p|1080p|full-resolution|dpm|frcnn|sdp)"
    r"(?![a-z0-9])"
)


def parse_split(text: str) -> dict[str, float]:
    """Each split's share, in the order of the names, so that the order of typing has no effect."""
    shares: dict[str, float] = {}
    for part in text.split(","):
        name, _, number = (piece.strip() for piece in part.partition("="))
        try:
            share = float(number.removesuffix("%"))
        except ValueError:
            share = math.nan
        if not (_NAME.fullmatch(name) and 0 <= share < math.inf) or name in shares:
            raise UsageError(
                f"--split is {text!r}. Name each split once, with its share, as in "
                "train=0.8,val=0.1,test=0.1."
            )
        shares[name] = share
    total = sum(shares.values())
    if not any(math.isclose(total, whole, rel_tol=0.011) for whole in (1, 100)):
        raise UsageError(f"--split's shares add up to {total:g}. They must add up to 1.")
    return {name: shares[name] / total for name in sorted(shares) if shares[name]}


def with_folder_splits(clips: list[Clip]) -> list[Clip]:
    """Folders such as `train` and `val` give the column `split`.

    A lone `train` among other folders is no split, since it may hold the class of trains.
    """
    splits = [_without_split_folder(clip.name)[0] for clip in clips]
    if None in splits and len({*splits}) <= 2:
        return clips
    return [
        _with_split(clip, split) if split else clip
        for clip, split in zip(clips, splits, strict=True)
    ]


def with_drawn_splits(clips: Sequence[Clip], shares: Mapping[str, float]) -> list[Clip]:
    """A clip keeps the split that the input gives it. Every output moves to its split's folder."""
    of_recording = {_recording(clip): split for clip in clips if (split := split_of(clip))}
    splits = [
        split_of(clip) or of_recording.get(_recording(clip)) or _drawn(_recording(clip), shares)
        for clip in clips
    ]
    if all(map(split_of, clips)):
        log.warning(
            "the input gives every clip a split, so the shares of --split are not used. To divide "
            "one of its splits, name that folder as the INPUT, or empty those cells of the list."
        )
    elif empty := shares.keys() - {*splits}:
        log.warning(
            f"no clip fell into {' or '.join(sorted(empty))}, as each draws its split alone. Add "
            f"clips, or give them a `{SPLIT_COLUMN}` column in a CSV list."
        )
    return [in_split_folder(_with_split(*pair)) for pair in zip(clips, splits, strict=True)]


def split_of(clip: Clip) -> str | None:
    return clip.columns.get(SPLIT_COLUMN) or None


def in_split_folder(clip: Clip) -> Clip:
    """With its output in the folder of its split, if it has one."""
    if not (split := split_of(clip)):
        return clip
    if not _NAME.fullmatch(split):
        raise FraceventError(
            f"{clip.origin}: the split {split!r} cannot name a folder. Use letters and digits."
        )
    in_name, rest = _without_split_folder(clip.stem)
    stem = rest if in_name == split else clip.stem.removeprefix(f"{split}/")
    return dataclasses.replace(clip, stem=f"{split}/{stem}")


def _with_split(clip: Clip, split: str) -> Clip:
    return dataclasses.replace(clip, columns={**clip.columns, SPLIT_COLUMN: split})


def _without_split_folder(path: str) -> tuple[str | None, str]:
    """The split that the outermost such folder names, and the path without that folder."""
    parts = path.split("/")
    for place, folder in enumerate(parts[:-1]):
        if match := _SPLIT_FOLDER.fullmatch(folder):
            split = next(filter(None, match.groups())).lower()
            return split, "/".join(parts[:place] + parts[place + 1 :])
    return None, path


def _recording(clip: Clip) -> str:
    """The same for all clips that show one scene, as a rig's cameras or a video's parts do."""
    path = PurePosixPath(clip.input_name or clip.name)
    name = path if clip.path.is_dir() else path.with_suffix("")
    return " ".join(re.findall(r"[^/_ .-]+", _CAMERA_WORD.sub("", str(name).lower())))


def _drawn(recording: str, shares: Mapping[str, float]) -> str:
    """By the name alone, so that neither other clips nor --seed move it."""
    place = random_bits(SPLIT_COLUMN, recording) / 2**63
    for split, share in shares.items():
        place -= share
        if place < 0:
            return split
    return max(shares)  # the shares have added up to a little less than 1
