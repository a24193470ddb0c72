"""Runs jobs in worker processes, each of which is reused for many jobs.

`concurrent.futures` gives up every job when one worker dies, and cannot tell whose job that was.
"""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection, wait

from fracevent_cli.batch.jobs import Job, JobResult, failure, run_job
from fracevent_cli.core.cores import default_threads, usable_cores
from fracevent_cli.core.interruption import cleaning_up, uninterrupted


def default_workers(threads: int | None) -> int:
    return max(usable_cores() // (threads or 1), 1)


def run_locally(
    jobs: Sequence[Job], workers: int, threads: int | None = None
) -> Generator[JobResult, None, None]:
    waiting, count = deque(jobs), min(workers, len(jobs))
    busy: dict[Connection, _Worker] = {}

    def start_worker(slot: int) -> None:
        share = min(max(usable_cores() // count, 1), default_threads())
        with uninterrupted():
            worker = _Worker(slot, threads or share, _cores_for(slot, count, threads or share))
            busy[worker.connection] = worker
        worker.send_job(waiting.popleft())

    def stop_all() -> None:
        for worker in [*busy.values()]:
            worker.stop()

    with cleaning_up(stop_all):
        for slot in range(count):
            start_worker(slot)
        while busy:
            ready = wait([*busy])
            for worker in [worker for worker in busy.values() if worker.connection in ready]:
                result = worker.receive_result()
                if waiting and worker.process.is_alive():
                    worker.send_job(waiting.popleft())
                else:
                    busy.pop(worker.connection).stop()
                    if waiting:
                        start_worker(worker.slot)
                yield result


def _cores_for(slot: int, workers: int, threads: int) -> list[int]:
    """ffmpeg starts a thread for each core that it may use, so each worker gets its own cores."""
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    if workers * threads > len(cores):
        return []
    return cores[slot * len(cores) // workers : (slot + 1) * len(cores) // workers]


class _Worker:
    def __init__(self, slot: int, threads: int, cores: list[int]) -> None:
        context = multiprocessing.get_context("spawn")  # forking is unsafe: tqdm runs a thread
        self.slot = slot
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, threads, cores), daemon=True)
        with _holding_back_ctrl_c():
            self.process.start()
        theirs.close()

    def send_job(self, job: Job) -> None:
        self._job = job
        with contextlib.suppress(OSError):  # it has died, which `receive_result` will find
            self.connection.send(job)

    def receive_result(self) -> JobResult:
        try:
            result: JobResult = self.connection.recv()
        except (EOFError, OSError):
            self.process.join()
            code = self.process.exitcode or 0
            how = signal.strsignal(-code) if code < 0 else f"exit code {code}"
            return failure(
                self._job,
                f"its worker died ({how}). Run again; if memory ran out, lower --jobs.",
            )
        return result

    def stop(self) -> None:
        self.process.kill()  # safe: it writes only to its staging folder, which the run removes
        self.process.join()
        self.connection.close()


@contextlib.contextmanager
def _holding_back_ctrl_c() -> Iterator[None]:
    """A process that starts in the block never hears it, and this process still does."""
    if sys.platform == "win32":
        yield
        return
    resource_tracker.ensure_running()  # its start would let the signal through again
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _serve(connection: Connection, threads: int, cores: list[int]) -> None:
    # Ctrl-C reaches the whole process group. Workers ignore it, and the run stops them.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if cores:
        with contextlib.suppress(OSError):
            os.sched_setaffinity(0, cores)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with contextlib.suppress(EOFError, OSError):
        while True:
            connection.send(run_job(connection.recv(), threads))


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
