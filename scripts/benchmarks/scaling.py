"""How time and memory grow with length, frame size, events, files in a folder and a file's size."""

import io
import sys
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import numpy as np
from PIL import Image

import fracevent_cli as fe
from benchmarks.race import SPARSE, convert, race
from fracevent_cli.core.types import Events, Size
from fracevent_cli.formats.contents import FrameIndex, Header
from fracevent_cli.formats.hdf5 import Hdf5Writer
from tests import support

EVENTS_A_SECOND = 10**6


def report_memory(title: str, source: Path, output: Path, *flags: object) -> None:
    if sys.platform == "linux":
        peak = support.peak_megabytes("convert", source, "-o", output, "--quiet", *flags)
        print(f"  {title:44}{peak:6.0f} MB{len(fe.open_events(output)):14,} events", flush=True)
        output.unlink()


def folder_of(count: int, scratch: Path) -> Path:
    pictures = [io.BytesIO() for _ in range(2)]
    for pixels, picture in zip(support.noise_frames(2) // 8 + 100, pictures, strict=True):
        Image.fromarray(pixels).save(picture, "PNG")
    (folder := scratch / str(count)).mkdir()
    for number in range(count):
        (folder / f"{number}.png").write_bytes(pictures[number % 2].getvalue())
    return folder


def event_file(seconds: int, scratch: Path) -> Path:
    path, index, ticks = scratch / f"{seconds}.h5", FrameIndex(), np.arange(EVENTS_A_SECOND)
    x, on = (ticks % 346).astype(np.uint16), np.ones(EVENTS_A_SECOND, np.int8)
    with closing(Hdf5Writer(path, Header(Size(346, 346)), compress=True)) as writer:
        for second in range(seconds):
            events = Events(x, x, second + ticks / EVENTS_A_SECOND, on)
            writer.write(events)
            index.add_events(events)
        writer.finish(index)
    return path


def run(scratch: Path, rounds: int) -> None:
    output = scratch / "events.h5"
    clips = {
        f"{132 * n} frames": support.loop_clip(SPARSE, n, scratch / f"{n}.mp4") for n in (3, 30)
    }
    race(
        "Whole conversion by length, 720p",
        {n: convert(c, output) for n, c in clips.items()},
        rounds,
    )

    print("\nPeak memory, with ffmpeg's")
    for name, clip in clips.items():
        report_memory(f"720p, {name}", clip, output)
    large = scratch / "4k.mp4"
    support.ffmpeg(
        "-i", support.clip_path(SPARSE), "-an", "-s", "3840x2160", "-preset", "veryfast", large
    )
    report_memory("4K, 132 frames", large, output)
    np.save(
        scratch / "cut.npy", np.uint8([0, 255])[:, None, None] * np.ones((1080, 1920), np.uint8)
    )
    thresholds = [f"--set=model.theta_{polarity}=0.05" for polarity in ("on", "off")]
    report_memory(
        "1080p, black to white, thresholds of 0.05",
        scratch / "cut.npy",
        output,
        "--fps",
        25,
        *support.PAPER_FLAGS,
        *thresholds,
    )

    folders = {
        f"{n:,} files": convert(folder_of(n, scratch), output, "--fps", 25) for n in (10**4, 10**5)
    }
    race("Folders of 16x12 PNGs", folders, rounds)

    def slicer(seconds: int) -> Callable[[], int]:
        path, start = event_file(seconds, scratch), 0.6 * seconds
        return lambda: len(fe.open_events(path).between(start, start + 0.05))

    race(
        "Opening HDF5 and reading 50 ms",
        {f"{n} million events": slicer(n) for n in (1, 100)},
        30 * rounds,
    )
