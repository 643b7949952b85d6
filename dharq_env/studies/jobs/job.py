"""A job needs no shared disk: all that it reads, writes and warns of travels with it."""

import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from dharq_env.studies.compare import Row

# Warnings and the generators of Stable-Baselines3 are global, so the threads of a worker take turns.
_ONE_JOB = threading.RLock()
_MOST_WARNINGS = 10


class Result(NamedTuple):
    row: Row
    run: bytes | None = None  # the zipped run folder of a job that trains
    behaviour: dict[str, Any] | None = None  # of a user's policy
    left_out: bool = False


class Job(Protocol):
    @property
    def labels(self) -> Row:
        """The keys that tell its row from the others."""

    def run(self) -> Result: ...


def run_job(job: Job) -> Result:
    """A failure gives a row with an `error`, and raises nothing."""
    with _ONE_JOB, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            result = job.run()
        except (Exception, SystemExit) as error:
            result = failure(job, error)
    heard = (str(each.message) for each in caught if issubclass(each.category, UserWarning | RuntimeWarning))
    messages = list(dict.fromkeys(heard))[:_MOST_WARNINGS]
    return result._replace(row=job.labels | result.row | ({"warnings": messages} if messages else {}))


def failure(job: Job, error: BaseException) -> Result:
    return Result(job.labels | {"error": f"{type(error).__name__}: {error}"})


def pass_on(rows: Sequence[Row], where: Callable[[Row], str], noun: str) -> None:
    """Tell the caller of a public function each warning of these rows once, and of their failures."""
    places: dict[str, list[Row]] = {}
    for row in rows:
        for message in row.get("warnings", ()):
            places.setdefault(message, []).append(row)
    for message, (first, *others) in list(places.items())[:_MOST_WARNINGS]:
        more = f" and {len(others)} more" if others else ""
        warnings.warn(f"{message} (at {where(first)}{more})", stacklevel=3)
    if len(places) > _MOST_WARNINGS:
        warnings.warn(f"the rows hold {len(places) - _MOST_WARNINGS} more warnings", stacklevel=3)
    if failed := [row for row in rows if "error" in row]:
        count = f"{len(failed)} of {len(rows)} {noun} failed"
        warnings.warn(f"{count}; the first is {where(failed[0])}: {failed[0]['error']}", stacklevel=3)
