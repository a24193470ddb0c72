"""Whole conversions, each a process of its own, and the text writer."""

import shutil
import sys
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import imageio_ffmpeg
import numpy as np

import fracevent_cli as fe
from benchmarks import race as shared
from benchmarks.race import DENSE, SPARSE, Contenders, command, convert, race
from fracevent_cli.core.types import Events, Size
from fracevent_cli.formats.contents import Header
from fracevent_cli.formats.text import EcdWriter
from tests import support

EVENTCV_UPSAMPLING_THRESHOLD = 0.73
BT_709 = "h264_metadata=matrix_coefficients=1:colour_primaries=1:transfer_characteristics=1"

READ_WITH_IMAGEIO = """
import pathlib, sys, imageio.v3
for path in sorted(pathlib.Path(sys.argv[1]).iterdir()):
    imageio.v3.imread(path)
"""


def converters(video: Path, output: Path) -> Contenders:
    """Decoding alone comes first, because it is the limit that every ratio is to."""
    ffmpeg = [imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", "-nostdin", "-i", video]
    return {
        "ffmpeg -f null": command(*ffmpeg, "-f", "null", "-"),
        "fracevent convert": convert(video, output),
        "with --sensor davis346": convert(video, output, *support.PAPER_FLAGS),
    }


def eventcv(video: Path, output: Path) -> Contenders:
    """With its adaptive upsampling, as an ideal pixel that gives about as many events as ours."""
    if not (shutil.which("ffmpeg") and shutil.which("ffprobe")):
        return {}
    flags = [f"--{name.replace('_', '-')}=0" for name in (*shared.EVENTCV_OFF, "compression")]
    flags += [f"--threshold={EVENTCV_UPSAMPLING_THRESHOLD}", "--quiet"]
    simulate = [sys.executable, "-m", "eventcv", "simulate", video, output, *flags]
    return {"eventcv simulate": shared.writing(output, *simulate)}


def stepping(frames: np.ndarray, sensor: str) -> Callable[[], int]:
    def work() -> int:
        simulator = fe.Simulator(sensor=sensor)
        return sum(len(simulator.step(frame, n / shared.FPS)) for n, frame in enumerate(frames))

    return work


def text_writers(path: Path) -> dict[str, Callable[[], None]]:
    made = fe.simulate(
        support.clip_frames(DENSE)[:40], fps=shared.FPS, sensor="davis346", scene_cuts="ignore"
    )
    events = Events(made.x, made.y, made.t, made.p)
    rows = np.column_stack([made.t, made.x, made.y, made.p > 0])

    def ours() -> None:
        with closing(EcdWriter(path, Header(Size(made.width, made.height)))) as writer:
            writer.write(events)

    return {"fracevent": ours, "numpy.savetxt": lambda: np.savetxt(path, rows, "%.9f %d %d %d")}


def run(scratch: Path, rounds: int) -> None:
    output, clip = scratch / "events.h5", support.clip_path(SPARSE)
    hd, full_hd = scratch / "720p.mp4", scratch / "1080p.mp4"
    support.ffmpeg("-i", shared.looped_video(SPARSE, scratch), "-c", "copy", "-bsf:v", BT_709, hd)
    contenders = converters(hd, output) | eventcv(hd, output)
    contenders["with --resize sensor"] = convert(hd, output, "--resize", "sensor")
    race(f"Whole conversion, {SPARSE} looped and tagged BT.709", contenders, rounds)

    dense = shared.looped_video(DENSE, scratch)
    race(f"Whole conversion, {DENSE} looped", converters(dense, output), rounds)

    larger = ["-an", "-s", "1920x1080", "-preset", "veryfast"]
    support.ffmpeg("-stream_loop", 3, "-i", clip, *larger, full_hd)
    race("Whole conversion, 1080p, 528 frames", converters(full_hd, output), rounds)

    frames = np.ascontiguousarray(support.clip_frames(SPARSE)[:, 120:600, 320:960])
    contenders = {sensor: stepping(frames, sensor) for sensor in ("davis346", "realistic")}
    race(f"Simulator.step, {len(frames)} frames of 640x480", contenders, 3 * rounds)

    (folder := scratch / "pictures").mkdir()
    support.ffmpeg("-stream_loop", 1, "-i", clip, folder / "%04d.png")
    contenders = {"fracevent convert": convert(folder, output, "--fps", 25)}
    contenders["imageio, only decoding"] = command(sys.executable, "-c", READ_WITH_IMAGEIO, folder)
    race("264 colour PNGs at 720p", contenders, rounds)

    support.ffmpeg("-i", clip, "-an", "-frames:v", 10, scratch / "ten.mp4")
    contenders = {"import numba, h5py": command(sys.executable, "-c", "import numba, h5py")}
    contenders["fracevent convert"] = convert(scratch / "ten.mp4", output)
    race("Ten frames at 720p, whole process", contenders, 3 * rounds)

    race("Text output", text_writers(scratch / "events.txt"), rounds)
