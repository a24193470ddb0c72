"""A table of docs/results.md: both tasks, three profiles and three seeds, on slider_depth.

    pip install -e ".[transfer]"
    python scripts/transfer_study.py path/to/slider_depth FOLDER

It runs one job for each core, and resumes from what FOLDER holds.
"""

import argparse
import importlib.resources
import itertools
import json
import statistics
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from fracevent_cli.core.cores import default_threads

TASKS, SEEDS = ("flow", "reconstruction"), (0, 1, 2)
SENSORS = ("davis240", "davis240-fitted", "esim")
FRAME_40 = 1.55  # seconds; davis240-fitted has seen the frames before
# Photographs that scikit-image ships. None shows the tested scene.
PHOTOGRAPHS = (
    *("astronaut.png", "brick.png", "camera.png", "chelsea.png", "coffee.png", "coins.png"),
    *("grass.png", "gravel.png", "hubble_deep_field.jpg", "motorcycle_left.png", "page.png"),
    *("retina.jpg", "rocket.jpg", "text.png"),
)
PATHS_EACH = 3


def run(recording: Path, folder: Path, task: str, seed: int) -> dict[str, dict[str, float | None]]:
    photographs = [importlib.resources.files("skimage") / "data" / name for name in PHOTOGRAPHS]
    words = [sys.executable, "-m", "fracevent_cli", "transfer", task, "--json", "--threads", 1]
    words += ["--train", *photographs * PATHS_EACH, "--motion", "random", "--duration", 1]
    words += ["--test", recording, "--test-start", FRAME_40]
    words += [f"--sensor={name}" for name in SENSORS]
    words += ["--seed", seed, "-o", folder / f"{task}-{seed}"]
    done = subprocess.run([*map(str, words)], check=True, stdout=subprocess.PIPE)
    report = json.loads(done.stdout)
    return report["results"] | report["trivial"]


def spread(values: list[float | None]) -> str:
    known = [value for value in values if value is not None]
    if len(known) < len(values):
        return "not computed"
    return f"{statistics.mean(known):.4f} ± {statistics.stdev(known):.4f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("recording", type=Path)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    arguments.folder.mkdir(exist_ok=True)
    with ThreadPoolExecutor(default_threads()) as pool:
        runs = {
            (task, seed): pool.submit(run, arguments.recording, arguments.folder, task, seed)
            for seed, task in itertools.product(SEEDS, TASKS)
        }
    for task in TASKS:
        tables = [runs[task, seed].result() for seed in SEEDS]
        metrics = list(tables[0][SENSORS[0]])
        print(f"\n| {task} | {' | '.join(metrics)} |\n{'|---' * (len(metrics) + 1)}|")
        for name in tables[0]:
            cells = (spread([table[name][metric] for table in tables]) for metric in metrics)
            print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
