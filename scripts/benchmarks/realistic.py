"""What interpolation costs, against the same pixel without it."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

import fracevent_cli as fe
from benchmarks import race as shared
from benchmarks.race import DENSE, SPARSE, convert, race
from benchmarks.scaling import report_memory
from tests import support

PHONE = support.DATA / "video" / "pixel_rotated_vfr.mp4"


def stepping(frames: np.ndarray, sensor: str) -> Callable[[], int]:
    def work() -> int:
        simulator = fe.Simulator(sensor=sensor)
        return sum(len(simulator.step(frame, n / shared.FPS)) for n, frame in enumerate(frames))

    return work


def run(scratch: Path, rounds: int) -> None:
    output = scratch / "events.h5"
    videos = [shared.looped_video(name, scratch) for name in (SPARSE, DENSE)]
    if PHONE.exists():
        videos.append(scratch / PHONE.name)
        support.ffmpeg("-stream_loop", 17, "-i", PHONE, "-map", "0:v:0", "-c", "copy", videos[-1])
    for video in videos:
        plain = video, output, "--sensor", "video"
        contenders = {"video": convert(*plain)}
        contenders["video --interpolate auto"] = convert(*plain, "--interpolate", "auto")
        race(f"Whole conversion, {video.name} looped", contenders, rounds)

    frames = np.ascontiguousarray(support.clip_frames(SPARSE)[:, 120:600, 320:960])
    contenders = {sensor: stepping(frames, sensor) for sensor in ("video", "realistic")}
    race(f"Simulator.step, {len(frames)} frames of 640x480", contenders, 3 * rounds)

    print("\nPeak memory with --sensor realistic")
    flags = "--sensor", "realistic"
    report_memory("720p, 132 frames", support.clip_path(SPARSE), output, *flags)
    report_memory("720p, 1,056 frames", videos[0], output, *flags)
    large = ["-an", "-frames:v", 40, "-s", "3840x2160", "-preset", "veryfast", scratch / "4k.mp4"]
    support.ffmpeg("-i", support.clip_path(SPARSE), *large)
    report_memory("4K, 40 frames", scratch / "4k.mp4", output, *flags)
