"""A process signals itself at a chosen bad moment."""

import subprocess
import sys
import textwrap

import pytest

PROGRAM = """
import ctypes, os, signal, sys, threading, time
from pathlib import Path
from fracevent_cli.core.atomic import Staging, atomic_output
from fracevent_cli.core.ownership import Destination
from fracevent_cli.core.interruption import exiting_on_signals, uninterrupted
from fracevent_cli.core.prefetch import Prefetch

def stop():
    os.kill(os.getpid(), signal.SIGTERM)

with (
    exiting_on_signals(),
    atomic_output(Path("old.txt"), overwrite=True),
    Staging() as staging,
):
    staging.add(Destination(Path("new"), overwrite=True, kind="folder"))
{}
"""
# Without the right handling, each of these hangs, prints a traceback or replaces the old file.
MOMENTS = {
    "in native code that does not return": """
        libc, mutex = ctypes.CDLL(None), ctypes.create_string_buffer(128)
        threading.Timer(0.1, stop).start()
        libc.pthread_mutex_lock(mutex)
        libc.pthread_mutex_lock(mutex)
    """,
    "before a wait that never ends": """
        try:
            stop()
        finally:
            threading.Event().wait()
    """,
    "while a stage is busy": """
        stage = Prefetch((time.sleep(999) for _ in "x"), 1)
        try:
            stop()
        finally:
            stage.close()
    """,
    "where it becomes another error": """
        try:
            stop()
        except BaseException as error:
            raise ImportError from error
    """,
    "in a finaliser": """
        type("Garbage", (), {"__del__": lambda self: stop()})()
    """,
}


def interrupted(folder, body):
    """Returns what the program printed."""
    (folder / "old.txt").write_text("an earlier result")
    program = PROGRAM.format(textwrap.indent(textwrap.dedent(body), "    "))
    result = subprocess.run(
        [sys.executable, "-Buc", program], cwd=folder, capture_output=True, text=True, timeout=60
    )
    assert (result.returncode, result.stderr) == (130, "Interrupted.\n")
    assert [path.name for path in folder.iterdir() if path.suffix != ".py"] == ["old.txt"]
    assert (folder / "old.txt").read_text() == "an earlier result"
    return result.stdout


@pytest.mark.parametrize("moment", MOMENTS)
def test_a_signal_ends_the_process_tidily(tmp_path, moment):
    interrupted(tmp_path, MOMENTS[moment])


def test_an_import_is_never_unwound(tmp_path):
    (tmp_path / "slow.py").write_text(
        "import __main__\ntry:\n __main__.stop()\nexcept BaseException:\n print('unwound')"
    )
    assert interrupted(tmp_path, "sys.path.insert(0, ''); import slow") == ""


def test_an_uninterrupted_block_runs_whole(tmp_path):
    body = "with uninterrupted(): stop(); time.sleep(1.2); print('whole')\nprint('beyond')"
    assert interrupted(tmp_path, body) == "whole\n"
