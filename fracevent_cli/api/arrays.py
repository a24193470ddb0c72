"""Events from frames in memory: all at once, or one frame at a time."""

import itertools
import logging
import os
from collections.abc import Iterable, Iterator, Sized
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from fracevent_cli.api.events import EventArray, event_array
from fracevent_cli.api.keywords import FrameKeywords, as_options
from fracevent_cli.core.errors import FraceventError, UsageError, reason
from fracevent_cli.core.limits import MAX_SECONDS
from fracevent_cli.core.types import Events, Frame, Size
from fracevent_cli.frames.intensity import Normaliser, is_one_picture
from fracevent_cli.frames.source import Clock, Picture
from fracevent_cli.pipeline.optics import Optics
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.pipeline.preparation import Preparation, warn_of_cuts

if TYPE_CHECKING:
    from fracevent_cli.pixels.engine import Engine

log = logging.getLogger(__name__)

_LONGEST_USUAL_INTERVAL = 1  # seconds


def simulate(
    frames: Iterable[ArrayLike],
    timestamps: Iterable[float] | None = None,
    *,
    fps: float | None = None,
    **options: Unpack[FrameKeywords],
) -> EventArray:
    """The events of `frames`, each shaped (height, width) or (height, width, RGB).

    Give `timestamps` in seconds, or `fps`. White is 255 for uint8, 65535 for uint16 and 1 for
    floats. The options are the flags of `fracevent convert`.
    """
    from fracevent_cli.pixels.engine import simulate_frames

    feed = _Feed(as_options(options, FrameKeywords))
    if isinstance(frames, str | os.PathLike):
        raise UsageError(f"simulate takes frames in memory. For {frames}, use convert.")
    if isinstance(frames, np.ndarray) and is_one_picture(frames.shape):
        raise UsageError(f"frames of shape {frames.shape} are one picture. Give a stack of them.")
    if (timestamps is None) == (fps is None):
        raise UsageError("the frames need times. Give either timestamps, in seconds, or fps.")
    timed: Iterator[tuple[ArrayLike, float]]
    if timestamps is None:
        rate = ConvertOptions.parse({"fps": fps}).fps or 0
        timed = zip(frames, (moment.t for moment in Clock.at_rate(rate).moments), strict=False)
    else:
        timed = _pairs(frames, timestamps)
    prepared = itertools.starmap(feed.frame, timed)
    chunks = list(
        simulate_frames(feed.optics.expand(prepared), feed.profile, **feed.engine_settings)
    )
    if feed.count < 2:
        raise FraceventError(f"events need two frames, and there are {feed.count}. Give more.")
    feed.warn_of_depth()
    warn_of_cuts("the input", feed.cuts, feed.options)
    return feed.result(chunks)


class Simulator:
    """A sensor that takes one frame at a time, for renderers and robot simulators.

    Its options, frames and events are those of `simulate`. It can be copied and pickled.
    """

    def __init__(self, **options: Unpack[FrameKeywords]) -> None:
        self._feed = _Feed(as_options(options, FrameKeywords))
        self._engine: Engine | None = None

    def step(self, frame: ArrayLike, t: float) -> EventArray:
        """The events since the frame before. The first frame only sets the pixels at rest.

        The frame is copied, so its buffer may be used again. A refused frame changes nothing.
        """
        from fracevent_cli.pixels.engine import Engine

        feed, chunks = self._feed, []
        prepared = feed.frame(frame, t)
        if prepared.cut and len(feed.cuts) == 1:
            warn_of_cuts("the input", feed.cuts, feed.options)
        for seen in feed.optics.expand([prepared]):
            if self._engine is None:
                feed.warn_of_depth()
                self._engine = Engine(seen, feed.profile, chunk_frames=1, **feed.engine_settings)
            else:
                chunks += [*self._engine.advance([seen]), *self._engine.flush()]
        return feed.result(chunks)

    def finish(self) -> EventArray:
        """The events that sensor effects, such as a delay, still hold back. Then it resets."""
        if self._engine is None:
            raise FraceventError("there is nothing to finish. Call step first.")
        events = self._feed.result(list(self._engine.finish()))
        self.reset()
        return events

    def reset(self) -> None:
        """Forget every frame, as for a new episode."""
        self._feed.restart()
        self._engine = None


def _pairs(
    frames: Iterable[ArrayLike], timestamps: Iterable[float]
) -> Iterator[tuple[ArrayLike, float]]:
    if (
        isinstance(frames, Sized)
        and isinstance(timestamps, Sized)
        and len(frames) != len(timestamps)
    ):
        raise FraceventError(
            f"there are {len(timestamps)} times for {len(frames)} frames. Give one time per frame."
        )
    for number, (frame, t) in enumerate(itertools.zip_longest(frames, timestamps)):
        if frame is None or t is None:
            missing = "frame" if frame is None else "time"
            raise FraceventError(f"{missing} {number} is missing. Give one time per frame.")
        yield frame, t


class _Feed:
    """Checks and prepares the caller's frames, as a source does a file's."""

    def __init__(self, options: ConvertOptions) -> None:
        self.options, self.profile = options, options.profile()
        self.engine_settings: dict[str, Any] = {
            "threads": options.threads,
            "label_noise": options.label_noise,
        }
        self.restart()

    def restart(self) -> None:
        self.count = 0
        self.cuts: list[float] = []
        self.optics = Optics(self.profile, self.options.scene_cuts, self.options.threads)
        colour = self.profile.effects.need_colour
        self._normalise = Normaliser(self.options.bit_depth, colour)

    def result(self, chunks: list[Events]) -> EventArray:
        events = Events.join(chunks or [Events.allocate(0, self.options.label_noise)])
        return event_array(events, self._prepare.geometry.size)

    def frame(self, values: ArrayLike, t: float) -> Frame:
        name = f"frame {self.count}"
        try:
            pixels = self._normalise(Picture(np.array(values)))
        except (ValueError, TypeError) as error:
            raise FraceventError(f"{name}: {reason(error)}.") from error
        number = np.asarray(t)
        if (
            number.size != 1
            or number.dtype.kind not in "iuf"
            or not abs(number.item()) <= MAX_SECONDS
        ):
            raise FraceventError(f"{name} is at {t}, which is no time in seconds. Convert it.")
        t = float(number.item())
        size = Size(*pixels.shape[1::-1])
        if not self.count:
            self._prepare = Preparation("the frames", size, self.options, self.profile)
            self._source_size, self._first_t, self._last_t = size, t, t
        elif size != self._source_size:
            raise FraceventError(
                f"{name} is {size}, but the frames before it are {self._source_size}. "
                "Give all frames one size."
            )
        elif t <= self._last_t:
            raise FraceventError(
                f"{name} is at {t} s, not after {self._last_t}. Times must increase."
            )
        elif self.count == 1 and t - self._last_t > _LONGEST_USUAL_INTERVAL:
            log.warning(
                f"the first two frames are {t - self._last_t:g} s apart. "
                "If the times are in another unit, convert them to seconds."
            )
        frame = self._prepare(Frame(t, t - self._first_t, pixels, self.count))
        if frame.cut:
            self.cuts.append(t)
        self.count, self._last_t = self.count + 1, t
        return frame

    def warn_of_depth(self) -> None:
        if depth_warning := self._normalise.depth_warning():
            log.warning(f"the input: {depth_warning}.")
