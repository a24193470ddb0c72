"""One conversion: decoding, simulating and writing run at once, through bounded queues."""

import functools
import importlib
import itertools
import math
import time
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from fracevent_cli.core.notices import Notice, tell, warnings_among
from fracevent_cli.core.ownership import refuse_overwriting_inputs
from fracevent_cli.core.prefetch import Prefetch
from fracevent_cli.core.types import Events, Frame
from fracevent_cli.formats.contents import FrameIndex, Header
from fracevent_cli.formats.streams import Samples, Stream
from fracevent_cli.frames.footage import Footage, open_footage
from fracevent_cli.pipeline.cameras import Camera, Opener, open_cameras, rig_samples
from fracevent_cli.pipeline.interleaving import Piece, count_piece, in_time_order
from fracevent_cli.pipeline.outputs import Outputs
from fracevent_cli.pipeline.sensor import Sensor, watch_together
from fracevent_cli.pipeline.settings import Settings
from fracevent_cli.pipeline.targets import Target, refuse_lacking
from fracevent_cli.sensors.profile import SensorProfile
from fracevent_cli.sensors.saving import profile_as_dict
from fracevent_cli.sensors.schema import caveats

if TYPE_CHECKING:
    from fracevent_cli.frames.rigs import Rig
    from fracevent_cli.labels.writer import LabelWriter


_PIXELS_AHEAD = 24_000_000  # a batch of the engine's, so that decoding need not wait for it
_CHUNKS_AHEAD = 1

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
    streams: dict[str, int] = field(default_factory=dict)  # the frames or rows stored of each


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
    stream_counts: Counter[str] = field(default_factory=Counter)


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
    """Decode `path` once for all jobs. With stored frames or a rig, there is only one job.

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
        cameras, rig = open_cameras(path, settings, opener, stack)
        footage = cameras[0].footage
        labels = _open_labels(path, settings, footage, all_outputs)
        replaced = [*later_outputs, *(place for out in all_outputs for place in out.paths)]
        named_inputs += rig.files if rig else []
        frame_files = (file for camera in cameras for file in camera.footage.files)
        inputs = itertools.chain(named_inputs, frame_files, labels.files_read() if labels else ())
        refuse_overwriting_inputs(replaced, inputs)

        label_facts = labels.found.facts() if labels else None
        running = [
            _start(job.profile, outputs, cameras, rig, settings, label_facts)
            for job, outputs in zip(jobs, all_outputs, strict=True)
        ]
        notices = [camera.footage.introduction() for camera in cameras]
        notices += labels.introduction() if labels else ()
        if rig and rig.left_out:
            notices.append(Notice.warning(f"--rig leaves out {', '.join(rig.left_out)} of {path}."))
        on_notices(notices)
        told = len(notices)

        if not dry_run and (rig or settings.frames):
            _record(cameras, rig, labels, running, settings, on_progress)
        elif not dry_run:
            with closing(_simulate(cameras[0], labels, running, on_progress)) as chunks:
                for job, events, _ in chunks:
                    job.outputs.write(events)
        notices += [notice for camera in cameras for notice in camera.footage.notices()]
        if not dry_run:
            for job in running:
                job.index.truncated = any(camera.footage.truncated for camera in cameras)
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
    cameras: Sequence[Camera],
    rig: "Rig | None",
    settings: Settings,
    label_facts: dict[str, Any] | None,
) -> _RunningJob:
    footage = cameras[0].footage
    streams: set[Stream] = {"frames"} if settings.frames else set()
    header = replace(
        _header(footage, profile, settings),
        cameras=tuple(camera.calibration for camera in cameras),
        streams=frozenset(streams.union(rig.sample_streams if rig else ())),
        has_sharp_frames=bool(settings.frames and settings.frames.exposure),
    )
    for target in outputs.targets:
        # --rig does not promise triggers, so a format without them still serves.
        refuse_lacking(target, replace(header, streams=header.streams - {"triggers"}))
        if target.format.lacks(header):
            outputs.warn(f"{target.name} has no room for the triggers of {footage.name}.")
    if label_facts is not None:
        header.source["labels"] = label_facts
    source = footage.source
    outputs.start(header, footage.expected_span, source.expected_seconds, source.expected_frames)
    return _RunningJob(outputs, header, _sensor(profile, settings, outputs), [*caveats(profile)])


def _sensor(profile: SensorProfile, settings: Settings, outputs: Outputs) -> Sensor:
    return Sensor(
        profile, threads=settings.threads, label_noise=settings.label_noise, warn=outputs.warn
    )


def _header(footage: Footage, profile: SensorProfile, settings: Settings) -> Header:
    return Header(
        size=footage.size,
        profile=profile_as_dict(profile),
        options=dict(settings.recorded),
        source=footage.facts() | ({"frames_tone": footage.tone} if settings.frames else {}),
        source_to_output=footage.outline.geometry.source_to_output(),
        time_offset=footage.time_offset,
    )


def _record(
    cameras: Sequence[Camera],
    rig: "Rig | None",
    labels: "LabelWriter | None",
    running: Sequence[_RunningJob],
    settings: Settings,
    on_progress: Callable[[Progress], None],
) -> None:
    """Write a whole recording in the order of time. The job's own index is of the first camera."""
    [job] = running
    jobs = [job]
    for camera in cameras[1:]:
        sensor = _sensor(camera.own_profile(settings.profile), settings, job.outputs)
        jobs.append(_RunningJob(job.outputs, job.header, sensor, []))
    ends: list[float] = []  # the time of the last frame, of each camera that has ended

    def pieces(camera: Camera, its: _RunningJob) -> Generator[Piece, None, None]:
        show = (lambda progress: None) if camera.number else on_progress
        with closing(_simulate(camera, labels, [its], show)) as chunks:
            for _, events, settled in chunks:
                yield from camera.pieces(events, settled)
        yield from camera.pieces(Events.allocate(0), math.inf)
        ends.append(math.inf if camera.footage.is_whole else its.index.columns()["t"][-1])

    with ExitStack() as stack:
        sources = [stack.enter_context(closing(source)) for source in map(pieces, cameras, jobs)]
        for piece in in_time_order(*sources, *(rig_samples(rig, cameras, settings) if rig else ())):
            if isinstance(samples := piece.content, Samples) and len(ends) == len(cameras):
                rows = samples.rows[samples.rows["t"] <= max(ends)]  # as with --end
                if not len(rows):
                    continue
                piece = piece._replace(content=samples._replace(rows=rows))
            job.outputs.add(piece)
            count_piece(piece, job.stream_counts)
    job.index.event_count = sum(its.index.event_count for its in jobs)


