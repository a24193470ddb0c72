"""Makes each field of interlaced video a frame of full height, at its own time."""

import bisect
import itertools
import logging
from array import array
from collections.abc import Iterable, Iterator

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Array
from fracevent_cli.frames.source import FrameTime
from fracevent_cli.frames.video.ffmpeg import DecodedFrame
from fracevent_cli.frames.video.ffmpeg_log import FieldOrder, VideoStream
from fracevent_cli.frames.video.orientation import Orientation

log = logging.getLogger(__name__)

_GAP = 1.5  # an interval this many times the one before it has lost frames


class FieldSplitter:
    """Splits the frames that are marked as interlaced, or else warns of them."""

    def __init__(self, name: str, stream: VideoStream, deinterlace: bool) -> None:
        self.found = False  # whether any frame so far was interlaced
        self._name, self._stream, self._deinterlace = name, stream, deinterlace
        self._unmarked = stream.scan_of_unmarked_frames
        self._turn = stream.orientation if stream.is_split_as_stored(deinterlace) else None
        self._second_fields = array("q")  # their numbers among all that `frames` gives

    def position(self, number: int) -> float:
        """Which stored frame this is. A second field counts as half a frame."""
        before = bisect.bisect_left(self._second_fields, number)
        is_second_field = bisect.bisect_right(self._second_fields, number) > before
        return number - before - (0.5 if is_second_field else 0.0)

    def frames(
        self, timed: Iterable[tuple[FrameTime, DecodedFrame]]
    ) -> Iterator[tuple[FrameTime, Array]]:
        """A second field waits for the next frame, because it lies halfway to that one."""
        last: FrameTime | None = None
        held: Array | None = None
        interval = 0.0
        for stored, (frame_time, (tag, pixels)) in enumerate(timed):
            earlier_interval = interval
            interval = frame_time.elapsed - last.elapsed if last else 0.0
            if last and held is not None:
                frames_are_missing = interval > _GAP * earlier_interval > 0
                yield _halfway(last, earlier_interval if frames_are_missing else interval), held
            first, held = self._split(pixels, tag.scan)
            if held is not None:
                self._second_fields.append(stored + len(self._second_fields) + 1)
            yield frame_time, first
            last = frame_time
        if last and held is not None and interval:
            yield _halfway(last, interval), held

    def _split(self, pixels: Array, scan: FieldOrder) -> tuple[Array, Array | None]:
        if scan is FieldOrder.PROGRESSIVE:
            scan = self._unmarked
        else:  # this codec marks its frames, so one without a mark is progressive
            self._unmarked = FieldOrder.PROGRESSIVE
        if scan is not FieldOrder.PROGRESSIVE and not self.found:
            self.found = True
            self._announce()
        if scan is FieldOrder.PROGRESSIVE or not self._deinterlace or len(pixels) < 2:
            return self._upright(pixels), None
        row = int(scan is FieldOrder.BOTTOM_FIRST)
        return self._upright(_field(pixels, row)), self._upright(_field(pixels, 1 - row))

    def _upright(self, pixels: Array) -> Array:
        return self._turn.apply(pixels) if self._turn else pixels

    def _announce(self) -> None:
        if not self._deinterlace:
            log.warning(
                f"{self._name} is interlaced, so each frame mixes two moments in alternate rows. "
                "--deinterlace makes each a frame."
            )
        elif self._turn or self._stream.orientation == Orientation():
            log.info(f"{self._name} is interlaced, and each field becomes a frame.")
        else:
            raise FraceventError(
                f"{self._name} is interlaced, and is turned in a way that mixes its fields. "
                "Remove the turn with ffmpeg's -display_rotation 0, or add --no-deinterlace."
            )


def field_times(frame_times: list[FrameTime]) -> list[FrameTime]:
    """About when the fields of these frames are, to estimate their count and span."""
    steps = [later.elapsed - earlier.elapsed for earlier, later in itertools.pairwise(frame_times)]
    pairs = zip(frame_times, steps + steps[-1:], strict=False)
    return [
        field for frame_time, step in pairs for field in (frame_time, _halfway(frame_time, step))
    ]


def _halfway(frame_time: FrameTime, interval: float) -> FrameTime:
    return FrameTime(frame_time.t + interval / 2, frame_time.elapsed + interval / 2)


def _field(pixels: Array, row: int) -> Array:
    """Keep every other row from `row` on. Each row between is the mean of its two neighbours."""
    own, frame = pixels[row::2], pixels.copy()
    above, below = own[:-1], own[1:]
    frame[row + 1 : -1 : 2] = (above | below) - ((above ^ below) >> 1)  # cannot overflow
    frame[0], frame[-1] = own[0], own[-1]
    return frame
