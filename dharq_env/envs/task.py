"""A link with its reward: all that stays constant during an episode."""

import functools
import warnings
from typing import Any

import numpy as np
from gymnasium import spaces

from dharq_env.exact.mdp import full_dynamics
from dharq_env.exact.reference import reference_metrics, reward_terms
from dharq_env.failure.probability import failure_probability
from dharq_env.link import Link
from dharq_env.phy.channel import mean_snrs
from dharq_env.protocol.actions import action_count, mask_table
from dharq_env.protocol.observation import observation_bounds
from dharq_env.protocol.records import make_rule
from dharq_env.support.arrays import Floats, Ints

_BRIEF_PACKETS = 25  # a twentieth of a default episode


class Task:
    def __init__(self, link: Link, reward: str) -> None:
        self.link, self.reward, self.reference = link, reward, reference_metrics(link)
        self.terms, self.rules, self.means = reward_terms(link), make_rule(link), mean_snrs(link)
        self.masks, self.shows_trace = mask_table(link), bool(link.observe_snr and link.snr_trace)
        _warn_of_lasting_credit(link)
        # The expected reward follows the MDP's state. These tables are empty for the sampled one.
        self.mean_lost: Floats = np.zeros((0, 0))
        self.successors: Ints = np.zeros((0, 0, 2), np.int32)
        if reward == "expected":
            model = full_dynamics(link)
            self.mean_lost, self.successors = model.lost, model.graph.successors

    def __reduce__(self) -> tuple[Any, ...]:
        return task_of, (self.link, self.reward)

    def __deepcopy__(self, _: Any) -> "Task":
        return self

    def spaces(self) -> tuple[spaces.Box, "spaces.Discrete[np.int64]"]:
        return spaces.Box(*observation_bounds(self.link)), spaces.Discrete(action_count(self.link))


def _warn_of_lasting_credit(link: Link) -> None:
    """At d = L − 1, D-HARQ loses credit when a first copy fails, and never regains any."""
    if link.max_credit and link.feedback_delay == link.period - 1:
        failing = failure_probability(link.ideal(), sends=[0])
        if failing * _BRIEF_PACKETS < link.max_credit:
            warnings.warn(
                f"with feedback_delay={link.feedback_delay} and period={link.period}, the credit that an "
                "episode starts with lasts long and is then lost for good. The reference and evaluate give "
                "the long run after that, so D-HARQ's episodes score above 0",
                stacklevel=2,
            )


@functools.lru_cache(maxsize=16)
def task_of(link: Link, reward: str) -> Task:
    return Task(link, reward)
