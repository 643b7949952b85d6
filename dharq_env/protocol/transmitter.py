"""How an action and its feedback change what the transmitter knows. The slot rule and the MDP share this.

`known` is a vector of int8. It holds `slots_left`; then by power level the NACKed SENDs, the NACKed BLINDs
and the BLINDs since the last NACK; then the transmission of each of the last d slots, newest first, as its
action or IDLE. A transmission enters the counts when it leaves those d slots, which is when its feedback is
read. With several users, the users' vectors follow each other.
"""

from typing import NamedTuple

import numpy as np

from dharq_env.link import Link, user_axis
from dharq_env.protocol.actions import IDLE
from dharq_env.support.arrays import Ints, Record
from dharq_env.support.compiled import inlined

SILENT, SEND, BLIND = -1, 0, 1  # The mode of a slot. An action's kind is its mode, plus 2 for a skip.


class Known(NamedTuple):
    """The parts of `known` vectors. With several users, each has an axis of users."""

    slots_left: Ints
    nacked_send: Ints
    nacked_blind: Ints
    pending_blind: Ints
    in_flight: Ints


def known_size(link: Link) -> int:
    """Of one user."""
    return 1 + 3 * len(link.power_levels_db) + link.feedback_delay


def split_known(link: Link, known: Ints) -> Known:
    known = known.reshape(*known.shape[:-1], *user_axis(link), known_size(link))
    return Known(known[..., 0], *np.split(known[..., 1:], len(link.power_levels_db) * np.arange(1, 4), -1))


@inlined
def first_in_flight(rule: Record) -> int:
    return 1 + 3 * rule.levels


@inlined
def interpret(rule: Record, slots_left: int, action: int) -> tuple[bool, int, int]:
    """What an action comes to: whether the head is skipped, then the mode and the power level."""
    if action == IDLE or slots_left > rule.window:
        return False, SILENT, 0
    kind = rule.kind[action]
    return kind >= 2 and slots_left <= rule.max_credit, kind & 1, rule.level[action]


@inlined
def turn_to_next_packet(rule: Record, known: Ints) -> None:
    known[0] += rule.period
    for count in range(1, len(known)):
        known[count] = 0


@inlined
def oldest_in_flight(rule: Record, known: Ints) -> tuple[int, int]:
    """The mode and the level of the head's transmission of d slots ago."""
    oldest = known[first_in_flight(rule) + rule.feedback_delay - 1]
    return (SILENT, 0) if oldest == IDLE else (int(rule.kind[oldest]), int(rule.level[oldest]))


@inlined
def delayed(rule: Record, known: Ints, mode: int, level: int) -> tuple[int, int]:
    """Put the slot's transmission in flight, and take the oldest out."""
    first, oldest = first_in_flight(rule), oldest_in_flight(rule, known)
    for place in range(first + rule.feedback_delay - 1, first, -1):
        known[place] = known[place - 1]
    known[first] = IDLE if mode == SILENT else 1 + mode * rule.levels + level
    return oldest


@inlined
def end_slot(rule: Record, known: Ints, mode: int, level: int, acked: bool) -> bool:
    """Count the transmission whose feedback is due, and end the slot. Returns whether the head settles."""
    known[0] -= 1
    if acked or known[0] == 0:
        return True
    if mode == BLIND:
        known[1 + 2 * rule.levels + level] += 1
    elif mode == SEND:
        known[1 + level] += 1
        for nacked in range(1 + rule.levels, 1 + 2 * rule.levels):
            known[nacked] += known[nacked + rule.levels]
            known[nacked + rule.levels] = 0
    return False
