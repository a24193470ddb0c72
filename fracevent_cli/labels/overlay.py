"""The boxes, masks and flow of an event file, for its preview."""

import logging
from contextlib import closing
from pathlib import Path

import numpy as np

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.ticks import MICROSECONDS, to_tick
from fracevent_cli.core.types import Array
from fracevent_cli.formats.contents import Header
from fracevent_cli.formats.reader import Reader
from fracevent_cli.formats.registry import READERS
from fracevent_cli.labels.bbox_file import StoredBoxes
from fracevent_cli.labels.clip import reading
from fracevent_cli.labels.flow_files import read_flow, read_spans
from fracevent_cli.labels.masks import read_mask
from fracevent_cli.labels.settings import LABEL_KINDS
from fracevent_cli.labels.sidecars import (
    DSEC_FOLDER,
    DSEC_TIMES,
    Description,
    numbered_name,
    read_description,
    sidecar_paths,
)
from fracevent_cli.pictures.canvas import Overlay, OverlayAt

log = logging.getLogger(__name__)

_USUAL_INTERVAL = 1 / 30  # seconds, for a file that knows of no frames


def overlay_beside(
    path: Path, header: Header | None, frame_times: Array | None, reader: Reader | None = None
) -> OverlayAt | None:
    """None if there are no labels, or the events were made without them.

    With a `reader`, labels are also found for a copy of their events in another format.
    """
    paths = sidecar_paths(path, path.is_dir())
    options = header.options if header and header.options else dict.fromkeys(LABEL_KINDS, True)
    wanted = [kind for kind in LABEL_KINDS if options.get(kind) and paths[kind].exists()]
    holds_flow = reader is not None and "flow" in READERS[reader.format].traits
    if not (wanted or holds_flow):
        return None
    facts = {}
    if paths["description"].is_file():  # a dataset's own boxes come without one
        description = read_description(paths["description"])
        if not _belongs_to(description, path, reader):
            return None
        facts = {**description.content}
        wanted = [kind for kind in wanted if kind in description.kinds]
    boxes = StoredBoxes(paths["boxes"]) if "boxes" in wanted else None
    mask_times = np.array(facts.get("mask_times_us", []) if "masks" in wanted else [])
    flow_spans = None
    if "flow" in wanted and "flow" in facts:
        flow_spans = read_spans(paths["flow"] / DSEC_TIMES, facts["flow"])
    classes = facts.get("classes", {})
    steps = np.diff(frame_times) if frame_times is not None else ()
    interval = max(np.median(steps) if len(steps) else _USUAL_INTERVAL, options.get("window") or 0)
    reach = 0.6 * MICROSECONDS * max(interval, 1 / (options.get("label_rate") or np.inf))

    def overlay_at(t: float) -> Overlay:
        tick, mask = to_tick(t, MICROSECONDS), None
        if len(mask_times):
            nearest = int(np.abs(mask_times - tick).argmin())
            if abs(mask_times[nearest] - tick) <= reach:  # some frames may have no mask
                mask = read_mask(paths["masks"] / numbered_name(nearest)).ids
        rows = boxes.near(tick, reach)[["x", "y", "w", "h", "class_id"]].tolist() if boxes else []
        named = [(x, y, w, h, classes.get(str(n), str(n))) for x, y, w, h, n in rows]
        flow = None
        if flow_spans is not None:
            nearest = int(np.abs(flow_spans[:, 0] - tick).argmin())
            if abs(flow_spans[nearest, 0] - tick) <= reach:  # none follows the last frame
                flow = read_flow(paths["flow"] / DSEC_FOLDER / numbered_name(nearest), "DSEC")
        elif holds_flow and frame_times is not None:
            flow = _flow_in_file(path, int(np.abs(frame_times - t).argmin()), interval)
        return Overlay(named, mask, flow)

    return overlay_at


def _flow_in_file(path: Path, frame: int, seconds: float) -> Array | None:
    """How far the pixels of an `event-utils` frame move in that time, at their stored velocity."""
    from fracevent_cli.core.hdf5 import open_hdf5
    from fracevent_cli.formats.hdf5 import flow_name

    with reading(path, "Convert again."), open_hdf5(path) as file:
        velocity, valid = (file.get(f"{g}/{flow_name(frame)}") for g in ("flow", "flow_valid"))
        if velocity is None or valid is None:  # only our files say where the flow is known
            return None
        return np.where(valid[()], velocity[()] * seconds, np.nan).transpose(1, 2, 0)


def _belongs_to(description: Description, events: Path, reader: Reader | None) -> bool:
    """`a.h5` and `a.npz` share the names of their labels, which may be of only one of them."""
    if description.fits(events) or (reader and _is_copy(description, reader)):
        return True
    if description.names(events):
        raise FraceventError(
            f"{description.path} describes labels of other events than those in {events}. "
            "Convert again with --overwrite, or move the labels away."
        )
    log.warning(f"the labels beside {events} are left out: they belong to other events.")
    return False


def _is_copy(description: Description, reader: Reader) -> bool:
    if description.content.get("event_count") != reader.count():
        return False
    with closing(reader.chunks()) as chunks:
        first = next((to_tick(chunk.t[0], MICROSECONDS) for chunk in chunks if chunk), 0)
    return bool(abs(first - description.content.get("first_event_us", 0)) <= 1)
