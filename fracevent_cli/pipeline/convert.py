"""One conversion: decoding, simulating and writing run at once, through bounded queues."""

import functools
import importlib
import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from fracevent_cli.core.notices import tell
from fracevent_cli.core.ownership import refuse_overwriting_inputs
from fracevent_cli.core.prefetch import Prefetch
from fracevent_cli.core.types import Frame
from fracevent_cli.formats.contents import FrameIndex, Header
from fracevent_cli.frames.footage import Footage, FootageSettings, open_footage
from fracevent_cli.pipeline.advice import PAPERS_SENSORS, Advisor
from fracevent_cli.pipeline.label_targets import stage_labels
from fracevent_cli.pipeline.outputs import Outputs, open_outputs
from fracevent_cli.pipeline.sensor import Sensor, watch_together
from fracevent_cli.pipeline.settings import Settings
from fracevent_cli.pipeline.targets import Target
from fracevent_cli.sensors.profile import SensorProfile
from fracevent_cli.sensors.saving import profile_as_dict

log = logging.getLogger(__name__)

_PIXELS_AHEAD = 24_000_000  # a batch of the engine's, so that decoding need not wait for it
_CHUNKS_AHEAD = 1

Opener = Callable[[Path, FootageSettings], AbstractContextManager[Footage]]
_OPEN_AHEAD: Opener = functools.partial(open_footage, ahead=True)


class Progress(NamedTuple):
    frames: int
    expected_frames: int | None
    events: int


@dataclass(frozen=True, eq=False)
class SensorJob:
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
    labels: dict[str, Any] | None = None  # their `files`, and how many were kept and dropped


class Result(NamedTuple):
    summary: Summary
    header: Header


@dataclass
class _Capture:
    """A `SensorJob` while it runs."""

    targets: Sequence[Target]
    outputs: Outputs
    header: Header
    sensor: Sensor
    index: FrameIndex = field(default_factory=FrameIndex)


def record(
    path: Path,
    jobs: Sequence[SensorJob],
    settings: Settings,
    *,
    overwrite: bool = False,
    dry_run: bool = False,
    on_progress: Callable[[Progress], None] = lambda progress: None,
    opener: Opener = _OPEN_AHEAD,
) -> list[Result]:
    """Decode once for all jobs.

    `on_progress` is called from another thread.
    """
    began = time.perf_counter()
    named = [path, Path(settings.sensor_name), *filter(None, [settings.footage.reading.timestamps])]
    is_papers = (
        settings.sensor_name.lower() in PAPERS_SENSORS and not jobs[0].profile.effects.need_colour
    )
    advisor = Advisor(jobs[0].profile) if is_papers else None
    labels, counted = None, dict[str, Any]()
    with ExitStack() as label_files, ExitStack() as stack:
        # Outputs come first, so that one that cannot be written is refused before any work.
        opening = functools.partial(open_outputs, inputs=named, overwrite=overwrite)
        opened = {job: stack.enter_context(opening(job.targets, keep=not dry_run)) for job in jobs}
        staged = [
            stage_labels(job.targets, settings.labels, overwrite, label_files) for job in jobs
        ]
        if not dry_run:  # Numba takes a moment to import, and so does ffmpeg to start
            helper = ThreadPoolExecutor(1)
            # Ctrl-C can leave an import lock held, and then the helper would never end.
            stack.push(lambda kind, *_: helper.shutdown(not kind or issubclass(kind, Exception)))
            helper.submit(importlib.import_module, "fracevent_cli.pixels.engine")
        footage = stack.enter_context(opener(path, settings.footage))
        if settings.labels.paths:
            from fracevent_cli.pipeline.label_outputs import LabelWriter

            labels = LabelWriter(path, settings.labels, footage, staged, [*opened.values()])
            counted = labels.found.facts()
        captures = []
        for job, outputs in opened.items():
            for target in job.targets:
                refuse_overwriting_inputs(target.path, footage.files)
            header = _header(footage, job.profile, settings)
            header.source.update({"labels": counted} if labels else {})
            outputs.start(header, footage.expected_span)
            sensor = Sensor(job.profile, threads=settings.threads, label_noise=settings.label_noise)
            captures.append(_Capture(job.targets, outputs, header, sensor))
        tell([footage.introduction()])
        if labels:
            labels.announce()
        if not dry_run:
            frames = labels.passing(footage.frames) if labels else footage.frames
            _stream(footage, frames, captures, advisor, on_progress)
            counted = labels.finish(captures[0].index) if labels else {}
        tell(footage.notices())
        for files in staged if labels and not dry_run else ():
            label_files.enter_context(
                files.placing()
            )  # and taken back if the events fail to follow

    if not dry_run and not all(capture.index.event_count for capture in captures):
        log.warning(
            f"{footage.name} gave no events: no pixel changed by a threshold. "
            "If the scene does move, lower model.theta_on and model.theta_off with --set."
        )
    elif advisor:
        advisor.advise(footage.name)
    elapsed = time.perf_counter() - began
    told = [{"files": [*map(str, files.paths.values())], **counted} for files in staged]
    return [
        Result(
            _summary(footage, capture, dry_run, elapsed, facts if labels else None), capture.header
        )
        for capture, facts in zip(captures, told, strict=True)
    ]


