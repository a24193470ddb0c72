"""A toy kernel, compiled by processes that share one cache."""

import os
import subprocess
import sys

import pytest

TOY = """
import logging, multiprocessing, sys
import numpy as np
from fracevent_cli.core.jit import inlined, kernel

TYPES = ["u1", "u2", "u4", "i1", "i2", "i4", "f4", "f8"]

@kernel
def last(values):
    return values[-1]

def check(kind):
    assert last(np.array([1, 2, 3], kind)) == 3, kind

def first_run(kind, barrier):
    barrier.wait()
    check(kind)

logging.basicConfig(level=logging.INFO, format="%(message)s")
if sys.argv[1] == "together":
    inlined(lambda: 0).compile(())  # loads the compiler once for all eight
    fork = multiprocessing.get_context("fork")
    barrier = fork.Barrier(len(TYPES))
    runs = [fork.Process(target=first_run, args=(kind, barrier)) for kind in TYPES]
    for run in runs:
        run.start()
    for run in runs:
        run.join()
    sys.exit(any(run.exitcode for run in runs))
for kind in TYPES[: int(sys.argv[1])]:
    check(kind)
"""


@pytest.fixture
def toy(tmp_path):
    (tmp_path / "toy.py").write_text(TOY)

    def run(how):
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, tmp_path / "toy.py", str(how)]
        result = subprocess.run(command, env=env, capture_output=True, text=True, timeout=300)
        assert result.returncode == 0, result.stderr
        return result.stderr

    return run


def test_eight_first_runs_at_once_and_then_every_kind_of_damage(toy, tmp_path):
    assert toy("together").count("Compiling") == 8
    assert toy(8) == ""

    files = sorted(path for path in (tmp_path / "cache").rglob("*") if path.is_file())
    sound = [path.read_bytes() for path in files]
    assert len(files) == 8
    middle = len(sound[3]) // 2
    damaged = [
        b"",
        sound[1][:-100],
        bytes(len(sound[2])),
        sound[3][:middle] + bytes([sound[3][middle] ^ 1]) + sound[3][middle + 1 :],
        sound[5],  # sound code, but for another type
    ]
    for path, content in zip(files, damaged, strict=False):
        path.write_bytes(content)
    files[5].unlink()
    assert "Compiling" in toy(8)
    assert all(path.read_bytes() != bad for path, bad in zip(files, damaged, strict=False))
    assert toy(8) == ""


def test_a_file_that_cannot_be_replaced_costs_only_time(toy, tmp_path):
    toy(1)
    [file] = (tmp_path / "cache").rglob("*.nbc")
    file.unlink()
    file.mkdir()
    assert "NUMBA_CACHE_DIR" in toy(1)
