"""A clip's labels, in the geometry and on the clock of its events. They never pass the pixels.

    found = find_labels(path, settings, footage)  # once for a clip, as it reads and matches files
    labels = Labels(found, footage.outline)      # it can be kept once the footage is closed
    labels.boxes_of(frames), labels.mask(frame), labels.flow(earlier, later)

A frame is known by its number in the source, so these work for any part of a clip.
"""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.ticks import MICROSECONDS, to_tick, to_ticks
from fracevent_cli.core.types import Array, Frame, Size
from fracevent_cli.frames.footage import Footage, Outline
from fracevent_cli.frames.stills.images import read_orientation
from fracevent_cli.frames.video.orientation import Orientation
from fracevent_cli.labels.bbox_file import BBOX, join_boxes
from fracevent_cli.labels.box_table import SourceBoxes
from fracevent_cli.labels.boxes import read_boxes
from fracevent_cli.labels.clip import LabelledClip, LastLabel
from fracevent_cli.labels.finding import label_paths
from fracevent_cli.labels.flow import (
    estimated_flow,
    followed,
    shares,
    warping_errors,
    with_validity,
)
from fracevent_cli.labels.flow_files import SourceFlow, open_flow, read_flow
from fracevent_cli.labels.masks import Mask, SourceMasks
from fracevent_cli.labels.placement import Placement, Pose, has_area
from fracevent_cli.labels.settings import LabelSettings
from fracevent_cli.labels.sidecars import DSEC_FOLDER
from fracevent_cli.labels.tracks import Timeline, boxes_at

_COVERED = 0.99  # of an interval; listed times are rounded
_SCALE_CHECKS = 3  # flow files that are compared with the frames
_CLEARLY_BETTER = 0.6  # times the difference that is left after warping


@dataclasses.dataclass(frozen=True)
class SourceLabels:
    """The labels as the dataset has them."""

    clip: LabelledClip
    paths: Mapping[str, Path]  # by the name of the option
    boxes: SourceBoxes | None
    masks: SourceMasks | None
    flow: SourceFlow | None
    flow_source: str | None  # given, motion or estimated

    def check_length(self, count: int) -> None:
        """`count` is the number of frames in the whole source."""
        lasts = [self.boxes and self.boxes.last, self.flow and self.flow.last]
        if self.masks:
            frame = max(self.masks.files)
            lasts.append(LastLabel(frame, str(self.masks.files[frame])))
        for last in (last for last in lasts if last and last.frame >= count):
            raise FraceventError(
                f"{last.origin} is for a frame that does not exist: {self.clip.path} has only "
                f"{count}. Give this footage's own labels, or remove those beyond its end."
            )

    def facts(self) -> dict[str, Any]:
        """What is stored with the labels."""
        facts: dict[str, Any] = {f"{kind}_from": str(path) for kind, path in self.paths.items()}
        if self.boxes:
            facts["classes"] = {str(number): name for number, name in self.boxes.classes.items()}
        return facts | ({"flow_source": self.flow_source} if self.flow_source else {})


def find_labels(path: Path, settings: LabelSettings, footage: Footage) -> SourceLabels:
    is_still = footage.motion is not None
    clip = LabelledClip(path, [path] if is_still else footage.source.frame_files, is_still)
    if is_still and isinstance(settings.paths.get("flow"), Path):
        raise UsageError(f"{path} is a still picture, whose flow is exact. Use --flow auto.")
    paths = label_paths(clip, settings.paths)
    flow_source = "given" if "flow" in paths else "motion" if is_still else "estimated"
    found = SourceLabels(
        clip,
        paths,
        read_boxes(paths["boxes"], clip) if "boxes" in paths else None,
        SourceMasks(paths["masks"], clip) if "masks" in paths else None,
        open_flow(paths["flow"], clip) if "flow" in paths else None,
        flow_source if "flow" in settings.paths else None,
    )
    if clip.pictures:
        found.check_length(len(clip.pictures))
    return found


