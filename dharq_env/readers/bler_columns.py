"""The columns of a BLER table, under the headers that MATLAB, AFF3CT, Sionna and papers give them."""

import os
import re

import numpy as np

from dharq_env.readers.arrays import Arrays
from dharq_env.readers.cells import Cells, listing, numbers, stated_unit, words
from dharq_env.readers.files import open_table
from dharq_env.readers.tables import Table
from dharq_env.support.arrays import Bools, Floats
from dharq_env.support.notices import warn

_COUNT = r"(n|num|number|no|nb|total)?(of)?(?:{})(count|cnt|sent|total)?"
_BLOCK = "(block|blk|frame|packet|pkt|codeword|word|tb)"
_NOT_BLER = "log|target|scrambler|low|high|upper|std|ci(\\d|$)"
# Each is matched against a header's words, run together. The first that fits holds.
_ROLES = {
    "Eb/N0": r"(snr)?eb(over|to)?n[0o].*|snr(perbit|b)(db)?",
    "Es/N0": r"(snr)?es(over|to)?n[0o].*",
    "SNR": r"si?nrs?(persymbol)?(in)?(dbs?|lin|linear)?(vec|range|values)?",
    "BLER": rf"(?!.*({_NOT_BLER})).*bler.*|(fer|per|wer|{_BLOCK}err(or)?(rate|ratio|prob\w*))(percent|pct)?",
    "errors": _COUNT.format(f"fe|{_BLOCK}?err(or)?s?"),
    "blocks": _COUNT.format(f"fra|trials|{_BLOCK}s|(?<=.){_BLOCK}|{_BLOCK}(?=.)"),  # "frame" is an index
    "symbols": _COUNT.format("((block|code|codeword)?length(in)?)?(symbols|syms?|channeluses)"),
    "payload_bits": r"k(bits)?|(num)?(payload|info|information|message)(size|length)?(bits)?k?|tbs",
}
_MOST_DISAGREEMENT_DB = 0.1


def read_points(
    path: str | os.PathLike[str], payload_bits: int, most: int
) -> tuple[Floats, Floats, Floats, Floats | None]:
    """The length, Es/N0 in dB and BLER of each point for this payload, and its blocks if they are given."""
    table = open_table(path, lambda cell: _role(cell) is not None, has_columns=True)
    places = _places(table)
    cells = dict(zip(places, table.columns(list(places.values())), strict=True))
    if (count := len(cells["symbols"])) > most:
        raise ValueError(f"it holds {count:,} points, past the limit of {most:,}")
    columns = _values(cells, {role: table.label(index) for role, index in places.items()})
    if "payload_bits" in columns:
        if len(payloads := np.unique(columns["payload_bits"])) and payload_bits not in payloads:
            held = ", ".join(f"{bits:.0f}" for bits in payloads[:20])
            raise ValueError(f"it has no curve for payload_bits={payload_bits}, only for {held}")
        columns = _kept(columns, columns["payload_bits"] == payload_bits)
    if not len(columns["symbols"]):
        raise ValueError("it holds no point")
    return columns["symbols"], _es_n0(columns, payload_bits), _bler(columns), columns.get("blocks")


def _role(header: str) -> str | None:
    # A MATLAB struct's name comes before its field's, and a matrix's index after it.
    name = words(re.sub(r"^\w+\.(?=\w{3}|k$)|\((:,\d+|\d+,:)\)$", "", header)).replace(" ", "")
    names = (name, words(header).replace(" ", ""))
    return next((role for n in names for role, pattern in _ROLES.items() if re.fullmatch(pattern, n)), None)


def _places(table: Table | Arrays) -> dict[str, int]:
    roles = list(map(_role, table.header))
    places = {role: roles.index(role) for role in _ROLES if role in roles}
    if "Es/N0" in places or "Eb/N0" in places:
        places.pop("SNR", None)
    for role in places:
        if roles.count(role) > 1:
            names = [name for name, other in zip(table.header, roles, strict=True) if other == role]
            raise ValueError(
                f"{listing(names)} could each be the {role}: keep one, with one row for each point"
            )
    needs = {
        "'symbols', the length in channel symbols (a length in bits, divided by the bits in a symbol)": (
            "symbols" in places
        ),
        "'Es/N0' or 'Eb/N0', in dB": places.keys() & {"Es/N0", "Eb/N0", "SNR"},
        "'BLER' or 'FER', or else 'errors' and 'blocks'": "BLER" in places
        or places.keys() >= {"errors", "blocks"},
    }
    if lacking := [need for need, met in needs.items() if not met]:
        found = f"its headers are {listing(table.header)}" if table.header else "it has no headers"
        raise ValueError(f"it needs a column for {'; and for '.join(lacking)}; but {found}")
    return places


