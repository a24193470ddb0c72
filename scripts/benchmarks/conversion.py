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

READ_WITH_IMAGEIO = """
import pathlib, sys, imageio.v3
for path in sorted(pathlib.Path(sys.argv[1]).iterdir()):
    imageio.v3.imread(path)
"""


def converters(video: Path, output: Path, with_eventcv: bool = True) -> Contenders:
    ffmpeg = [imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", "-nostdin", "-i", video]
    contenders: Contenders = {
        "ffmpeg, only decoding to gray": command(
            *ffmpeg, "-an", "-pix_fmt", "gray", "-f", "null", "-"
        )
    }
    if with_eventcv and shutil.which("ffmpeg") and shutil.which("ffprobe"):
        flags = [f"--{name.replace('_', '-')}=0" for name in (*shared.EVENTCV_OFF, "compression")]
        flags += ["--upsample=off", f"--threshold={shared.EVENTCV_THRESHOLD}", "--quiet"]
        simulate = [sys.executable, "-m", "eventcv", "simulate", video, output, *flags]
        contenders["eventcv simulate"] = shared.writing(output, *simulate)
    return {"fracevent convert": convert(video, output), **contenders}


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
    for name in (SPARSE, DENSE):
        video = shared.looped_video(name, scratch)
        race(f"Whole conversion to HDF5, {name} looped", converters(video, output), rounds)

    # Real HD video is tagged BT.709, for which ffmpeg's gray is more than the luma plane.
    tags = "h264_metadata=matrix_coefficients=1:colour_primaries=1:transfer_characteristics=1"
    support.ffmpeg("-i", scratch / SPARSE, "-c", "copy", "-bsf:v", tags, hd := scratch / "709.mp4")
    contenders = converters(hd, output, with_eventcv=False)
    contenders["with --resize sensor"] = convert(hd, output, "--resize", "sensor")
    race(f"Whole conversion, {SPARSE} looped and tagged BT.709", contenders, rounds)

    support.ffmpeg(
        "-stream_loop",
        3,
        "-i",
        clip,
        "-an",
        "-s",
        "1920x1080",
        "-preset",
        "veryfast",
        scratch / "1080p.mp4",
    )
    race(
        "Whole conversion, 1080p, 528 frames",
        converters(scratch / "1080p.mp4", output, False),
        rounds,
    )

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