def _simulate(
    camera: Camera,
    labels: "LabelWriter | None",
    running: Sequence[_RunningJob],
    on_progress: Callable[[Progress], None],
) -> Generator[tuple[_RunningJob, Events, float], None, None]:
    """One thread decodes and labels, a second simulates, and the calling one takes the events.

    Each chunk comes with a time up to which no more events are expected.
    """
    footage = camera.footage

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
            return camera.is_crowded or (footage.source.is_live and decoded.is_empty())

        frames = indexed(camera.taking_frames(decoded))

        def simulate() -> Generator[tuple[_RunningJob, Events, float], None, None]:
            with closing(watch_together([*by_sensor], frames, must_not_wait)) as chunks:
                for sensor, events in chunks:
                    yield by_sensor[sensor], events, sensor.settled

        # Closing must stop the decoder too: in a still scene, the next chunk may be far away.
        with closing(Prefetch(simulate(), _CHUNKS_AHEAD, decoded.close)) as chunks:
            for job, events, settled in chunks:
                yield job, events, settled
                job.index.add_events(events)


def _finish(
    footage: Footage,
    labels: "LabelWriter | None",
    running: Sequence[_RunningJob],
    notices: list[Notice],
) -> dict[str, Any] | None:
    """Complete every file, and add to `notices`. Returns what the summary says of the labels."""
    label_facts: dict[str, Any] = {}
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
        job.index.corrections = footage.corrections()
        job.index.warnings = warnings_among([*job.caveats, *notices, *job.outputs.notices])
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
        truncated=footage.truncated or index.truncated,
        corrections=footage.corrections(),
        warnings=warnings_among([*job.caveats, *notices, *job.outputs.notices]),
        dry_run=dry_run,
        source=footage.facts(),
        labels=label_facts,
        tensors=job.outputs.tensors,
        streams={s: n for s, n in job.stream_counts.items() if s in targets[0].format.streams},
    )
