"""`--represent` against converting and then saving the same grids from Python, and its memory."""

import sys
from collections.abc import Callable
from pathlib import Path

import fracevent_cli as fe
from benchmarks.race import DENSE, SPARSE, command, convert, race, writing
from tests import support

SAVE_GRIDS = """
import sys, h5py, fracevent_cli as fe
file = fe.open_events(sys.argv[1])
times, shape = file.frame_times, (5, file.height, file.width)
storage = {"chunks": (1, *shape), "compression": "gzip", "compression_opts": 1}
with h5py.File(sys.argv[2], "w") as out:
    grids = out.create_dataset(
        "tensors", (len(times) - 1, *shape), "f4", **({} if sys.argv[3:] else storage)
    )
    for k in range(len(grids)):
        grids[k] = file.interval(k).voxel_grid(5, start=times[k], end=times[k + 1])
"""


def in_two_steps(video: Path, output: Path, *flags: object) -> Callable[[], None]:
    events = output.with_name("events.h5")
    converting = command(*support.FRACEVENT, "convert", video, "-o", events, "--no-compress")
    saving = writing(output, sys.executable, "-c", SAVE_GRIDS, events, output, *flags)

    def work() -> None:
        converting()
        saving()
        events.unlink()

    return work


def race_to_voxels(video: Path, output: Path, rounds: int) -> None:
    for flags in ([], ["--no-compress"]):
        contenders = {
            "--represent voxel": convert(video, output, "--represent", "voxel", *flags),
            "convert, then Python": in_two_steps(video, output, *flags),
        }
        race(" ".join([f"Voxel grids in HDF5, {video.name}", *flags]), contenders, rounds)


def report_memory(clips: dict[str, Path], output: Path) -> None:
    print("\nPeak memory of --represent voxel, with ffmpeg's")
    for spans, flags in {"frame intervals": [], "one window": ["--window", 10**5]}.items():
        for name, clip in clips.items():
            words = "convert", clip, "-o", output, "--represent", "voxel", "-q"
            peak = support.peak_megabytes(*words, *flags)
            print(f"  {f'{name}, {spans}':44}{peak:6.0f} MB", flush=True)
            output.unlink()


def race_grids(rounds: int) -> None:
    frames = support.clip_frames(DENSE)[:9]
    events = fe.simulate(
        frames, fps=25, sensor="davis346", resize=(224, 224), threshold=0.15, scene_cuts="ignore"
    )
    methods = events.voxel_grid, events.stacked_histogram, events.count_image, events.time_surface

    def counted(method: Callable[[], object]) -> Callable[[], int]:
        return lambda: (method(), len(events))[1]

    race("One grid of 224x224", {m.__name__: counted(m) for m in methods}, 30 * rounds)


def run(scratch: Path, rounds: int) -> None:
    output = scratch / "tensors.h5"
    for name in (DENSE, SPARSE):
        race_to_voxels(support.clip_path(name), output, rounds)
    if sys.platform == "linux":
        loops = {n: support.loop_clip(DENSE, n, scratch / f"{n}.mp4") for n in (2, 20)}
        report_memory({f"{DENSE} {n} times": clip for n, clip in loops.items()}, output)
    race_grids(rounds)
