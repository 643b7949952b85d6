"""The entry point: it runs one command, and turns errors, warnings and Ctrl-C into one line each."""

import contextlib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from dharq_env.cli.interrupts import insistent_interrupts
from dharq_env.cli.output import note
from dharq_env.cli.parser import parse

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    try:
        args = parse(sys.argv[1:] if argv is None else argv)
        with insistent_interrupts(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            # Whatever a user's policy prints must stay out of the JSON or CSV.
            args.results, for_programs = sys.stdout, vars(args).get("json") or vars(args).get("csv")
            with contextlib.redirect_stdout(sys.stderr if for_programs else sys.stdout):
                status = args.run(args)
        sys.stdout.flush()
        return status or 0
    except KeyboardInterrupt:
        note("interrupted")
        return _INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        if os.environ.get("DHARQ_DEBUG"):
            raise
        if isinstance(error, ValueError | TypeError | OSError | ImportError):
            note(f"error: {error}")
        else:
            note(f"error: {type(error).__name__}: {error} (set DHARQ_DEBUG=1 to see where)")
        return 1


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    note(f"note: {message}")
