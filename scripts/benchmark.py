"""Measure speed and memory, each as a ratio to a peer in the same run.

    pip install -e ".[benchmark]"
    python scripts/benchmark.py [SECTION...]

Each time is a median over interleaved runs. eventcv reads video only with `ffmpeg` and `ffprobe` on
PATH; without them its whole conversion is left out.
"""

import argparse
import compileall
import importlib
import os
import platform
import re
import sys
import tempfile
from pathlib import Path

import fracevent_cli
from fracevent_cli.core.cores import default_threads

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # for the tests' oracle and clips

SECTIONS = ("engine", "conversion", "scaling", "effects", "batch", "calibration")
SECTIONS += ("labels", "planning", "frames", "tensors", "dataset", "torch_sensor")


def processor() -> str:
    report = Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else ""
    model = re.search(r"model name\s*: (.*)", report)
    return model[1] if model else platform.processor()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--rounds", type=int, default=3, help="timed runs of each contender")
    arguments = parser.parse_args()
    if unknown := {*arguments.sections} - {*SECTIONS}:
        parser.error(f"no section {unknown.pop()}. Choose from {', '.join(SECTIONS)}.")
    # As pip leaves every peer. An editable install under PYTHONDONTWRITEBYTECODE has no bytecode.
    compileall.compile_dir(Path(fracevent_cli.__file__).parent, quiet=1)
    print(f"{processor()}, {default_threads()} threads of {os.cpu_count()} cores")
    for section in arguments.sections or SECTIONS:
        with tempfile.TemporaryDirectory() as scratch:
            importlib.import_module(f"benchmarks.{section}").run(Path(scratch), arguments.rounds)


if __name__ == "__main__":
    main()
