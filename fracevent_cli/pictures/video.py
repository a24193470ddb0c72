"""A stream of events as an MP4 or a GIF."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from PIL import Image

from fracevent_cli.core.errors import UsageError, suggest
from fracevent_cli.core.intervals import just_after
from fracevent_cli.core.types import Array, Events, Frame, Size
from fracevent_cli.pictures.canvas import Bounds, Canvas, Layout, choose_layout, seconds_text
from fracevent_cli.pictures.colours import gif_tables, inks_of, rgb_table, typical_count
from fracevent_cli.pictures.encoding import encode_gif, encode_mp4
from fracevent_cli.pictures.overlay import OverlayAt
from fracevent_cli.pictures.windows import count_windows, nearest_frames
from fracevent_cli.representations.checks import check_positive, check_range

VideoKind = Literal["mp4", "gif"]

_MAX_PICTURES = 1_000_000  # nine hours of MP4

_FPS = {"mp4": 30, "gif": 25}  # a GIF's delays are whole hundredths of a second
_MP4_BOUNDS = Bounds(grow_to=(1920, 900), shrink_to=(3840, 2160), double_to=(2560, 1440))
_GIF_BOUNDS = Bounds(grow_to=(960, 480), shrink_to=(1280, 720))
_ADAPTATION = 0.15  # how fast the colour scale follows the counts; at 1 it would flicker


@dataclass(frozen=True)
class VideoPlan:
    """Which times a video shows, known before any event is read."""

    kind: VideoKind
    start: float
    end: float  # included
    _: KW_ONLY
    slow: float = 1.0  # 8 is eight times slower than life, 0.5 twice as fast
    window: float | None = None  # seconds of events in a picture; by default `step`

    def __post_init__(self) -> None:
        if self.kind not in _FPS:
            raise UsageError(f"there is no video kind {self.kind!r}. {suggest(self.kind, _FPS)}")
        check_range(self.start, self.end)
        if not 1e-9 <= self.slow <= 1e9:
            raise UsageError(f"the slow-motion factor must be from 1e-9 to 1e9, not {self.slow}.")
        if self.window is not None:
            check_positive("the window", self.window)
        if self.end - self.start > _MAX_PICTURES * self.step:
            raise UsageError(
                f"a preview of {self.end - self.start:g} s would have over {_MAX_PICTURES:,} "
                "pictures. Choose a shorter stretch of time, or less slow motion."
            )

    @property
    def fps(self) -> int:
        return _FPS[self.kind]

    @property
    def step(self) -> float:
        """The seconds of events that pass from one picture to the next."""
        return 1 / (self.fps * self.slow)

    @property
    def pictures(self) -> int:
        # If rounding leaves a tiny last step, it joins the picture before it.
        return max(1, math.ceil((self.end - self.start) / self.step - 0.01))


def write_video(
    path: Path,
    plan: VideoPlan,
    chunks: Iterable[Events],
    size: Size,
    *,
    frames: Iterable[Frame] | None = None,
    layout: Layout | None = None,
    origin: float = 0.0,
    overlay_at: OverlayAt | None = None,
    on_picture: Callable[[int], object] | None = None,
) -> None:
    """Write `plan.pictures` pictures to `path`, whatever its suffix.

    Each shows the window of events that ends at the time in its caption, which counts from
    `origin`. The layout is "beside" if there are frames and "events" if not, unless given.
    `on_picture` is called with the number done. If ffmpeg fails, the error is an OSError.
    """
    layout = choose_layout(layout, frames is not None)
    shown = () if frames is None or layout == "events" else frames

    def pictures(canvas: Canvas) -> Iterator[Image.Image]:
        drawn = _draw(plan, canvas, chunks, size, shown, origin, overlay_at)
        for done, picture in enumerate(drawn, 1):
            yield picture
            if on_picture:
                on_picture(done)

    if plan.kind == "gif":
        entries, palette = gif_tables()
        canvas = Canvas(size, layout, _GIF_BOUNDS, entries)
        encode_gif(path, pictures(canvas), canvas.size, plan.fps, palette)
    else:
        canvas = Canvas(size, layout, _MP4_BOUNDS, rgb_table())
        encode_mp4(path, pictures(canvas), canvas.size, plan.fps)


def _draw(
    plan: VideoPlan,
    canvas: Canvas,
    chunks: Iterable[Events],
    size: Size,
    frames: Iterable[Frame],
    origin: float,
    overlay_at: OverlayAt | None,
) -> Iterator[Image.Image]:
    opens, closes = _windows(plan)
    # A window may be longer than a step. The frame shown is then that of its latest step.
    moments = (np.maximum(opens, closes - plan.step) + closes) / 2
    pace = f"{plan.slow:g}x slower" if plan.slow > 1 else f"{1 / plan.slow:g}x faster"
    full_count = None
    for closing, moment, counts, frame in zip(
        closes,
        moments,
        count_windows(chunks, size, canvas.shrink, opens, closes),
        nearest_frames(frames, moments),
        strict=True,
    ):
        if typical := typical_count(counts):
            full_count = full_count or typical
            full_count += _ADAPTATION * (typical - full_count)
        time = f"{seconds_text(closing - origin, plan.step)} s"
        label = time if plan.slow == 1 else f"{time}    {pace}"
        overlay = overlay_at(frame.t if frame else moment) if overlay_at else None
        yield canvas.draw(inks_of(counts, full_count or 1), frame, label, overlay)


def _windows(plan: VideoPlan) -> tuple[Array, Array]:
    # Counted in steps, so that by default each window opens exactly where the last one closed.
    steps = np.arange(1, plan.pictures + 1)
    length = 1 if plan.window is None else plan.window / plan.step
    closes = plan.start + steps * plan.step
    opens = plan.start + np.maximum(steps - length, 0) * plan.step
    closes[-1] = just_after(plan.end)
    if length < 1:  # the range may end before the last short window would open
        opens[-1] = max(plan.end - length * plan.step, plan.start + (steps[-1] - 1) * plan.step)
    return opens, closes
