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
from fracevent_cli.frames.video.ffmpeg_log import Scan, VideoStream
from fracevent_cli.frames.video.orientation import Orientation

log = logging.getLogger(__name__)

_GAP = 1.5  # times the interval before; after a longer one, frames are missing


class Fields:
    """Splits the frames that are marked as interlaced, or else warns of them."""

    def __init__(self, name: str, stream: VideoStream, deinterlace: bool) -> None:
        self.found = False  # whether any frame so far was interlaced
        self._name, self._stream, self._deinterlace = name, stream, deinterlace
        self._unmarked = stream.scan_of_unmarked_frames
        self._turn = stream.orientation if stream.is_split_as_stored(deinterlace) else None
        self._second_fields = array("q")  # their numbers among all that `frames` gives

    def position(self, number: int) -> float:
        """Which stored frame this is. A second field counts as half a frame."""
        seconds = self._second_fields
        return number - (bisect.bisect_left(seconds, number) + bisect.bisect(seconds, number)) / 2

    def frames(
        self, timed: Iterable[tuple[FrameTime, DecodedFrame]]
    ) -> Iterator[tuple[FrameTime, Array]]:
        """A second field waits for the next frame, because it lies halfway to that one."""
        last: FrameTime | None = None
        held: Array | None = None
        interval = 0.0
        for stored, (moment, (stamp, pixels)) in enumerate(timed):
            before, interval = interval, moment.elapsed - last.elapsed if last else 0.0
            if last and held is not None:
                yield _halfway(last, before if interval > _GAP * before > 0 else interval), held
            first, held = self._split(pixels, stamp.scan)
            if held is not None:
                self._second_fields.append(stored + len(self._second_fields) + 1)
            yield moment, first
            last = moment
        if last and held is not None and interval:
            yield _halfway(last, interval), held

    def _split(self, pixels: Array, scan: Scan) -> tuple[Array, Array | None]:
        if scan is Scan.PROGRESSIVE:
            scan = self._unmarked
        else:  # this codec marks its frames, so one without a mark is progressive
            self._unmarked = Scan.PROGRESSIVE
        if scan is not Scan.PROGRESSIVE and not self.found:
            self.found = True
            self._announce()
        if scan is Scan.PROGRESSIVE or not self._deinterlace or len(pixels) < 2:
            return self._upright(pixels), None
        row = int(scan is Scan.BOTTOM_FIRST)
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


def field_moments(moments: list[FrameTime]) -> list[FrameTime]:
    """About when the fields of these frames are, to estimate their count and span."""
    steps = [later.elapsed - earlier.elapsed for earlier, later in itertools.pairwise(moments)]
    pairs = zip(moments, steps + steps[-1:], strict=False)
    return [field for moment, step in pairs for field in (moment, _halfway(moment, step))]


def _halfway(moment: FrameTime, interval: float) -> FrameTime:
    return FrameTime(moment.t + interval / 2, moment.elapsed + interval / 2)


def _field(pixels: Array, row: int) -> Array:
    """Keep every other row from `row` on. Each row between is the mean of its two neighbours."""
    own, frame = pixels[row::2], pixels.copy()
    above, below = own[:-1], own[1:]
    frame[row + 1 : -1 : 2] = (above | below) - ((above ^ below) >> 1)  # cannot overflow
    frame[0], frame[-1] = own[0], own[-1]
    return frame