def _values(cells: dict[str, Cells], labels: dict[str, str]) -> dict[str, Floats]:
    """Each column as numbers, SNRs in dB, without the rows that hold no measurement."""
    counts = [role for role in cells if role in ("errors", "blocks", "symbols", "payload_bits")]
    has_commas = any("," in str(cell) for role in cells if role not in counts for cell in cells[role])
    columns = {}
    for role, column in cells.items():
        what = f"{labels[role]!r} of point"
        if role in counts:
            columns[role] = numbers([_ungrouped(str(cell), has_commas) for cell in column], what)
        elif role == "BLER":
            in_percent = [re.search("%|percent|pct", f"{labels[role]}{cell}".lower()) for cell in column]
            values = numbers([str(cell).strip().removesuffix("%") for cell in column], what)
            columns[role] = values / np.where(list(map(bool, in_percent)), 100, 1)
        else:
            columns[role] = numbers(column, what)
            if stated_unit(labels[role]) == "linear":
                with np.errstate(divide="ignore", invalid="ignore"):
                    columns[role] = 10 * np.log10(columns[role])
    measured = ~np.isnan(columns["BLER" if "BLER" in columns else "errors"]) & (columns.get("blocks", 1) != 0)
    if "BLER" in columns:  # Counts that only some points have cannot weigh them.
        gaps = [
            role
            for role in ("errors", "blocks")
            if role in columns and np.isnan(columns[role][measured]).any()
        ]
        columns = {role: values for role, values in columns.items() if role not in gaps}
    for role, values in columns.items():
        if role in counts:
            least = 0 if role == "errors" else 1
            holds, allowed = (values >= least) & (values == np.round(values)), f"a whole number from {least}"
        elif role == "BLER":
            holds, allowed = (values >= 0) & (values <= 1), "from 0 to 1, or be marked with %"
        else:
            holds, allowed = np.abs(values) <= 100, "from -100 to 100 dB"
        if len(bad := np.flatnonzero(measured & ~(holds & np.isfinite(values)))):
            cell = str(cells[role][bad[0]]).strip()
            raise ValueError(f"{labels[role]!r} of point {bad[0] + 1} is {cell!r:.60}: it must be {allowed}")
    return _kept(columns, measured)


def _ungrouped(cell: str, has_decimal_commas: bool) -> str:
    """A count without the marks between its thousands."""
    marks = r"[\s'\u2019" + (".]" if has_decimal_commas else ",]")
    return re.sub(rf"(?<=\d){marks}(?=\d{{3}}(?!\d))", "", cell)


def _kept(columns: dict[str, Floats], keep: Bools) -> dict[str, Floats]:
    return {role: values[keep] for role, values in columns.items()}


def _es_n0(columns: dict[str, Floats], payload_bits: int) -> Floats:
    if "Eb/N0" not in columns:
        return columns["Es/N0" if "Es/N0" in columns else "SNR"]
    converted = columns["Eb/N0"] + 10 * np.log10(payload_bits / columns["symbols"])
    if (gap := np.abs(columns.get("Es/N0", converted) - converted).max()) > _MOST_DISAGREEMENT_DB:
        warn(
            f"the BLER table's Es/N0 is used, but is up to {gap:.2f} dB from Eb/N0 x payload_bits / symbols: "
            f"check that it is for payload_bits={payload_bits}, and that its lengths are symbols, not bits"
        )
    return columns.get("Es/N0", converted)


def _bler(columns: dict[str, Floats]) -> Floats:
    if "errors" not in columns or "blocks" not in columns:
        return columns["BLER"]
    counted = columns["errors"] / columns["blocks"]
    stated = columns.get("BLER", counted)
    # The counts keep the digits that a printed BLER loses.
    if len(bad := np.flatnonzero((counted > 1) | ~np.isclose(counted, stated, rtol=0.1, atol=0.005))):
        errors, blocks = columns["errors"][bad[0]], columns["blocks"][bad[0]]
        cause = "a BLER above 1" if errors > blocks else f"not its BLER of {stated[bad[0]]:g}"
        raise ValueError(f"a point has {errors:.0f} errors in {blocks:.0f} blocks, which is {cause}")
    return counted
