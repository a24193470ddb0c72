"""Makes a clip of each series of footage in a folder, and none of masks or a renderer's passes."""

import contextlib
import re
from dataclasses import replace
from pathlib import Path

from fracevent_cli.clips.settings import Clip
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.frames.stills import layouts
from fracevent_cli.frames.stills.series import Series, find_series, matching
from fracevent_cli.frames.times.reading import read_time_list

_NO_FOOTAGE = re.compile(
    r"(mask|matte|label|annotation|instance|normal|depth|flow|occlusion|coordinate|vector|id)s?"
    r"|seg(m|map|ment|mentation|mentations)?|semantic|panoptic|gt|disp(arity)?|alpha|trimap|occ"
    r"|albedo|diffuse|specular|roughness|shadow|ao|uv|z|mist|position|cryptomatte|index(ob|ma)"
)
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_MOST_MASK_COLOURS = 32


def clips_by_series(clip: Clip, pattern: str | None) -> tuple[list[Clip], list[Path]]:
    """The clips of a folder, and the pictures that none has. `pattern` is --series."""
    try:
        pictures = layouts.find_frames(clip.path)
        if not pictures or _list_names_frames(clip.path, pictures[0].parent):
            return [clip], []
    except FraceventError:  # the conversion says what is wrong
        return [clip], []
    if pattern is not None:
        frames = matching(pictures, pattern)
        return [clip] if frames else [], sorted({*pictures} - {*frames})
    found = find_series(pictures)
    if len(found) < 2:
        return [clip], []
    footage = _footage_among(found)
    globs = [series.glob_among(pictures) for series in footage]
    clips = [replace(clip, options={"series": glob}) for glob in globs]
    if len(clips) > 1:
        clips = [
            replace(one, name=f"{clip.name}/{name}", stem=f"{clip.stem}/{name}")
            for one, name in zip(clips, _names(footage), strict=True)
        ]
    used = {picture for series in footage for picture in series.pictures}
    return clips, sorted({*pictures} - used)


def _list_names_frames(folder: Path, home: Path) -> bool:
    lists = (layouts.find_time_list(place, plain_only=False) for place in (folder, home))
    listing = next(filter(None, lists), None)
    return bool(listing and read_time_list(listing).names)


def _footage_among(found: list[Series]) -> list[Series]:
    """A word that all names have, such as the scene's, says nothing about one series."""
    words = [{word.lower() for word in _WORD.findall(s.pictures[0].stem)} for s in found]
    shared = set.intersection(*words)
    kept = [
        series
        for series, own in zip(found, words, strict=True)
        if not any(map(_NO_FOOTAGE.fullmatch, own - shared))
    ]
    if len({series.pictures[0].suffix.lower() for series in kept}) > 1:  # 0.jpg beside 0.png
        return [series for series in kept if not _is_mask(min(series.pictures))] or kept
    return kept


def _is_mask(picture: Path) -> bool:
    from fracevent_cli.frames.stills.images import open_image

    with contextlib.suppress(OSError, ValueError), open_image(picture) as image:
        has_few_colours = image.mode == "P" or bool(image.getcolors(_MOST_MASK_COLOURS))
        return image.format == "PNG" and has_few_colours
    return False


def _names(footage: list[Series]) -> list[str]:
    """What the pictures' names have besides their counter, as `left` for left_0001.png."""
    stems = [Path(series.template).stem for series in footage]
    names = [re.sub(r"[ _.-]*#[ _.-]*", "_", stem).strip("_") or "frames" for stem in stems]
    if len({*names}) == len(names):
        return names
    return [min(series.pictures).name for series in footage]
