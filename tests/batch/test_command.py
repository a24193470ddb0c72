"""The command in processes of its own, some of which are killed. Linux only."""

import contextlib
import functools
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from fracevent_cli.batch.dry_run import project
from tests.batch.conftest import NAMES
from tests.batch.support import batch, hidden, outputs, plan_for, rows, wait_for
from tests.support import (
    FRACEVENT,
    PAPER,
    assert_same_events,
    encode,
    events_in,
    fracevent,
    noise_frames,
    read_events,
)

SENSOR = ["--sensor", PAPER["sensor"]]  # as in `batch` and `run`
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}


@pytest.fixture
def tree(tree):
    (tree / "list.csv").unlink()  # or each run would say that it is no clip
    return tree


@pytest.fixture
def start(tmp_path):
    """Each process leads a group, which ends with the test."""
    started = []

    def start(*command):
        words = [*map(str, command)]
        # A shell's background job, as a test run may be, passes on that Ctrl-C is ignored.
        hearing = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
        started.append(
            subprocess.Popen(
                words, cwd=tmp_path, start_new_session=True, preexec_fn=hearing, **PIPES
            )
        )
        return started[-1]

    yield start
    for process in started:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


@pytest.fixture
def check(tree, out, run):
    def check():
        for name in NAMES:
            output = (out / name).with_suffix(".h5")
            assert_same_events(read_events(output), events_in(run(tree / name)))
        assert not hidden(out)

    return check


@contextlib.contextmanager
def stalled(tree, name):
    """The clip is a pipe meanwhile, so that its worker waits. Yields what waits for that worker."""
    clip = tree / name
    saved = clip.rename(tree / ".saved")
    os.mkfifo(clip)
    pipe = os.open(clip, os.O_RDWR)

    def readers():
        for link in Path("/proc").glob("[0-9]*/fd/*"):
            with contextlib.suppress(OSError):
                if link.readlink() == clip and int(link.parts[2]) != os.getpid():
                    return int(link.parts[2])

    try:
        yield lambda: wait_for(readers), lambda: saved.replace(clip)
    finally:
        os.close(pipe)


def test_a_bad_clip_costs_only_itself(tree, out, check, tmp_path):
    (tree / "bad.mp4").write_text("no video")
    encode(tree / "still.mkv", np.zeros((3, 12, 16), np.uint8))
    encode(tree / "wild.mkv", noise_frames(), rate=1)
    result = fracevent("batch", "in", "-o", "out", *SENSOR, "--jobs", 2, cwd=tmp_path)
    assert result.returncode == 1
    assert "6 converted, 0 skipped, 1 failed" in result.stdout
    assert "failed: bad.mp4: cannot read" in result.stderr
    assert "still.h5 has no events" in result.stderr
    assert "wild.h5 has" in result.stderr
    assert rows(out)["bad.h5"]["status"] == "failed"
    assert "no events" in rows(out)["still.h5"]["warnings"][0]
    check()


