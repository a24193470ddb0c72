"""Writes a conversion's labels while its frames pass."""

import math
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.intervals import window_edges
from fracevent_cli.core.notices import Notice
from fracevent_cli.core.ticks import MICROSECONDS, to_tick, to_ticks
from fracevent_cli.core.types import Array, Frame
from fracevent_cli.formats.contents import FrameIndex
from fracevent_cli.frames.footage import Footage
from fracevent_cli.labels.bbox_file import write_boxes
from fracevent_cli.labels.finding import files_read
from fracevent_cli.labels.flow import chain_flows, with_validity
from fracevent_cli.labels.flow_files import DSEC_HEADING, write_dsec_flow
from fracevent_cli.labels.frame_labels import FrameLabels, find_labels
from fracevent_cli.labels.masks import write_mask
from fracevent_cli.labels.settings import BOX_COUNTS, DROP_REASONS, LabelSettings
from fracevent_cli.labels.sidecars import DSEC_FOLDER, DSEC_TIMES, numbered_name

_OFF_FRAME = 0.1  # of an interval, by which a listed time may miss its frame


FlowSink = Callable[[float, Array, Array], None]  # takes a frame's time, velocities and validity


class LabelWriter:
    """Call `add_frame` for each frame, and then `finish`.

    Labels lie at the frames, or under --window at the windows' edges, as the tensors do.
    """

    def __init__(
        self,
        path: Path,
        settings: LabelSettings,
        footage: Footage,
        partials: Sequence[Mapping[str, Path]],
        flow_sinks: Sequence[FlowSink],
    ) -> None:
        """`partials` has the file or folder of each kind, once for every copy that is wanted."""
        self.found = find_labels(path, settings, footage)
        self._labels = FrameLabels(self.found, footage.outline)
        self._settings, self._footage, self._flow_sinks = settings, footage, flow_sinks
        self._partials, *self._copies = partials
        self._last: Frame | None = None
        self._mask_ticks: list[int] = []
        self.times: dict[str, list[int]] = {}  # the labelled ones, by their keys in the description
        self._flow_spans: list[tuple[int, int]] = []
        self._overlong_vectors = 0
        self._label_count = 0  # of the times that have been labelled
        self._first: Frame
        self._label_time: float  # the latest of those times
        self._flow_since_label: Array | None = None
        boxes = self.found.boxes
        self._can_interpolate = bool(
            boxes and (boxes.table.has_tracks or footage.motion or not len(boxes.table))
        )
        if boxes and settings.rate and not self._can_interpolate:
            raise FraceventError(
                f"{boxes.path} has no track ids to interpolate along. Drop --label-rate."
            )

    def files_read(self) -> Iterator[Path]:
        for kind, path in self.found.paths.items():
            yield from files_read(kind, path, self.found.clip)

    def introduction(self) -> Iterator[Notice]:
        found, source = self.found, self._footage.source
        said = [f"boxes from {found.boxes.path} ({found.boxes.layout})"] if found.boxes else []
        said += [f"masks from {found.paths['masks']}"] if found.masks else []
        if found.flow:
            said.append(f"flow from {found.flow.path} ({found.flow.layout})")
        elif found.flow_source == "motion":
            said.append("the exact flow of the motion")
        elif found.flow_source:
            said.append("flow estimated from the frames, which is no ground truth")
        is_turned = found.paths and (source.rotation or source.mirrored)
        turned = " They are taken to be for the upright frames, unless their size differs."
        yield Notice.remark(f"Labels: {'; '.join(said)}.{turned if is_turned else ''}")

    def add_frame(self, frame: Frame) -> None:
        if self._last is None:
            self._first = frame
            self._add_labels(frame.t, frame)
        elif self.found.masks or self.found.flow_source:  # boxes are written at the end
            self._label_between(self._last, frame)
        self._last = frame

    def finish(self, index: FrameIndex) -> dict[str, Any]:
        """Returns what the summary says of the labels."""
        frames, found, last = index.columns(), self.found, self._last
        if last and to_tick(self._label_time, MICROSECONDS) < to_tick(last.t, MICROSECONDS):
            self._add_labels(last.t, last)  # the end of a last window that is cut short
        self._check_fit(frames)
        facts = found.facts()
        if found.boxes:
            facts |= self._write_boxes(frames)
        if found.masks:
            if not self._mask_ticks:
                raise FraceventError(
                    f"{found.paths['masks']} has no mask for any converted frame of "
                    f"{self._footage.name}. Check --start and --end, or drop --masks."
                )
            facts["masks"] = len(self._mask_ticks)
            self.times["mask_times_us"] = self._mask_ticks
        if found.flow_source:
            facts["flow"] = len(self._flow_spans)
        if "flow" in self._partials:
            rows = "".join(f"{start}, {end}\n" for start, end in self._flow_spans)
            (self._partials["flow"] / DSEC_TIMES).write_text(DSEC_HEADING + rows, newline="\n")
        for copy in self._copies:
            for kind, written in self._partials.items():
                if written.is_dir():
                    shutil.copytree(written, copy[kind], dirs_exist_ok=True)
                elif kind != "description":  # which is written for each copy's own events
                    shutil.copyfile(written, copy[kind])
        return facts

    def _write_boxes(self, frames: Mapping[str, Array]) -> dict[str, int]:
        """Returns how many were kept and dropped."""
        timeline = self._labels.timeline(frames["t"], frames["number"], frames["cut"])
        wanted = self._box_times(timeline.t, float(frames["t"][-1]))
        times, numbers = timeline.labelled_among(wanted)
        if self._footage.motion:  # the picture's boxes are known at any time
            times = wanted
        write_boxes(self._partials["boxes"], self._labels.boxes(timeline, times, self._first))
        self.times["box_times_us"] = to_ticks(times, MICROSECONDS).tolist()

        assert self.found.boxes
        counts, table = self._labels.counts, self.found.boxes.table
        used = table.count_in(numbers)
        counts["skipped"] = len(table) - used
        counts["interpolated"] = counts["boxes"] + counts["outside"] + counts["small"] - used
        counts["dropped"] = sum(counts[reason] for reason in DROP_REASONS)
        return {name: counts[name] for name in BOX_COUNTS}

    def _label_between(self, earlier: Frame, later: Frame) -> None:
        """Label each window's edge after `earlier` and up to `later`, or else `later` itself."""
        window, interval, flow = self._settings.window, later.t - earlier.t, None
        if self.found.flow_source and (self._flow_sinks or not self._footage.motion):
            flow = self._labels.flow_or_nan(earlier, later)
            self._add_velocities(earlier, later, flow)
        reached, end = earlier.t, to_tick(later.t, MICROSECONDS)
        while reached < later.t:
            edge = self._first.t + self._label_count * window if window else later.t
            tick = to_tick(edge, MICROSECONDS)
            until = edge if tick < end else later.t
            if flow is not None:
                steps = [] if self._flow_since_label is None else [(self._flow_since_label, 1.0)]
                self._flow_since_label = chain_flows([*steps, (flow, (until - reached) / interval)])
            if tick <= end:
                nearest = earlier if edge - earlier.t < later.t - edge else later
                self._add_labels(edge, nearest)
            reached = until

    def _add_velocities(self, earlier: Frame, later: Frame, flow: Array) -> None:
        """Event files have each frame's flow on its own grid: how fast its pixels came there."""
        if not self._flow_sinks:
            return
        fields = [(earlier.t, flow)] if earlier is self._first else []  # which came from nowhere
        for t, moved in [*fields, (later.t, self._labels.flow_into(earlier, later, flow))]:
            velocity, valid = with_validity(moved / np.float32(later.t - earlier.t))
            for add_flow in self._flow_sinks:
                add_flow(t, velocity, valid)

    def _add_labels(self, t: float, nearest: Frame) -> None:
        """Write the mask at `t`, and the flow up to `t`."""
        motion = self._footage.motion
        lead = self._first.elapsed - self._first.t  # of the motion's clock over the output's
        if self.found.masks:
            shown = Frame(t, t + lead, nearest.pixels, nearest.number) if motion else nearest
            if mask := self._labels.mask(shown):
                write_mask(self._partials["masks"] / numbered_name(len(self._mask_ticks)), mask)
                self._mask_ticks.append(to_tick(shown.t, MICROSECONDS))
        if self.found.flow_source and self._label_count:
            moved = (
                motion.flow(self._label_time + lead, t + lead) if motion else self._flow_since_label
            )
            assert moved is not None
            self._add_flow(self._label_time, t, *with_validity(moved))
        self._label_time, self._flow_since_label = t, None
        self._label_count += 1

    def _add_flow(self, start: float, end: float, flow: Array, valid: Array) -> None:
        if "flow" in self._partials:
            folder = self._partials["flow"] / DSEC_FOLDER
            folder.mkdir(exist_ok=True)
            self._overlong_vectors += write_dsec_flow(
                folder / numbered_name(len(self._flow_spans)), flow, valid
            )
        self._flow_spans.append((to_tick(start, MICROSECONDS), to_tick(end, MICROSECONDS)))

    def _box_times(self, labelled_frames: Array, last: float) -> Array:
        """The times that get boxes, if the boxes are known there."""
        first, rate, window = self._first.t, self._settings.rate, self._settings.window
        if rate:
            return (
                first + np.arange(math.floor((last - first + 1 / MICROSECONDS) * rate) + 1) / rate
            )
        if not window:
            return labelled_frames
        edges = window_edges(first, last, window)
        if not self._can_interpolate:  # then only an edge that is at a frame has known boxes
            ticks = to_ticks(labelled_frames, MICROSECONDS)[:, None] + [-1, 0, 1]
            return edges[np.isin(to_ticks(edges, MICROSECONDS), ticks)]
        return edges

    def _check_fit(self, frames: dict[str, Array]) -> None:
        """Refuse labels beyond the last frame, and flow whose listed times miss the frames."""
        footage, flow = self._footage, self.found.flow
        if footage.is_whole and not self.found.clip.pictures:
            self.found.check_length(int(self._labels.position(int(frames["number"][-1]))) + 1)
        if not (flow and flow.is_timed):
            return
        times = frames["t"] + footage.time_offset
        ticks, listed = to_ticks(times, MICROSECONDS), flow.spans.ravel()
        places = np.interp(listed, ticks, np.arange(len(ticks)), np.nan, np.nan)
        places = places[np.isfinite(places)]
        is_apart = listed[0] >= ticks[-1] or listed[-1] <= ticks[0]
        if is_apart or (np.abs(places - np.rint(places)) > _OFF_FRAME).any():
            raise FraceventError(
                f"{flow.path}: its times, from {listed[0]} to {listed[-1]} µs, are not those of "
                f"the frames, from {ticks[0]} to {ticks[-1]} µs. Give the frames' true times with "
                "--timestamps or --fps."
            )

    def notices(self, facts: dict[str, Any]) -> Iterator[Notice]:
        """`facts` is what `finish` has returned."""
        if self.found.boxes and facts["read"] and not facts["boxes"]:
            reasons = ", ".join(
                f"{facts[key]:,} {why}" for key, why in DROP_REASONS.items() if facts[key]
            )
            yield Notice.warning(f"every box of {self.found.boxes.path} was dropped: {reasons}.")
        if self.found.boxes and self._settings.window and not self._can_interpolate:
            yield Notice.warning(
                f"{self.found.boxes.path} has no track ids, so only the tensors that end at a "
                "frame are labelled. To label all, drop --window."
            )
        if self._overlong_vectors:
            yield Notice.warning(
                f"{self._overlong_vectors:,} flow vectors are beyond the 256 pixels that DSEC's "
                "PNGs hold, and are marked as not valid. --resize shortens them."
            )