def _header(footage: Footage, profile: SensorProfile, settings: Settings) -> Header:
    return Header(
        size=footage.size,
        profile=profile_as_dict(profile),
        options=dict(settings.recorded),
        source=footage.facts(),
        source_to_output=footage.outline.geometry.source_to_output(),
        time_offset=footage.time_offset,
    )


def _summary(
    footage: Footage,
    capture: _Capture,
    dry_run: bool,
    elapsed: float,
    labels: dict[str, Any] | None,
) -> Summary:
    targets, index, times = capture.targets, capture.index, capture.index.columns()["t"]
    return Summary(
        targets[0].name,
        targets[0].format.name,
        None if dry_run else index.event_count,
        footage.source.expected_frames if dry_run else len(index),
        *footage.size,
        duration=footage.source.expected_seconds if dry_run else float(times[-1] - times[0]),
        elapsed=elapsed,
        outputs=[{"output": target.name, "format": target.format.name} for target in targets],
        cuts=times[index.cuts].tolist(),
        truncated=footage.truncated,
        dry_run=dry_run,
        source=footage.facts(),
        labels=labels,
    )


def _stream(
    footage: Footage,
    frames: Iterator[Frame],
    captures: Sequence[_Capture],
    advisor: Advisor | None,
    on_progress: Callable[[Progress], None],
) -> None:
    def indexed(frames: Iterator[Frame]) -> Iterator[Frame]:
        for count, frame in enumerate(frames, start=1):
            for capture in captures:
                capture.outputs.add_frame(frame)
                capture.index.add_frame(frame.t, frame.number, frame.cut)
            if advisor:
                advisor.see(frame)
            events = sum(capture.index.event_count for capture in captures)
            on_progress(Progress(count, footage.source.expected_frames, events))
            yield frame

    by_sensor = {capture.sensor: capture for capture in captures}
    ahead = max(_PIXELS_AHEAD // math.prod(footage.size), 2)
    with_flow = captures[0].sensor.with_flow(frames)
    with closing(Prefetch(with_flow, ahead, footage.source.stop)) as decoded:

        def must_not_wait() -> bool:
            return footage.source.is_live and decoded.is_empty()

        simulated = watch_together([*by_sensor], indexed(decoded), must_not_wait)
        # Closing must stop the decoder too: in a still scene, the next chunk may be far away.
        with closing(Prefetch(simulated, _CHUNKS_AHEAD, decoded.close)) as chunks:
            for sensor, events in chunks:
                by_sensor[sensor].outputs.write(events)
                by_sensor[sensor].index.add_events(events)
    for capture in captures:
        capture.index.truncated = footage.truncated
        capture.outputs.finish(capture.index)
