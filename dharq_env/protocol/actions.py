"""The action space: 0 is IDLE, and otherwise action = 1 + (4·user + kind)·P + level for P power levels.

A user's *own* action is the number that it would have on a link with that user alone.
"""

import operator
from enum import IntEnum
from typing import Any

import numpy as np

from dharq_env.link import Link, require_link
from dharq_env.phy.fading import linear
from dharq_env.support.arrays import Floats, Ints
from dharq_env.support.compiled import inlined
from dharq_env.support.limits import Whole

IDLE = 0


class Kind(IntEnum):
    SEND = 0
    BLIND = 1
    SKIP_SEND = 2
    SKIP_BLIND = 3


def action_count(link: Link) -> int:
    return 1 + link.users * len(Kind) * len(link.power_levels_db)


def action(link: Link, kind: str, power_db: float = 0, *, user: int | None = None) -> int:
    """The number of an action, for `env.step` or a hand-written policy.

    Args:
        link: The link whose action space is meant.
        kind: "IDLE", "SEND" (transmit, then wait for ACK or NACK), "BLIND" (transmit for the whole slot,
            without feedback), or "SKIP_SEND" or "SKIP_BLIND" (give up the oldest packet and send the next).
        power_db: One of the link's `power_levels_db`.
        user: The user to serve, counted from 0. It is required if the link has several, except for "IDLE".

    Returns:
        The action, from 0 to the size of the action space less 1.

    Raises:
        ValueError: The link has no such kind, power or user.

    Examples:
        >>> action(Link(power_levels_db=(-3, 0, 3)), "BLIND", power_db=3)
        6
        >>> action(Link(user_gains_db=(0, 3)), "SEND", user=1)
        5
    """
    require_link(link)
    if kind != "IDLE" and kind not in Kind.__members__:
        raise ValueError(f"kind={kind!r} is not allowed: it must be IDLE or {', '.join(Kind.__members__)}")
    if user is not None or (link.users > 1 and kind != "IDLE"):
        user = Whole(0, link.users - 1).check("user", user)
    if kind == "IDLE":
        return IDLE
    levels = link.power_levels_db
    if power_db not in levels:
        raise ValueError(f"power_db={power_db!r} is not allowed: it must be one of {levels}")
    return 1 + (len(Kind) * (user or 0) + Kind[kind]) * len(levels) + levels.index(power_db)


def kinds_and_levels(link: Link) -> tuple[Ints, Ints]:
    """The kind and the power level of each of a user's own actions after IDLE."""
    return np.divmod(np.arange(len(Kind) * len(link.power_levels_db)), len(link.power_levels_db))


@inlined
def own_action(levels: int, action: Any, user: Any) -> Any:
    """What an action means for one user: IDLE, unless it is the one served. Arrays work too."""
    own = np.int64(action) - 4 * levels * user
    return own * ((own > 0) & (own <= 4 * levels))


def own_actions(link: Link) -> Ints:
    """By action and user."""
    return own_action(len(link.power_levels_db), *np.ogrid[: action_count(link), : link.users])


def action_names(link: Link) -> list[str]:
    """A name for each action, with its power and its user where there is a choice."""
    powers = [f" {level:+g} dB" for level in link.power_levels_db] if len(link.power_levels_db) > 1 else [""]
    users = [f" to user {user}" for user in range(link.users)] if link.users > 1 else [""]
    return ["IDLE", *(kind.name + power + user for user in users for kind in Kind for power in powers)]


def copy_energies(link: Link) -> Floats:
    """Data symbols times linear power, by mode (SEND, BLIND) and level."""
    return np.outer([link.data_symbols, link.slot_symbols], linear(np.array(link.power_levels_db)))


def mask_table(link: Link) -> Ints:
    """The mask of a user's own actions for each value of its `slots_left`, as rows."""
    slots_left = np.arange(link.window + link.period)[:, None]
    kinds, _ = kinds_and_levels(link)
    allowed = slots_left <= np.where(kinds >= Kind.SKIP_SEND, link.max_credit, link.window)
    return np.hstack([np.ones_like(slots_left), allowed]).astype(np.int8)


def masks_of(link: Link, slots_left: Any, table: Ints | None = None) -> Ints:
    """The action masks, on a last axis. With several users, that replaces their axis of `slots_left`."""
    masks = (mask_table(link) if table is None else table)[np.asarray(slots_left)]
    if link.users == 1:
        return masks
    return np.concatenate([masks[..., 0, :1], masks[..., 1:].reshape(*masks.shape[:-2], -1)], axis=-1)


def effective_actions(link: Link, slots_left: Any) -> Ints:
    """For each action, the unmasked one that does the same: a masked skip is ignored, and the rest idle."""
    actions, mask, levels = (
        np.arange(action_count(link)),
        masks_of(link, slots_left),
        len(link.power_levels_db),
    )
    unskipped = actions - 2 * levels * (own_actions(link).max(axis=1) > 2 * levels)
    return np.where(mask, actions, np.where(mask[unskipped], unskipped, IDLE))


def checked_action(value: Any, count: int) -> int:
    """One action as a Python int. Kernels check no index, so every action passes here or in the next."""
    try:
        if 0 <= (number := operator.index(value)) < count and not isinstance(value, bool):
            return number
    except TypeError:
        pass
    raise ValueError(f"action={value!r} is not allowed: it must be an integer from 0 to {count - 1}")


def checked_actions(values: Any, count: int, links: int) -> Ints:
    """One action for each link, as a contiguous int64 array."""
    actions = np.asarray(values)
    if actions.shape not in ((links,), (links, 1)) or actions.dtype.kind not in "iu":
        raise ValueError(
            f"actions of shape {actions.shape} and type {actions.dtype} are not allowed: "
            f"they must be integers, of shape ({links},) or ({links}, 1)"
        )
    checked = np.ascontiguousarray(actions, dtype=np.int64).ravel()
    worst = checked.view(np.uint64).argmax()  # Read as unsigned, a negative number is the largest.
    checked_action(actions.item(worst), count)
    return checked
