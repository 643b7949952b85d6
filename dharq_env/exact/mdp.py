"""The link as an explicit Markov decision process."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dharq_env.exact.dynamics import Dynamics, belief_dynamics
from dharq_env.exact.reference import reward_terms
from dharq_env.link import Link
from dharq_env.protocol.actions import action_count, mask_table
from dharq_env.protocol.exactness import require_exact
from dharq_env.protocol.graph import MAX_STATES, explore, state_count, too_many_states
from dharq_env.protocol.observation import observations_of
from dharq_env.scoring.reward import slot_reward
from dharq_env.support.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Mdp:
    """S states and A actions. An episode starts in state 0, and one step is one slot."""

    states: Ints
    """(S, 1 + 3P + d): `slots_left`; by power level the NACKed SENDs, NACKed BLINDs and BLINDs since; and
    the head's copy 1 to d slots ago, as its action. With `ack_as_nack`, rows repeat and `undecoded` differs.
    """
    observations: Floats
    """(S, observation size): what the env shows in each state."""
    transitions: tuple[sparse.csr_array, ...]
    """For each action, the (S, S) matrix of probabilities."""
    rewards: Floats
    """(S, A): the mean reward."""
    lost: Floats
    """(S, A): the mean number of packets lost."""
    energy: Floats
    """(S, A)"""
    action_masks: Ints
    """(S, A): 0 where an action only repeats another."""
    undecoded: Floats | None = None
    """(S,): the probability, given the head's history, that no copy answered so far has decoded it."""


def mdp(link: Link) -> Mdp:
    """Every state that some policy reaches, with its transitions and mean rewards.

    >>> mdp(Link()).rewards.shape
    (12, 5)
    """
    model = full_dynamics(link)
    known, size = model.graph.known, len(model.graph.known)
    sources = np.repeat(np.arange(size), 2)
    transitions = tuple(
        sparse.csr_array((chances.ravel(), (sources, targets.ravel())), shape=(size, size))
        for chances, targets in zip(
            model.outcomes.swapaxes(0, 1), model.graph.successors.swapaxes(0, 1), strict=True
        )
    )
    return Mdp(
        states=known.astype(int),
        observations=observations_of(link, known),
        transitions=transitions,
        rewards=slot_reward(reward_terms(link), model.lost, model.energy),
        lost=model.lost.copy(),
        energy=model.energy.copy(),
        action_masks=mask_table(link)[known[:, 0]],
        undecoded=model.undecoded.copy(),
    )


def full_dynamics(link: Link) -> Dynamics:
    """The dynamics under every action. Callers share the result, and must not change it."""
    require_exact(link)
    if (states := state_count(link)) > MAX_STATES:
        raise too_many_states(link, f"the link has {states:,} states")
    return _full_dynamics(link)


@functools.lru_cache(maxsize=2)
def _full_dynamics(link: Link) -> Dynamics:
    return belief_dynamics(link, explore(link, lambda known: np.ones((len(known), action_count(link)))))
