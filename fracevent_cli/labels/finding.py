"""Where datasets keep their labels, for `auto`."""

import contextlib
import functools
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.frames.stills.layouts import visible_files
from fracevent_cli.frames.times.reading import SEQUENCE_FILE
from fracevent_cli.labels.box_index import BoxIndex, NotListed
from fracevent_cli.labels.boxes import BOX_SUFFIXES, files_beside, read_box_file, read_boxes
from fracevent_cli.labels.class_names import NAME_LISTS, yaml_places
from fracevent_cli.labels.clip import LabelledClip, file_of_clip
from fracevent_cli.labels.flow_files import flow_files, is_flow_file
from fracevent_cli.labels.layouts import single_object
from fracevent_cli.labels.masks import mask_files
from fracevent_cli.labels.sidecars import DSEC_TIMES

# A dataset's labels mirror the tree of its pictures, with one folder renamed.
# Each table has the name of the pictures' folder, and the names that the labels' may have.
_BOX_TREES = {"images": ["labels", "labels_with_ids"], "JPEGImages": ["labels"]}
_BOX_TREES |= {"sequences": ["annotations"], "image_02": ["label_02"], "videos": ["labels"]}
_MASK_TREES = {"JPEGImages": ["Annotations", "SegmentationClass", "SegmentationObject"]}
_MASK_TREES |= {name: ["masks", "annotations"] for name in ("images", "frames", "videos")}
_FLOW_TREES = {
    name: ["flow"] for name in ("clean", "final", "albedo", "images", "frames", "videos")
}
_FLOW_TREES |= {name: ["flow_occ", "flow_noc"] for name in ("image_2", "image_0", "colored_0")}
_FLOW_TREES |= {"image_left": ["flow"]}  # TartanAir has none for its right camera
_FLOW_TREES |= {f"frames_{name}pass": ["optical_flow"] for name in ("clean", "final")}
_FLOW_NAME = re.compile(
    r"((optical|forward|backward|fwd?|bwd?|gt|scene)[-_ ]?)?flows?([-_ ]\w+|\d*)"
    r"(\.(flo|pfm|np[yz]|h5|hdf5|mat|zip))?",
    re.IGNORECASE,
)
_BOX_NAMES = ("gt.txt", "boxes.csv", "labels", "annotations.xml", *single_object.NAMES)
_COCO_NAMES = ("_annotations.coco.json", "annotations.json", "labels.json", "instances.json")
_NO_BOXES = ("captions", "person_keypoints", "panoptic", "stuff", "image_info")  # of COCO's files
_DEEPEST = 4  # how many folders, from the clip upwards, are searched
_DEEPEST_TREE = 6  # likewise, for a tree of labels that mirrors that of the pictures


def label_paths(clip: LabelledClip, wanted: Mapping[str, Path | str]) -> dict[str, Path]:
    """The path of each wanted kind, with `auto` resolved. Flow has none if the dataset has none."""
    finders = {"boxes": _find_boxes, "masks": _find_masks, "flow": _find_flow}
    paths = {}
    for kind, where in wanted.items():
        path = finders[kind](clip) if where == "auto" else where
        if isinstance(path, Path):
            paths[kind] = path
    return paths


def files_read(kind: str, path: Path, clip: LabelledClip) -> Iterator[Path]:
    """Every file that reading these labels may open, so that no output replaces one."""
    yield path
    if kind != "boxes":
        yield from (mask_files if kind == "masks" else flow_files)(path, clip)
        return
    if path.is_dir():
        yield from path.rglob("*.txt")
        yield from (path / f"{clip.stem}{suffix}" for suffix in BOX_SUFFIXES)
    place = Path(os.path.abspath(path))
    yield from files_beside(place)
    for home in [place, *place.parents[:_DEEPEST]]:
        yield from (home / name for name in (*NAME_LISTS, SEQUENCE_FILE))
        yield from yaml_places(home)


def _find_boxes(clip: LabelledClip) -> Path:
    place, homes = clip.place, _own_folders(clip)
    candidates = []
    if not clip.is_still:
        candidates += [home / "gt" / "gt.txt" for home in [*homes, place.parent]]
    candidates += [home / name for home in homes for name in _BOX_NAMES]
    if not place.is_dir():
        candidates += [place.with_suffix(suffix) for suffix in BOX_SUFFIXES]
    for mirrored in _in_parallel_trees(clip, _BOX_TREES):
        candidates += [mirrored, mirrored.with_name(f"{mirrored.name}.txt")]
    if found := next(filter(Path.exists, candidates), None) or _coco_file(clip):
        return found
    if place.is_dir() and any(picture.with_suffix(".txt").is_file() for picture in clip.pictures):
        return place  # YOLO's files lie among the frames
    raise _not_found("boxes", clip, "gt/gt.txt, a labels folder beside images, or COCO JSON")


def _find_masks(clip: LabelledClip) -> Path:
    places = [home / name for home in _own_folders(clip) for name in ("masks", "Annotations")]
    for folder in filter(Path.is_dir, [*_in_parallel_trees(clip, _MASK_TREES), *places]):
        if not clip.is_still or file_of_clip(folder, clip, [".png"]):
            return folder
    raise _not_found("masks", clip, "Annotations beside JPEGImages, or a masks folder")