class Labels:
    """`counts` says how many boxes were kept, clipped, outside and ignored so far."""

    def __init__(self, found: SourceLabels, outline: Outline) -> None:
        self.found, self.counts = found, Counter[str]()
        self._outline, self._motion = outline, outline.motion
        self._placements: dict[Size, Placement] = {}
        self._scale_checks = _SCALE_CHECKS if found.flow and found.flow.layout == "KITTI" else 0
        if boxes := found.boxes:
            self._box_placement = self._placement(boxes.size or outline.source_size, boxes.path)

    def position(self, number: int) -> float:
        """A frame's number as labels count. The second field of a frame is half a frame later."""
        return 0 if self._motion else self._outline.position(number)

    def boxes_of(self, frames: Sequence[Frame]) -> Array:
        """Prophesee's records, sorted by time."""
        t, numbers = np.array([f.t for f in frames]), [frame.number for frame in frames]
        timeline = self.timeline(t, numbers, np.zeros(len(t), bool))
        return join_boxes(self.boxes(timeline, [timeline.t], frames[0]))

    def timeline(self, t: Array, numbers: Iterable[int], cuts: Array) -> Timeline:
        positions = np.fromiter(map(self.position, numbers), float, len(t))
        whole = positions % 1 == 0
        is_cut = np.diff(np.cumsum(cuts)[whole], prepend=0) > 0
        return Timeline(t[whole], positions[whole].astype(np.int64), is_cut)

    def boxes(self, frames: Timeline, moments: Iterable[Array], first: Frame) -> Iterator[Array]:
        """The records at these moments, a few at once. `first` is any frame of the footage."""
        boxes, motion = self.found.boxes, self._motion
        if not boxes or not len(frames.t):
            return
        pose_at = (lambda t: motion.pose(t - first.t + first.elapsed)) if motion else None
        scale = self._box_placement.size if boxes.is_relative else (1, 1)
        found = _of_still(boxes, moments) if motion else boxes_at(boxes, frames, moments)
        for rows, times in found:
            corner, sides = (np.stack([rows[a], rows[b]]).T * scale for a, b in ("xy", "wh"))
            ends = np.vstack([corner.T, (corner + sides).T]).T
            ends, is_cut = self._box_placement.move_boxes(ends, times, pose_at)
            kept = has_area(ends) & ~rows["ignored"]
            self.counts["boxes"] += int(kept.sum())
            self.counts["clipped"] += int((is_cut & kept).sum())
            self.counts["ignored"] += int(rows["ignored"].sum())
            self.counts["outside"] += int((~kept & ~rows["ignored"]).sum())
            yield _records(rows, ends, times).compress(kept)

    def mask(self, frame: Frame) -> Mask:
        number = int(self.position(frame.number))
        masks = self.found.masks
        if not masks or number not in masks.files:
            raise self._missing("masks", "mask", number)
        ids, palette = masks.read(number)
        placement = self._placement(Size(*ids.shape[1::-1]), masks.files[number])
        return Mask(placement.move_map(ids, self._pose(frame)), palette)

    def flow(self, earlier: Frame, later: Frame) -> tuple[Array, Array]:
        """How far each pixel of `earlier` moves: [x or y, height, width], and where it holds."""
        return with_validity(self.flow_or_nan(earlier, later))

    def flow_or_nan(self, earlier: Frame, later: Frame) -> Array:
        flow = None
        if self._motion:
            flow = self._motion.flow(earlier.elapsed, later.elapsed)
        elif self.found.flow:
            flow = self._given_flow(self.found.flow, earlier, later)
        elif not later.cut:
            flow, valid = estimated_flow(earlier, later)
            flow = np.where(valid, flow, np.float32(np.nan))
        return np.full((2, *earlier.size[::-1]), np.nan, np.float32) if flow is None else flow

    def _given_flow(self, source: SourceFlow, earlier: Frame, later: Frame) -> Array | None:
        start, end = (
            to_tick(frame.t + self._outline.time_offset, MICROSECONDS)
            if source.is_timed
            else self.position(frame.number)
            for frame in (earlier, later)
        )
        parts = [part for part in shares(source.spans, start, end) if part[1] > 1 - _COVERED]
        covered = sum(share * np.ptp(source.spans[number]) for number, share in parts)
        if covered < _COVERED * (end - start):
            if source.is_timed or (end % 1 and not parts):  # DSEC labels only some of a sequence
                return None
            known = {*source.spans[:, 0].tolist()}
            raise self._missing(
                "flow", "flow", next(n for n in range(int(start), 2**31) if n not in known)
            )
        flow = followed((self._placed_flow(source, number), share) for number, share in parts)
        if self._scale_checks and flow is not None:
            self._scale_checks -= 1
            _check_scale(source.files[parts[0][0]], flow, earlier, later)
        return flow

    def _placed_flow(self, source: SourceFlow, number: int) -> Array:
        vectors = read_flow(path := source.files[number], source.layout)
        return self._placement(Size(*vectors.shape[1::-1]), path).move_flow(vectors)

    def _pose(self, frame: Frame) -> Pose | None:
        return self._motion.pose(frame.elapsed) if self._motion else None

    def _placement(self, size: Size, path: Path) -> Placement:
        """Labels are for upright frames, unless their size shows that they are for stored ones."""
        if size not in self._placements:
            outline, clip = self._outline, self.found.clip
            turn = Orientation()
            if size != outline.source_size:
                turn = read_orientation(clip.pictures[0]) if clip.pictures else outline.orientation
                if not turn.swaps_sides or size[::-1] != outline.source_size:
                    raise FraceventError(
                        f"{path} is for pictures of {size}, but those of {clip.path} are "
                        f"{outline.source_size}. Give the footage that was labelled, and scale "
                        "both with --resize."
                    )
            mirrors = self._motion is not None and self._motion.mirrors
            self._placements[size] = Placement(outline.geometry, size, turn, mirrors)
        return self._placements[size]

    def _missing(self, option: str, noun: str, number: int) -> FraceventError:
        pictures = self.found.clip.pictures
        frame = pictures[number] if pictures else f"frame {number} of {self.found.clip.path}"
        return FraceventError(
            f"{self.found.paths[option]} has no {noun} for {frame}. Add it, or convert only the "
            "labelled part with --start and --end."
        )


