"""A link with its reward: all that stays constant during an episode."""

import dataclasses
import functools
from typing import Any

import numpy as np
from gymnasium import spaces

from dharq_env.exact.mdp import full_dynamics
from dharq_env.exact.reference import reference_metrics, reward_terms
from dharq_env.failure.probability import failure_of
from dharq_env.link import Link, release_offsets, user_links
from dharq_env.phy.channel import mean_snrs
from dharq_env.protocol.actions import action_count, mask_table, masks_of, own_actions
from dharq_env.protocol.exactness import NotExactError, inexact_settings, with_values
from dharq_env.protocol.observation import observation_bounds
from dharq_env.protocol.records import make_rule
from dharq_env.scoring.expected_loss import amplitude_density, expected_losses
from dharq_env.support.arrays import Floats, Ints, Records
from dharq_env.support.notices import warn

_BRIEF_PACKETS = 25  # a twentieth of a default episode


class Task:
    def __init__(self, link: Link, reward: str) -> None:
        self.link, self.reward, self.reference = link, reward, reference_metrics(link)
        self.terms, self.rules, self.means = reward_terms(link), make_rule(link), mean_snrs(link)
        self.masks, self.shows_trace = mask_table(link), bool(link.observe_snr and link.snr_trace)
        self.own_actions = own_actions(link).T.tolist()
        self.users_info = functools.lru_cache(4096)(self._users_info)
        _warn_of_lasting_credit(link)
        # The expected reward follows each user's node in its MDP. Where there is none, it needs forecasts.
        self.forecasts = reward == "expected" and bool(inexact_settings(user_links(link)[0]))
        self.mean_lost: Floats = np.zeros((0, 0))
        self.successors: Ints = np.zeros((0, 0, 2), np.int32)
        self.first_nodes = [0] * link.users
        if self.forecasts:
            _require_forecasts(link)
            self._density = amplitude_density(link)
        elif reward == "expected":
            self._join_mdps()

    def _join_mdps(self) -> None:
        lost: list[Floats] = []
        successors: list[Ints] = []
        for user, (own, wait) in enumerate(
            zip(user_links(self.link), release_offsets(self.link), strict=True)
        ):
            model, first = full_dynamics(own), sum(map(len, lost))
            self.first_nodes[user], actions = first, model.lost.shape[1]
            # Up to its first release, a user walks along `wait` nodes of its own into the MDP's first.
            walk = np.arange(first + 1, first + wait + 1).repeat(2 * actions).reshape(wait, actions, 2)
            lost += [np.zeros((wait, actions)), model.lost]
            successors += [walk, first + wait + model.graph.successors]
        self.mean_lost, self.successors = np.concatenate(lost), np.concatenate(successors, dtype=np.int32)

    def _users_info(self, slots_left: bytes, lost: bytes) -> tuple[Ints, Ints, Ints]:
        """For a single env, which has no time to build these in each step. Each user has one byte."""
        left = np.array(list(slots_left))
        return left, masks_of(self.link, left, self.masks), np.array(list(lost))

    def forecast_losses(self, states: Records, actions: Ints, forecasts: Floats) -> Floats:
        """The mean loss of each link in the coming slot."""
        by_user = states.reshape(len(states), -1), actions, forecasts.reshape(len(states), -1, 2)
        return expected_losses(self.rules, *by_user, *self._density)

    def __reduce__(self) -> tuple[Any, ...]:
        return task_of, (self.link, self.reward)

    def __deepcopy__(self, _: Any) -> "Task":
        return self

    def spaces(self) -> tuple[spaces.Box, "spaces.Discrete[np.int64]"]:
        return spaces.Box(*observation_bounds(self.link)), spaces.Discrete(action_count(self.link))


def _require_forecasts(link: Link) -> None:
    if link.doppler or link.branches > 1:
        causes = ["doppler"] if link.doppler else ["branches", *inexact_settings(user_links(link)[0])]
        raise NotExactError(
            f"reward='expected' is not allowed with {with_values(link, causes)}: use reward='sampled'"
        )


def _warn_of_lasting_credit(link: Link) -> None:
    """If N·(d + 1) = L, D-HARQ loses credit when a first transmission fails, and never regains any."""
    if link.max_credit and link.users * (link.feedback_delay + 1) == link.period:
        users = user_links(dataclasses.replace(link.ideal(), power_levels_db=(0,)))
        failing = sum(failure_of(own)(np.array([[1, 0]]))[0] for own in users)
        if failing * _BRIEF_PACKETS < link.max_credit:
            causes = ["feedback_delay", *["user_gains_db"] * (link.users > 1)]
            warn(
                f"with {with_values(link, causes)} and period={link.period}, the credit that an episode "
                "starts with lasts long and is then lost for good. The reference and evaluate give the long "
                "run after that, so D-HARQ's episodes score above 0"
            )


@functools.lru_cache(maxsize=16)
def task_of(link: Link, reward: str) -> Task:
    return Task(link, reward)
