"""One conversion: decoding, simulating and writing run at once, through bounded queues."""

import functools
import importlib
import itertools
import math
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from fracevent_cli.core.notices import Notice, tell, warnings_among
from fracevent_cli.core.ownership import refuse_overwriting_inputs
from fracevent_cli.core.prefetch import Prefetch
from fracevent_cli.core.types import Frame
from fracevent_cli.formats.contents import FrameIndex, Header
from fracevent_cli.frames.footage import Footage, FootageSettings, open_footage
from fracevent_cli.pipeline.outputs import Outputs
from fracevent_cli.pipeline.sensor import Sensor, watch_together
from fracevent_cli.pipeline.settings import Settings
from fracevent_cli.pipeline.targets import Target
from fracevent_cli.sensors.profile import SensorProfile
from fracevent_cli.sensors.saving import profile_as_dict
from fracevent_cli.sensors.schema import caveats

if TYPE_CHECKING:
    from fracevent_cli.labels.writer import LabelWriter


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
    sensor: str  # the profile, as it was named
    events: int | None
    frames: int | None
    width: int
    height: int
    duration: float | None  # seconds from the first frame converted to the last
    elapsed: float  # seconds that the conversion took
    outputs: list[dict[str, str]]  # the `output` and `format` of each
    cuts: list[float]  # the time of each frame that follows a scene cut
    truncated: bool
    corrections: dict[str, Any]  # what was done to the input
    warnings: list[str]
    dry_run: bool
    source: dict[str, Any]
    labels: dict[str, Any] | None = None  # their `files`, and how many were kept and dropped
    tensors: dict[str, int] | None = None  # their `count`, and their `bytes` before compression


class Result(NamedTuple):
    summary: Summary
    header: Header


@dataclass
class _RunningJob:
    outputs: Outputs
    header: Header
    sensor: Sensor
    caveats: list[Notice]  # of its profile, which were told when that was loaded
    index: FrameIndex = field(default_factory=FrameIndex)


def run_conversion(
    path: Path,
    jobs: Sequence[SensorJob],
    settings: Settings,
    *,
    overwrite: bool = False,
    dry_run: bool = False,
    later_outputs: Sequence[Path] = (),
    on_progress: Callable[[Progress], None] = lambda progress: None,
    on_notices: Callable[[Iterable[Notice]], None] = tell,
    opener: Opener = _OPEN_AHEAD,
) -> list[Result]:
    """Decode `path` once for all jobs.

    `later_outputs` are the caller's to write, and are refused here if the conversion reads them.
    `on_progress` is called from another thread.
    """
    began = time.perf_counter()
    with ExitStack() as stack:
        # Outputs come first, so that one that cannot be written is refused before any work.
        timestamps = settings.footage.reading.timestamps
        named_inputs = [path, *settings.profile_files(), *filter(None, [timestamps])]
        named_inputs += [
            place for place in settings.labels.paths.values() if isinstance(place, Path)
        ]
        all_outputs = [
            stack.enter_context(
                Outputs(job.targets, settings.labels.paths, named_inputs, overwrite, dry_run)
            )
            for job in jobs
        ]
        if not dry_run:
            _import_engine_meanwhile(stack)

        # Opening the footage and its labels shows which other files are read.
        footage = stack.enter_context(opener(path, settings.footage))
        labels = _open_labels(path, settings, footage, all_outputs)
        replaced = [*later_outputs, *(place for out in all_outputs for place in out.paths)]
        inputs = itertools.chain(named_inputs, footage.files, labels.files_read() if labels else ())
        refuse_overwriting_inputs(replaced, inputs)

        label_facts = labels.found.facts() if labels else None
        running = [
            _start(job.profile, outputs, footage, settings, label_facts)
            for job, outputs in zip(jobs, all_outputs, strict=True)
        ]
        notices = [footage.introduction(), *(labels.introduction() if labels else ())]
        on_notices(notices)
        told = len(notices)

        if dry_run:
            notices += footage.notices()
        else:
            _simulate(footage, labels, running, on_progress)
            label_facts = _finish(footage, labels, running, notices)
            for outputs in all_outputs:
                outputs.commit()

    on_notices([*notices[told:], *(notice for out in all_outputs for notice in out.notices)])
    elapsed = time.perf_counter() - began
    return [
        Result(
            _summary(footage, job, settings.sensor_name, notices, label_facts, dry_run, elapsed),
            job.header,
        )
        for job in running
    ]


def _import_engine_meanwhile(stack: ExitStack) -> None:
    """Numba takes a moment to import, and so does ffmpeg to start."""
    helper = ThreadPoolExecutor(1)

    def shut_down(kind: type[BaseException] | None, *_: object) -> None:
        # Ctrl-C can leave an import lock held, and then the helper would never end.
        helper.shutdown(wait=kind is None or issubclass(kind, Exception))

    stack.push(shut_down)
    helper.submit(importlib.import_module, "fracevent_cli.pixels.engine")


def _open_labels(
    path: Path, settings: Settings, footage: Footage, all_outputs: Sequence[Outputs]
) -> "LabelWriter | None":
    if not settings.labels.paths:
        return None
    from fracevent_cli.labels.writer import LabelWriter

    partials = [outputs.label_partials for outputs in all_outputs]
    flow_sinks = [outputs.add_flow for outputs in all_outputs if outputs.holds_flow]
    return LabelWriter(path, settings.labels, footage, partials, flow_sinks)


