"""A sample's crop, mirror and speed, which change its frames, events and labels alike."""

import dataclasses
from typing import NamedTuple

import numpy as np

from fracevent_cli.core.types import Array, Events, Frame, Size
from fracevent_cli.frames.geometry import Box
from fracevent_cli.labels.placement import has_area


class SampleView(NamedTuple):
    whole: Size
    box: Box
    mirrored: bool = False  # from left to right, after the crop
    speed: float = 1.0
    origin: float = 0.0  # the time of the clip's first frame, which no speed changes

    def times(self, t: Array) -> Array:
        return t if self.speed == 1 else self.origin + (t - self.origin) / self.speed

    def picture(self, pixels: Array) -> Array:
        """Of [height, width], with or without colours last."""
        return self.box.cut(pixels)[:, :: -1 if self.mirrored else 1]

    def frame(self, frame: Frame) -> Frame:
        t, elapsed = float(self.times(np.asarray(frame.t))), frame.elapsed / self.speed
        pixels = np.ascontiguousarray(self.picture(frame.pixels))
        return Frame(t, elapsed, pixels, frame.number, frame.cut)

    def events(self, events: Events) -> Events:
        box = self.box
        if box.size != self.whole:
            # The columns are unsigned, so what lies before the box wraps round to beyond it.
            x, y = events.x - np.uint16(box.x), events.y - np.uint16(box.y)
            inside = np.flatnonzero((x < box.width) & (y < box.height))
            events = dataclasses.replace(events, x=x, y=y)[inside]
        x = np.uint16(box.width - 1) - events.x if self.mirrored else events.x
        return dataclasses.replace(events, x=x, t=self.times(events.t))

    def boxes(self, boxes: Array) -> Array:
        """Prophesee's records, cut to the crop. Their times stay."""
        starts, sides = (np.column_stack([boxes[a], boxes[b]]) for a, b in ("xy", "wh"))
        corners = np.hstack([starts, starts + sides]) - np.tile(self.box[:2], 2)
        corners = corners.clip(0, np.tile(self.box.size, 2))
        kept = has_area(corners)
        boxes, (left, top, right, bottom) = boxes[kept], corners[kept].T
        boxes["x"], boxes["y"] = self.box.width - right if self.mirrored else left, top
        boxes["w"], boxes["h"] = right - left, bottom - top
        return boxes

    def flow(self, flow: Array) -> Array:
        """Of [x or y, height, width], in pixels."""
        across, down = map(self.picture, flow)
        return np.stack([-across if self.mirrored else across, down], dtype=np.float32)
