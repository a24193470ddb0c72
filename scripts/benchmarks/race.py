"""What the sections share: interleaved timing, the clips, and running the command."""

import statistics
import subprocess
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import h5py
import numpy as np

from fracevent_cli.sensors.loading import load_profile
from tests import support
from tests.support import simulate_frames

Contenders = dict[str, Callable[[], int | None]]  # each does the work, and may count its events

FPS = 25
SPARSE, DENSE = "bigbuckbunny.mp4", "bikes.mp4"
# eventcv as an ideal pixel, with a threshold that gives about as many events as ours.
EVENTCV_THRESHOLD = 1.25
EVENTCV_OFF = ("sigma_thres", "cutoff_hz", "leak_rate_hz", "shot_noise_rate_hz", "refractory_us")


def race(
    title: str, contenders: Contenders, rounds: int, clock: Callable[[], float] = time.perf_counter
) -> None:
    """Print each contender's time as a multiple of the first one's."""
    counts = {name: work() for name, work in contenders.items()}  # also compiles and warms up
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for number in range(rounds):
        # A run is slowed or helped by the one before it, so the order turns round.
        for name, work in [*contenders.items()][:: -1 if number % 2 else 1]:
            began = clock()
            work()
            seconds[name].append(clock() - began)
    medians = {name: statistics.median(runs) for name, runs in seconds.items()}
    first = next(iter(medians.values()))
    print(f"\n{title}\n  {'':32}{'seconds':>9}{'ratio':>9}{'events':>14}{'ns/event':>10}")
    for name, median in medians.items():
        count = counts[name]
        events = f"{count:14,}{median / count * 1e9:10.1f}" if count else ""
        print(f"  {name:32}{median:9.4f}{median / first:8.2f}x{events}", flush=True)


def loops_of(name: str) -> int:
    return -(-1000 // len(support.clip_frames(name)))


def looped_frames(name: str) -> np.ndarray:
    return np.tile(support.clip_frames(name), (loops_of(name), 1, 1))


def looped_video(name: str, scratch: Path) -> Path:
    return support.loop_clip(name, loops_of(name), scratch / name)


def engine(
    frames: np.ndarray, overrides: Iterable[str] = (), threads: int | None = None
) -> Callable[[], int]:
    profile, times = load_profile("davis346", [*overrides]), np.arange(len(frames)) / FPS
    return lambda: sum(
        map(len, simulate_frames(support.as_frames(frames, times), profile, threads=threads))
    )


def command(*words: object) -> Callable[[], None]:
    def run() -> None:
        subprocess.run([*map(str, words)], check=True, capture_output=True)

    return run


def writing(output: Path, *words: object) -> Callable[[], int | None]:
    """Each run makes `output` anew, since replacing a file waits for the disk."""
    run = command(*words)

    def work() -> int | None:
        run()
        count = _events_in(output)
        output.unlink()
        return count

    return work


def _events_in(path: Path) -> int | None:
    if not h5py.is_hdf5(path):
        return None
    with h5py.File(path) as file:
        times = file.get("events/t")
        return None if times is None else len(times)


def convert(source: Path, output: Path, *flags: object) -> Callable[[], int | None]:
    return writing(output, *support.FRACEVENT, "convert", source, "-o", output, *flags)
