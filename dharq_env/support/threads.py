"""Jobs on all cores. Kernels and NumPy release the GIL, so threads suffice."""

import os
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

Result = TypeVar("Result")
Job = Generator[float, None, Result]  # It yields its share done, often, since only there can it be stopped.
Report = Callable[[float], None]
_REPORT_SECONDS = 0.1


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_jobs(jobs: Sequence[Job[Result]], threads: int, report: Report) -> list[Result]:
    """Each job's result, in order. With one thread they run in the caller's, as users' code may expect."""
    shares, stopped = [0.0] * len(jobs), threading.Event()
    alone = min(threads, len(jobs)) == 1

    def finish(index: int) -> Result:
        try:
            while not stopped.is_set():
                shares[index] = next(jobs[index])
                if alone:
                    report((index + shares[index]) / len(jobs))
        except StopIteration as end:
            shares[index] = 1
            return end.value
        raise InterruptedError

    if alone:
        return [finish(index) for index in range(len(jobs))]
    with ThreadPoolExecutor(threads) as pool:
        try:
            futures = [pool.submit(finish, index) for index in range(len(jobs))]
            running = set(futures)
            while running:
                done, running = wait(running, _REPORT_SECONDS)
                for future in done:
                    future.result()  # An error ends the others.
                report(sum(shares) / len(jobs))
        finally:
            stopped.set()
    return [future.result() for future in futures]
