"""A toy kernel, compiled by processes that share one cache."""

import hashlib
import os
import pickle
import runpy
import subprocess
import sys

import numba
import pytest

from fracevent_cli.core.kernel_cache import KernelCache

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


@pytest.fixture
def cached(tmp_path, monkeypatch):
    """A function whose compiled code is in a cache, and the file that holds it."""
    (tmp_path / "double.py").write_text("def double(x):\n    return 2 * x\n")
    function = runpy.run_path(str(tmp_path / "double.py"))["double"]
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    before = os.umask(0o002)
    assert not is_loaded(function)
    [file] = (tmp_path / "cache").rglob("*.nbc")
    yield function, file
    os.umask(before)


def is_loaded(function):
    """Call it as a new process would. Whether its code came from the cache."""
    dispatcher = numba.njit(function)
    dispatcher._cache = KernelCache(function, "digest")
    assert dispatcher(21) == 42
    return bool(dispatcher.stats.cache_hits)


def plant(file, witness):
    """Replace the file's content with a pickle that makes the folder `witness` when loaded."""

    class Witness:
        def __reduce__(self):
            return os.makedirs, (str(witness), 0o777, True)

    pickled = pickle.dumps(Witness())
    file.write_bytes(hashlib.sha256(pickled).digest() + pickled)


def behind_a_link(path):
    path.symlink_to(path.rename(path.with_name("moved")))


posix = pytest.mark.skipif(os.name != "posix", reason="needs owners and modes")
as_root = pytest.mark.skipif(os.name != "posix" or os.geteuid() != 0, reason="changes owners")


@posix
def test_a_cache_made_with_umask_002_is_used(cached, tmp_path):
    function, file = cached
    assert file.parent.parent.stat().st_mode & 0o020
    assert is_loaded(function)
    plant(file, tmp_path / "ran")  # so the witness of the next test does show an unpickling
    assert not is_loaded(function)
    assert (tmp_path / "ran").exists()


@posix
@pytest.mark.parametrize("of_folder", [False, True])
@pytest.mark.parametrize(
    "expose",
    [
        pytest.param(lambda path: path.chmod(0o775), id="group"),
        pytest.param(lambda path: path.chmod(0o757), id="world"),
        pytest.param(lambda path: os.chown(path, 4321, -1), id="owner", marks=as_root),
        behind_a_link,
    ],
)
def test_what_others_could_have_written_is_not_unpickled(cached, tmp_path, expose, of_folder):
    function, file = cached
    plant(file, tmp_path / "ran")
    expose(file.parent if of_folder else file)
    assert not is_loaded(function)
    assert is_loaded(function)  # it was saved again, in a safe place
    assert not (tmp_path / "ran").exists()


@posix
def test_a_named_pipe_in_the_cache_is_not_waited_for(cached):
    function, file = cached
    file.unlink()
    os.mkfifo(file)
    assert not is_loaded(function)
    assert is_loaded(function)


@as_root
def test_a_user_who_can_write_nowhere_loads_what_root_compiled(cached, monkeypatch):
    function, file = cached
    assert file.stat().st_mode & 0o004
    assert file.parent.stat().st_mode & 0o005 == 0o005

    def refuse(*_, **__):
        raise PermissionError

    monkeypatch.setattr(os, "geteuid", lambda: 4321)
    monkeypatch.setattr(os, "mkdir", refuse)
    assert KernelCache(function, "digest").own_folder is None
    assert is_loaded(function)
