"""A policy's identity on a link: what it does there. No digest of code sees every edit that matters.

Sweep folders store these records, so a change to how they are made needs a new format version.
"""

import contextlib
import hashlib
import math
import random
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dharq_env.envs.vector import LinkVectorEnv
from dharq_env.link import TRACE_OPTIONS, Link, snr_limits
from dharq_env.policies.adapters.functions import FunctionPolicy
from dharq_env.policies.adapters.tabulation import AdaptedPolicy
from dharq_env.policies.base import Policy
from dharq_env.protocol.actions import action_count, checked_actions
from dharq_env.protocol.observation import observations_of
from dharq_env.support.arrays import Ints

Behaviour = dict[str, Any]
_EPISODES, _SLOTS, _LONG_SLOTS = 32, 128, 2048
_STANDARD_ERRORS = 6


def behaviour(adapted: AdaptedPolicy, link: Link, fresh: Callable[[], Policy]) -> Behaviour:
    """A digest of the policy's table, or else of the seeded episodes that a `fresh` copy plays.

    If two copies play differently there is no digest, and the `shares` of its actions identify it.
    """
    if adapted.graph is not None:
        weights = adapted.graph.weights
        choices = weights.argmax(1) if weights.max(1).min() == 1 else weights.round(5)  # It may draw lots.
        rows = np.column_stack([observations_of(link, adapted.graph.known), choices])
        return {"digest": _digest(np.unique(rows, axis=0).astype("<f4").tobytes())}
    first, second = (_play(fresh, link) for _ in range(2))
    return first if first == second else first | {"digest": None}


def acts_alike(one: Behaviour, other: Behaviour) -> bool:
    if one["digest"] and other["digest"]:
        return bool(one["digest"] == other["digest"])
    if "shares" not in one or "shares" not in other:
        return False
    cells, one_slot = one["shares"] | other["shares"], 1 / (_EPISODES * _SLOTS)
    shares, errors = np.array(
        [[each["shares"].get(cell, (0, 0)) for cell in cells] for each in (one, other)]
    ).T
    return bool(np.all(np.ptp(shares, axis=1) <= _STANDARD_ERRORS * np.hypot(np.hypot(*errors.T), one_slot)))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _play(fresh: Callable[[], Policy], link: Link) -> Behaviour:
    low_snr, played, shares = _at_low_snr(link), [], {}
    with _seeded_globals(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        policy = fresh()
        for name, each in (("own", link), ("harsh", low_snr)):
            played.append(cells := _episodes(policy, each, _EPISODES, _SLOTS))
            for cell in np.unique(cells).tolist():
                by_episode = (cells == cell).mean(axis=0)
                error = by_episode.std(ddof=1) / math.sqrt(_EPISODES)
                shares[f"{name} {cell}"] = [round(float(by_episode.mean()), 6), round(float(error), 6)]
        if policy.has_memory or isinstance(policy, FunctionPolicy):
            played.append(_episodes(policy, low_snr, 1, _LONG_SLOTS))
    return {"digest": _digest(b"".join(each.astype("<i4").tobytes() for each in played)), "shares": shares}


def _at_low_snr(link: Link) -> Link:
    """The link at an SNR where about half the transmissions fail, so that a PER's rare states come up."""
    rate = min(link.payload_bits / link.data_symbols, 64)
    limits = snr_limits(link).low, snr_limits(link).high
    snr_db = np.clip(10 * np.log10((2**rate - 1) / link.antennas) - np.mean(link.user_gains_db), *limits)
    no_trace = {name: getattr(Link, name) for name in ("snr_trace", *TRACE_OPTIONS)}
    return Link(**link.settings() | no_trace | {"snr_db": snr_db})


def _episodes(policy: Policy, link: Link, episodes: int, slots: int) -> Ints:
    """By slot and episode, one number for the least `slots_left` and the action, or 0 after an error."""
    batch = 1 if isinstance(policy, FunctionPolicy) else episodes  # A function may remember one link.
    env, count = LinkVectorEnv(batch, max_episode_steps=None, **link.settings()), action_count(link)
    cells = np.zeros((slots, episodes), np.int64)
    for first in range(0, episodes, batch):
        observations, info = env.reset(seed=first)
        with contextlib.suppress(Exception):  # It need not know the SNR reports of the other link.
            policy.reset()
            for row in cells:
                actions = checked_actions(policy.actions(observations), count, batch)
                row[first : first + batch] = info["slots_left"].reshape(batch, -1).min(1) * count + actions
                observations, *_, info = env.step(actions)
    return cells


@contextlib.contextmanager
def _seeded_globals() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        random.seed(0)
        np.random.seed(0)  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            stack.enter_context(torch.random.fork_rng(devices=[]))
            torch.default_generator.manual_seed(0)
        yield
