"""Sets simulated streams beside a real one, over the size and time that they share."""

import functools
import logging
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fracevent_cli.compare.judge.judging import Judgement, judge
from fracevent_cli.compare.metrics import METRICS, Scores, score
from fracevent_cli.compare.recording import ComparedFile, Recording, events_in_folder
from fracevent_cli.compare.strays import enclosing_size, segments_between_pauses
from fracevent_cli.compare.summary import SHORTEST_GAP, WindowSummary
from fracevent_cli.compare.windows import (
    WINDOW_COUNT,
    WINDOW_SECONDS,
    Window,
    check_window_flags,
    even_windows,
    frame_windows,
)
from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.types import Array, Size
from fracevent_cli.formats.reader import ReadOptions

log = logging.getLogger(__name__)

NamedStream = tuple[str, Iterable[WindowSummary]]


_BINS_PER_DECADE = 8


# If at least this many events all lie in the top left corner, within this share of each side,
# they are taken to come from a smaller sensor.
_SMALLER_SENSOR_EVENTS, _SMALLER_SENSOR_SHARE = 1000, 0.95


class StreamStatistics:
    def __init__(self, name: str, size: Size, window_length: float) -> None:
        self.name = name
        self.counts: list[int] = []  # per window
        self.count_map = np.zeros(size[::-1], np.int64)
        first, last = np.log10([SHORTEST_GAP, window_length])
        # The bin edges of the histogram of intervals, in log10 seconds.
        self.gap_edges: Array = np.arange(first, last + 1 / _BINS_PER_DECADE, 1 / _BINS_PER_DECADE)
        self.gap_counts = np.zeros(len(self.gap_edges) - 1, np.int64)
        self.sample: WindowSummary | None = None  # the window to draw

    def add(self, summary: WindowSummary, *, as_sample: bool) -> None:
        self.counts.append(summary.count)
        per_pixel = np.bincount(summary.pixels, minlength=summary.pixel_count)
        self.count_map += per_pixel.reshape(self.count_map.shape)
        self.gap_counts += np.diff(np.searchsorted(summary.sorted_log_gaps, self.gap_edges - 1e-5))
        if as_sample:
            self.sample = summary


@dataclass(frozen=True)
class Comparison:
    size: Size
    windows: Sequence[Window]
    origin: float  # the time that the user counts from
    real: StreamStatistics
    simulated: list[StreamStatistics]
    scores: list[Scores]  # one for each of `simulated`
    judgement: Judgement | None = None

    def named_scores(self) -> list[tuple[str, Scores]]:
        return [(s.name, scores) for s, scores in zip(self.simulated, self.scores, strict=True)]


def compare_summaries(
    simulated: Sequence[NamedStream],
    real: NamedStream,
    windows: Sequence[Window],
    size: Size,
    origin: float,
) -> Comparison:
    names, streams = zip(real, *simulated, strict=True)
    all_statistics = [StreamStatistics(name, size, windows[0].length) for name in names]
    rows, highest_count = [], -1
    for theirs, *ours in zip(*streams, strict=True):
        is_busiest = theirs.count > highest_count
        highest_count = max(theirs.count, highest_count)
        for statistics, summary in zip(all_statistics, (theirs, *ours), strict=True):
            statistics.add(summary, as_sample=is_busiest)
        rows.append([score([summary], [theirs], METRICS) for summary in ours])
    scores = [Scores.join(column) for column in zip(*rows, strict=True)]
    return Comparison(size, windows, origin, all_statistics[0], all_statistics[1:], scores)


@dataclass(frozen=True)
class Sampling:
    length: float = WINDOW_SECONDS
    count: int = WINDOW_COUNT
    start: float = 0.0  # seconds from the first frame, or else from the start of the common time
    end: float = math.inf

    def __post_init__(self) -> None:
        check_window_flags(self.length, self.count)
        if not 0 <= self.start < math.inf:
            raise UsageError(f"--start is {self.start:g}. Give seconds, at least 0.")
        if not self.end > self.start:
            raise UsageError(f"--end is {self.end:g}. It must be after --start, {self.start:g}.")


@dataclass(frozen=True)
class ComparisonInputs:
    simulated: list[ComparedFile]
    real: ComparedFile
    recording: Recording | None  # if the real events lie in a folder with their frames

    @property
    def files(self) -> list[Path]:
        """All that a comparison reads."""
        events = [path for file in (*self.simulated, self.real) for path in file.reader.files]
        return events + (self.recording.files if self.recording else [])


def open_inputs(
    simulated: Sequence[Path], real: Path, reading: ReadOptions | None = None
) -> ComparisonInputs:
    """`real` may be an Event Camera Dataset folder, whose frames then state its size."""
    reading = reading or ReadOptions()
    ours = [ComparedFile.open(path, reading) for path in simulated]
    events = events_in_folder(real)
    recording = None
    if events and (real / "images.txt").exists():
        recording = Recording(real, reading=reading._replace(size=None, repair=False))
        reading = reading._replace(size=reading.size or recording.size)
    return ComparisonInputs(ours, ComparedFile.open(events or real, reading), recording)


