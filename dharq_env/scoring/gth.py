"""Small Markov chains, solved without subtraction (Grassmann, Taksar, Heyman) to keep rare states exact."""

import numpy as np

from dharq_env.support.arrays import Floats

_RESTART_RATE = 1e-200


def with_restarts(transition: Floats, durations: Floats) -> Floats:
    """Add a vanishing rate of return to state 0, for each unit of time that a step takes.

    The one stationary distribution of the result is the chain's long run from state 0, even if the chain is
    periodic or has several closed classes.
    """
    restarting = transition.copy()
    restarting[:, 0] += _RESTART_RATE * durations
    return restarting


def _eliminate(transition: Floats) -> tuple[Floats, Floats]:
    reduced, leaving = transition.copy(), np.ones(len(transition))
    for state in range(len(reduced) - 1, 0, -1):
        leaving[state] = reduced[state, :state].sum()
        reduced[:state, state] /= leaving[state]
        reduced[:state, :state] += np.outer(reduced[:state, state], reduced[state, :state])
    return reduced, leaving


def stationary(transition: Floats) -> Floats:
    """The stationary distribution of a chain in which every state leads to state 0."""
    reduced, _ = _eliminate(transition)
    shares = np.ones(len(reduced))
    for state in range(1, len(shares)):
        shares[state] = shares[:state] @ reduced[:state, state]
    return shares / shares.sum()


def totals_until(transition: Floats, costs: Floats, target: int) -> Floats:
    """From each state, the mean sum of each column of `costs` until the chain is in `target`."""
    order = np.roll(np.arange(len(transition)), -target)
    reduced, leaving = _eliminate(transition[np.ix_(order, order)])
    totals = costs[order]
    for state in range(len(order) - 1, 0, -1):
        totals[:state] += np.outer(reduced[:state, state], totals[state])
    totals[0] = 0
    for state in range(1, len(order)):
        totals[state] = (totals[state] + reduced[state, :state] @ totals[:state]) / leaving[state]
    return np.roll(totals, target, axis=0)
