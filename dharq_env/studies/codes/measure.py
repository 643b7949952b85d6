"""Measure the BLER table of 5G NR's LDPC code at a link's two lengths."""

import bisect
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.special import ndtri

from dharq_env.link import Link
from dharq_env.phy.codes import describe_size
from dharq_env.phy.fading import linear
from dharq_env.support.files import reading, write_atomically
from dharq_env.support.limits import SEED, Whole
from dharq_env.support.progress import progress_bar

_PAYLOAD_BITS = Whole(12, 8448)  # what one code block holds
# TS 38.212's limits for base graph 2, at any rate and in one code block. Here they include the 16-bit CRC.
_SHORT_PAYLOAD, _LARGEST_SMALL_PAYLOAD = 292 + 16, 3824 + 16
_HIGHEST_RATE = 948 / 1024
_SYMBOLS_AT_ONCE = 50_000
_FIRST_BLOCKS = 200
# A curve ends before the first point with fewer errors, since its last slope is carried on for ever.
_FEW_ERRORS = 30
_UNUSED = "# too few errors to use: "
_TITLE = "# BLER table from dharq measure-code"


@dataclass(frozen=True)
class StoppingRule:
    """A point is done at `errors` block errors, or after `blocks` blocks."""

    errors: int
    blocks: int
    seed: int

    def __post_init__(self) -> None:
        for name, limit in (("errors", Whole(100, 10**9)), ("blocks", Whole(1000, 10**12)), ("seed", SEED)):
            object.__setattr__(self, name, limit.check(name, getattr(self, name)))


@dataclass
class Point:
    """A row of the table."""

    payload_bits: int
    symbols: int
    snr_db: float
    blocks: int = 0
    errors: int = 0

    def is_done(self, rule: StoppingRule) -> bool:
        # Long blocks are slow, and their curves so steep that fewer of them tell a point where all fail.
        hopeless = self.errors == self.blocks >= (_FIRST_BLOCKS if self.symbols <= 1000 else 30)
        return hopeless or self.errors >= rule.errors or self.blocks >= rule.blocks

    def line(self) -> str:
        return _UNUSED * (self.errors < _FEW_ERRORS) + ",".join(map(str, dataclasses.astuple(self)))


_COLUMNS = ",".join(field.name for field in dataclasses.fields(Point))


def unfinished(out: Path) -> Path:
    """Where the counts are until the table is whole, so that nobody uses half a curve."""
    return out.parent / f"{out.name}.unfinished"


def measure_code(link: Link, out: Path, rule: StoppingRule) -> list[Point]:
    """Write the table to `out`. It goes on from the counts of an earlier call, finished or not."""
    graph, draft = base_graph(link), unfinished(out)
    from dharq_env.studies.codes.ldpc import LdpcChain, method

    lengths = sorted({link.data_symbols, link.slot_symbols})
    size = f"size: {describe_size(link.payload_bits, lengths)}"
    head = [_TITLE, *(f"# {line}" for line in (size, *method(graph), f"seed: {rule.seed}"))]
    points = _earlier_points(out, head) | _earlier_points(draft, head)
    out.parent.mkdir(parents=True, exist_ok=True)

    def save() -> None:
        rows = (points[key].line() for key in sorted(points))
        write_atomically(draft, "\n".join([*head, _COLUMNS, *rows, ""]))

    with progress_bar(f"measuring {link.payload_bits} bits") as report:
        for index, symbols in enumerate(lengths):
            errors_of = LdpcChain(link.payload_bits, symbols, graph).errors
            for snr_db in _snrs_db(link.payload_bits, symbols):
                point = points.setdefault((symbols, snr_db), Point(link.payload_bits, symbols, snr_db))
                while not point.is_done(rule):
                    _add_batch(point, errors_of, rule)
                    save()
                    report((index + _share_of_curve(point, rule)) / len(lengths))
                if point.errors < _FEW_ERRORS:
                    break
    save()
    draft.replace(out)
    return [points[key] for key in sorted(points)]


def base_graph(link: Link) -> int:
    """TS 38.212's choice for the front's rate. The whole is the same codeword, so it keeps that graph."""
    bits = _PAYLOAD_BITS.check("payload_bits", link.payload_bits)
    rate = bits / (2 * link.data_symbols)
    if rate > _HIGHEST_RATE:
        allowed = f"NR's highest rate with QPSK is {int(2 * link.data_symbols * _HIGHEST_RATE)} bits"
    elif rate <= 0.25 and bits > _LARGEST_SMALL_PAYLOAD:
        allowed = f"NR puts at most {_LARGEST_SMALL_PAYLOAD} bits into one code block"
    else:
        return 2 if bits <= _SHORT_PAYLOAD or (bits <= _LARGEST_SMALL_PAYLOAD and rate <= 0.67) else 1
    raise ValueError(f"payload_bits={bits} is not allowed: {allowed} in {link.data_symbols} data symbols")


def _snrs_db(payload_bits: int, symbols: int) -> Iterator[float]:
    """Upwards from an SNR at which even the best code all but always fails. Long codes fall steeply."""
    step = (0.5, 0.25, 0.1, 0.05)[bisect.bisect((128, 1024, 4096), payload_bits)]
    hopeless = math.expm1(payload_bits * math.log(2) / symbols) * math.exp(-4 / math.sqrt(payload_bits))
    return (round(index * step, 2) for index in itertools.count(math.floor(10 * math.log10(hopeless) / step)))


def _add_batch(point: Point, errors_of: Callable[..., int], rule: StoppingRule) -> None:
    """The noise depends on the point and its count alone, so a resumed table equals an uninterrupted one."""
    most = max(_SYMBOLS_AT_ONCE // point.symbols, 1)
    blocks = min(most, max(point.blocks, _FIRST_BLOCKS), rule.blocks - point.blocks)
    place = point.payload_bits, point.symbols, round(100 * point.snr_db) % 2**32, point.blocks
    rng = np.random.default_rng(np.random.SeedSequence(rule.seed, spawn_key=place))
    point.errors += errors_of(linear(point.snr_db), blocks, rng)
    point.blocks += blocks


def _share_of_curve(point: Point, rule: StoppingRule) -> float:
    """A guess for the progress bar, from how far Q⁻¹(BLER) has come."""
    reached = -ndtri((point.errors + 0.5) / (point.blocks + 1))
    return float(np.interp(reached, [-3, 0, -ndtri(_FEW_ERRORS / rule.blocks)], [0, 0.25, 1]))


def _earlier_points(path: Path, head: list[str]) -> dict[tuple[int, float], Point]:
    if not path.exists():
        return {}
    lines = path.read_text("utf-8", "replace").splitlines() if path.is_file() else []
    if lines[:1] != head[:1]:
        raise ValueError(f"out={path} is not allowed: it exists, and measure-code did not write it")
    for found, wanted in zip(lines, head, strict=False):
        if found != wanted:
            raise ValueError(
                f"out={path} is not allowed: it has {found.lstrip('# ')!r}, not {wanted.lstrip('# ')!r}. "
                "Remove it, or choose another file"
            )
    rows = [line.removeprefix(_UNUSED).split(",") for line in lines[len(head) + 1 :]]
    with reading(path):
        points = [
            Point(int(k), int(n), float(db), int(blocks), int(errors)) for k, n, db, blocks, errors in rows
        ]
        if not all(0 <= point.errors <= point.blocks > 0 for point in points):
            raise ValueError("a point has impossible counts")
    return {(point.symbols, point.snr_db): point for point in points}
