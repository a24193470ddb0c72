"""Writes a conversion's labels while its frames pass."""

import logging
import math
import shutil
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.intervals import window_edges
from fracevent_cli.core.ticks import MICROSECONDS, to_tick, to_ticks
from fracevent_cli.core.types import Array, Frame
from fracevent_cli.formats.contents import FrameIndex
from fracevent_cli.frames.footage import Footage
from fracevent_cli.labels.bbox_file import write_boxes
from fracevent_cli.labels.flow import chain_flows, with_validity
from fracevent_cli.labels.flow_files import DSEC_HEADING, write_dsec_flow
from fracevent_cli.labels.frame_labels import FrameLabels, find_labels
from fracevent_cli.labels.masks import write_mask
from fracevent_cli.labels.settings import LabelSettings
from fracevent_cli.labels.sidecars import DSEC_FOLDER, DSEC_TIMES, StagedLabels, write_description
from fracevent_cli.labels.tracks import TIMES_AT_ONCE
from fracevent_cli.pipeline.outputs import Outputs

log = logging.getLogger(__name__)

_OFF_FRAME = 0.1  # of an interval, by which a listed time may miss its frame


class LabelWriter:
    """Labels lie at the frames, or under --window at the windows' edges, as the tensors do.

    They are written to the first of `staged`, and copied to the others.
    """

    def __init__(
        self,
        path: Path,
        settings: LabelSettings,
        footage: Footage,
        staged: Sequence[StagedLabels],
        outputs: Sequence[Outputs],
    ) -> None:
        self.found = find_labels(path, settings, footage)
        self._labels = FrameLabels(self.found, footage.outline)
        self._settings, self._footage, self._staged, self._outputs = (
            settings,
            footage,
            staged,
            outputs,
        )
        self._partials = staged[0].partials
        self._mask_times: list[int] = []
        self._flow_spans: list[tuple[int, int]] = []
        self._edges = self._too_long = 0
        self._first: Frame
        self._edge: float  # the time of the last labels
        self._moved: Array | None = None  # the flow since then
        boxes = self.found.boxes
        self._can_interpolate = bool(
            boxes and (boxes.table.has_tracks or footage.motion or not len(boxes.table))
        )
        if boxes and settings.rate and not self._can_interpolate:
            raise FraceventError(
                f"{boxes.path} has no track ids to interpolate along. Drop --label-rate."
            )

    def announce(self) -> None:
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
        log.info(f"Labels: {'; '.join(said)}.{turned if is_turned else ''}")
        if found.boxes and self._settings.window and not self._can_interpolate:
            log.warning(
                f"{found.boxes.path} has no track ids, so its boxes stay at the frames' times. To "
                "have them at the tensors' ends, drop --window."
            )

    def passing(self, frames: Generator[Frame, None, None]) -> Generator[Frame, None, None]:
        last, has_maps = None, self.found.masks or self.found.flow_source
        with closing(frames):
            for frame in frames:
                with self._staged[0].writing():
                    if last is None:
                        self._first = frame
                        self._label(frame.t, frame)
                    elif has_maps:  # boxes are written at the end
                        self._cross(last, frame)
                yield (last := frame)
        if last and to_tick(self._edge, MICROSECONDS) < to_tick(last.t, MICROSECONDS):
            with self._staged[0].writing():
                self._label(last.t, last)  # a last window that is cut short

    def finish(self, index: FrameIndex) -> dict[str, Any]:
        """Returns what the summary says of the labels."""
        frames, found = index.columns(), self.found
        self._check_fit(frames)
        facts = found.facts()
        with self._staged[0].writing():
            if found.boxes:
                timeline = self._labels.timeline(frames["t"], frames["number"], frames["cut"])
                moments = self._box_times(timeline.t, float(frames["t"][-1]))
                write_boxes(
                    self._partials["boxes"], self._labels.boxes(timeline, moments, self._first)
                )
                names = ("boxes", "clipped", "outside", "ignored")
                facts |= {name: self._labels.counts[name] for name in names}
                facts["dropped"] = facts["outside"] + facts["ignored"]
            if "flow" in self._partials:
                rows = "".join(f"{start}, {end}\n" for start, end in self._flow_spans)
                (self._partials["flow"] / DSEC_TIMES).write_text(DSEC_HEADING + rows, newline="\n")
            facts |= {"masks": len(self._mask_times)} if found.masks else {}
            facts |= {"flow": len(self._flow_spans)} if found.flow_source else {}
            write_description(self._partials["description"], facts, self._mask_times)
        for other in self._staged[1:]:
            with other.writing():
                for kind, partial in other.partials.items():
                    if partial.is_dir():
                        shutil.copytree(self._partials[kind], partial, dirs_exist_ok=True)
                    else:
                        shutil.copyfile(self._partials[kind], partial)
        self._warn(facts)
        return facts

    def _cross(self, earlier: Frame, later: Frame) -> None:
        window, motion = self._settings.window, self._footage.motion
        has_steps = self.found.flow_source and not motion
        flow = self._labels.flow_or_nan(earlier, later) if has_steps else None
        reached, end = earlier.t, to_tick(later.t, MICROSECONDS)
        while reached < later.t:
            edge = self._first.t + self._edges * window if window else later.t
            tick = to_tick(edge, MICROSECONDS)
            until = edge if tick < end else later.t
            if flow is not None:
                steps = [] if self._moved is None else [(self._moved, 1.0)]
                self._moved = chain_flows(
                    [*steps, (flow, (until - reached) / (later.t - earlier.t))]
                )
            if tick <= end:
                self._label(edge, earlier if edge - earlier.t < later.t - edge else later)
            reached = until

    def _label(self, t: float, nearest: Frame) -> None:
        motion, lead = self._footage.motion, self._first.elapsed - self._first.t
        if self.found.masks:
            shown = Frame(t, t + lead, nearest.pixels, nearest.number) if motion else nearest
            name = f"{len(self._mask_times):06d}.png"
            write_mask(self._partials["masks"] / name, self._labels.mask(shown))
            self._mask_times.append(to_tick(shown.t, MICROSECONDS))
        if self.found.flow_source and self._edges:
            moved = motion.flow(self._edge + lead, t + lead) if motion else self._moved
            assert moved is not None
            self._add_flow(self._edge, t, *with_validity(moved))
        self._edge, self._edges, self._moved = t, self._edges + 1, None

    def _add_flow(self, start: float, end: float, flow: Array, valid: Array) -> None:
        if "flow" in self._partials:
            (folder := self._partials["flow"] / DSEC_FOLDER).mkdir(exist_ok=True)
            self._too_long += write_dsec_flow(
                folder / f"{len(self._flow_spans):06d}.png", flow, valid
            )
        for outputs in self._outputs:
            outputs.add_flow(start, end, flow, valid)
        self._flow_spans.append((to_tick(start, MICROSECONDS), to_tick(end, MICROSECONDS)))

    def _box_times(self, frames: Array, last: float) -> Iterator[Array]:
        first, rate, window = self._first.t, self._settings.rate, self._settings.window
        count = math.floor((last - first + 1 / MICROSECONDS) * rate) + 1 if rate else 0
        steps = range(0, count, TIMES_AT_ONCE)
        lots = (first + np.arange(k, min(k + TIMES_AT_ONCE, count)) / (rate or 1) for k in steps)
        if not rate:
            times = (
                window_edges(first, last, window) if window and self._can_interpolate else frames
            )
            lots = (times[k : k + TIMES_AT_ONCE] for k in range(0, len(times), TIMES_AT_ONCE))
        # A clip may begin with the second field of a frame, which has no labels of its own.
        return filter(len, (times[times >= frames[0]] for times in lots))

    def _check_fit(self, frames: dict[str, Array]) -> None:
        footage, flow = self._footage, self.found.flow
        if footage.is_whole and not self.found.clip.pictures:
            self.found.check_length(int(self._labels.position(int(frames["number"][-1]))) + 1)
        if not (flow and flow.is_timed):
            return
        times = np.sort([*(frames["t"] + footage.time_offset), *footage.findings().repeats])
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

    def _warn(self, facts: dict[str, Any]) -> None:
        if self.found.boxes and len(self.found.boxes.table) and not facts["boxes"]:
            log.warning(
                f"none of the boxes in {self.found.boxes.path} is in the converted part. Check "
                "--crop, --start and --end."
            )
        elif self.found.boxes and not (facts["boxes"] or self.found.clip.is_still):
            log.warning(f"{self.found.boxes.path} has no boxes for {self._footage.name}.")
        if self._too_long:
            log.warning(
                f"{self._too_long:,} flow vectors are beyond the 256 pixels that DSEC's PNGs hold, "
                "and are marked as not valid. --resize shortens them."
            )
