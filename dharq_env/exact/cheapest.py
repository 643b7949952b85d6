"""The least energy that meets a target PER: a constrained MDP, solved through its Lagrangian."""

import bisect
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from dharq_env.exact.chain import SlotChain
from dharq_env.exact.dynamics import Dynamics
from dharq_env.exact.evaluate import metrics_of
from dharq_env.exact.mdp import full_dynamics
from dharq_env.exact.optimum import cheapest_actions, one_hot, table_policy
from dharq_env.link import Link, require_link
from dharq_env.policies.base import Policy
from dharq_env.policies.table import TablePolicy
from dharq_env.protocol.observation import observations_of
from dharq_env.support.arrays import Bools, Floats, Ints
from dharq_env.support.limits import Real

PER_TARGET = Real(0, 1, exclusive=True)
_ROUNDING = 1e-10
_NEVER_VISITED = 1e-190  # Only the solver's restarts give a state a smaller share of the slots.


def cheapest_policy(link: Link, per: float) -> Policy:
    """Find the policy that meets a target packet error rate (PER) with the least mean energy.

    The policy may choose at random between two actions in one state. It does so however it is called,
    evaluated or simulated, even with `deterministic=True`; `set_random_seed` makes its calls repeatable.
    With `ack_as_nack` it still meets the target, but a policy with memory may do so for a little less.

    Args:
        link: The link. Its `energy_weight` plays no part.
        per: The highest PER allowed, above 0 and below 1. With several users it binds their mean.

    Returns:
        A `Policy` whose exact PER is at most `per`.

    Raises:
        ValueError: If the target is out of reach. The message gives the least PER that the link allows.
        NotExactError: If the link has no exact results, as with time-correlated fading.

    Examples:
        >>> from dharq_env import evaluate
        >>> link = Link(power_levels_db=(-6, -3, 0, 3, 6))
        >>> metrics = evaluate(cheapest_policy(link, per=1e-4), link)
        >>> print(f"PER {metrics.per:.2e}, energy {metrics.energy:.2f}")
        PER 1.00e-04, energy 18.49
    """
    require_link(link)
    target, model = PER_TARGET.check("per", per), full_dynamics(link)
    safest = _corner(link, model, model.lost)
    if safest.per > target * (1 + _ROUNDING):
        least = safest.per * (1 + 1e-4)  # So that the rounded value is itself in reach.
        raise ValueError(
            f"per={per!r} is out of reach: the least PER that this link allows is {least:.4e}. "
            "Raise the target, snr_db, the highest of power_levels_db, or max_credit"
        )
    aim = max(target * (1 - _ROUNDING), safest.per)  # Rounding must not lift the PER over the target.
    misses, meets = _one_state_apart(link, model, *_corners_around(link, model, safest, aim), aim)

    def excess(chance: float) -> float:
        weights = chance * one_hot(model, misses) + (1 - chance) * one_hot(model, meets)
        return metrics_of(link, model, weights).per - aim

    chance = brentq(excess, 0, 1, xtol=1e-300, rtol=1e-13, maxiter=2000) if excess(1) > 0 else 1.0
    shown = observations_of(link, model.graph.known)
    return RandomizedPolicy(link, TablePolicy(link, shown, meets), TablePolicy(link, shown, misses), chance)


class RandomizedPolicy(Policy):
    """In each slot, follows `other` with probability `chance`, and `usual` otherwise."""

    reads_reports = False
    is_randomized = True

    def __init__(self, link: Link, usual: Policy, other: Policy, chance: float) -> None:
        super().__init__(link)
        self._usual, self._other, self._chance = usual, other, chance

    def probabilities(self, observations: Floats) -> Floats:
        usual = self._usual.probabilities(observations)
        return usual + self._chance * (self._other.probabilities(observations) - usual)

    def actions(self, observations: Floats) -> Ints:
        return self._draw(self.probabilities(observations))


class _Corner(NamedTuple):
    """A corner of the frontier of PER against energy. Its arrays are indexed by state."""

    per: float
    energy: float
    actions: Ints
    visited: Bools


def _corner(link: Link, model: Dynamics, costs: Floats) -> _Corner:
    # Belief states that look alike must share an action, or the PER would not be that of the policy.
    table = table_policy(link, model, cheapest_actions(link, model, costs))
    actions = table.actions(observations_of(link, model.graph.known))
    weights = one_hot(model, actions)
    metrics, shares = metrics_of(link, model, weights), SlotChain(model, weights).occupancy
    visited = np.bincount(model.seen, shares)[model.seen] > _NEVER_VISITED
    return _Corner(metrics.per, metrics.energy, actions, visited)


def _corners_around(link: Link, model: Dynamics, meets: _Corner, target: float) -> tuple[_Corner, _Corner]:
    """The neighbouring corners that miss and meet the target."""
    misses = _corner(link, model, model.energy)
    while True:
        price = (misses.per - meets.per) / (meets.energy - misses.energy)
        middle = _corner(link, model, model.lost + price * model.energy)
        if middle.per + price * middle.energy >= (meets.per + price * meets.energy) * (1 - _ROUNDING):
            return misses, meets
        misses, meets = (middle, meets) if middle.per > target else (misses, middle)


def _one_state_apart(
    link: Link, model: Dynamics, misses: _Corner, meets: _Corner, target: float
) -> tuple[Ints, Ints]:
    """Two policies on the line between the corners, which differ in one state and lie around the target."""
    # Each corner is optimal at the line's price only in the states that it visits.
    start = np.where(misses.visited, misses.actions, meets.actions)
    differing = np.unique(model.seen[start != meets.actions])

    def switched(count: int) -> Ints:
        return np.where(np.isin(model.seen, differing[:count]), meets.actions, start)

    def is_met(count: int) -> bool:
        return metrics_of(link, model, one_hot(model, switched(count))).per <= target

    # States that `meets` never visits switch last, where they no longer matter.
    differing = differing[np.argsort(~np.isin(differing, model.seen[meets.visited]), kind="stable")]
    count = bisect.bisect_left(range(len(differing)), True, key=is_met)
    return switched(max(count - 1, 0)), switched(count)
