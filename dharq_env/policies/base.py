"""What every policy offers."""

from typing import Any

import numpy as np

from dharq_env.link import Link, require_link
from dharq_env.policies.masks import checked_masks, within_masks
from dharq_env.protocol.actions import action_count, checked_actions
from dharq_env.protocol.observation import observation_size
from dharq_env.support.arrays import Bools, Floats, Ints
from dharq_env.support.limits import SEED
from dharq_env.support.notices import warn


class Policy:
    """A rule from observations to actions on one link. Call it with one observation or with a batch.

    To write your own, subclass it and define `actions`, which takes a batch. Define `probabilities` too if it
    acts at random. If it remembers earlier slots, set `has_memory = True` and define `reset`.

    Args:
        link: The link whose observations it reads.

    Examples:
        >>> from dharq_env import action, evaluate
        >>> class AlwaysBlind(Policy):
        ...     def actions(self, observations):
        ...         return np.full(len(observations), action(self.link, "BLIND"))
        >>> round(evaluate(AlwaysBlind, Link()).energy)
        128
    """

    reads_reports = True  # False if the entries that `snr_report` and `observe_snr` add play no part
    has_memory = False  # True if `actions` depends on calls since `reset`; row i is always link i
    is_randomized = False  # True if `actions` draws from `probabilities`, which evaluation then always uses
    wraps_users_code = False  # True for adapters, which are checked for memory and chance, as subclasses are
    _generator: np.random.Generator | None = None

    def __init__(self, link: Link) -> None:
        require_link(link)
        self.link = link
        views = [None] if self.reads_reports else np.ndindex(2, 2)
        self._sizes = {observation_size(link, view) for view in views}

    @property
    def has_probabilities(self) -> bool:
        """False if `probabilities` only restates `actions`."""
        return type(self).probabilities is not Policy.probabilities

    def actions(self, observations: Floats) -> Ints:
        """The action for each row."""
        raise NotImplementedError

    def probabilities(self, observations: Floats) -> Floats:
        """The probability of each action, for each row. Evaluation uses this when `deterministic=False`."""
        return np.eye(action_count(self.link))[self.actions(observations)]

    def reset(self) -> None:
        """Forget the past."""

    def set_random_seed(self, seed: int | None = None) -> None:
        """Seed the draws of `predict(deterministic=False)`. They come from no global generator."""
        self._generator = np.random.default_rng(None if seed is None else SEED.check("seed", seed))

    def __call__(self, observation: Any) -> Any:
        """The action for one observation, or an array of them for a batch."""
        values = self._checked(observation)
        return self.actions(values) if values.ndim == 2 else int(self.actions(values[None])[0])

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Ints, None]:
        """The actions, in the form that the tools of Stable-Baselines3 and sb3-contrib expect.

        Args:
            observation: One observation, or a batch.
            state: It must be None, since a `Policy` keeps its own memory.
            episode_start: If it is true for all rows, `reset` is called first.
            deterministic: If false, the actions are drawn from `probabilities`.
            action_masks: The actions allowed. If all of the policy's own are masked, it takes the ones that
                the link would make of them.

        Returns:
            The actions, and None for the state.
        """
        values = self._checked(observation)
        rows = np.atleast_2d(values)
        masks = None if action_masks is None else checked_masks(self.link, action_masks, len(rows))
        if state is not None:
            raise ValueError(
                f"state={state!r:.60} is not allowed: it must be None, as a Policy keeps its own"
            )
        if episode_start is not None:
            self._start_episodes(np.ravel(episode_start), len(rows))
        if not deterministic:
            warn_without_probabilities(self)
        if not deterministic and self.has_probabilities:
            weights = checked_probabilities(self, rows)
            actions = self._draw(weights if masks is None else within_masks(self.link, rows, weights, masks))
        else:
            actions = np.atleast_1d(self(values))
            if masks is not None:
                actions = self._unmasked(rows, checked_actions(actions, masks.shape[1], len(rows)), masks)
        return actions.reshape(values.shape[:-1]), None

    def _checked(self, observation: Any) -> Floats:
        if isinstance(observation, tuple) and any(isinstance(part, dict) for part in observation):
            raise TypeError("a policy takes the observation alone, not the tuple that reset or step returns")
        values = np.asarray(observation, np.float32)
        if values.ndim not in (1, 2) or values.shape[-1] not in self._sizes:
            raise ValueError(
                f"an observation of shape {values.shape} is not allowed: "
                f"this policy's link gives {observation_size(self.link)} entries"
            )
        return values

    def _rows(self, observations: Floats) -> Floats:
        """For a kernel, which checks no index."""
        rows = np.ascontiguousarray(observations, np.float32)
        if rows.ndim != 2 or rows.shape[1] not in self._sizes:
            raise ValueError(
                f"observations of shape {rows.shape} are not allowed: "
                f"they must be rows of {observation_size(self.link)} entries"
            )
        return rows

    def _start_episodes(self, starts: Any, rows: int) -> None:
        if len(starts) not in (1, rows) or not np.isin(starts, (0, 1)).all():
            raise ValueError(
                f"episode_start={starts.tolist()!r:.60} is not allowed: "
                f"it must be true or false for each of the {rows} observations"
            )
        if starts.all():
            self.reset()
        elif starts.any() and (self.has_memory or type(self).reset is not Policy.reset):
            raise ValueError(
                f"episode_start={starts.tolist()!r:.60} is not allowed for a policy with memory: "
                "its reset forgets all links at once, so all episodes must start together"
            )

    def _unmasked(self, observations: Floats, actions: Ints, masks: Bools) -> Ints:
        actions, rows = actions.copy(), ~masks[np.arange(len(actions)), actions]
        if rows.any():
            weights = self._preferences(observations[rows], actions[rows])
            actions[rows] = within_masks(self.link, observations[rows], weights, masks[rows]).argmax(axis=1)
        return actions

    def _preferences(self, observations: Floats, actions: Ints) -> Floats:
        """Weights that rank the other choices, for when the greedy `actions` are masked."""
        if self.has_probabilities and not self.has_memory:  # A second call would advance a memory.
            return checked_probabilities(self, observations)
        return np.eye(action_count(self.link))[actions]

    def _draw(self, weights: Floats) -> Ints:
        if self._generator is None:
            self._generator = np.random.default_rng()
        return self._generator.multinomial(1, weights).argmax(axis=1)


def checked_probabilities(policy: Policy, observations: Floats) -> Floats:
    weights, count = np.asarray(policy.probabilities(observations), float), action_count(policy.link)
    totals = weights.sum(axis=-1, keepdims=True)
    if (
        weights.shape != (len(observations), count)
        or not ((weights >= 0) & (abs(totals - 1) < 1.001e-5)).all()
    ):
        raise ValueError(f"the policy's probabilities are not allowed: each row needs {count} that sum to 1")
    return weights / totals


def warn_without_probabilities(policy: Policy) -> None:
    """For a caller that was given `deterministic=False`."""
    if not policy.has_probabilities:
        warn(
            "deterministic=False changes nothing: this policy gives no action probabilities, so its own "
            "actions are used. An SB3 model gives them, as does a Policy that defines `probabilities` or a "
            "module that returns a Categorical"
        )
