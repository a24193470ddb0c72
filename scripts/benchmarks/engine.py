"""The pixel model alone, on frames in memory."""

import operator
from pathlib import Path

import eventcv
import numpy as np

from benchmarks import race as shared
from benchmarks.race import DENSE, FPS, SPARSE, engine, race
from fracevent_cli.core.cores import in_parallel
from fracevent_cli.sensors.loading import load_profile
from tests import oracle, support


def with_eventcv(frames: np.ndarray) -> int:
    settings = dict.fromkeys(shared.EVENTCV_OFF, 0)
    settings |= dict.fromkeys(("pos_thres", "neg_thres"), shared.EVENTCV_THRESHOLD)
    return len(eventcv.simulate(frames, fps=FPS, upsample="off", **settings))


def with_numpy(frames: np.ndarray) -> int:
    times = np.arange(len(frames)) / FPS
    return len(oracle.simulate(frames, times, load_profile("davis346"), track_ties=False).t)


def run(scratch: Path, rounds: int) -> None:
    for name in (SPARSE, DENSE):
        long = shared.looped_frames(name)
        alone = engine(long, threads=1)
        contenders = {"fracevent": engine(long), "on one thread": alone}
        # What two cores give when nothing is shared, which is the most that two threads could.
        contenders["two such runs at once"] = lambda a=alone: sum(
            in_parallel(operator.call, [a, a])
        )
        contenders["eventcv"] = lambda long=long: with_eventcv(long)
        race(f"Engine, {name}, {len(long)} frames", contenders, rounds)

    clip = support.clip_frames(SPARSE)  # not looped, or NumPy would take minutes a run
    race(
        f"Engine, {SPARSE}, {len(clip)} frames",
        {"fracevent": engine(clip), "NumPy": lambda: with_numpy(clip)},
        rounds,
    )

    kinds = {"8-bit": clip, "16-bit": clip * np.uint16(257), "float": clip / np.float32(255)}
    race(
        "Engine, by pixel type",
        {name: engine(frames) for name, frames in kinds.items()},
        3 * rounds,
    )

    moving = shared.looped_frames(DENSE)
    still = moving[[0] + [50] * (len(moving) - 1)]
    race("Engine, after one change", {"moving": engine(moving), "still": engine(still)}, rounds)

    thresholds = {
        f"thresholds of {theta}": engine(
            moving[:250], [f"model.theta_{p}={theta}" for p in ("on", "off")]
        )
        for theta in (0.5, 0.2, 0.1, 0.05)
    }
    race(f"Engine, {DENSE}, by threshold", thresholds, rounds)