def compare_files(
    inputs: ComparisonInputs, sampling: Sampling, *, with_judge: bool = False
) -> Comparison:
    theirs, recording = inputs.real, inputs.recording
    ours = [file.on_clock(theirs.time_offset, theirs.reader.span) for file in inputs.simulated]
    files = [*ours, theirs]
    common = _common_size(files)

    # Reading the camera's frame times is slow, so the simulated files' are preferred.
    times = {file: found for file in ours if (found := _frame_times(file)) is not None}
    if not times:
        real_times = recording.times if recording else _frame_times(theirs)
        times = {} if real_times is None else {theirs: real_times}
    windows, origin = _common_windows(files, times, sampling)

    streams = [(file.name, file.summaries(windows, common)) for file in files]
    comparison = compare_summaries(streams[:-1], streams[-1], windows, common, origin)
    for file, statistics in zip(files, [*comparison.simulated, comparison.real], strict=True):
        if not file.reader.size_is_stated:
            _refuse_smaller_sensor(statistics, common)
    if not times and np.median(comparison.real.counts) == 0:
        _refuse_stray_times(theirs, windows, origin)
    if not any(comparison.real.counts):
        raise FraceventError(
            f"{theirs.name} has no events in any window, so there is nothing to compare with. "
            "Check --start and --end, and that the files share a clock."
        )
    if not with_judge:
        return comparison
    *simulated, real = ((f.name, functools.partial(f.summaries, size=common)) for f in files)
    return replace(comparison, judgement=judge(simulated, real, windows[0].start, windows[-1].end))


def _frame_times(file: ComparedFile) -> Array | None:
    index = file.reader.frame_index()
    return index["t"] if index else None


def _common_size(files: Sequence[ComparedFile]) -> Size:
    """The size that the files state, or else one that holds all their events."""
    stated = [file for file in files if file.reader.size_is_stated]
    for file in stated:
        if file.reader.size != stated[-1].reader.size:
            raise FraceventError(
                f"the sizes differ: {file.name} is {file.reader.size} and {stated[-1].name} is "
                f"{stated[-1].reader.size}. Convert again with --resize {stated[-1].reader.size}."
            )
    return enclosing_size([file.size for file in stated or files])


def _refuse_smaller_sensor(statistics: StreamStatistics, size: Size) -> None:
    rows, columns = np.nonzero(statistics.count_map)
    if sum(statistics.counts) < _SMALLER_SENSOR_EVENTS or rows.min() or columns.min():
        return
    extent = Size(int(columns.max()) + 1, int(rows.max()) + 1)
    if all(ours < _SMALLER_SENSOR_SHARE * side for ours, side in zip(extent, size, strict=True)):
        raise FraceventError(
            f"the sizes differ: {statistics.name} states none, but its events fill {extent} and "
            f"the other stream is {size}. Convert again with --resize, or confirm with "
            f"--size {size}."
        )


def _refuse_stray_times(file: ComparedFile, windows: Sequence[Window], origin: float) -> None:
    """Without frames, the windows spread from the first event to the last, however stray."""
    segments = segments_between_pauses(file.reader.chunks())
    start, end = segments[0].start, segments[-1].end
    outside = sum(window.end <= start or window.start > end for window in windows)
    if outside > len(windows) / 2:
        raise FraceventError(
            f"{file.name} has a stray time: nearly all its events lie from {start:.6f} to "
            f"{end:.6f} s, but the time compared runs from {windows[0].start:.6f} to "
            f"{windows[-1].end:.6f} s. Give --start {max(start - origin, 0):.6f} "
            f"--end {end - origin:.6f}."
        )


def _common_windows(
    files: Sequence[ComparedFile], times: dict[ComparedFile, Array], sampling: Sampling
) -> tuple[list[Window], float]:
    """The windows, and the time that --start and --end count from."""
    length, frames = sampling.length, next(iter(times.values()), None)
    margin = 0 if frames is None else length  # a window at a frame need only touch the events
    until = math.inf if frames is None else min(frames[-1], frames[0] + sampling.end)
    ranges = [
        (times[file][0], times[file][-1]) if file in times else file.time_range(margin, until)
        for file in files
    ]
    starts, ends = zip(*ranges, strict=True)
    first, last = max(starts), min(ends)
    # If the frames are too short for a window anyway, `frame_windows` has the better message.
    frames_fit_a_window = frames is None or until - frames[0] > length
    if last - first <= margin and frames_fit_a_window:
        late, early = files[starts.index(first)], files[ends.index(last)]
        raise FraceventError(
            f"no common time: {_extent_in_time(early, times)}, and {_extent_in_time(late, times)}. "
            "Convert the camera's own frames on its clock (--timestamps), and check --end."
        )
    origin = float(first if frames is None else frames[0])
    wanted = origin + sampling.start, min(origin + sampling.end, until)
    start, end = max(first, wanted[0]), min(last, wanted[1])
    if frames is None:
        return even_windows(start, end, length=length, count=sampling.count), origin
    if (start, end) != wanted:
        log.info(f"The streams share only {start - origin:.3f} to {end - origin:.3f} s.")
    return frame_windows(frames, length=length, count=sampling.count, start=start, end=end), origin


def _extent_in_time(file: ComparedFile, times: dict[ComparedFile, Array]) -> str:
    span = times[file][[0, -1]] if file in times else (file.reader.span() or (0, 0))
    return f"{file.name} runs from {span[0]:.6f} to {span[1]:.6f} s"
