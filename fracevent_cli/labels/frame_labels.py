"""A clip's labels, in the geometry and on the clock of its events.

`find_labels` reads and matches the files, once for a clip. `FrameLabels` then gives the boxes, mask
and flow of any frame, which it knows by its number in the source. Both outlive the open footage.
"""

import dataclasses
import itertools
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
from fracevent_cli.labels.box_table import ROWS_AT_ONCE, SourceBoxes
from fracevent_cli.labels.boxes import read_boxes
from fracevent_cli.labels.clip import LabelledClip, LastLabel
from fracevent_cli.labels.finding import label_paths
from fracevent_cli.labels.flow import (
    chain_flows,
    estimated_flow,
    on_later_grid,
    span_shares,
    with_validity,
)
from fracevent_cli.labels.flow_files import SourceFlow, check_reading, open_flow, read_flow
from fracevent_cli.labels.masks import Mask, SourceMasks
from fracevent_cli.labels.placement import Placement, Pose, has_area
from fracevent_cli.labels.selection import select_boxes
from fracevent_cli.labels.settings import LabelSettings
from fracevent_cli.labels.tracks import Timeline, boxes_at

_COVERED = 0.99  # of an interval must have flow; not all of it, as listed times are rounded
_ROUNDING = 1e-3  # pixels, by which a side may miss --min-box
_FLOW_CHECKS = 3  # flow files that are compared with the frames


@dataclasses.dataclass(frozen=True)
class SourceLabels:
    """The labels as the dataset has them."""

    clip: LabelledClip
    paths: Mapping[str, Path]  # by the name of the option
    boxes: SourceBoxes | None
    masks: SourceMasks | None
    flow: SourceFlow | None
    flow_source: str | None  # given, motion or estimated
    counts: Mapping[str, int]  # of the boxes that were read, and of those that are not wanted
    min_box: float

    @property
    def lasts(self) -> list[LastLabel]:
        sources = (self.boxes, self.masks, self.flow)
        return [source.last for source in sources if source and source.last]

    def check_length(self, count: int) -> None:
        """`count` is the number of frames in the whole source."""
        for last in self.lasts:
            if last.doubt and last.frame < count - 1:
                raise FraceventError(last.doubt)
            if last.frame >= count:
                raise FraceventError(
                    f"{last.origin} is for a frame that does not exist: {self.clip.path} has only "
                    f"{count}. Give this footage's own labels, or remove those beyond its end."
                )

    def facts(self) -> dict[str, Any]:
        """What is stored with the labels."""
        facts: dict[str, Any] = {f"{kind}_from": str(path) for kind, path in self.paths.items()}
        if self.boxes:
            facts["classes"] = {str(number): name for number, name in self.boxes.classes.items()}
        if self.flow_source:
            facts["flow_source"] = self.flow_source
        return facts


def find_labels(path: Path, settings: LabelSettings, footage: Footage) -> SourceLabels:
    is_still = footage.motion is not None
    pictures = [path] if is_still else footage.source.frame_files
    clip = LabelledClip(path, pictures, is_still, settings.first_frame, settings.boxes_format)
    if is_still and isinstance(settings.paths.get("flow"), Path):
        raise UsageError(f"{path} is a still picture, whose flow is exact. Use --flow auto.")
    paths = label_paths(clip, settings.paths)
    flow_source = None
    if "flow" in paths:
        flow_source = "given"
    elif "flow" in settings.paths:
        flow_source = "motion" if is_still else "estimated"
    boxes, counts = None, Counter[str]()
    if "boxes" in paths:
        boxes = read_boxes(paths["boxes"], clip)
        _check_within(boxes, footage.outline.source_size, path)
        boxes, counts = select_boxes(boxes, settings)
    found = SourceLabels(
        clip,
        paths,
        boxes,
        SourceMasks(paths["masks"], clip) if "masks" in paths else None,
        open_flow(paths["flow"], clip) if "flow" in paths else None,
        flow_source,
        counts,
        settings.min_box,
    )
    if clip.pictures:
        found.check_length(len(clip.pictures))
    elif doubts := [last.doubt for last in found.lasts if last.doubt]:
        # Only the number of all frames settles it, and a conversion may stop before their end.
        seeker = footage.source.seeker()
        if not seeker or seeker.moments is None:
            raise FraceventError(doubts[0])
        found.check_length(int(footage.outline.position(len(seeker.moments) - 1)) + 1)
    return found


