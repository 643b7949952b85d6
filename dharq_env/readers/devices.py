"""Logs of several devices: choosing the rows of one, and noticing when none was chosen."""

import re

import numpy as np

from dharq_env.readers.cells import MISSING, Cells, listing, number, numbers, words
from dharq_env.support.arrays import Bools, Floats, Ints
from dharq_env.support.notices import warn

# Each is matched against a header's words, run together.
_ROLES = {
    "permanent": r"(ue)?(imsi|imei|supi)|(device|phone)(id|name|eui)?|dev(id|eui|addr)",
    "temporary": r"(ue|c)?rnti|(ue|user|node|terminal|sta|station|vehicle|rx|link)(id|idx|index|name)?|id",
    "cell": r"(serving|phys|physical|nr)?cell(id)?|pci|(enb|gnb)(id)?",
    "stream": r"((component)?carrier|cc|gateway|gw)(id|idx|index)?|(e|nr)arfcn|bwpid|streamid|direction|dlul",
    "time": r"(t|(sim)?time(stamp)?|datetime)(s|sec|seconds|ms|us|ns)?|ms|seconds|slot|tti",
}
_CONDITION = re.compile(r"\s*([^=<>!]*[^=<>!\s])\s*==?([^=]+)")
FEW_VALUES = 8
_FOLLOWS_SNR = re.compile(r"\b(mod|modulation|mcs|cqi|quality|crc|ack|harq|result|status|success)\b")
_CLEAR_DB = 5


def role(header: str) -> str | None:
    name = words(header.rpartition(".")[2] or header).replace(" ", "")
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, name)), None)


def conditions(rows: str) -> list[tuple[str, list[str]]]:
    """Each column that `rows` names, with the values that it may hold.

    >>> conditions("cellId=1, RNTI=2|7")
    [('cellId', ['1']), ('RNTI', ['2', '7'])]
    """
    parts = re.split(r",(?![^()]*\))", rows) if isinstance(rows, str) else [""]
    matches = list(filter(None, map(_CONDITION.fullmatch, parts)))
    if len(matches) < len(parts):
        raise ValueError(
            f"rows (trace_rows) {rows!r:.80} is not allowed: it must be COLUMN=VALUE, such as 'IMSI=2' or "
            "'cellId=1,RNTI=2|7'"
        )
    return [(match[1], match[2].split("|")) for match in matches]


def matching(name: str, cells: Cells, values: list[str], among: Bools) -> Bools:
    """The rows of `among` whose cell is one of `values`. Each value must be there."""
    names, codes = _coded(cells)
    held = [names[code] for code in np.unique(codes[among])]
    for value in values:
        if _plain(value) not in held:
            raise ValueError(
                f"rows (trace_rows) asks for {name}={value}, but {name} holds only {listing(held, 12)}"
            )
    return among & np.isin(codes, [names.index(_plain(value)) for value in values])


def require_one_device(columns: dict[str, Cells], rows: Bools, chosen: list[str]) -> None:
    """Refuse `rows` that mix series. The columns in `chosen` hold just what the user asked for."""
    coded = {name: _coded(cells) for name, cells in columns.items() if role(name) not in (None, "time")}
    times = next((_times(cells)[rows] for name, cells in columns.items() if role(name) == "time"), None)
    cell = next((codes[rows] for name, (_, codes) in coded.items() if role(name) == "cell"), None)
    is_known = False  # An IMSI that never changes settles that there is one device.
    for kind in ("permanent", "temporary", "cell", "stream"):
        for name, (names, codes) in coded.items():
            if role(name) != kind or (kind == "temporary" and is_known):
                continue
            ids = codes[rows]
            is_imsi = "imsi" in name.lower()  # ns-3 writes 0 until a device has attached.
            known = ~np.isin(names, [*MISSING, *["0"] * is_imsi])[ids]
            is_known |= is_imsi and bool(known.all())
            context = (None if other is None else other[known] for other in (times, cell))
            if name not in chosen and _mixes(kind, ids[known], *context):
                held = [names[code] for code in np.unique(ids[known])]
                what = "devices" if kind in ("permanent", "temporary") else "series"
                raise ValueError(
                    f"it mixes several {what}: {name} is {listing(held, 12)}. Choose one with rows, such as "
                    f'trace_rows="{name}={held[0]}"'
                )


def warn_of_interleaving(columns: dict[str, Cells], readings_db: Floats, log: str) -> None:
    """Whatever its header, a column whose few values take turns, at different levels, may name devices."""
    for name, cells in columns.items():
        names, codes = _coded(cells)
        counts = np.bincount(codes)
        common = np.flatnonzero((counts >= 3) & ~np.isin(names, list(MISSING)))
        takes_turns = np.count_nonzero(np.diff(codes)) >= max(4, len(codes) / 20)
        if len(names) > FEW_VALUES or len(common) < 2 or not takes_turns or _FOLLOWS_SNR.search(words(name)):
            continue
        means = np.bincount(codes, readings_db) / counts
        if np.ptp(means[common]) > max(_CLEAR_DB, 2 * np.std(readings_db - means[codes])):
            levels = ", ".join(f"{names[code]!r:.60} at {means[code]:.1f} dB" for code in common)
            warn(
                f"{log} is read as one series, but {name} takes turns between {levels}. If these are "
                f'different links, choose one with rows, such as trace_rows="{name}={names[common[0]]}"'
            )
            return


def _mixes(kind: str, ids: Ints, times: np.ndarray | None, cell: Ints | None) -> bool:
    """An id that changes at a handover moves on in time, and seldom comes back."""
    changes = np.flatnonzero(np.diff(ids))
    if kind == "permanent" or not len(changes):
        return bool(len(changes))
    returns = len(changes) + 1 - len(np.unique(ids))
    steps = np.ones(len(changes)) if times is None else np.diff(times)[changes]
    if returns and len(changes) >= len(ids) / 4 and np.sum(steps == 0) >= max(2, len(changes) / 2):
        return True
    within_cell = len(changes) if cell is None else np.sum(np.diff(cell)[changes] == 0)
    takes_turns = returns >= 2 and (within_cell > len(changes) / 2 or len(changes) > len(ids) / 2)
    # A slot number starts again in every frame, whatever the id does.
    restarts = times is not None and 0 < np.sum(steps < 0) == np.sum(np.diff(times) < 0)
    return kind == "temporary" and bool(takes_turns or restarts)


def _times(cells: Cells) -> np.ndarray:
    """Numbers that are equal where the times are, and fall where the times are known to."""
    try:
        return numbers(cells, "time")
    except ValueError:
        stamps = np.array(cells)
        if re.match(r"\s*\d{4}\D\d\d\D\d\d", str(stamps[0])):  # These sort as text.
            return np.unique(stamps, return_inverse=True)[1]
        return np.cumsum(np.append(False, stamps[1:] != stamps[:-1]))


def _coded(cells: Cells) -> tuple[list[str], Ints]:
    """The different values of a column, and the place of each cell among them."""
    texts = cells if isinstance(cells, list) else cells.astype(str).tolist()
    places: dict[str, int] = {}
    codes = {text: places.setdefault(_plain(text), len(places)) for text in dict.fromkeys(texts)}
    return list(places), np.array([codes[text] for text in texts], dtype=int)


def _plain(cell: str) -> str:
    """One spelling for 2, 2.0 and 02. Long ids stay text, since a float would round them."""
    text = cell.strip().strip("'\"").casefold()
    if text.isdigit():
        return text.lstrip("0") or "0"
    value = number(text)
    return str(int(value)) if value is not None and value.is_integer() else text
