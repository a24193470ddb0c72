"""Time the paper's 240-candidate grid against whole conversions of the same sequence.

    python scripts/benchmarks/calibration.py SLIDER_DEPTH_FOLDER

Both are whole commands, so the grid's time includes reading the real events and scoring the
held-out frames. The exit code is 1 if it takes longer than ten conversions.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

MOST_CONVERSIONS = 10


def seconds_of(*arguments: object) -> float:
    command = [sys.executable, "-m", "fracevent_cli", *map(str, arguments)]
    began = time.perf_counter()
    subprocess.run([*command, "--sensor", "davis240", "--overwrite", "--quiet"], check=True)
    return time.perf_counter() - began


def grid_ratio(recording: Path, rounds: int) -> float:
    """The grid's time in conversions, from medians over interleaved runs. Prints it too."""
    with tempfile.TemporaryDirectory() as folder:
        convert = ["convert", recording, "-o", Path(folder, "events.h5")]
        grid = ["calibrate", recording, "-o", Path(folder, "fit.yaml")]
        grid += ["--search", "grid", "--fit-frames", 40]
        runs = [(seconds_of(*convert), seconds_of(*grid)) for _ in range(rounds + 1)]
    converting, fitting = map(statistics.median, zip(*runs[1:], strict=True))  # the first compiles
    print(f"\nCalibration, {recording.name}")
    print(f"  {'convert, all frames':32}{converting:7.2f} s")
    print(f"  {'240 candidates on 40 frames':32}{fitting:7.2f} s{fitting / converting:7.1f}x")
    return fitting / converting


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("recording", type=Path, help="slider_depth of the Event Camera Dataset")
    parser.add_argument("--rounds", type=int, default=5, help="timed runs of each command")
    sys.exit(grid_ratio(**vars(parser.parse_args())) > MOST_CONVERSIONS)
