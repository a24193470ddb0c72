"""A calibration without frames: the noise, refractory period and readout, but no thresholds."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fracevent_cli.calibrate.fit_settings import FitSettings
from fracevent_cli.calibrate.noise import (
    Background,
    ShortestIntervals,
    SlicedCounts,
    interval_counts,
    measure_background,
    shortest_intervals,
    without_short_spans,
)
from fracevent_cli.calibrate.parameters import Values, rounded
from fracevent_cli.calibrate.readout import measure_readout
from fracevent_cli.compare.recording import ComparedFile, events_in_folder
from fracevent_cli.compare.strays import (
    TIGHT_LEEWAY,
    Segment,
    enclosing_size,
    segments_between_pauses,
    sensor_size,
)
from fracevent_cli.core.errors import FraceventError
from fracevent_cli.core.limits import PIXELS
from fracevent_cli.core.types import Size
from fracevent_cli.formats.reader import ReadOptions
from fracevent_cli.sensors.profile import SensorProfile
from fracevent_cli.sensors.schema import with_values

log = logging.getLogger(__name__)


_MOST_SECONDS = 12  # of one recording; the rest would add little
_LEAST_SECONDS = 0.01
_LEAST_QUIET_SHARE = 0.001
_MEMORY_OVER_CONVERTING = 8  # for each pixel, so the limit on pixels is this much lower
_FEW_EVENTS = 100  # whose count is uncertain by a tenth


@dataclass(frozen=True)
class NoiseCalibration:
    start: SensorProfile
    profile: SensorProfile
    values: Values
    files: Sequence[ComparedFile]
    background: Background
    intervals: ShortestIntervals


def open_events_alone(paths: Sequence[Path], reading: ReadOptions) -> list[ComparedFile]:
    """Empty if the paths have frames, or hold no events that can be read."""
    found = [_events_without_frames(path, reading._replace(repair=False)) for path in paths]
    files = [file for file in found if file]
    if files and len(files) < len(paths):
        raise FraceventError(
            f"{files[0].name} holds no frames, unlike {paths[found.index(None)]}. Calibrate with "
            "it alone first, and give that profile to the other calibration as --sensor."
        )
    return [ComparedFile.open(f.reader.path, reading) for f in files] if reading.repair else files


def _events_without_frames(path: Path, reading: ReadOptions) -> ComparedFile | None:
    if events := events_in_folder(path):
        others = (other for other in path.iterdir() if other != events)
        if any(other.name == "images.txt" or other.suffix != ".txt" for other in others):
            return None
    try:
        file = ComparedFile.open(events or path, reading)
    except FraceventError:  # `Recording` words the error
        return None
    return None if file.reader.has_pictures else file


def common_sensor_size(files: Sequence[ComparedFile]) -> Size:
    for file in files:
        file.time_range(0)  # which refuses a file without events
    stated = [file for file in files if file.reader.size_is_stated]
    if other := next((f for f in stated if f.reader.size != stated[0].reader.size), None):
        raise FraceventError(
            f"the sizes differ: {stated[0].name} is {stated[0].reader.size} and {other.name} is "
            f"{other.reader.size}. Calibrate one camera at a time."
        )
    sizes = [sensor_size(file.reader, leeway=TIGHT_LEEWAY) for file in stated or files]
    size = enclosing_size(sizes)
    if size.width * size.height > (most := PIXELS.value() // _MEMORY_OVER_CONVERTING):
        raise FraceventError(
            f"{(stated or files)[0].name}: {size} is beyond the limit of {most} pixels for "
            f"counting noise. Check the size or, with enough memory, raise {PIXELS.variable}."
        )
    if not stated:
        log.info(f"{files[0].name} states no size. Its events fill {size}; --size gives another.")
    return size


def calibrate_noise(
    files: Sequence[ComparedFile], size: Size, start: SensorProfile, settings: FitSettings
) -> NoiseCalibration:
    background = measure_background(
        [SlicedCounts.read(file, size, *span) for file in files for span in _calmest_spans(file)]
    )
    name, quiet = files[0].name, background.quiet.mean()
    if quiet < _LEAST_QUIET_SHARE:
        raise FraceventError(
            f"{name} has no quiet part to count the noise in: something moves everywhere, all the "
            "time. Record a few seconds in which the camera and most of the scene stand still."
        )
    if not background.is_trusted or 0 < background.events < _FEW_EVENTS:
        log.warning(
            f"only {quiet:.1%} of {name} is quiet, with {background.events:,} events, so the rates "
            "are rough. A few seconds of a still scene give better ones."
        )
    intervals = shortest_intervals(
        np.sum([interval_counts(file.chunks(size), size) for file in files], axis=0)
    )
    # The light is unknown, so the rates that were counted hold at any brightness.
    values = background.as_keys() | {"effects.shot_at_white": 1.0}
    # Even without a refractory period to see, the starting one may be longer than is possible.
    if intervals.shortest and (
        intervals.refractory or intervals.shortest < start.effects.refractory
    ):
        values["effects.refractory"] = rounded(intervals.shortest)
    values |= measure_readout(files[0].chunks(size))
    values = {key: value for key, value in values.items() if settings.may_measure(key)}
    sized = values | {"sensor.width": size.width, "sensor.height": size.height}
    profile = with_values(start, sized, "the fit")
    return NoiseCalibration(start, profile, values, files, background, intervals)


def _calmest_spans(file: ComparedFile) -> list[tuple[float, float]]:
    """About `_MOST_SECONDS` in all, without pauses: their silence says nothing about the noise."""
    segments = segments_between_pauses(file.reader.chunks())
    if (longest := max(segment.end - segment.start for segment in segments)) < _LEAST_SECONDS:
        raise FraceventError(
            f"the events of {file.name} span only {longest:.3g} s without a pause. "
            "Give a longer recording."
        )
    ranked = sorted(_calmest_part(s) for s in segments if s.end - s.start >= _LEAST_SECONDS)
    spans = without_short_spans([(start, end) for _, start, end in ranked])
    seconds = np.cumsum([end - start for start, end in spans])
    return spans[: seconds.searchsorted(_MOST_SECONDS - _LEAST_SECONDS) + 1]


def _calmest_part(segment: Segment) -> tuple[float, float, float]:
    """The event rate, start and end of its calmest `_MOST_SECONDS`."""
    length = segment.end - segment.start
    if length <= _MOST_SECONDS:
        return segment.counts.sum() / length, segment.start, segment.end
    seconds, places = np.unique(np.floor(segment.first_times - segment.start), return_inverse=True)
    totals = np.r_[0, np.bincount(places, segment.counts).cumsum()]
    starts = np.flatnonzero(seconds + _MOST_SECONDS <= length)
    stops = seconds.searchsorted(seconds[starts] + _MOST_SECONDS)
    counts = totals[stops] - totals[starts]
    # A second without any event is more likely a gap than calm, so parts with one come last.
    best = np.lexsort((counts, starts - stops))[0]
    start = segment.start + float(seconds[starts[best]])
    return counts[best] / _MOST_SECONDS, start, start + _MOST_SECONDS
