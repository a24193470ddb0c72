"""What a training sample costs in processor time, and what a short warm-up changes in it."""

import os
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

import fracevent_cli as fe
from benchmarks.race import DENSE, FPS, SPARSE, Contenders, race
from tests import support

SAMPLE = {"sensor": "video", "resize": (224, 224), "window": 4, "bins": 5}
WARM_UP, WINDOWS, SEQUENCE = 4, 20, 40


def processor_seconds() -> float:
    """Of this process and of every ffmpeg that has ended."""
    spent = os.times()
    return time.process_time() + spent.children_user + spent.children_system


def random_samples(path: Path, count: int | None, **keywords: object) -> fe.EventDataset:
    return fe.EventDataset.from_videos(
        path, warm_up=WARM_UP, windows_per_clip=count, **SAMPLE | keywords
    )


def sampling(dataset: fe.EventDataset, indices: Sequence[int]) -> Callable[[], None]:
    def work() -> None:
        for index in indices:
            dataset[index]

    return work


def against_ffmpeg(video: Path, dataset: fe.EventDataset, indices: Sequence[int]) -> Contenders:
    """ffmpeg seeks to the frames of each sample and its warm-up, and decodes them to gray."""
    spans = [np.rint(dataset[index]["times"][[0, -1]] * FPS).astype(int) for index in indices]

    def decode(*options: object) -> None:
        for first, last in spans:
            start = max(first - WARM_UP, 0)
            after = "-an", "-frames:v", last - start + 1, "-pix_fmt", "gray", "-f", "null", "-"
            support.ffmpeg(*options, "-ss", start / FPS, "-i", video, *after)

    return {
        "ffmpeg, only decoding to gray": decode,
        "the same on one thread": lambda: decode("-threads", 1, "-filter_threads", 1),
        "EventDataset": sampling(dataset, indices),
    }


def race_videos(scratch: Path, rounds: int) -> None:
    short = support.clip_path(DENSE)
    long = support.loop_clip(DENSE, 60, scratch / "long.mp4")
    began = processor_seconds()
    of_long = random_samples(long, None)
    print(f"\nListing the frames of a 10-minute clip: {processor_seconds() - began:.2f} s")
    # The same places of the footage in both, because the way from a keyframe decides the time.
    draws, of_short = np.random.default_rng(0), random_samples(short, None)
    places = draws.integers(len(of_short), size=WINDOWS)
    later = places + len(support.clip_frames(DENSE)) // 2 * draws.integers(30, size=WINDOWS)
    contenders = {"from a 10 s clip": sampling(of_short, places)}
    contenders["from 10 minutes"] = sampling(of_long, later)
    race(f"{WINDOWS} random windows, processor time", contenders, rounds, processor_seconds)
    title = f"{WINDOWS} windows from 10 minutes, processor time"
    race(title, against_ffmpeg(long, of_long, later), rounds, processor_seconds)
    for window in (1, 4):
        sequences = random_samples(long, 3, sequence=SEQUENCE, window=window)
        title = f"3 sequences of {SEQUENCE} windows, with window={window}, processor time"
        race(title, against_ffmpeg(long, sequences, range(3)), rounds, processor_seconds)


def race_stills(scratch: Path, rounds: int) -> None:
    Image.fromarray(support.clip_frames(DENSE)[100]).save(still := scratch / "still.png")
    work = sampling(random_samples(still, WINDOWS, motion="random", flow=True), range(WINDOWS))
    work()
    seconds = []
    for _ in range(rounds):
        began = processor_seconds()
        work()
        seconds.append((processor_seconds() - began) / WINDOWS)
    print(f"\nA window from a still picture, with flow: {1000 * np.median(seconds):.1f} ms")


def report_warm_ups(scratch: Path, name: str) -> None:
    """Against one simulation of the whole clip, in the windows after frame 16 that hold no cut."""
    whole = fe.EventDataset.from_videos(support.clip_path(name), **SAMPLE | {"window": None})
    np.save(stack := scratch / "frames.npy", frames := whole[0]["frames"])
    true = fe.simulate(frames, fps=FPS, sensor="video", overrides={"effects.random_start": True})
    print(f"\nEvents in a window of {name}, as a share of the whole clip's there")
    print(f"  {'warm_up':>8}{'random start':>14}{'from rest':>14}")
    keywords = {"sensor": "video", "fps": FPS, "window": 4, "frames": False}
    for warm_up in (0, 1, 4, 16):
        shares = []
        for overrides in ({}, {"effects.random_start": False}):
            dataset = fe.EventDataset.from_videos(
                stack, warm_up=warm_up, overrides=overrides, **keywords
            )
            samples = (dataset[index] for index in range(5, len(dataset)))
            counts = [
                (len(sample["events"]), len(true.between(*sample["times"][[0, -1]] + 1e-6)))
                for sample in samples
                if not sample["cut"]
            ]
            shares.append(np.divide(*np.sum(counts, axis=0)))
        print(f"  {warm_up:8}{shares[0]:14.0%}{shares[1]:14.0%}", flush=True)


def run(scratch: Path, rounds: int) -> None:
    race_videos(scratch, rounds)
    race_stills(scratch, rounds)
    for name in (DENSE, SPARSE):
        report_warm_ups(scratch, name)
