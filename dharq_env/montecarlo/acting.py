"""How the estimators ask a policy for its actions."""

import contextlib
import threading

import numpy as np

from dharq_env.link import Link
from dharq_env.policies.adapters.tabulation import AdaptedPolicy, action_weights, is_built_in
from dharq_env.policies.base import Policy
from dharq_env.protocol.actions import action_count, checked_actions
from dharq_env.protocol.observation import observation_size, show_readings, write_observations
from dharq_env.protocol.records import make_rule
from dharq_env.support.arrays import Bools, Floats, Ints, Records


def runs_in_threads(policy: Policy) -> bool:
    """Users' code may not be safe to call from several threads at once."""
    return is_built_in(policy) and not policy.has_memory


def shows_readings(link: Link) -> bool:
    return bool(link.observe_snr and link.snr_trace)


def cumulative(weights: Floats) -> Floats:
    """Running sums that end at exactly 1, so a uniform draw always picks an action of positive weight."""
    sums = weights.cumsum(axis=1)
    return sums / sums[:, -1:]


def picked(weights: Floats, dice: Floats) -> Ints:
    """The action that each row's uniform draw picks."""
    return (cumulative(weights) <= dice.reshape(-1, 1)).sum(axis=1)


class Actor:
    """A policy without memory, for links in any order. `nodes` are their states in its table, if any."""

    def __init__(self, adapted: AdaptedPolicy, link: Link) -> None:
        self._adapted, self._link, self._rules = adapted, link, make_rule(link)
        self._turn = contextlib.nullcontext() if runs_in_threads(adapted.policy) else threading.Lock()
        self._width = observation_size(link)
        self.samples = not adapted.deterministic
        if (graph := adapted.graph) is not None:
            self.samples = bool((np.count_nonzero(graph.weights, axis=1) > 1).any())
            self._likeliest = graph.weights.argmax(axis=1)

    def actions(self, states: Records, nodes: Ints, readings: Floats | None) -> Ints:
        if self._adapted.graph is not None:
            return self._likeliest.take(nodes)
        shown = self.observations(states, readings)
        with self._turn:
            return checked_actions(self._adapted.policy.actions(shown), action_count(self._link), len(nodes))

    def draw(
        self, states: Records, nodes: Ints, readings: Floats | None, dice: Floats, evenly: Bools
    ) -> tuple[Ints, Floats]:
        """Actions by the policy's probabilities, or `evenly` from the possible ones.

        Also returns how much likelier an even draw makes each of them, which the weights must undo.
        """
        if self._adapted.graph is not None:
            true = self._adapted.graph.weights.take(nodes, axis=0)
        else:
            with self._turn:
                true = action_weights(self._adapted.policy, self.observations(states, readings), False)
        actions = picked(np.where(evenly[:, None], true > 0, true), dice)
        return actions, 1 / ((true > 0).sum(axis=1) * true[np.arange(len(true)), actions])

    def follow(self, nodes: Ints, actions: Ints, acked: Floats) -> Ints:
        if (graph := self._adapted.graph) is None:
            return nodes
        return graph.successors.take(2 * (nodes * graph.successors.shape[1] + actions) + (acked > 0))

    def observations(self, states: Records, readings: Floats | None) -> Floats:
        shown = np.zeros((len(states), self._width), np.float32)
        write_observations(self._rules, states, shown)
        if readings is not None:
            show_readings(shown, 10 * np.log10(readings))
        return shown
