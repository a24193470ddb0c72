"""Runs jobs on a Dask cluster whose workers see the same files."""

import itertools
import logging
from collections.abc import Generator, Sequence
from typing import Any

from fracevent_cli.batch.jobs import Job, JobResult, failure, run_job
from fracevent_cli.core.cores import default_threads
from fracevent_cli.core.errors import FraceventError, import_extra, reason

log = logging.getLogger(__name__)

_MOST_SUBMITTED = 10_000  # jobs at once: enough to fill a cluster without swamping its scheduler


def run_on_dask(jobs: Sequence[Job], address: str) -> Generator[JobResult, None, None]:
    """If a worker dies, Dask retries its job. A job fails once it has killed several workers."""
    distributed = import_extra("distributed", "dask", "--scheduler")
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
                result = future.result()
            except distributed.KilledWorker:
                result = failure(job, "every worker that took it died. Give workers more memory.")
            except Exception as error:
                if future.status != "error":
                    raise FraceventError(
                        f"lost the Dask scheduler at {address}. Start it, and run again to resume."
                    ) from error
                result = failure(job, f"Dask: {reason(error)}. Install fracevent on each worker.")
            future.release()  # or Dask would compute it again if its worker died
            submit(1)
            yield result


class _Task:
    """Keeps Dask from searching a job for tasks and taking it apart."""

    def __init__(self, job: Job) -> None:
        self._job, self.__name__ = job, "fracevent"

    def __call__(self) -> JobResult:
        from distributed import get_worker

        return run_job(self._job, min(get_worker().state.nthreads, default_threads()))
