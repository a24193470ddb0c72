"""Previews of a stream of events: one window as a picture, or many as an MP4 or a GIF."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from PIL import Image

from fracevent_cli.core.errors import UsageError, suggest
from fracevent_cli.core.ffmpeg import encode_video
from fracevent_cli.core.intervals import EventCursor, just_after
from fracevent_cli.core.types import Array, Events, Frame, Size
from fracevent_cli.pictures.canvas import (
    Bounds,
    Canvas,
    Layout,
    OverlayAt,
    choose_layout,
    seconds_text,
    span_text,
)
from fracevent_cli.pictures.colours import inks_of, palette_tables, rgb_table, typical_count
from fracevent_cli.representations.checks import check_fit, check_positive, check_range

VideoKind = Literal["mp4", "gif"]

_MAX_PICTURES = 1_000_000  # nine hours of MP4

_FPS = {"mp4": 30, "gif": 25}  # a GIF's delays are whole hundredths of a second
_STILL_BOUNDS = Bounds(grow_to=(1600, 900), shrink_to=(7680, 4320))
_MP4_BOUNDS = Bounds(grow_to=(1920, 900), shrink_to=(3840, 2160), double_to=(2560, 1440))
_GIF_BOUNDS = Bounds(grow_to=(960, 480), shrink_to=(1280, 720))
_ADAPTATION = 0.15  # how fast the colour scale follows the counts; at 1 it would flicker


def draw_window(
    chunks: Iterable[Events],
    size: Size,
    start: float,
    end: float,
    *,
    frames: Iterable[Frame] | None = None,
    layout: Layout | None = None,
    origin: float = 0.0,
    overlay_at: OverlayAt | None = None,
) -> Image.Image:
    """The events with `start <= t <= end` as an RGB image, with the frame nearest their middle.

    The layout is "beside" if there are frames and "events" if not, unless given. The caption
    counts time from `origin`.
    """
    check_range(start, end)
    layout = choose_layout(layout, frames is not None)
    canvas = Canvas(size, layout, _STILL_BOUNDS, rgb_table())
    opens, closes = np.array([start]), np.array([just_after(end)])
    counts = next(count_windows(chunks, size, canvas.shrink, opens, closes))
    shown = () if frames is None or layout == "events" else frames
    frame = next(nearest_frames(shown, [(start + end) / 2]))
    label = f"{span_text(start - origin, end - origin)}    events: {counts.sum():,}"
    overlay = overlay_at(frame.t if frame else (start + end) / 2) if overlay_at else None
    return canvas.draw(inks_of(counts), frame, label, overlay)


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
        drawn = _draw_pictures(plan, canvas, chunks, size, shown, origin, overlay_at)
        for done, picture in enumerate(drawn, 1):
            yield picture
            if on_picture:
                on_picture(done)

    if plan.kind == "gif":
        entries, palette = palette_tables()
        canvas = Canvas(size, layout, _GIF_BOUNDS, entries)
        _encode_gif(path, pictures(canvas), canvas.size, plan.fps, palette)
    else:
        canvas = Canvas(size, layout, _MP4_BOUNDS, rgb_table())
        _encode_mp4(path, pictures(canvas), canvas.size, plan.fps)


def _draw_pictures(
    plan: VideoPlan,
    canvas: Canvas,
    chunks: Iterable[Events],
    size: Size,
    frames: Iterable[Frame],
    origin: float,
    overlay_at: OverlayAt | None,
) -> Iterator[Image.Image]:
    opens, closes = _window_bounds(plan)
    # A window may be longer than a step. The frame shown is then that of its latest step.
    frame_times = (np.maximum(opens, closes - plan.step) + closes) / 2
    pace = f"{plan.slow:g}x slower" if plan.slow > 1 else f"{1 / plan.slow:g}x faster"
    full_count = None
    for closing, frame_time, counts, frame in zip(
        closes,
        frame_times,
        count_windows(chunks, size, canvas.shrink, opens, closes),
        nearest_frames(frames, frame_times),
        strict=True,
    ):
        if typical := typical_count(counts):
            full_count = full_count or typical
            full_count += _ADAPTATION * (typical - full_count)
        time = f"{seconds_text(closing - origin, plan.step)} s"
        label = time if plan.slow == 1 else f"{time}    {pace}"
        overlay = overlay_at(frame.t if frame else frame_time) if overlay_at else None
        yield canvas.draw(inks_of(counts, full_count), frame, label, overlay)


def _window_bounds(plan: VideoPlan) -> tuple[Array, Array]:
    """When the window of each picture opens and closes."""
    # Counting in steps makes a default window open exactly where the one before it closed.
    steps = np.arange(1, plan.pictures + 1)
    length = 1 if plan.window is None else plan.window / plan.step
    closes = plan.start + steps * plan.step
    opens = plan.start + np.maximum(steps - length, 0) * plan.step
    closes[-1] = just_after(plan.end)
    if length < 1:  # the range may end before the last short window would open
        opens[-1] = max(plan.end - length * plan.step, plan.start + (steps[-1] - 1) * plan.step)
    return opens, closes


def count_windows(
    chunks: Iterable[Events], size: Size, shrink: int, opens: Array, closes: Array
) -> Iterator[Array]:
    """OFF and ON counts in cells of `shrink` pixels a side, for each `opens[k] <= t < closes[k]`.

    Both bounds ascend, and windows may overlap. Each result is valid until the next is asked for.
    """
    cursor = EventCursor(chunks)
    shape = (2, math.ceil(size.height / shrink), math.ceil(size.width / shrink))
    counts = np.zeros(math.prod(shape), np.int64)
    # The counts are a running sum of pieces. A piece leaves it once a window opens at its end,
    # so each is kept as (its end, the cells that it touched, their counts).
    expiring: deque[tuple[float, Array, Array]] = deque()

    counted_to = -math.inf
    for opening, closing in zip(opens, closes, strict=True):
        cursor.skip_before(opening)
        while expiring and expiring[0][0] <= opening:
            _, cells, amounts = expiring.popleft()
            counts[cells] -= amounts
        # A piece ends wherever a later window opens, so that it can leave the sum as a whole.
        later = opens[np.searchsorted(opens, max(opening, counted_to), "right") :]
        for piece_end in (*later[: np.searchsorted(later, closing)], closing):
            piece = np.zeros(counts.shape, np.int64)
            for events in cursor.take_before(piece_end):
                check_fit(events, size)
                place = (events.p > 0, events.y // shrink, events.x // shrink)
                np.add.at(piece, np.ravel_multi_index(place, shape), 1)
            cells = np.flatnonzero(piece != 0)
            counts[cells] += piece[cells]
            if piece_end <= opens[-1]:
                expiring.append((piece_end, cells, piece[cells]))
        counted_to = closing
        yield counts.reshape(shape)


def nearest_frames(frames: Iterable[Frame], times: Iterable[float]) -> Iterator[Frame | None]:
    """The frame nearest to each of the ascending times.

    None where the frames have not begun, or have ended, by more than one frame interval: a frozen
    frame beside moving events would look like a fault of the events.
    """
    stream = iter(frames)
    current, following = next(stream, None), next(stream, None)
    interval = following.t - current.t if current and following else math.inf
    earliest = current.t - interval if current else math.inf
    for t in times:
        while current and following and following.t - t <= t - current.t:
            interval = following.t - current.t
            current, following = following, next(stream, None)
        ended = current and not following and t > current.t + interval
        yield None if t < earliest or ended else current


def _encode_mp4(path: Path, pictures: Iterable[Image.Image], size: Size, fps: int) -> None:
    """`pictures` are RGB, with even sides."""
    # Players guess the colours of an untagged video from its size, so convert and tag alike.
    # Averaging each 2x2 block, and no wider, keeps an event's colour out of its neighbours.
    convert = (
        "scale=out_color_matrix=bt709:out_range=tv:flags=area+accurate_rnd,format=yuv420p,"
        "setparams=colorspace=bt709:color_primaries=bt709:color_trc=iec61966-2-1"
    )
    output = [
        *("-vf", convert, "-c:v", "libx264", "-preset", "veryfast", "-crf", "20"),
        *("-x264-params", "chroma-qp-offset=-12"),  # or a lone event turns gray in a large picture
        *("-threads", "4"),  # each further thread holds more pictures, and drawing is the limit
        *("-movflags", "+faststart", "-f", "mp4"),
    ]
    encode_video(path, (picture.tobytes() for picture in pictures), "rgb24", size, fps, output)


def _encode_gif(
    path: Path, pictures: Iterable[Image.Image], size: Size, fps: int, palette: Array
) -> None:
    """`pictures` index a fixed `palette`, since fitting one would need all of them in memory."""
    # Raw paletted video carries 256 native ARGB words after each picture. The spare ones are
    # transparent, which lets ffmpeg leave out the pixels that did not change.
    words = np.zeros(256, np.uint32)
    words[: len(palette)] = 0xFF000000 + palette.astype(np.int64) @ [1 << 16, 1 << 8, 1]
    raw = (picture.tobytes() + words.tobytes() for picture in pictures)
    encode_video(path, raw, "pal8", size, fps, ["-loop", "0", "-f", "gif"])
