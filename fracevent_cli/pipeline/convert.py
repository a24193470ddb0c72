"""One conversion: decoding, simulating and writing run at once, through bounded queues."""

import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from fracevent_cli.core.atomic import atomic_output, refuse_overwriting_inputs
from fracevent_cli.core.prefetch import Prefetch
from fracevent_cli.core.profile import SensorProfile
from fracevent_cli.core.streams import STANDARD_OUTPUT
from fracevent_cli.core.types import Frame
from fracevent_cli.formats.contents import FrameIndex, Writer
from fracevent_cli.formats.table import choose_format
from fracevent_cli.pipeline.footage import Footage, open_footage
from fracevent_cli.pipeline.options import ConvertOptions
from fracevent_cli.sensors.loading import load_profile

log = logging.getLogger(__name__)

_FRAMES_AHEAD = 8
_CHUNKS_AHEAD = 1


class Progress(NamedTuple):
    frames: int
    expected_frames: int | None
    events: int


@dataclass(frozen=True)
class Summary:
    """Its fields are the keys of `--json`. A dry run estimates `frames` and `duration`."""

    output: str
    format: str
    events: int | None
    frames: int | None
    width: int
    height: int
    duration: float | None  # seconds from the first frame converted to the last
    elapsed: float  # seconds that the conversion took
    truncated: bool
    dry_run: bool
    source: dict[str, Any]


def convert(
    path: Path,
    output: Path | None,
    options: ConvertOptions,
    *,
    overwrite: bool = False,
    dry_run: bool = False,
    on_progress: Callable[[Progress], None] = lambda progress: None,
) -> Summary:
    """Convert a video, a stack or a folder. `on_progress` is called from another thread."""
    began = time.perf_counter()
    file_format = choose_format(
        options.format or ("txt" if output == STANDARD_OUTPUT else None), output
    )
    output = output or Path(_stem(path) + file_format.suffixes[0])
    profile = chosen_profile(options)
    refuse_overwriting_inputs(
        output, [path, Path(options.sensor), *filter(None, [options.timestamps])]
    )

    index = FrameIndex()
    with (
        atomic_output(output, overwrite=overwrite, keep=not dry_run) as partial,
        open_footage(path, options, profile) as footage,
    ):
        refuse_overwriting_inputs(output, footage.files)
        footage.announce(profile)
        if not dry_run:
            with closing(file_format.writer()(partial, footage.header(profile))) as writer:
                _stream(footage, profile, options.threads, writer, index, on_progress)
                writer.finish(index)
        footage.warn_of_depth()

    if index.event_count == 0 and not dry_run:
        log.warning(
            f"{footage.name} gave no events: no pixel changed by a threshold. "
            "If the scene does move, lower model.theta_on and model.theta_off with --set."
        )
    times = index.columns()["t"]
    return Summary(
        str(output),
        file_format.name,
        None if dry_run else index.event_count,
        footage.source.expected_frames if dry_run else len(index),
        *footage.size,
        duration=footage.source.expected_seconds if dry_run else float(times[-1] - times[0]),
        elapsed=time.perf_counter() - began,
        truncated=footage.truncated,
        dry_run=dry_run,
        source=footage.facts(),
    )


def chosen_profile(options: ConvertOptions) -> SensorProfile:
    seed = () if options.seed is None else (f"noise.seed={options.seed}",)
    return load_profile(options.sensor, (*options.overrides, *seed))


def _stem(path: Path) -> str:
    # A folder's name has no suffix to drop, and "." has a name only once it is absolute.
    return Path(os.path.abspath(path)).name if os.path.isdir(path) else path.stem


def _stream(
    footage: Footage,
    profile: SensorProfile,
    threads: int | None,
    writer: Writer,
    index: FrameIndex,
    on_progress: Callable[[Progress], None],
) -> None:
    with ExitStack() as stages:
        decoded = Prefetch(footage.frames, _FRAMES_AHEAD, footage.source.stop)
        stages.callback(decoded.close)
        # Numba takes a moment to import. Bad input is refused before, and decoding runs meanwhile.
        from fracevent_cli.pixels.engine import simulate_frames

        def indexed() -> Iterator[Frame]:
            for frame in decoded:
                index.add_frame(frame.t, frame.number)
                on_progress(Progress(len(index), footage.source.expected_frames, index.event_count))
                yield frame

        simulated = simulate_frames(indexed(), profile, threads=threads)
        # In a still scene the engine would read on and on before it has a chunk to hand over.
        chunks = stages.enter_context(closing(Prefetch(simulated, _CHUNKS_AHEAD, decoded.close)))
        for events in chunks:
            writer.write(events)
            index.add_events(events)
    index.truncated = footage.truncated
