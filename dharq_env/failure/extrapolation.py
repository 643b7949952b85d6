"""How much of a PER rests on the part of a real code's curves that nobody measured."""

import dataclasses
from collections.abc import Callable

import numpy as np

from dharq_env.link import SNR_DB, Link
from dharq_env.phy.codes import code_rows
from dharq_env.protocol.exactness import inexact_settings
from dharq_env.readers.bler import BlerTable
from dharq_env.support.notices import warn

TOLERATED_SHARE = 0.2
_STEP_DB, _NO_ERRORS = 1e-6, 1e-300


def extrapolated_share(link: Link, per_on: Callable[[Link], float]) -> float:
    """The share of a PER that would go if the BLER were 0 past the last measured point of each curve.

    `per_on` gives that PER, exactly, on a link. Time-correlated fading has no exact PER, so there
    `link.ideal()` stands in, at the lowest reading of any trace: most losses happen there.
    """
    if link.code == "ideal":
        return 0.0
    if inexact_settings(link):
        snr_db = np.clip(min(link.snr_trace or [link.snr_db]), SNR_DB.low, SNR_DB.high)
        link = dataclasses.replace(link.ideal(), snr_db=snr_db)
    rows = code_rows(link.code, link.payload_bits)
    last_db = {(bits, symbols): snr_db for bits, symbols, snr_db, _ in rows}
    cliffs = [(*size, snr_db + _STEP_DB, _NO_ERRORS) for size, snr_db in last_db.items()]
    per = per_on(link)
    measured = per_on(dataclasses.replace(link, code=BlerTable(sorted([*rows, *cliffs]))))
    return max(1 - measured / per, 0.0) if per else 1.0


def warn_of_extrapolation(link: Link, per_on: Callable[[Link], float], subject: str = "the PER") -> None:
    if (share := extrapolated_share(link, per_on)) > TOLERATED_SHARE:
        warn(caution(f"{share:.0%} of {subject}"))


def caution(portion: str) -> str:
    return (
        f"{portion} rests on a BLER that is extrapolated past the code's last measured point, and may be far "
        "off. Measure the code down to a lower BLER, as with `dharq measure-code --blocks`"
    )
