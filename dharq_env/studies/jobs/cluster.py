"""Jobs on a Dask cluster."""

import asyncio
import queue
import time
from collections.abc import Generator, Iterator, Mapping
from typing import Any

from dharq_env.studies.jobs.job import Job, Result, failure, run_job
from dharq_env.support.extras import needs_extra
from dharq_env.support.notices import warn

_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.5
_RESTART_SECONDS = 10  # A nanny brings a worker back sooner.


def on_cluster(jobs: Mapping[int, Job], address: str) -> Generator[tuple[int, Result], None, None]:
    with needs_extra("cluster"):
        from distributed import Client, KilledWorker

    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, asyncio.TimeoutError) as error:
        raise ValueError(f"scheduler={address!r} cannot be reached: {error}") from None
    with client:
        if not client.nthreads():
            warn(f"the scheduler at {address} has no workers yet: waiting for one")
            client.wait_for_workers(1)
        batches = [jobs]
        for batch in batches:
            for index, outcome in _outcomes(client, batch, address):
                if not isinstance(outcome, KilledWorker):
                    yield index, failure(jobs[index], outcome) if isinstance(outcome, Exception) else outcome
                elif batch is jobs:  # Dask blames every job that the worker held, so try each alone.
                    batches.append({index: jobs[index]})
                else:
                    yield index, failure(jobs[index], RuntimeError("its worker died each time"))


def _outcomes(client: Any, jobs: Mapping[int, Job], address: str) -> Iterator[tuple[int, Result | Exception]]:
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    futures = dict(zip(client.map(run_job, list(jobs.values()), pure=False), jobs, strict=True))
    for future in futures:
        future.add_done_callback(finished.put)
    while futures:
        future = _next(finished, client, address, len(futures))
        try:
            # A result dies with the worker that holds it, and Dask then runs its job again.
            outcome = future.result(timeout=_RESTART_SECONDS)
        except (TimeoutError, asyncio.TimeoutError):  # Dask raises the second, which differs in Python 3.10.
            future.add_done_callback(finished.put)
            continue
        except Exception as error:
            _require_scheduler(client, address)
            outcome = error
        yield futures.pop(future), outcome
        future.release()


def _require_scheduler(client: Any, address: str) -> None:
    if client.status != "running":
        raise ValueError(f"scheduler={address!r} has gone: start it again, and resume") from None


def _next(finished: "queue.SimpleQueue[Any]", client: Any, address: str, left: int) -> Any:
    """The next finished future. Each spell without workers gets one warning."""
    staffed_at, warned = time.monotonic(), False
    while True:
        try:
            return finished.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            _require_scheduler(client, address)
            if client.nthreads():
                staffed_at, warned = time.monotonic(), False
            elif not warned and time.monotonic() - staffed_at > _RESTART_SECONDS:
                warned = True
                warn(
                    f"the scheduler at {address} has no workers, with {left} left to run: waiting for one. "
                    "Start a worker, or stop and resume later"
                )
