"""One conversion: decoding, simulating and writing run at once, through bounded queues."""

import itertools
import logging
import os
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from fracevent_cli.core.atomic import atomic_output, refuse_overwriting_inputs
from fracevent_cli.core.errors import FraceventError, UsageError
from fracevent_cli.core.prefetch import Prefetch
from fracevent_cli.core.profile import SensorProfile
from fracevent_cli.core.types import Frame
from fracevent_cli.formats.contents import FrameIndex, Header, Writer
from fracevent_cli.formats.table import choose_format
from fracevent_cli.frames.source import Source
from fracevent_cli.pipeline.inputs import open_source, plan_geometry, prepare_frames
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.sensors.loading import load_profile
from fracevent_cli.sensors.saving import profile_as_dict

log = logging.getLogger(__name__)

_FRAMES_AHEAD = 8
_CHUNKS_AHEAD = 1


class Progress(NamedTuple):
    frames: int
    expected_frames: int | None
    events: int


@dataclass(frozen=True)
class Summary:
    """Its fields are the keys of `--json`."""

    output: str
    format: str
    events: int
    frames: int
    width: int
    height: int
    duration: float  # seconds from the first frame converted to the last
    elapsed: float  # seconds that the conversion took


def convert(
    path: Path,
    output: Path | None,
    options: ConvertOptions,
    *,
    overwrite: bool = False,
    on_progress: Callable[[Progress], None] = lambda progress: None,
) -> Summary:
    """Convert a video or a folder of frames. `on_progress` is called from another thread."""
    began = time.perf_counter()
    file_format = choose_format(options.format, output)
    output = output or Path(_stem(path) + file_format.suffixes[0])
    seed = () if options.seed is None else (f"noise.seed={options.seed}",)
    profile = load_profile(options.sensor, (*options.overrides, *seed))
    source = open_source(path, options, profile)
    if options.time_unit and not source.time_list:
        raise UsageError(
            f"--time-unit describes a timestamps file, but the times of {path} come from "
            f"{source.times_from}. Add --timestamps FILE, or drop --time-unit."
        )
    refuse_overwriting_inputs(output, [*source.files, Path(options.sensor)])

    index = FrameIndex()
    with atomic_output(output, overwrite=overwrite) as partial, closing(source.frames):
        header, frames = _start_reading(path, source, options, profile)
        with closing(file_format.writer()(partial, header)) as writer:
            _stream(
                frames,
                profile,
                options.threads,
                writer,
                index,
                lambda: on_progress(
                    Progress(len(index), source.expected_frames, index.event_count)
                ),
            )
            writer.finish(index)

    if index.event_count == 0:
        log.warning(
            f"{path} gave no events: no pixel changed by a threshold. "
            "If the scene does move, lower model.theta_on and model.theta_off with --set."
        )
    times = index.columns()["t"]
    return Summary(
        str(output),
        file_format.name,
        index.event_count,
        len(index),
        *header.size,
        duration=float(times[-1] - times[0]),
        elapsed=time.perf_counter() - began,
    )


def _stem(path: Path) -> str:
    # A folder's name has no suffix to drop, and "." has a name only once it is absolute.
    return Path(os.path.abspath(path)).name if os.path.isdir(path) else path.stem


def _start_reading(
    path: Path, source: Source, options: ConvertOptions, profile: SensorProfile
) -> tuple[Header, Generator[Frame, None, None]]:
    """Read far enough to know the output's header, and return the frames from the first on."""
    opening = list(itertools.islice(source.frames, 2))
    if len(opening) < 2:
        narrowed = options.start is not None or options.end is not None
        raise FraceventError(
            f"{path} gives {'only one frame' if opening else 'no frames'}"
            f"{' between --start and --end' if narrowed else ''}, and events need two. "
            f"{'Widen the range' if narrowed else 'Give a video, or one file per frame'}."
        )
    first = opening[0]
    geometry = plan_geometry(path, first.size, options, profile)
    if source.time_list:
        log.info(f"Frame times come from {source.times_from}.")
    from_zero = options.time_origin == "zero"
    header = Header(
        size=geometry.size,
        profile=profile_as_dict(profile),
        options=options.recorded(),
        source={"path": str(path), **first.size._asdict(), "times_from": source.times_from},
        source_to_output=geometry.source_to_output(),
        time_offset=first.t if from_zero else 0.0,
    )
    frames = itertools.chain(opening, source.frames)
    return header, prepare_frames(frames, geometry, profile, first.elapsed if from_zero else None)


def _stream(
    frames: Generator[Frame, None, None],
    profile: SensorProfile,
    threads: int | None,
    writer: Writer,
    index: FrameIndex,
    on_frame: Callable[[], None],
) -> None:
    with ExitStack() as stages:
        decoded = stages.enter_context(closing(Prefetch(frames, _FRAMES_AHEAD)))
        # Numba takes a moment to import. Bad input is refused before, and decoding runs meanwhile.
        from fracevent_cli.pixels.engine import simulate_frames

        def indexed() -> Iterator[Frame]:
            for frame in decoded:
                index.add_frame(frame.t, frame.number)
                on_frame()
                yield frame

        simulated = simulate_frames(indexed(), profile, threads=threads)
        chunks = stages.enter_context(closing(Prefetch(simulated, _CHUNKS_AHEAD)))
        stages.callback(decoded.close)  # first, or in a still scene the engine would read on
        for events in chunks:
            writer.write(events)
            index.add_events(events)
