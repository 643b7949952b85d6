"""A progress bar on standard error, which stays away from short jobs. A pipe gets a line now and then."""

import random
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_QUIET_SECONDS = 1.0
_FIRST_LINE_SECONDS = 30.0


@contextmanager
def progress_bar(label: str, shown: bool = True) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the share done, from 0 to 1. Call it from one thread."""
    users_state = random.getstate()  # Importing rich draws from the global generator.
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

    random.setstate(users_state)
    console, start = Console(stderr=True), time.monotonic()
    is_live = console.is_terminal or console.is_jupyter
    quiet = _QUIET_SECONDS if is_live else _FIRST_LINE_SECONDS
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
    bar = Progress(*columns, TimeRemainingColumn(), console=console, transient=True, redirect_stdout=False)
    task = bar.add_task(label, total=1)

    def report(share: float) -> None:
        nonlocal quiet
        bar.update(task, completed=share)
        if shown and (seconds := time.monotonic() - start) > quiet:
            if is_live:
                bar.start()
            else:
                print(f"{label}: {share:.0%} done after {seconds:.0f} s", file=sys.stderr, flush=True)
                quiet = 2 * seconds

    try:
        yield report
    finally:
        if bar.live.is_started:
            bar.stop()
