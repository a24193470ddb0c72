"""`TorchSensor` on a batch of clips, beside the NumPy oracle and the Numba engine."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

import fracevent_cli as fe
from benchmarks.race import DENSE, FPS, race
from fracevent_cli.sensors.loading import load_profile
from tests import oracle, support

CLIPS, FRAMES, SIDE = 8, 41, 224


def crops() -> np.ndarray:
    """Spread evenly over the clip's time and width."""
    frames = support.clip_frames(DENSE)
    count, height, width = frames.shape
    firsts, lefts = (np.linspace(0, n, CLIPS, dtype=int) for n in (count - FRAMES, width - SIDE))
    rows = frames[:, (height - SIDE) // 2 :][:, :SIDE]
    return np.stack(
        [rows[n : n + FRAMES, :, x : x + SIDE] for n, x in zip(firsts, lefts, strict=True)]
    )


def with_torch(
    clips: np.ndarray, times: np.ndarray, device: str
) -> dict[str, Callable[[], int | None]]:
    """Each run draws new cameras, as a step of training would."""
    sensor, frames = fe.TorchSensor("video"), torch.from_numpy(clips).to(device)

    def grids() -> None:
        sensor.reset()
        sensor(frames, times)[0, 0, 0, 0].item()  # waits until the device has finished

    def events() -> int:
        sensor.reset()
        return int(sensor.events(frames, times).p.count_nonzero())

    return {f"TorchSensor, {device}, grids": grids, f"TorchSensor, {device}, events": events}


def run(scratch: Path, rounds: int) -> None:
    clips, times, profile = crops(), np.arange(FRAMES) / FPS, load_profile("video")
    title = f"{CLIPS} clips of {FRAMES} frames, {SIDE}x{SIDE}, from {DENSE}"

    def with_numpy() -> int:
        return sum(len(oracle.simulate(clip, times, profile, track_ties=False).t) for clip in clips)

    def with_engine(threads: int | None = None) -> int:
        return sum(len(support.run_engine(clip, times, profile, threads=threads)) for clip in clips)

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    others = {"NumPy, without effects": with_numpy, "Numba engine, events": lambda: with_engine(1)}
    contenders = with_torch(clips, times, "cpu") | others
    race(f"{title}, in processor time on one thread", contenders, rounds, time.process_time)
    torch.set_num_threads(threads)

    if torch.cuda.is_available():
        contenders = with_torch(clips, times, "cuda") | {"Numba engine, all cores": with_engine}
        race(f"{title}, on {torch.cuda.get_device_name()}", contenders, 3 * rounds)
