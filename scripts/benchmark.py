"""Time the engine and a whole conversion beside their peers, and measure peak memory.

    pip install -e ".[benchmark]"
    python scripts/benchmark.py

Each figure is a median over interleaved runs. eventcv reads video only with `ffmpeg` and
`ffprobe` on PATH; without them its whole conversion is left out.
"""

import argparse
import os
import platform
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import eventcv
import h5py
import imageio_ffmpeg
import numpy as np

from fracevent_cli.pixels.engine import default_threads, simulate_frames
from fracevent_cli.sensors.loading import load_profile

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests import oracle, support

Contenders = dict[str, Callable[[], int | None]]  # each does the work, and counts its events

FPS = 25
PROFILE = load_profile("davis346")
# eventcv as an ideal pixel, with a threshold that gives about as many events as ours.
EVENTCV_THRESHOLD = 1.25
EVENTCV_OFF = ("sigma_thres", "cutoff_hz", "leak_rate_hz", "shot_noise_rate_hz", "refractory_us")


def race(title: str, contenders: Contenders, pixels: int, rounds: int) -> None:
    """Print each contender's time as a multiple of the first one's."""
    counts = {name: work() for name, work in contenders.items()}  # also compiles and warms up
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, work in contenders.items():
            began = time.perf_counter()
            work()
            seconds[name].append(time.perf_counter() - began)
    medians = {name: statistics.median(runs) for name, runs in seconds.items()}
    ours = next(iter(medians.values()))
    print(f"\n{title}\n  {'':24}{'seconds':>9}{'ns/pixel':>10}{'vs ours':>9}{'events':>12}")
    for name, median in medians.items():
        count = "" if counts[name] is None else f"{counts[name]:,}"
        print(
            f"  {name:24}{median:9.3f}{median / pixels * 1e9:10.2f}{median / ours:8.1f}x{count:>12}"
        )


def engines(frames: np.ndarray) -> Contenders:
    times = np.arange(len(frames)) / FPS

    def ours(threads: int | None) -> int:
        chunks = simulate_frames(support.as_frames(frames, times), PROFILE, threads=threads)
        return sum(map(len, chunks))

    def theirs() -> int:
        settings = dict.fromkeys(EVENTCV_OFF, 0)
        settings |= dict.fromkeys(("pos_thres", "neg_thres"), EVENTCV_THRESHOLD)
        return len(eventcv.simulate(frames, fps=FPS, upsample="off", **settings))

    return {
        "fracevent": lambda: ours(None),
        "fracevent, one thread": lambda: ours(1),
        "eventcv": theirs,
        "NumPy": lambda: len(oracle.simulate(frames, times, PROFILE, track_ties=False).t),
    }


def converters(video: Path, output: Path) -> Contenders:
    def convert(*command: object) -> int:
        subprocess.run([str(part) for part in command], check=True)
        with h5py.File(output) as file:
            count = len(file["events/t"])
        output.unlink()
        return count

    def decode() -> None:
        command = [imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", "-nostdin", "-i", str(video)]
        subprocess.run([*command, "-an", "-pix_fmt", "gray", "-f", "null", "-"], check=True)

    contenders: Contenders = {
        "fracevent convert": lambda: convert(
            *support.FRACEVENT, "convert", video, "-o", output, "-q"
        ),
        "ffmpeg, decoding only": decode,
    }
    if shutil.which("ffmpeg") and shutil.which("ffprobe"):
        flags = [f"--{name.replace('_', '-')}=0" for name in (*EVENTCV_OFF, "compression")]
        flags += ["--upsample=off", f"--threshold={EVENTCV_THRESHOLD}", "--quiet"]
        simulate = [sys.executable, "-m", "eventcv", "simulate", video, output, *flags]
        contenders["eventcv simulate"] = lambda: convert(*simulate)
    else:
        print("\neventcv simulate is left out: it needs ffmpeg and ffprobe on PATH.")
    return contenders


def report_memory(scratch: Path) -> None:
    short = support.clip_path("bigbuckbunny.mp4")
    long = support.loop_clip(short.name, 10, scratch / "ten-times.mp4")
    print(f"\nPeak memory with ffmpeg, {short.name}\n  {'':8}{'once':>9}{'ten times':>12}")
    for name in ("h5", "npz", "txt"):
        flags = ["-o", scratch / f"memory.{name}", "--overwrite", "--quiet"]
        support.fracevent("convert", short, *flags, cwd=scratch, check=True)  # compiles
        once, tenfold = (support.peak_megabytes("convert", clip, *flags) for clip in (short, long))
        print(f"  {name:8}{once:6.0f} MB{tenfold:9.0f} MB  ({tenfold / once - 1:+.1%})")


def processor() -> str:
    report = Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else ""
    model = re.search(r"model name\s*: (.*)", report)
    return model[1] if model else platform.processor()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=5, help="timed runs of each contender")
    rounds = parser.parse_args().rounds
    print(f"{processor()}, {default_threads()} threads of {os.cpu_count()} cores, {rounds} rounds")
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        for name in support.CLIP_SHAPES:
            frames = support.clip_frames(name)
            race(
                f"Engine, {name}, {len(frames)} frames in memory",
                engines(frames),
                frames.size,
                rounds,
            )
            loops = -(-1000 // len(frames))
            video = support.loop_clip(name, loops, scratch / name)
            title = f"Whole conversion to HDF5, {name} looped to {loops * len(frames)} frames"
            race(title, converters(video, scratch / "events.h5"), loops * frames.size, rounds)
        if sys.platform == "linux":
            report_memory(scratch)


if __name__ == "__main__":
    main()
