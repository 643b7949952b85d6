"""The `action_masks` that sb3-contrib passes to `predict`."""

from typing import Any

import numpy as np

from dharq_env.link import Link
from dharq_env.protocol.actions import action_count, effective_actions
from dharq_env.protocol.observation import slots_left_in
from dharq_env.support.arrays import Bools, Floats


def checked_masks(link: Link, masks: Any, rows: int) -> Bools:
    """A mask for each row, from one for each or one for all."""
    values, count = np.asarray(masks), action_count(link)
    if values.shape not in ((count,), (rows, count)) or not np.isin(values, (0, 1)).all():
        raise ValueError(
            f"action_masks of shape {values.shape} are not allowed: "
            f"they must be true or false for each action, in shape ({count},) or ({rows}, {count})"
        )
    return np.broadcast_to(values.astype(bool), (rows, count))


def within_masks(link: Link, observations: Floats, weights: Floats, masks: Bools) -> Floats:
    """`weights` without the masked actions. A row that has no other gets what the link makes of them."""
    kept = weights * masks
    for row in np.flatnonzero(~kept.any(axis=1)):
        alike = effective_actions(link, slots_left_in(link, observations[row]))
        kept[row] = np.bincount(alike, weights[row], len(alike)) * masks[row]
        if not kept[row].any():
            raise ValueError(
                f"action_masks={masks[row].astype(int).tolist()} is not allowed: "
                f"it must leave one of the policy's actions, here {np.flatnonzero(weights[row]).tolist()}"
            )
    return kept / kept.sum(axis=1, keepdims=True)