def test_shards_share_a_folder(tree, out, start, check):
    command = [*FRACEVENT, "batch", tree, "-o", out, *SENSOR, "--json", "--jobs", 1, "--shard"]
    shards = [start(*command, f"{k}/2") for k in (0, 1)]
    counts = [json.loads(shard.communicate(timeout=120)[0])["converted"] for shard in shards]
    assert sum(counts) == len(rows(out)) == 4
    assert all(counts)
    check()


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_run_resumes(tree, out, start, check, number):
    with stalled(tree, NAMES[2]) as (worker, restore):
        process = start(*FRACEVENT, "batch", tree, "-o", out, *SENSOR, "--jobs", 1)
        worker()
        wait_for(lambda: len(outputs(out)) == 2)
        # Ctrl-C reaches the group. A kill reaches the run alone, whose worker must end too.
        (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
        errors = process.communicate(timeout=60)[1]
        restore()
    if number == signal.SIGINT:
        assert (process.returncode, errors, hidden(out)) == (130, "Interrupted.\n", [])
    else:
        assert hidden(out)
    finished = outputs(out)
    assert batch(tree, out).converted == 2
    assert finished.items() < outputs(out).items()
    check()


def test_a_second_run_is_refused_and_a_killed_one_blocks_nothing(tree, out, start, check):
    command = ["batch", tree, "-o", out, *SENSOR, "--jobs", 1]
    with stalled(tree, NAMES[0]) as (worker, restore):
        first = start(*FRACEVENT, *command)
        worker()
        staged, second = hidden(out), fracevent(*command, cwd=tree)
        assert (second.returncode, second.stderr.count("\n"), hidden(out)) == (1, 1, staged)
        assert f"another batch is writing into {out}" in second.stderr
        first.kill()
        first.communicate(timeout=60)
        restore()
    assert "4 converted" in fracevent(*command, cwd=tree).stdout
    check()


CTRL_C_AS_A_WORKER_STARTS = """
import os, signal
from multiprocessing.context import SpawnProcess
from fracevent_cli.cli.main import main

def start(process, usual=SpawnProcess.start):
    usual(process)
    os.killpg(0, signal.SIGINT)

SpawnProcess.start = start
main()
"""


def test_ctrl_c_as_a_worker_starts_is_heard(tree, out, start):
    process = start(sys.executable, "-c", CTRL_C_AS_A_WORKER_STARTS, "batch", tree, "-o", out)
    assert process.communicate(timeout=60) == ("", "Interrupted.\n")
    assert (process.returncode, hidden(out), outputs(out)) == (130, [], {})


def test_a_dead_worker_costs_only_its_clip(tree, out, start):
    with stalled(tree, NAMES[0]) as (worker, _):
        process = start(*FRACEVENT, "batch", tree, "-o", out, "--jobs", 1, "--json")
        os.kill(worker(), signal.SIGKILL)
        report = json.loads(process.communicate(timeout=120)[0])
    assert (process.returncode, report["converted"], hidden(out)) == (1, 3, [])
    [failure] = report["failures"]
    assert failure["clip"] == NAMES[0]
    assert "worker died" in failure["error"]


def test_dask_survives_the_death_of_a_worker(tree, out, start, check, tmp_path):
    dask, card = [sys.executable, "-m", "dask"], tmp_path / "scheduler.json"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    start(*dask, "scheduler", *local, "--port", 0, "--scheduler-file", card)
    wait_for(lambda: card.exists() and card.read_text().rstrip().endswith("}"))
    address = json.loads(card.read_text())["address"]
    flags = ["--nthreads", 1, "--no-nanny", "--local-directory", tmp_path]
    workers = [start(*dask, "worker", address, *local, *flags).pid for _ in range(2)]
    with stalled(tree, NAMES[3]) as (worker, restore):
        process = start(
            *FRACEVENT, "batch", tree, "-o", out, *SENSOR, "--scheduler", address, "--json"
        )
        victim, finished = worker(), wait_for(lambda: outputs(out))
        assert victim in workers
        restore()
        os.kill(victim, signal.SIGKILL)
        report, errors = process.communicate(timeout=120)
    assert process.returncode == 0, errors
    assert json.loads(report)["converted"] == 4
    assert finished.items() < outputs(out).items()
    check()


def test_a_dry_run_projects_and_keeps_nothing(tree, out, tmp_path):
    for number in range(8):
        shutil.copy(tree / NAMES[0], tree / f"{number}.mkv")
    result = fracevent(
        "batch", tree, "-o", out, *SENSOR, "--format", "txt", "--dry-run", "--json", cwd=tree
    )
    projection = json.loads(result.stdout)
    assert [*tmp_path.iterdir()] == [tree]
    assert (projection["clips"], projection["sampled"]) == (12, 6)
    assert projection["projected_seconds"] > 0
    actual = batch(tree, out, format="txt").bytes
    assert projection["projected_bytes"] == pytest.approx(actual, rel=0.1)


def test_a_dry_run_scales_long_clips_and_warns_of_a_small_disk(tmp_path, out, monkeypatch, caplog):
    long = encode(tmp_path / "long.mkv", noise_frames(900))
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    projection = project(plan_for(long, out, format="npz"), 1, None)
    assert "too small" in caplog.text
    actual = batch(long, out, format="npz").bytes
    assert projection.projected_bytes == pytest.approx(actual, rel=0.1)


@pytest.mark.parametrize("flags", ["--shard 2/2", "--jobs 0", "--jobs 2 --scheduler 127.0.0.1:1"])
def test_bad_usage(videos, out, flags):
    result = fracevent("batch", videos, "-o", out, *flags.split(), cwd=videos)
    assert (result.returncode, out.exists()) == (2, False)
    assert flags.split()[0] in result.stderr
