"""The stored network and the planner, in a form that a kernel can call.

Both read reports, so they have no table. Called from Python in each slot, they would hold the GIL.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from dharq_env.montecarlo.sparse_matvec import BLOCK, add_matvec
from dharq_env.planner.policy import PlannedPolicy, _act
from dharq_env.policies.base import Policy
from dharq_env.policies.network import NetworkPolicy
from dharq_env.protocol.actions import action_count
from dharq_env.support.arrays import Floats, Ints
from dharq_env.support.compiled import inlined


class _Network(NamedTuple):
    """The observation, and then each layer's outputs, fill whole rows of `BLOCK` values."""

    starts: Ints  # the first row of each, and the end
    blocks: Floats  # of weights, by layer, row of outputs and row of inputs
    biases: Floats  # by row
    masks: Ints  # by `slots_left`


def compiled_form(policy: Policy) -> Any:
    """What `act` takes for this policy, or None."""
    if type(policy) is PlannedPolicy:
        return tuple(policy._tables)
    if type(policy) is not NetworkPolicy or any(weights.dtype != np.float32 for weights, _ in policy.layers):
        return None
    masks = policy.masks()
    if policy.link.users > 1:
        if not masks.all():  # The kernel reads one user's `slots_left`.
            return None
        masks = np.ones((2, action_count(policy.link)), masks.dtype)
    blocks, biases = [], [_padded(np.zeros(policy.layers[0][0].shape[1])).reshape(-1, BLOCK)]
    for weights, own_biases in policy.layers:
        biases.append(_padded(own_biases).reshape(-1, BLOCK))
        by_rows = _padded(weights).reshape(len(biases[-1]), BLOCK, -1, BLOCK)
        blocks.append(by_rows.transpose(0, 2, 3, 1).reshape(-1, BLOCK, BLOCK))
    starts = np.cumsum([0, *map(len, biases)])
    return _Network(starts, np.ascontiguousarray(np.vstack(blocks)), np.vstack(biases), masks)


def _padded(values: Floats) -> Floats:
    return np.pad(values.astype(np.float32), [(0, -length % BLOCK) for length in values.shape])


def act(form: Any, observations: Floats, actions: Ints) -> None:
    """Fill `actions` as the policy's own `actions` would."""
    (_run_network if isinstance(form, _Network) else _run_planner)(form, observations, actions)


def _choose_by_type(form: Any, observations: Any, actions: Any) -> Any:
    run = _run_network if getattr(form, "instance_class", None) is _Network else _run_planner
    return lambda form, observations, actions: run(form, observations, actions)


overload(act, strict=False)(_choose_by_type)


@inlined
def _run_planner(tables: Any, observations: Floats, actions: Ints) -> None:
    _act(observations, actions, *tables)


@inlined
def _run_network(network: _Network, observations: Floats, actions: Ints) -> None:
    starts, blocks, biases, masks = network
    rows, layers = np.zeros_like(biases), len(starts) - 2
    values, outputs = rows.reshape(-1), starts[layers] * BLOCK
    for link in range(len(observations)):
        for entry in range(observations.shape[1]):
            values[entry] = observations[link, entry]
        block = 0
        for layer in range(layers):
            floor = np.float32(0 if layer < layers - 1 else -np.inf)
            for target in range(starts[layer + 1], starts[layer + 2]):
                for unit in range(BLOCK):
                    rows[target, unit] = 0
                for source in range(starts[layer], starts[layer + 1]):
                    add_matvec(rows, source, target, blocks, block)
                    block += 1
                for unit in range(BLOCK):
                    total = rows[target, unit] + biases[target, unit]
                    rows[target, unit] = total if total > floor else floor
        slots_left = 1
        for entry in range(1, len(masks) - 1):
            slots_left += entry * (values[entry] > 0)
        best, highest = 0, values[outputs]  # IDLE is never masked.
        for action in range(1, masks.shape[1]):
            is_better = (masks[slots_left, action] > 0) & (values[outputs + action] > highest)
            best, highest = (action, values[outputs + action]) if is_better else (best, highest)
        actions[link] = best
