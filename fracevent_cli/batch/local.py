"""Runs jobs in worker processes, each of which is reused for many jobs.

`concurrent.futures` gives up every job when one worker dies, and cannot tell whose job that was.
"""

import contextlib
import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Generator, Sequence
from multiprocessing.connection import Connection, wait

from fracevent_cli.batch.jobs import Job, JobResult, failure, run_job
from fracevent_cli.core.cores import default_threads, usable_cores


def default_workers(threads: int | None) -> int:
    return max(usable_cores() // (threads or 1), 1)


def run_locally(
    jobs: Sequence[Job], workers: int, threads: int | None = None
) -> Generator[JobResult, None, None]:
    waiting, count = deque(jobs), min(workers, len(jobs))
    busy: dict[Connection, _Worker] = {}

    def hire(place: int) -> None:
        share = min(max(usable_cores() // count, 1), default_threads())
        worker = _Worker(place, threads or share, _cores_for(place, count, threads or share))
        busy[worker.connection] = worker
        worker.give(waiting.popleft())

    try:
        for place in range(count):
            hire(place)
        while busy:
            ready = wait([*busy])
            for worker in [worker for worker in busy.values() if worker.connection in ready]:
                result = worker.take()
                if waiting and worker.process.is_alive():
                    worker.give(waiting.popleft())
                else:
                    busy.pop(worker.connection).stop()
                    if waiting:
                        hire(worker.place)
                yield result
    finally:
        for worker in busy.values():
            worker.stop()


def _cores_for(place: int, workers: int, threads: int) -> list[int]:
    """ffmpeg starts a thread for each core that it may use, so each worker gets its own cores."""
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    if workers * threads > len(cores):
        return []
    return cores[place * len(cores) // workers : (place + 1) * len(cores) // workers]


class _Worker:
    def __init__(self, place: int, threads: int, cores: list[int]) -> None:
        context = multiprocessing.get_context("spawn")  # forking is unsafe: tqdm runs a thread
        self.place = place
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs, threads, cores), daemon=True)
        # Ctrl-C reaches the whole process group. Workers ignore it, and the run stops them.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            self.process.start()
        finally:
            signal.signal(signal.SIGINT, handler)
        theirs.close()

    def give(self, job: Job) -> None:
        self._job = job
        with contextlib.suppress(OSError):  # it has died, which `take` will find
            self.connection.send(job)

    def take(self) -> JobResult:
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


def _serve(connection: Connection, threads: int, cores: list[int]) -> None:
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
