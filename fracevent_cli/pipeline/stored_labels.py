"""The boxes and masks beside an event file, for its preview."""

from pathlib import Path

import numpy as np

from fracevent_cli.core.ticks import MICROSECONDS, to_tick
from fracevent_cli.core.types import Array
from fracevent_cli.formats.contents import Header
from fracevent_cli.labels.bbox_file import StoredBoxes
from fracevent_cli.labels.masks import read_mask
from fracevent_cli.labels.sidecars import read_description, sidecar_paths
from fracevent_cli.pictures.canvas import Overlay, OverlayAt

_USUAL_INTERVAL = 1 / 30  # seconds, for a file that knows of no frames


def overlay_beside(
    path: Path, header: Header | None, frame_times: Array | None
) -> OverlayAt | None:
    """None if there are no labels, or the events were made without them."""
    paths = sidecar_paths(path, path.is_dir())
    options = header.options if header and header.options else {"boxes": True, "masks": True}
    wanted = [kind for kind in ("boxes", "masks") if options.get(kind) and paths[kind].exists()]
    if not wanted:
        return None
    facts = read_description(paths["description"]) if paths["description"].is_file() else {}
    boxes = StoredBoxes(paths["boxes"]) if "boxes" in wanted else None
    mask_times = np.array(facts.get("mask_times_us", []) if "masks" in wanted else [])
    classes = facts.get("classes", {})
    steps = np.diff(frame_times) if frame_times is not None else ()
    interval = max(np.median(steps) if len(steps) else _USUAL_INTERVAL, options.get("window") or 0)
    reach = 0.6 * MICROSECONDS * max(interval, 1 / (options.get("label_rate") or np.inf))

    def overlay_at(t: float) -> Overlay:
        tick, mask = to_tick(t, MICROSECONDS), None
        if len(mask_times):
            mask = read_mask(paths["masks"] / f"{np.abs(mask_times - tick).argmin():06d}.png").ids
        rows = boxes.near(tick, reach)[["x", "y", "w", "h", "class_id"]].tolist() if boxes else []
        return Overlay([(x, y, w, h, classes.get(str(n), str(n))) for x, y, w, h, n in rows], mask)

    return overlay_at
