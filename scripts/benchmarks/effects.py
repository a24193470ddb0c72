"""What the sensor effects and interpolation cost."""

from itertools import pairwise
from pathlib import Path

import cv2

from benchmarks.race import DENSE, SPARSE, convert, engine, looped_frames, race
from benchmarks.scaling import report_memory
from fracevent_cli.core.types import to_intensity
from fracevent_cli.frames.interpolation import optical_flow
from tests import support

# Rates like those of a real DAVIS346. The colour filter acts before the engine.
EFFECTS = {"mismatch": 0.1, "random_start": True, "refractory": 5e-4, "delay": 3e-3, "jitter": 2e-4}
EFFECTS |= {"leak_hz": 0.05, "shot_hz": 0.05, "hot_share": 2e-4, "dead_share": 2e-4}
SETTINGS = [f"effects.{key}={value}" for key, value in EFFECTS.items()]
MODE_NOISE = ["noise.enabled=true", "noise.sigma=0.02"]


def run(scratch: Path, rounds: int) -> None:
    for name in (SPARSE, DENSE):
        frames = looped_frames(name)
        contenders = {"plain": engine(frames), "all effects": engine(frames, SETTINGS + MODE_NOISE)}
        contenders["all but noise.sigma"] = engine(frames, SETTINGS)
        race(f"Engine, {name}, {len(frames)} frames", contenders, rounds)
    interpolation(scratch, rounds)


def interpolation(scratch: Path, rounds: int) -> None:
    frames, output = support.clip_frames(DENSE)[:80], scratch / "events.h5"

    def flow_alone() -> None:
        for earlier, later in pairwise(frames):
            optical_flow(cv2, to_intensity(earlier), to_intensity(later))

    whole = convert(
        support.clip_path(DENSE),
        output,
        "--interpolate",
        4,
        "--scene-cuts",
        "ignore",
        "--max-frames",
        len(frames),
    )
    race(
        f"Interpolation, {len(frames)} frames of {DENSE}",
        {"optical flow alone": flow_alone, "convert --interpolate 4": whole},
        rounds,
    )

    print("\nPeak memory with interpolation and all effects, at 346x260")
    flags = [
        "--interpolate",
        4,
        "--resize",
        "sensor",
        *(f"--set={key}" for key in SETTINGS + MODE_NOISE),
    ]
    for loops in (1, 3):
        video = support.loop_clip(DENSE, loops, scratch / f"{loops}.mp4")
        report_memory(f"{loops * len(support.clip_frames(DENSE))} frames", video, output, *flags)