def _check_within(boxes: SourceBoxes, size: Size, footage: Path) -> None:
    """A file that states no size may be for larger pictures, or have other columns."""
    if boxes.size or boxes.is_relative:  # a stated size is checked when the boxes are placed
        return
    chunks = boxes.table.chunks()
    beyond = sum(int(((c["x"] >= size.width) | (c["y"] >= size.height)).sum()) for c in chunks)
    if 2 * beyond > len(boxes.table):
        raise FraceventError(
            f"{boxes.path}: read as {boxes.layout}, most of its boxes lie outside the {size} "
            f"pictures of {footage}. Give the footage that was labelled, and scale both with "
            "--resize."
        )


class FrameLabels:
    """Each frame's labels. `counts` tallies the boxes, by the names in `BOX_COUNTS`."""

    def __init__(self, found: SourceLabels, outline: Outline) -> None:
        self.found, self.counts = found, Counter(found.counts)
        self.kinds = [kind for kind in ("boxes", "masks") if kind in found.paths]
        self.kinds += ["flow"] if found.flow_source else []
        self._outline, self._motion = outline, outline.motion
        self._placements: dict[Size, Placement] = {}
        self._flow_checks = _FLOW_CHECKS
        if boxes := found.boxes:
            self._box_placement = self._placement(boxes.size or outline.source_size, boxes.path)

    def position(self, number: int) -> float:
        """A frame's number as the labels count. Deinterlacing puts second fields at halves."""
        return 0 if self._motion else self._outline.position(number)

    def boxes_of(self, frames: Sequence[Frame]) -> tuple[Array, Array]:
        """Prophesee's records, sorted by time, and the labelled frames' times in microseconds."""
        t, numbers = np.array([f.t for f in frames]), [frame.number for frame in frames]
        timeline = self.timeline(t, numbers, np.zeros(len(t), bool))
        boxes = join_boxes(self.boxes(timeline, timeline.t, frames[0]))
        return boxes, to_ticks(timeline.t, MICROSECONDS)

    def timeline(self, t: Array, numbers: Iterable[int], cuts: Array) -> Timeline:
        """Those of these frames that are labelled with boxes."""
        positions = np.fromiter(map(self.position, numbers), float, len(t))
        is_labelled = positions % 1 == 0  # second fields have no labels of their own
        if self.found.boxes and self.found.boxes.labelled is not None:
            is_labelled &= np.isin(positions, self.found.boxes.labelled)
        # A cut before a frame without labels counts as being before the next labelled one.
        is_cut = np.diff(np.cumsum(cuts)[is_labelled], prepend=0) > 0
        return Timeline(t[is_labelled], positions[is_labelled].astype(np.int64), is_cut)

    def boxes(self, frames: Timeline, labelled: Array, first: Frame) -> Iterator[Array]:
        """Prophesee's records at the `labelled` times. `first` relates `t` to `elapsed`."""
        boxes, motion = self.found.boxes, self._motion
        if not boxes or not len(labelled):
            return
        pose_at = (lambda t: motion.pose(t - first.t + first.elapsed)) if motion else None
        scale = self._box_placement.size if boxes.is_relative else (1, 1)
        found = _of_still(boxes, labelled) if motion else boxes_at(boxes, frames, labelled)
        for rows, times in found:
            # Built from whole columns, which NumPy works through faster than short rows.
            corner = np.stack([rows["x"], rows["y"]]).T * scale
            sides = np.stack([rows["w"], rows["h"]]).T * scale
            edges = np.vstack([corner.T, (corner + sides).T]).T
            edges, is_cut = self._box_placement.move_boxes(edges, times, pose_at)
            is_inside = has_area(edges)
            shorter_side = (edges[:, 2:] - edges[:, :2]).min(1)
            kept = is_inside & (shorter_side >= self.found.min_box - _ROUNDING)
            self.counts["boxes"] += int(kept.sum())
            self.counts["clipped"] += int((is_cut & kept).sum())
            self.counts["outside"] += int((~is_inside).sum())
            self.counts["small"] += int((is_inside & ~kept).sum())
            yield _records(rows, edges, times).compress(kept)

    def mask(self, frame: Frame) -> Mask | None:
        """None if the frame is not labelled."""
        number = int(self.position(frame.number))
        masks = self.found.masks
        if not masks or number not in masks.files:
            return None
        ids, palette = masks.read(number)
        placement = self._placement(Size(*ids.shape[1::-1]), masks.files[number])
        return Mask(placement.move_map(ids, self._pose(frame)), palette)

    def blank_mask(self) -> Array:
        """Zeros, in the shape and type of the masks."""
        assert self.found.masks
        ids = self.found.masks.read(min(self.found.masks.files)).ids
        return np.zeros(self._outline.geometry.size[::-1] + ids.shape[2:], ids.dtype)

    def flow(self, earlier: Frame, later: Frame) -> tuple[Array, Array]:
        """How far each pixel of `earlier` moves, as [x or y, height, width], and where known."""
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

    def flow_into(self, earlier: Frame, later: Frame, forward: Array) -> Array:
        """How far each pixel of `later` has come. `forward` is on the grid of `earlier`."""
        if self._motion:
            return -self._motion.flow(later.elapsed, earlier.elapsed)
        return on_later_grid(forward, earlier, later)

    def _given_flow(self, source: SourceFlow, earlier: Frame, later: Frame) -> Array | None:
        start, end = (self._on_flow_clock(source, frame) for frame in (earlier, later))
        shares = span_shares(source.spans, start, end)
        parts = [(number, share) for number, share in shares if share > 1 - _COVERED]
        covered = sum(share * np.ptp(source.spans[number]) for number, share in parts)
        if covered < _COVERED * (end - start):
            # DSEC has flow for only some of a sequence, and none follows the last frame's fields.
            ends_on_second_field = end % 1 != 0
            if source.is_timed or (ends_on_second_field and not parts):
                return None
            known = set(source.spans[:, 0].tolist())
            missing = next(n for n in itertools.count(int(start)) if n not in known)
            raise self._no_flow_for(missing)
        flow = chain_flows((self._placed_flow(source, number), share) for number, share in parts)
        if self._flow_checks and flow is not None:
            self._flow_checks -= 1
            check_reading(source.files[parts[0][0]], source.layout, flow, earlier, later)
        return flow

    def _on_flow_clock(self, source: SourceFlow, frame: Frame) -> float:
        if source.is_timed:
            return to_tick(frame.t + self._outline.time_offset, MICROSECONDS)
        return self.position(frame.number)

    def _placed_flow(self, source: SourceFlow, number: int) -> Array:
        path = source.files[number]
        vectors = read_flow(path, source.layout)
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

    def _no_flow_for(self, number: int) -> FraceventError:
        pictures = self.found.clip.pictures
        frame = pictures[number] if pictures else f"frame {number} of {self.found.clip.path}"
        return FraceventError(
            f"{self.found.paths['flow']} has no flow for {frame}. Add it, or convert only the "
            "labelled part with --start and --end."
        )


def _of_still(boxes: SourceBoxes, times: Array) -> Iterator[tuple[Array, Array]]:
    """The picture's boxes at every time. Without ids of their own, each is made a track."""
    rows = boxes.table.between(0, 0)
    if not boxes.table.has_tracks:
        rows["track"] = np.arange(1, len(rows) + 1)
    for part in np.array_split(times, len(times) * len(rows) // ROWS_AT_ONCE + 1):
        yield np.tile(rows, len(part)), part.repeat(len(rows))


def _records(rows: Array, edges: Array, times: Array) -> Array:
    records = np.zeros(len(rows), BBOX)
    records["t"] = to_ticks(times, MICROSECONDS)
    records["x"], records["y"] = edges[:, :2].T
    records["w"], records["h"] = (edges[:, 2:] - edges[:, :2]).T
    records["class_id"], records["class_confidence"] = rows["class"], rows["confidence"]
    records["track_id"] = rows["track"].clip(0)
    return records
