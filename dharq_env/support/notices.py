"""Warnings that point at the user's code."""

import inspect
import warnings

_BETWEEN = ("dharq_env", "dataclasses", "gymnasium")


def warn(message: str) -> None:
    """Warn at the user's own line, whether it calls a reader, `Link` or `gym.make`."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _BETWEEN:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
