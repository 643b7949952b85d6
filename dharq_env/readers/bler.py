"""BLER tables: a code's block error rate against Es/N0 on the AWGN channel, for each length."""

import difflib
import itertools
import os
import re
import zlib
from typing import Any

import numpy as np

from dharq_env.readers.bler_columns import read_points
from dharq_env.readers.curves import MIN_POINTS, falling_curve
from dharq_env.readers.files import reading
from dharq_env.support.limits import Limit, Real, Whole
from dharq_env.support.notices import warn

MAX_POINTS = 100_000
_COUNT = Whole(1, 10_000_000)
_ROW = {
    "payload_bits": _COUNT,
    "symbols": _COUNT,
    "snr_db": Real(-100, 100),
    "bler": Real(0, 1, exclusive=True),
}
# Fading weighs this part of a curve most, so a curve that misses it is mostly guessed.
_WATERFALL = (0.01, 0.1)


class BlerTable(tuple[tuple[int, int, float, float], ...]):
    """Checked rows of (payload_bits, symbols, snr_db, bler), in order. A plain tuple but for its repr."""

    def __repr__(self) -> str:
        return f"<BLER table {zlib.crc32(repr(tuple(self)).encode()):08x} of {len(self):,} points>"


class Code(Limit):
    def __init__(self, *names: str) -> None:
        self.names = names

    def __str__(self) -> str:
        return ", ".join(map(repr, self.names)) + ", or the path of a BLER table"

    def check(self, name: str, value: Any) -> Any:
        if isinstance(value, BlerTable | os.PathLike):
            return value
        if not isinstance(value, str):
            return self._checked_rows(name, value.tolist() if isinstance(value, np.ndarray) else value)
        if value in self.names or re.search(r"[./\\]", value) or os.path.exists(value):
            return str(value)
        close = difflib.get_close_matches(value.lower(), self.names, n=1, cutoff=0.4)
        hint = f"; did you mean {close[0]!r}?" if close else ", and there is no such file"
        raise ValueError(f"{name}={value!r:.80} is not allowed: it must be {self}{hint}")

    def _checked_rows(self, name: str, rows: Any) -> BlerTable:
        is_table = isinstance(rows, list | tuple) and 0 < len(rows) <= MAX_POINTS
        if not is_table or not all(
            isinstance(row, list | tuple | np.ndarray) and len(row) == 4 for row in rows
        ):
            raise ValueError(
                f"{name}={rows!r:.60} is not allowed: it must be {self}, or up to {MAX_POINTS:,} rows of "
                f"({', '.join(_ROW)})"
            )
        table = sorted(
            tuple(
                limit.check(f"{name}: {key}", cell)
                for (key, limit), cell in zip(_ROW.items(), row, strict=True)
            )
            for row in rows
        )
        for (bits, symbols), group in itertools.groupby(table, key=lambda row: row[:2]):
            steps = list(itertools.pairwise(group))
            if not steps or any(after[2] == before[2] or after[3] >= before[3] for before, after in steps):
                raise ValueError(
                    f"{name} is not allowed: its curve for {bits} bits in {symbols} symbols needs at least "
                    f"{MIN_POINTS} points, whose BLER falls as the SNR grows. Only a file is smoothed"
                )
        return BlerTable(table)


def load_bler(path: str | os.PathLike[str], payload_bits: int) -> BlerTable:
    """The rows (payload_bits, symbols, snr_db, bler) of a file's curves for this payload.

    `snr_db` is Es/N0. For each length it strictly rises, and the BLER strictly falls, between 1 and 0.
    """
    payload_bits, rows = _COUNT.check("payload_bits", payload_bits), []
    with reading("code", path):
        symbols, snr_db, bler, blocks = read_points(path, payload_bits, MAX_POINTS)
        for length in map(int, np.unique(symbols)):
            name, own = f"the curve for {length} symbols", symbols == length
            snrs, blers = falling_curve(snr_db[own], bler[own], None if blocks is None else blocks[own], name)
            if blers[0] < _WATERFALL[0] or blers[-1] > _WATERFALL[1]:
                warn(
                    f"code {os.fspath(path)}: {name} runs only from a BLER of {blers[0]:.3g} to "
                    f"{blers[-1]:.3g}, and the rest is extrapolated"
                )
            rows += [
                (payload_bits, length, *point) for point in zip(snrs.tolist(), blers.tolist(), strict=True)
            ]
        return Code().check("the table", rows)
