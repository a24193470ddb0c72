"""One conversion: decoding, simulating and writing run at once, through bounded queues."""

import functools
import importlib
import logging
import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from fracevent_cli.core.atomic import refuse_overwriting_inputs
from fracevent_cli.core.prefetch import Prefetch
from fracevent_cli.core.profile import SensorProfile
from fracevent_cli.core.types import Frame
from fracevent_cli.formats.contents import FrameIndex, Header
from fracevent_cli.pipeline.footage import Footage, open_footage
from fracevent_cli.pipeline.optics import Optics
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.pipeline.outputs import Outputs, Target, open_outputs, plan_targets
from fracevent_cli.pipeline.preparation import warn_of_cuts

log = logging.getLogger(__name__)

_PIXELS_AHEAD = 24_000_000  # a batch of the engine's, so that decoding need not wait for it
_CHUNKS_AHEAD = 1

Opener = Callable[[Path, ConvertOptions, SensorProfile], AbstractContextManager[Footage]]
_OPEN_AHEAD: Opener = functools.partial(open_footage, ahead=True)


class Progress(NamedTuple):
    frames: int
    expected_frames: int | None
    events: int


class SensorJob(NamedTuple):
    """One sensor that watches the input, and the files that get its events."""

    profile: SensorProfile
    targets: Sequence[Target]


@dataclass(frozen=True)
class Summary:
    """What a conversion did. A dry run has no `events`, and estimates `frames` and `duration`."""

    output: str  # the first of `outputs`
    format: str
    events: int | None
    frames: int | None
    width: int
    height: int
    duration: float | None  # seconds from the first frame converted to the last
    elapsed: float  # seconds that the conversion took
    outputs: list[dict[str, str]]  # the `output` and `format` of each
    cuts: list[float]  # the time of each frame that follows a scene cut
    truncated: bool
    dry_run: bool
    source: dict[str, Any]


class Result(NamedTuple):
    summary: Summary
    header: Header


def targets_for(path: Path, outputs: Sequence[Path], options: ConvertOptions) -> list[Target]:
    # A folder's name has no suffix to drop, and "." has a name only once it is absolute.
    stem = Path(os.path.abspath(path)).name if os.path.isdir(path) else path.stem
    return plan_targets(outputs, options.format, stem, options.compress)


def convert(path: Path, output: Path | None, options: ConvertOptions, **settings: Any) -> Summary:
    """The plain case of `record`: one sensor and one file."""
    targets = targets_for(path, [output] if output else [], options)
    return record(path, [SensorJob(options.profile(), targets)], options, **settings)[0].summary


def record(
    path: Path,
    recordings: Sequence[SensorJob],
    options: ConvertOptions,
    *,
    overwrite: bool = False,
    dry_run: bool = False,
    on_progress: Callable[[Progress], None] = lambda progress: None,
    opener: Opener = _OPEN_AHEAD,
) -> list[Result]:
    """Decode once for all recordings. The first one's profile says how frames are prepared.

    `on_progress` is called from another thread.
    """
    began = time.perf_counter()
    named = [path, Path(options.sensor), *filter(None, [options.timestamps])]
    indexes = [FrameIndex() for _ in recordings]
    optics = Optics(recordings[0].profile, options.scene_cuts, options.threads)
    with ExitStack() as stack:
        # Outputs come first, so that one that cannot be written is refused before any work.
        outputs = [
            stack.enter_context(
                open_outputs(targets, inputs=named, overwrite=overwrite, keep=not dry_run)
            )
            for _, targets in recordings
        ]
        if not dry_run:  # Numba takes a moment to import, and so does ffmpeg to start
            helper = stack.enter_context(ThreadPoolExecutor(1))
            helper.submit(importlib.import_module, "fracevent_cli.pixels.engine")
        footage = stack.enter_context(opener(path, options, recordings[0].profile))
        headers = [footage.header(profile) for profile, _ in recordings]
        for (_, targets), output, header in zip(recordings, outputs, headers, strict=True):
            for target in targets:
                refuse_overwriting_inputs(target.path, footage.files)
            output.start(header, footage.expected_span)
        footage.announce(recordings[0].profile)
        if not dry_run:
            profiles = [profile for profile, _ in recordings]
            _stream(footage, optics, profiles, options, outputs, indexes, on_progress)
            warn_of_cuts(footage.name, _cut_times(indexes[0]), options)
        footage.warn_of_depth()

    if not dry_run and not all(index.event_count for index in indexes):
        log.warning(
            f"{footage.name} gave no events: no pixel changed by a threshold. "
            "If the scene does move, lower model.theta_on and model.theta_off with --set."
        )
    elapsed = time.perf_counter() - began
    return [
        Result(_summary(footage, targets, None if dry_run else index, elapsed), header)
        for (_, targets), index, header in zip(recordings, indexes, headers, strict=True)
    ]


def _cut_times(index: FrameIndex) -> list[float]:
    return [*index.columns()["t"][index.cuts].tolist()]


def _summary(
    footage: Footage, targets: Sequence[Target], index: FrameIndex | None, elapsed: float
) -> Summary:
    events, frames = None, footage.source.expected_frames
    duration = footage.source.expected_seconds
    if index is not None:
        times = index.columns()["t"]
        events, frames, duration = index.event_count, len(index), float(times[-1] - times[0])
    return Summary(
        targets[0].name,
        targets[0].format.name,
        events,
        frames,
        *footage.size,
        duration=duration,
        elapsed=elapsed,
        outputs=[{"output": target.name, "format": target.format.name} for target in targets],
        cuts=[] if index is None else _cut_times(index),
        truncated=footage.truncated,
        dry_run=index is None,
        source=footage.facts(),
    )


def _stream(
    footage: Footage,
    optics: Optics,
    profiles: list[SensorProfile],
    options: ConvertOptions,
    outputs: list[Outputs],
    indexes: list[FrameIndex],
    on_progress: Callable[[Progress], None],
) -> None:
    with ExitStack() as stages:
        decoded = Prefetch(
            footage.frames, max(_PIXELS_AHEAD // math.prod(footage.size), 2), footage.source.stop
        )
        stages.callback(decoded.close)
        from fracevent_cli.pixels.engine import simulate_profiles

        def indexed() -> Iterator[Frame]:
            for frame in decoded:
                for output, index in zip(outputs, indexes, strict=True):
                    output.add_frame(frame)
                    index.add_frame(frame.t, frame.number, frame.cut)
                events = sum(index.event_count for index in indexes)
                on_progress(Progress(len(indexes[0]), footage.source.expected_frames, events))
                yield frame

        simulated = simulate_profiles(
            optics.expand(indexed()),
            profiles,
            threads=options.threads,
            label_noise=options.label_noise,
        )
        # In a still scene the engine would read on and on before it has a chunk to hand over.
        chunks = Prefetch(simulated, _CHUNKS_AHEAD, decoded.close)
        stages.callback(chunks.close)
        for number, events in chunks:
            outputs[number].write(events)
            indexes[number].add_events(events)
    for output, index in zip(outputs, indexes, strict=True):
        index.truncated = footage.truncated
        output.finish(index)
