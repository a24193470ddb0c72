"""What the detector RVT needs of a batch of `--format rvt --boxes`.

Its script `preprocess_dataset.py` stops at the first recording that breaks one of these rules, and
its evaluation takes class ids for the classes of Prophesee's two datasets.
"""

import dataclasses
import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from fracevent_cli.clips.settings import Clip, ClipSettings
from fracevent_cli.clips.splits import in_split_folder, split_of
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Array, Size

SPLITS = ("train", "val", "test")  # it wants all three folders


class _Camera(NamedTuple):
    classes: tuple[str, ...]  # by id
    least_side: int  # smaller boxes are filtered out
    least_diagonal: int
    label_rates: tuple[int, ...]  # in Hz; none if any will do


_CAMERAS = {
    Size(304, 240): _Camera(("car", "pedestrian"), 10, 30, ()),
    Size(1280, 720): _Camera(("pedestrian", "two-wheeler", "car"), 5, 0, (30, 60)),
}
_WIDEST = 0.9  # of the frame; wider boxes are filtered out of `train`
# All in microseconds
_FIRST_LABEL, _FIRST_EVALUATED = 100_000, 500_000
_SAME_TIME = 2000  # it takes labels this close for one time, and then stops
_LATEST_START = 3600 * 10**6  # it makes a tensor for every 50 ms from time 0 on


def is_for_rvt(settings: ClipSettings) -> bool:
    return settings.target.format.name == "rvt" and "boxes" in settings.labels.paths


def named_for_rvt(clip: Clip) -> Clip:
    """RVT lists no subfolders of a split, and cuts a name at its first `bbox`."""
    split = split_of(clip)
    if split not in (None, *SPLITS):
        raise FraceventError(
            f"{clip.origin or clip.path} is in the split {split!r}, and RVT reads only "
            f"{', '.join(SPLITS)}. Rename the split."
        )
    folder = f"{split}/" if split else ""
    name = in_split_folder(clip).stem.removeprefix(folder)
    return dataclasses.replace(clip, stem=folder + name.replace("/", "_").replace("bbox", "b-box"))


def check_settings(size: Size, settings: ClipSettings) -> None:
    if size not in _CAMERAS:
        raise FraceventError(
            f"RVT takes only {' and '.join(map(str, _CAMERAS))}, and the events would be {size}. "
            "Give one of those to --resize, with --fit crop."
        )
    camera, rate = _CAMERAS[size], settings.labels.rate
    if rate and camera.label_rates and round(rate) not in camera.label_rates:
        raise FraceventError(f"at {size}, RVT needs labels at 30 or 60 Hz. Use --label-rate 30.")
    if max(settings.labels.classes.values(), default=0) >= len(camera.classes):
        raise _class_error(size, "--classes has an id beyond them")


def check_classes(size: Size, names: Mapping[int, str], used: Collection[int]) -> None:
    """For boxes whose ids the user has not chosen."""
    theirs = dict(enumerate(_CAMERAS[size].classes))
    for number in sorted(used):
        name = names.get(number, "")
        if number not in theirs or (name and _plain(name) != _plain(theirs[number])):
            has = f"{name!r} as {number}" if name else f"a class {number}"
            raise _class_error(size, f"the labels have {has}")


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _class_error(size: Size, problem: str) -> FraceventError:
    ids = ",".join(f"{name}={number}" for number, name in enumerate(_CAMERAS[size].classes))
    return FraceventError(
        f"at {size}, RVT's classes are {ids}, and {problem}. Give your classes these ids with "
        "--classes."
    )


def why_unusable(boxes: Array, size: Size, split: str | None, has_rate: bool) -> str | None:
    """Why RVT has no use for a recording with these boxes. Raises if an option would mend it."""
    camera = _CAMERAS[size]
    width, height = (
        (boxes[low] + boxes[side]).clip(0, extent - 1) - boxes[low].clip(0, extent - 1)
        for low, side, extent in zip("xy", "wh", size, strict=True)
    )
    is_kept = np.minimum(width, height) >= camera.least_side
    is_kept &= width**2 + height**2 >= camera.least_diagonal**2
    is_evaluated = split in SPLITS[1:]
    if not is_evaluated:
        is_kept &= width <= int(_WIDEST * size.width)
    ticks = np.unique(boxes["t"][is_kept])
    if not len(ticks) or ticks[-1] < _FIRST_LABEL:
        return "it has no box after 0.1 s of a size that RVT keeps."
    if is_evaluated and ticks[-1] <= _FIRST_EVALUATED:
        return f"it is in {split}, and has no box after the 0.5 s that RVT's evaluation skips."
    if ticks[0] > _LATEST_START:
        raise FraceventError(
            f"its boxes begin at {ticks[0] / 1e6:.0f} s, and RVT makes tensors from 0 s on. "
            "Add --time-origin zero."
        )
    steps = np.diff(ticks)
    if (steps <= _SAME_TIME).any():
        raise FraceventError("RVT needs labels more than 2 ms apart. Use --label-rate 30.")
    rate = round(1e6 / np.median(steps)) if len(steps) else 0
    if camera.label_rates and rate not in camera.label_rates:
        if rate and not has_rate:
            raise FraceventError(
                f"its labels come at {rate} Hz, and at {size} RVT needs 30 or 60. "
                "Add --label-rate 30."
            )
        return "too few of its frames have a box for RVT to find the labels' rate."
    return None
