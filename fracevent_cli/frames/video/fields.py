"""Makes each field of interlaced video a frame of full height, at its own time."""

import bisect
import itertools
import math
from array import array
from collections.abc import Iterable, Iterator

import numpy as np

from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.types import Array, to_intensity
from fracevent_cli.frames.findings import Correction
from fracevent_cli.frames.source import FrameTime, ReadSettings
from fracevent_cli.frames.video.ffmpeg import DecodedFrame
from fracevent_cli.frames.video.ffmpeg_log import FieldOrder, VideoStream
from fracevent_cli.frames.video.orientation import Orientation

_GAP = 1.5  # an interval this many times the one before it has lost frames
_SAMPLED_COLUMNS = 256
_TILE_ROWS, _TILE_COLUMNS = 20, 8  # of samples; each tile is judged by itself
_FILTER_ROWS = 5
_LEAST_COMB = 3 / 255  # how far the fields must differ, beyond what a codec leaves between them
_LEAST_CHANGE = 4 / 255
_BROAD = 0.1  # of the tiles; one sharp line that moves down can pass for slow interlaced motion
_COMB_OVER_DETAIL = 2.5


class FieldSplitter:
    """Splits the frames that are marked as interlaced, as far as the settings ask for it."""

    def __init__(self, name: str, stream: VideoStream, settings: ReadSettings) -> None:
        self.found = False  # whether any frame so far was marked as interlaced
        self.kept_combing = False  # whether a combed frame was not split
        self._name, self._stream, self._settings = name, stream, settings
        self._unmarked = stream.scan_of_unmarked_frames
        self._turn = stream.orientation if stream.is_split_as_stored(settings.deinterlace) else None
        self._second_fields = array("q")  # their numbers among all that `frames` gives

    def corrections(self) -> list[Correction]:
        count = len(self._second_fields)
        words = f"split {count} interlaced frame{'' if count == 1 else 's'} into fields"
        return [Correction("frames_split", count, words)] if count else []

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
        for stored, (frame_time, (tag, pixels), neighbour) in enumerate(
            self._with_neighbours(timed)
        ):
            earlier_interval = interval
            interval = frame_time.elapsed - last.elapsed if last else 0.0
            if last and held is not None:
                frames_are_missing = interval > _GAP * earlier_interval > 0
                yield _halfway(last, earlier_interval if frames_are_missing else interval), held
            first, held = self._split(pixels, neighbour, tag.scan)
            if held is not None:
                self._second_fields.append(stored + len(self._second_fields) + 1)
            yield frame_time, first
            last = frame_time
        if last and held is not None and interval:
            yield _halfway(last, interval), held

    def _with_neighbours(
        self, timed: Iterable[tuple[FrameTime, DecodedFrame]]
    ) -> Iterator[tuple[FrameTime, DecodedFrame, Array]]:
        """Adds the pixels of the frame before. A marked first frame waits for the second's."""
        timed = iter(timed)
        opening = list(itertools.islice(timed, 1))
        if not opening:
            return
        _, (tag, _) = opening[0]
        if {tag.scan, self._unmarked} != {FieldOrder.PROGRESSIVE}:
            opening += itertools.islice(timed, 1)
        _, (_, neighbour) = opening[-1]
        for frame_time, frame in itertools.chain(opening, timed):
            yield frame_time, frame, neighbour
            _, neighbour = frame

    def _split(
        self, pixels: Array, neighbour: Array, scan: FieldOrder
    ) -> tuple[Array, Array | None]:
        if scan is FieldOrder.PROGRESSIVE:
            scan = self._unmarked
        else:  # this codec marks its frames, so one without a mark is progressive
            self._unmarked = FieldOrder.PROGRESSIVE
        if scan is FieldOrder.PROGRESSIVE:
            return self._upright(pixels), None
        self.found = True
        if not self._settings.deinterlace:
            self.kept_combing = self.kept_combing or _is_combed(pixels, neighbour)
            return self._upright(pixels), None
        if not self._turn and self._stream.orientation != Orientation():
            raise FraceventError(
                f"{self._name} is interlaced, and is turned in a way that mixes its fields. "
                "Remove the turn with ffmpeg's -display_rotation 0, or add --no-deinterlace."
            )
        if len(pixels) < 2 or (self._settings.only_combed and not _is_combed(pixels, neighbour)):
            return self._upright(pixels), None
        row = int(scan is FieldOrder.BOTTOM_FIRST)
        return self._upright(_field(pixels, row)), self._upright(_field(pixels, 1 - row))

    def _upright(self, pixels: Array) -> Array:
        return self._turn.apply(pixels) if self._turn else pixels


def _is_combed(pixels: Array, neighbour: Array) -> bool:
    """Whether the two fields show different moments. `neighbour` is the frame beside it.

    If they do, a field fits the other no better than it fits the nearer field of the neighbour.
    """
    if len(pixels) < _FILTER_ROWS:
        return False
    own, other = _tiles(pixels), _tiles(neighbour)
    comb, change = _comb_power(own), _power(own - other)
    # A comb's amplitude is half the difference of the fields, and frames differ by more than that.
    has_moved = change > np.maximum(4 * comb, _LEAST_CHANGE**2)
    if not has_moved.any():
        return False
    own, other, comb = own[has_moved], other[has_moved], comb[has_moved]
    detail = _power((2 * own[:, 2:-2] - own[:, :-4] - own[:, 4:]) / 4)  # at a period of four rows
    own[:, ::2], other[:, ::2] = other[:, ::2].copy(), own[:, ::2].copy()
    across = _comb_power(own), _comb_power(other)
    # Fast motion, however small the mover, makes a comb that stands out from the detail.
    stands_out = comb > _COMB_OVER_DETAIL * detail + (_LEAST_COMB / 2) ** 2
    if (stands_out & (np.minimum(*across) < 2 * comb)).any():
        return True
    # In slow motion, the neighbour's farther field fits worse than its nearer one.
    nearer, farther = sorted(power.sum() for power in across)
    fits_alike = max(nearer, comb.sum()) < 1.5 * min(nearer, comb.sum())
    return bool(has_moved.mean() > _BROAD and fits_alike and farther > 2 * nearer)


def _tiles(pixels: Array) -> Array:
    """[tile, row, column] of intensities, from all rows and some of the columns."""
    gray = pixels if pixels.ndim == 2 else pixels[..., 1]
    samples = gray[:, :: max(gray.shape[1] // _SAMPLED_COLUMNS, 1)]
    rows, columns = min(_TILE_ROWS, len(samples)), min(_TILE_COLUMNS, samples.shape[1])
    down, across = len(samples) // rows, samples.shape[1] // columns
    grid = samples[: down * rows, : across * columns].reshape(down, rows, across, columns)
    return to_intensity(grid.swapaxes(1, 2).reshape(-1, rows, columns))


def _comb_power(tiles: Array) -> Array:
    """The filter has a gain of 1 at a period of two rows, and of 0 for an even slope."""
    near, far = tiles[:, 1:-3] + tiles[:, 3:-1], tiles[:, :-4] + tiles[:, 4:]
    return _power((6 * tiles[:, 2:-2] - 4 * near + far) / 16)


def _power(tiles: Array) -> Array:
    return np.asarray(np.einsum("tyx,tyx->t", tiles, tiles) / math.prod(tiles.shape[1:]))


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
