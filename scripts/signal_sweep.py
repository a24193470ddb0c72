"""Send signals at seeded moments of the commands' start, and check how each one ends.

    python scripts/signal_sweep.py --tries 500
    python scripts/signal_sweep.py --tries 30 --cold    # while kernels compile

A try passes if the command exits in time with 130 and no traceback, or had already finished, and
leaves no hidden file and no process. It needs Linux.
"""

import argparse
import contextlib
import os
import random
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

FRACEVENT = [sys.executable, "-m", "fracevent_cli"]
COMMANDS = {
    "convert": "convert ../demo.mp4 -o a.h5 -o a.npz -o a.raw --preview",
    "batch": "batch ../demo.mp4 -o out",
    "dry-run": "batch ../demo.mp4 -o out --dry-run",
    "simulate": "simulate --config davis346 --input ../demo.mp4 --output a.h5",
    "preview": "preview ../demo.h5 -o a.mp4",
    "recode": "recode ../demo.h5 a --format vid2e",
    "info": "info ../demo.h5 --stats",
    "compare": "compare ../demo.h5 ../demo.h5",
    "demo": "demo",
}
SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_HANG = 30  # seconds


class Outcome(NamedTuple):
    case: str
    code: int | None  # None after a hang
    seconds: float  # from the signal to the end of the command and its children
    faults: list[str]


def sweep(
    folder: Path, names: Sequence[str], tries: int, latest: float, seed: int, cold: bool = False
) -> Iterator[Outcome]:
    """`folder` holds the commands' inputs. Signals come up to `latest` seconds into the start."""
    draws = random.Random(seed)
    for turn in range(tries):
        name, number = names[turn % len(names)], draws.choice(SIGNALS)
        delay = draws.uniform(0, latest)
        with tempfile.TemporaryDirectory(dir=folder) as here:
            yield _try(Path(here), name, number, delay, cold)


def _try(here: Path, name: str, number: signal.Signals, delay: float, cold: bool) -> Outcome:
    cache = {"NUMBA_CACHE_DIR": str(here / "cache")} if cold else {}
    with subprocess.Popen(
        [*FRACEVENT, *COMMANDS[name].split()],
        cwd=here,
        env=os.environ | cache,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=_hear_everything,
    ) as process:
        while process.poll() is None and not _is_listening(process.pid):
            time.sleep(0.001)
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(delay)
        sent, code, errors = time.monotonic(), None, ""
        if process.returncode is None:  # a terminal signals the group, and `kill` one process
            (os.kill if number == signal.SIGTERM else os.killpg)(process.pid, number)
        try:
            errors, code = process.communicate(timeout=_HANG)[1], process.returncode
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
        seconds = time.monotonic() - sent
    faults = [f"left {path.name}" for path in here.rglob(".*")]
    said = errors.endswith("Interrupted.\n")
    if code not in (0, 130) or said != (code == 130) or "Traceback" in errors:
        faults.append("hung" if code is None else f"exit code {code}: {errors}")
    return Outcome(f"{name}, {number.name} after {delay:.3f} s", code, seconds, faults)


def _hear_everything() -> None:
    """A background job passes on that it ignores Ctrl-C."""
    for number in SIGNALS:
        signal.signal(number, signal.SIG_DFL)


def _is_listening(pid: int) -> bool:
    """While Python itself starts, a signal has its default effect, and nothing is written yet."""
    caught = re.search(r"SigCgt:\s*(\w+)", Path(f"/proc/{pid}/status").read_text())
    return bool(caught and int(caught[1], 16) >> (signal.SIGHUP - 1) & 1)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--commands", nargs="+", choices=COMMANDS, default=[*COMMANDS])
    parser.add_argument("--tries", type=int, default=500)
    parser.add_argument("--latest", type=float, help="seconds; default: 1.5, or 10 with --cold")
    parser.add_argument("--limit", type=float, default=2, help="seconds that an exit may take")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cold", action="store_true", help="start with an empty kernel cache")
    given = parser.parse_args()
    latest = given.latest or (10 if given.cold else 1.5)
    folder, failed, waits = Path(tempfile.mkdtemp()), 0, []
    try:
        subprocess.run([*FRACEVENT, "demo", "-o", folder], check=True, capture_output=True)
        for outcome in sweep(folder, given.commands, given.tries, latest, given.seed, given.cold):
            slow = [f"took {outcome.seconds:.1f} s"] if outcome.seconds > given.limit else []
            if faults := outcome.faults + slow:
                failed += 1
                print(f"{outcome.case}: {'; '.join(faults)}", flush=True)
            if outcome.code == 130:
                waits.append(outcome.seconds)
    finally:
        shutil.rmtree(folder)
    waits.sort()
    print(f"{failed} of {given.tries} tries failed, and {len(waits)} were interrupted.")
    if waits:
        print(f"Seconds to exit: median {waits[len(waits) // 2]:.2f}, most {waits[-1]:.2f}.")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
