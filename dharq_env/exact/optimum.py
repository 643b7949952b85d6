"""The best policies, by average-cost policy iteration."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from dharq_env.exact.chain import SlotChain
from dharq_env.exact.dynamics import Dynamics
from dharq_env.exact.evaluate import exact_metrics, metrics_of
from dharq_env.exact.mdp import full_dynamics
from dharq_env.exact.reference import reference_metrics
from dharq_env.failure.extrapolation import warn_of_extrapolation
from dharq_env.link import Link
from dharq_env.policies.adapters.adapt import adapt
from dharq_env.policies.base import Policy
from dharq_env.policies.baselines import DHarq
from dharq_env.policies.table import TablePolicy
from dharq_env.protocol.actions import masks_of
from dharq_env.protocol.observation import observations_of
from dharq_env.protocol.transmitter import split_known
from dharq_env.scoring.metrics import Metrics, keep_released_order, prices
from dharq_env.support.arrays import Floats, Ints
from dharq_env.support.limits import Real

_TIE = 1e-12


def optimal_policy(link: Link) -> Policy:
    """Compute the policy with the best score that any can reach on a link.

    With several users it has the best mean, and may give up a weak user for that. Where ACKs are misread,
    two belief states can look alike and call for different actions. The policy then takes the likelier
    one's action, and may score a little less than the optimum from which gaps are measured.

    Args:
        link: The link. Its `energy_weight` sets the trade-off between losses and energy.

    Returns:
        A `Policy` that looks its action up in a table.

    Raises:
        NotExactError: The link has time-correlated fading, SNR reports or more than 100,000 states.

    Examples:
        >>> from dharq_env import evaluate
        >>> round(evaluate(optimal_policy(Link()), Link()).score, 4)
        0.6387
    """
    return table_policy(link, full_dynamics(link), _best_actions(link))


def best_score(link: Link) -> float:
    """What no policy can exceed, even with memory. Each `gap` is measured from this."""
    model = full_dynamics(link)
    return metrics_of(link, model, one_hot(model, _best_actions(link))).score


@functools.lru_cache(maxsize=2)
def _best_actions(link: Link) -> Ints:
    model = full_dynamics(link)
    loss_price, energy_price = prices(link, reference_metrics(link))
    return cheapest_actions(link, model, loss_price * model.lost + energy_price * model.energy)


def one_hot(model: Dynamics, actions: Ints) -> Floats:
    return np.eye(model.lost.shape[1])[actions]


def table_policy(link: Link, model: Dynamics, actions: Ints) -> TablePolicy:
    shares = SlotChain(model, one_hot(model, actions)).occupancy
    likeliest_first = np.argsort(-shares, kind="stable")
    chosen = likeliest_first[np.unique(model.seen[likeliest_first], return_index=True)[1]]
    return TablePolicy(link, observations_of(link, model.graph.known[chosen]), actions[chosen])


def cheapest_actions(link: Link, model: Dynamics, costs: Floats) -> Ints:
    graph = model.graph
    states, allowed = np.arange(len(costs)), masks_of(link, split_known(link, graph.known).slots_left) > 0
    actions = best = DHarq(link).actions(observations_of(link, graph.known))
    seen, least = set(), np.inf
    # Rounding can make equally good policies alternate, so this stops at the first repeat.
    while actions.tobytes() not in seen:
        seen.add(actions.tobytes())
        chain, paid = SlotChain(model, one_hot(model, actions)), costs[states, actions]
        if (gain := float(chain.occupancy @ paid)) <= least * (1 + _TIE):
            best, least = actions, min(gain, least)
        ahead = model.outcomes * chain.relative_values(paid)[graph.successors]
        totals = np.where(allowed, costs + ahead.sum(axis=-1), np.inf)
        rounding = _TIE * (paid + gain + np.abs(ahead[states, actions]).sum(axis=-1))
        better = totals.min(axis=1) < totals[states, actions] - rounding
        actions = np.where(better, totals.argmin(axis=1), actions)
    return best


@keep_released_order
@dataclass(frozen=True)
class FrontierPoint(Metrics):
    """The `Metrics` of a policy that no other beats on both PER and energy.

    Attributes:
        policy: That policy.
    """

    policy: Policy


def frontier(link: Link, *, tolerance: float = 0.01) -> list[FrontierPoint]:
    """Compute the best trade-offs of packet error rate (PER) against energy.

    They are the corners of the lower convex hull. Sharing time between two neighbours gives the line between
    them, and `cheapest_policy` finds the point on it that meets a target.

    Args:
        link: The link. Its `energy_weight` changes only the scores.
        tolerance: A corner is left out if it would lower the line by less than this share of its own PER.

    Returns:
        A list of `FrontierPoint`, from silence to the least PER.

    Raises:
        NotExactError: The link has time-correlated fading, SNR reports or more than 100,000 states.

    Examples:
        >>> print(f"{frontier(Link())[-1].per:.1e}")
        2.0e-05
    """
    tolerance = Real(1e-9, 1).check("tolerance", tolerance)
    model = full_dynamics(link)

    def point(costs: Floats) -> FrontierPoint:
        actions = cheapest_actions(link, model, costs)
        metrics = metrics_of(link, model, one_hot(model, actions))
        return FrontierPoint(**vars(metrics), policy=table_policy(link, model, actions))

    points, pending = [point(model.energy)], [point(model.lost)]
    safest = pending[0].policy
    warn_of_extrapolation(link, lambda each: exact_metrics(adapt(safest, each), each).per, "the least PER")
    while pending:
        left, right = points[-1], pending[-1]
        if right.energy <= left.energy or right.per >= left.per * (1 - 1e-9):
            pending.pop()
            continue
        slope = (left.per - right.per) / (right.energy - left.energy)
        middle = point(model.lost + slope * model.energy)
        on_line = right.per + slope * (right.energy - middle.energy)
        if left.energy < middle.energy < right.energy and middle.per * (1 + tolerance) < on_line:
            pending.append(middle)
        else:
            points.append(pending.pop())
    return _as_played(link, points) if link.ack_as_nack else points


def _as_played(link: Link, points: list[FrontierPoint]) -> list[FrontierPoint]:
    """The metrics of each point's own policy, which cannot tell apart belief states that look alike."""
    played = (replace(point, **vars(exact_metrics(adapt(point.policy, link), link))) for point in points)
    kept: list[FrontierPoint] = []
    for point in sorted(played, key=lambda point: (point.energy, point.per)):
        if not kept or point.per < kept[-1].per:
            kept.append(point)
    return kept
