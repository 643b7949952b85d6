"""From a log's values to readings in dB: units, fillers, gaps and limits."""

import numpy as np

from dharq_env.support.arrays import Bools, Floats
from dharq_env.support.notices import warn

MAX_READINGS = 10_000_000
MAX_READING_DB = 100
# What loggers write for "no reading": runs of nines, and the ends of integer types, some in tenths of a dB.
_NINES = [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 99999, 999999]
_FILLERS = [
    *(sign * nines for nines in _NINES for sign in (-1, 1)),
    *(-125, -127, -128, -200, -1000, -3276.8, -32767, -32768, -(2**31) + 1, -(2**31)),
    *(127, 255, 3276.7, 32767, 65535, (2**31 - 1) / 10, 2**31 - 1, 2**32 - 1),
]
_FILLER_GAP_DB = 20
_ZERO_GAP_DB = 5


def check_count(count: int, name: str) -> None:
    if count > MAX_READINGS:
        raise ValueError(f"{name} holds {count:,} readings, past the limit of {MAX_READINGS:,}")


def readings_db(
    values: Floats, name: str, unit: str | None, missing: float | None, *, is_log: bool
) -> Floats:
    """The readings in dB within the limits, with the missing ones filled in.

    Only a log is searched for fillers and doubted, so a link's own readings pass through unchanged.
    """
    check_count(len(values), name)
    gaps = np.isnan(values) if missing is None else np.isnan(values) | _equal(values, missing)
    fillers = _fillers(values[~gaps], unit) if is_log else []
    for filler in fillers:
        gaps |= _equal(values, filler)
    marks = f" (marked {', '.join(f'{filler:.10g}' for filler in fillers)})" if fillers else ""
    if gaps.all():
        raise ValueError(f"{name} holds no reading{marks and ', only gaps' + marks}")
    with np.errstate(divide="ignore", invalid="ignore"):
        readings = 10 * np.log10(values) if unit == "linear" else values
    if len(outside := np.flatnonzero(~gaps & ~(np.abs(readings) <= MAX_READING_DB))):
        raise _out_of_range(name, values[outside[0]], outside[0] + 1, unit, values[~gaps].min())
    if is_log and unit is None and _looks_linear(values[~gaps]):
        warn(
            f'{name}: the values look linear, but are read as dB; set unit, with trace_unit="linear" or "db"'
        )
    if is_log and unit != "linear" and missing is None and (zeros := _idle_zeros(values[~gaps])):
        warn(
            f"{name}: {zeros} of {len(values)} readings are 0, unlike the rest, and are read as 0 dB; "
            "if they mean no reading, set missing, with trace_missing=0"
        )
    if is_log and not readings[~gaps].any() and unit != "linear":
        warn(f"{name}: every reading is 0, and is read as 0 dB; check that the log recorded this column")
    if not gaps.any():
        return readings
    warn(f"{name}: {gaps.sum()} of {len(values)} readings are missing{marks}; each holds the one before")
    # Gaps at the start have none before them, and take the first reading.
    return readings[np.maximum.accumulate(np.where(gaps, gaps.argmin(), np.arange(len(values))))]


def _equal(values: Floats, mark: float) -> Bools:
    """Also where the log was kept in single precision."""
    with np.errstate(over="ignore"):
        return (values == mark) | (values == float(np.float32(mark)))


def _fillers(values: Floats, unit: str | None) -> list[float]:
    """The usual fillers that occur. One with ordinary values near it is itself a value."""
    far = np.unique(values[np.abs(values) >= min(_NINES) - _FILLER_GAP_DB])
    found = [filler for filler in _FILLERS if _equal(far, filler).any()]
    if unit == "linear":
        return [filler for filler in found if not 0 < filler < 2**31 - 1]
    for filler in found:
        far = far[~_equal(far, filler)]
    return [filler for filler in found if not np.any(np.abs(far - filler) < _FILLER_GAP_DB)]


def _out_of_range(name: str, value: float, position: int, unit: str | None, lowest: float) -> ValueError:
    allowed, advice = f"from {-MAX_READING_DB} to {MAX_READING_DB} dB", ""
    if unit == "linear":
        allowed = f"from 1e-{MAX_READING_DB // 10} to 1e{MAX_READING_DB // 10}, as a linear value"
        advice = 'If the values are in dB, set unit, with trace_unit="db". ' if value < 0 else ""
    elif lowest >= 0 and np.isfinite(value):
        advice = 'If the values are linear, set unit, with trace_unit="linear". '
    return ValueError(
        f"{name} has {value:.10g} as reading {position}: each must be {allowed}. {advice}"
        f"If it means no reading, set missing, with trace_missing={value:.10g}"
    )


def _looks_linear(values: Floats) -> bool:
    """Powers are never negative, span decades, and are more nearly normal in dB than as they are."""
    positive = values[values > 0]
    if values.min() < 0 or len(positive) < 4 or positive.max() < 30 * positive.min():
        return False
    logs = np.log(positive)
    # The mean log-likelihood of a log-normal fit, less that of a normal one. Rayleigh fading has 0.33.
    return bool(np.log(positive.std() / logs.std()) - logs.mean() > 0.15)


def _idle_zeros(values: Floats) -> int:
    """The number of zeros, if they are far more common than any level near them."""
    zeros = int(np.sum(values == 0))
    near = values[(values != 0) & (np.abs(values) <= _ZERO_GAP_DB)]
    usual = np.unique(near, return_counts=True)[1].max(initial=0)
    return zeros if 1 + 5 * usual < zeros < len(values) else 0