def _start(
    profile: SensorProfile,
    outputs: Outputs,
    footage: Footage,
    settings: Settings,
    label_facts: dict[str, Any] | None,
) -> _RunningJob:
    header = _header(footage, profile, settings)
    if label_facts is not None:
        header.source["labels"] = label_facts
    source = footage.source
    outputs.start(header, footage.expected_span, source.expected_seconds, source.expected_frames)
    sensor = Sensor(profile, threads=settings.threads, label_noise=settings.label_noise)
    return _RunningJob(outputs, header, sensor, [*caveats(profile)])


def _header(footage: Footage, profile: SensorProfile, settings: Settings) -> Header:
    return Header(
        size=footage.size,
        profile=profile_as_dict(profile),
        options=dict(settings.recorded),
        source=footage.facts(),
        source_to_output=footage.outline.geometry.source_to_output(),
        time_offset=footage.time_offset,
    )


def _simulate(
    footage: Footage,
    labels: "LabelWriter | None",
    running: Sequence[_RunningJob],
    on_progress: Callable[[Progress], None],
) -> None:
    """One thread decodes and labels, a second simulates, and the calling one writes events."""

    def decode() -> Generator[Frame, None, None]:
        with closing(footage.frames) as frames:
            for count, frame in enumerate(frames, start=1):
                for job in running:  # a video shows a stray time only when its frame comes
                    job.outputs.expect_tensors(frame.t - footage.expected_span[0], count)
                if labels:
                    with running[0].outputs.writing_labels():
                        labels.add_frame(frame)
                yield frame

    def indexed(frames: Iterator[Frame]) -> Iterator[Frame]:
        for count, frame in enumerate(frames, start=1):
            for job in running:
                job.outputs.add_frame(frame)
                job.index.add_frame(frame.t, frame.number, frame.cut)
            events = sum(job.index.event_count for job in running)
            on_progress(Progress(count, footage.source.expected_frames, events))
            yield frame

    by_sensor = {job.sensor: job for job in running}
    ahead = max(_PIXELS_AHEAD // math.prod(footage.size), 2)
    with_flow = running[0].sensor.with_flow(decode())
    with closing(Prefetch(with_flow, ahead, footage.source.stop)) as decoded:

        def must_not_wait() -> bool:
            return footage.source.is_live and decoded.is_empty()

        simulated = watch_together([*by_sensor], indexed(decoded), must_not_wait)
        # Closing must stop the decoder too: in a still scene, the next chunk may be far away.
        with closing(Prefetch(simulated, _CHUNKS_AHEAD, decoded.close)) as chunks:
            for sensor, events in chunks:
                by_sensor[sensor].outputs.write(events)
                by_sensor[sensor].index.add_events(events)


def _finish(
    footage: Footage,
    labels: "LabelWriter | None",
    running: Sequence[_RunningJob],
    notices: list[Notice],
) -> dict[str, Any] | None:
    """Complete every file, and add to `notices`. Returns what the summary says of the labels."""
    label_facts: dict[str, Any] = {}
    notices += footage.notices()
    if labels:  # first, because some event files take their last flow from it
        with running[0].outputs.writing_labels():
            label_facts = labels.finish(running[0].index)
        notices += labels.notices(label_facts)
    for job in running:
        if not job.index.event_count:
            job.outputs.warn(
                f"{footage.name} gave no events: no pixel changed by a threshold. "
                "If the scene does move, lower model.theta_on and model.theta_off with --set."
            )
        job.index.truncated, job.index.corrections = footage.truncated, footage.corrections()
        job.index.warnings = warnings_among([*job.caveats, *notices])
        job.outputs.finish(job.index)
        if labels:
            job.outputs.describe_labels(label_facts, labels.times)
    return label_facts if labels else None


def _summary(
    footage: Footage,
    job: _RunningJob,
    sensor_name: str,
    notices: Sequence[Notice],
    label_facts: dict[str, Any] | None,
    dry_run: bool,
    elapsed: float,
) -> Summary:
    targets, index, times = job.outputs.targets, job.index, job.index.columns()["t"]
    if label_facts is not None:
        label_facts = {"files": [*map(str, job.outputs.label_paths.values())], **label_facts}
    return Summary(
        output=targets[0].name,
        format=targets[0].format.name,
        sensor=sensor_name,
        events=None if dry_run else index.event_count,
        frames=footage.source.expected_frames if dry_run else len(index),
        width=footage.size.width,
        height=footage.size.height,
        duration=footage.source.expected_seconds if dry_run else float(times[-1] - times[0]),
        elapsed=elapsed,
        outputs=[{"output": target.name, "format": target.format.name} for target in targets],
        cuts=times[index.cuts].tolist(),
        truncated=footage.truncated,
        corrections=footage.corrections(),
        warnings=warnings_among([*job.caveats, *notices, *job.outputs.notices]),
        dry_run=dry_run,
        source=footage.facts(),
        labels=label_facts,
        tensors=job.outputs.tensors,
    )
