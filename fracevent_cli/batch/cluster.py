"""Runs jobs on a Dask cluster whose workers see the same files."""

import itertools
import logging
from collections.abc import Generator, Sequence
from typing import Any

from fracevent_cli.batch.jobs import Job, JobResult, failure, run_job
from fracevent_cli.core.cores import default_threads
from fracevent_cli.core.errors import FraceventError, reason

log = logging.getLogger(__name__)

_MOST_SUBMITTED = 10_000  # enough for any cluster, and little for its scheduler


def run_on_dask(jobs: Sequence[Job], address: str) -> Generator[JobResult, None, None]:
    """Dask gives a dead worker's job to another, until the job has killed several."""
    try:
        import distributed
    except ImportError as error:
        raise FraceventError("--scheduler needs Dask: pip install 'fracevent[dask]'.") from error
    for name in ("distributed", "distributed.client"):  # they log tracebacks of the errors below
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise FraceventError(
            f"cannot reach a Dask scheduler at {address}: {reason(error)}. "
            "Start one with `dask scheduler`, and give the address that it prints."
        ) from error
    with client:
        if not client.nthreads():
            log.warning(f"{address} has no workers yet. Waiting for `dask worker` to join.")
        waiting, running = iter(jobs), dict[Any, Job]()
        finishing = distributed.as_completed(loop=client.loop)

        def submit(count: int) -> None:
            for job in itertools.islice(waiting, count):
                future = client.submit(_Task(job), pure=False)
                running[future.key] = job
                finishing.add(future)

        submit(_MOST_SUBMITTED)
        for future in finishing:
            job = running.pop(future.key)
            try:
                outcome = future.result()
            except distributed.KilledWorker:
                outcome = failure(job, "every worker that took it died. Give workers more memory.")
            except Exception as error:
                if future.status != "error":
                    raise FraceventError(
                        f"lost the Dask scheduler at {address}. Start it, and run again to resume."
                    ) from error
                outcome = failure(job, f"Dask: {reason(error)}. Install fracevent on each worker.")
            future.release()  # or Dask would compute it again if its worker died
            submit(1)
            yield outcome


class _Task:
    """Keeps Dask from searching a job for tasks and taking it apart."""

    def __init__(self, job: Job) -> None:
        self._job, self.__name__ = job, "fracevent"

    def __call__(self) -> JobResult:
        from distributed import get_worker

        return run_job(self._job, min(get_worker().state.nthreads, default_threads()))