def _of_still(boxes: SourceBoxes, moments: Iterable[Array]) -> Iterator[tuple[Array, Array]]:
    """Each object of a moving picture is a track."""
    rows = boxes.table.between(0, 0)
    if not boxes.table.has_tracks:
        rows["track"] = np.arange(1, len(rows) + 1)
    return ((np.tile(rows, len(times)), times.repeat(len(rows))) for times in moments)


def _records(rows: Array, ends: Array, times: Array) -> Array:
    records = np.zeros(len(rows), BBOX)
    records["t"] = to_ticks(times, MICROSECONDS)
    records["x"], records["y"] = ends[:, :2].T
    records["w"], records["h"] = (ends[:, 2:] - ends[:, :2]).T
    records["class_id"], records["class_confidence"] = rows["class"], rows["confidence"]
    records["track_id"] = rows["track"].clip(0)
    return records


def _check_scale(path: Path, flow: Array, earlier: Frame, later: Frame) -> None:
    """The PNGs of KITTI and DSEC look alike, and differ by a factor of two."""
    errors = np.stack([warping_errors(earlier, later, flow * share) for share in (1, 0.5)])
    errors = errors[:, np.isfinite(errors).all(0) & (np.abs(flow).max(0) > 2)]
    if errors.shape[1] >= 100 and errors[1].mean() < _CLEARLY_BETTER * errors[0].mean():
        raise FraceventError(
            f"{path} fits the frames far better as DSEC's flow than as KITTI's, which is twice as "
            f"long. If it is DSEC's, keep the files in a folder named {DSEC_FOLDER}."
        )
