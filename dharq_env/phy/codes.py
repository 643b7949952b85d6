"""Real codes, from their BLER tables.

A packet's draw u fixes T_f and T_w, the SNRs at which the curves of the front and of the whole fall to u.
With I(γ) = ln(1 + γ) and the summed SNRs of Chase combining, it is decoded once

    I(front) / I(T_f)  +  I(tail) · (1/I(T_w) − 1/I(T_f))  ≥  1

>>> curves = code_curves(Link(code="nr-ldpc"))
>>> print(f"{code_error(curves, np.ones(1), np.zeros(1))[0]:.1f}")
0.8
"""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.special import ndtr, ndtri

from dharq_env.link import Link
from dharq_env.phy.fading import linear
from dharq_env.readers.bler import load_bler
from dharq_env.support.arrays import Floats
from dharq_env.support.compiled import inlined, kernel

Rows = tuple[tuple[int, int, float, float], ...]  # payload_bits, symbols, snr_db, bler
LOWEST_MARGIN, HIGHEST_MARGIN = -9.0, 39.0  # Beyond them, Q rounds to 1 and to 0.
MARGIN_STEPS = 256  # of the thresholds' table, in a unit of margin
_FARTHEST_DB = 300.0  # A nearly flat curve would leave the range of floats.
_SHIPPED = Path(__file__).with_name("tables")


@dataclass(frozen=True, eq=False)
class Curve:
    """The margin Q⁻¹(BLER) against Es/N0. Both arrays rise, and it is linear between and beyond them."""

    snr_db: Floats
    margin: Floats

    def margin_at(self, snr_db: Floats) -> Floats:
        return _polyline(snr_db, self.snr_db, self.margin)

    def snr_db_at(self, margin: Floats) -> Floats:
        return np.clip(_polyline(margin, self.margin, self.snr_db), -_FARTHEST_DB, _FARTHEST_DB)

    def bler(self, snr: Floats) -> Floats:
        """At linear SNRs."""
        with np.errstate(divide="ignore"):
            return ndtr(-self.margin_at(10 * np.log10(snr)))


@dataclass(frozen=True, eq=False)
class Curves:
    front: Curve
    whole: Curve

    def crossings_db(self) -> Floats:
        """Where the curves cross. The whole holds the front, so it is never taken to be the worse."""
        margins = np.unique([LOWEST_MARGIN, *self.front.margin, *self.whole.margin, HIGHEST_MARGIN])
        snr_db = self.front.snr_db_at(margins)
        gap = snr_db - self.whole.snr_db_at(margins)
        before = np.flatnonzero(gap[:-1] * gap[1:] < 0)
        return snr_db[before] - gap[before] * np.diff(snr_db)[before] / np.diff(gap)[before]

    @functools.cached_property
    def thresholds(self) -> Floats:
        """1/I(T_f) and 1/I(T_w), as columns, at evenly spaced margins: a look-up is quicker than the logs."""
        margins = np.arange(LOWEST_MARGIN * MARGIN_STEPS, HIGHEST_MARGIN * MARGIN_STEPS + 1) / MARGIN_STEPS
        front_db = self.front.snr_db_at(margins)
        whole_db = np.minimum(self.whole.snr_db_at(margins), front_db)
        return 1 / np.log1p(linear(np.column_stack([front_db, whole_db])))


def code_curves(link: Link) -> Curves | None:
    """The curves of the link's code at its two lengths. None for the ideal code."""
    if link.code == "ideal":
        return None
    return _curves(link.code, link.payload_bits, link.data_symbols, link.slot_symbols)


def code_error(curves: Curves, front_snr: Floats, tail_snr: Floats) -> Floats:
    """ε at these summed SNRs: the share of draws that they do not decode."""
    front, tail = np.broadcast_arrays(np.log1p(front_snr, dtype=float), np.log1p(tail_snr, dtype=float))
    return ndtr(-_last_decoded(curves.thresholds, front.flatten(), tail.flatten()).reshape(front.shape))


def code_rows(code: str | Rows, payload_bits: int) -> Rows:
    return _shipped(payload_bits) if isinstance(code, str) else code


def describe_size(payload_bits: int, lengths: Iterable[int]) -> str:
    return f"{payload_bits} bits in {' and '.join(map(str, sorted(set(lengths))))} symbols"


@functools.lru_cache(maxsize=64)
def _curves(code: str | Rows, payload_bits: int, front: int, whole: int) -> Curves:
    rows, curves = code_rows(code, payload_bits), []
    for symbols in (front, whole):
        points = [(snr_db, bler) for *size, snr_db, bler in rows if size == [payload_bits, symbols]]
        if not points:  # A link has checked the lengths of a user's table.
            raise _not_shipped(payload_bits, front, whole)
        snrs_db, blers = np.array(points, float).T
        curves.append(Curve(snrs_db, -ndtri(np.asarray(blers))))
    return Curves(*curves)


@functools.cache
def _shipped(payload_bits: int) -> Rows:
    path = _SHIPPED / f"nr_ldpc_{payload_bits}.csv"
    return load_bler(path, payload_bits) if path.exists() else ()


def _not_shipped(payload_bits: int, front: int, whole: int) -> ValueError:
    payloads = sorted(int(path.stem.rpartition("_")[2]) for path in _SHIPPED.glob("*.csv"))
    shipped = (describe_size(bits, (symbols for _, symbols, _, _ in _shipped(bits))) for bits in payloads)
    return ValueError(
        f"code='nr-ldpc' is not allowed for {describe_size(payload_bits, (front, whole))}: its tables have "
        f"{', and '.join(shipped)}. Run `dharq measure-code --payload-bits {payload_bits} --slot-symbols "
        f"{whole} --feedback-symbols {whole - front} --out table.csv`, and set code to table.csv"
    )


def _polyline(at: Floats, x: Floats, y: Floats) -> Floats:
    piece = np.clip(np.searchsorted(x, at) - 1, 0, len(x) - 2)
    return y[piece] + (at - x[piece]) * (np.diff(y) / np.diff(x))[piece]


@inlined
def last_decoded(thresholds: Floats, front: float, tail: float) -> float:
    """The highest draw that a pair of informations decodes. The rule's left side falls with the draw."""
    by_front, by_whole = front - tail, tail
    row, rows = 0, len(thresholds) - 1
    while rows > 1:
        half = rows // 2
        row += half * (by_front * thresholds[row + half, 0] + by_whole * thresholds[row + half, 1] >= 1)
        rows -= half
    here = by_front * thresholds[row, 0] + by_whole * thresholds[row, 1]
    after = by_front * thresholds[row + 1, 0] + by_whole * thresholds[row + 1, 1]
    share = 0.0 if here < 1 else 1.0 if after >= 1 else (here - 1) / (here - after)
    return LOWEST_MARGIN + (row + share) / MARGIN_STEPS


@kernel
def _last_decoded(thresholds: Floats, front: Floats, tail: Floats) -> Floats:
    return np.array([last_decoded(thresholds, front[index], tail[index]) for index in range(len(front))])