def _find_flow(clip: LabelledClip) -> Path | None:
    if clip.is_still:
        return None
    places = []
    for mirrored in _in_parallel_trees(clip, _FLOW_TREES):
        # FlyingThings3D has a folder for each direction above that of each camera.
        places += [mirrored, mirrored.parent / "into_future" / mirrored.name]
    places += [home / "flow" for home in _own_folders(clip)]
    places.append(clip.sequence.parent / "flow" / clip.stem)
    if found := next(filter(Path.is_dir, places), None):
        return found
    own = {picture.name for picture in clip.pictures}
    beside = visible_files(clip.place) if clip.place.is_dir() else []
    if any(is_flow_file(file) and file.name not in own for file in beside):
        return clip.place
    if sign := next(_signs_of_flow(clip), None):
        raise FraceventError(
            f"{sign} may hold the true flow of {clip.path}, but not where a known dataset has it. "
            "Give --flow the folder of this clip's files, or give --flow estimate."
        )
    return None


def _signs_of_flow(clip: LabelledClip) -> Iterator[Path]:
    """What is named as flow, and lies by the clip or mirrors the folders that lead to it."""
    folder = clip.place if clip.place.is_dir() else clip.place.with_suffix("")
    namesake = folder.with_name(f"{folder.name}_flow")
    if namesake.is_dir() and not (namesake / DSEC_TIMES).exists():  # as our own output has
        yield namesake
    yield from _named_as_flow(folder)
    for above in [folder, *folder.parents][:_DEEPEST_TREE]:
        below = folder.relative_to(above).parts[:1]
        for other in _named_as_flow(above.parent):
            if other != above and os.path.exists(other.joinpath(*below)):
                yield other


def _named_as_flow(folder: Path) -> list[Path]:
    try:
        return _listed_as_flow(folder, folder.stat().st_mtime_ns)
    except OSError:  # a folder above the dataset need not be readable
        return []


@functools.lru_cache(maxsize=16)  # each of the clips in a folder asks
def _listed_as_flow(folder: Path, _version: int) -> list[Path]:
    return [folder / name for name in sorted(filter(_FLOW_NAME.fullmatch, os.listdir(folder)))]


def describes_pictures(root: Path) -> bool:
    """Whether this is the root of a YOLO dataset, or of a COCO dataset that lists no videos."""
    if any(map(Path.is_file, yaml_places(root))):
        return (root / "images").is_dir() or any(root.glob("*/images"))
    files = [*root.glob("annotations/instances_*.json"), *root.glob(_COCO_NAMES[0])]
    files += [root / split / _COCO_NAMES[0] for split in ("train", "valid", "test")]
    smallest = min(filter(Path.is_file, files), key=os.path.getsize, default=None)
    if smallest is None:
        return False
    content = read_box_file(smallest)
    return isinstance(content, BoxIndex) and not content.lists_videos


def _own_folders(clip: LabelledClip) -> list[Path]:
    """The folders that hold this clip and no other, from the inside out."""
    place, path = clip.place, Path(os.path.abspath(clip.path))
    if not place.is_dir():
        return []
    homes = [place, *(home for home in place.parents if home.is_relative_to(path))]
    return homes if clip.sequence in homes else [*homes, clip.sequence]


def _in_parallel_trees(clip: LabelledClip, trees: Mapping[str, Sequence[str]]) -> Iterator[Path]:
    """The clip's folder with one name replaced, as images/train/a becomes labels/train/a."""
    folder = clip.place
    if not folder.is_dir():
        folder = folder.parent if clip.is_still else folder.with_suffix("")
    for above in [folder, *folder.parents][:_DEEPEST_TREE]:
        for name in trees.get(above.name, ()):
            yield above.with_name(name) / folder.relative_to(above)


def _coco_file(clip: LabelledClip) -> Path | None:
    """The COCO file that lists the clip. Those named after one of its folders are tried first."""
    place = clip.place
    folder_names = set(place.parts[-_DEEPEST:])
    for home in [place, *place.parents][:_DEEPEST]:
        files = [home / name for name in _COCO_NAMES] + sorted(home.glob("annotations/*.json"))
        files = [f for f in files if f.is_file() and not f.name.startswith((".", *_NO_BOXES))]
        named = [file for file in files if folder_names & set(re.split("[_-]", file.stem))]
        listing = list(_that_list(named, clip)) or list(_that_list(files, clip))
        if len(listing) > 1:
            raise FraceventError(
                f"{listing[0]} and {listing[1].name} both label {clip.path}. Name one with --boxes."
            )
        if listing:
            return listing[0]
    return None


def _that_list(files: list[Path], clip: LabelledClip) -> Iterator[Path]:
    for file in files:
        with contextlib.suppress(NotListed):
            read_boxes(file, clip)
            yield file


def _not_found(kind: str, clip: LabelledClip, usual: str) -> FraceventError:
    return FraceventError(
        f"--{kind} auto found none for {clip.path}. It looks for {usual}. Give their path instead."
    )
