"""A Stable-Baselines3 model as a policy. It works through the model's own methods, and imports no torch."""

import dataclasses
import inspect
from typing import Any

import numpy as np
from gymnasium import ActionWrapper

from dharq_env.link import Link
from dharq_env.policies.adapters.frames import env_layers, stack_padding, stacked_frames, training_link
from dharq_env.policies.adapters.normalizer import find_normalizer
from dharq_env.policies.adapters.training_masks import require_links_masks
from dharq_env.policies.base import Policy
from dharq_env.policies.spaces import other_view, varies, views_by_size
from dharq_env.protocol.actions import action_count
from dharq_env.protocol.observation import masks_in, observation_bounds, observation_size
from dharq_env.support.arrays import Bools, Floats, Ints
from dharq_env.support.notices import warn

_OTHER_CAUSES = (
    "If it was trained behind a wrapper that adds entries, such as TimeAwareObservation, pass a function "
    "that adds them and then calls the model. If it was trained on stacked frames, load it with that env"
)
_OTHER_ACTIONS = "pass a function that calls the model, and turns its action into the link's"


def other_users(subject: str, users: int, link: Link) -> ValueError:
    return ValueError(
        f"the {subject} was made for other spaces: for {users} user{'s' * (users > 1)}, and this link has "
        f"{link.users}, with user_gains_db={link.user_gains_db}"
    )


def other_layout(subject: str, name: str, own: Link, link: Link) -> ValueError:
    return ValueError(
        f"the {subject} was made for other spaces: its link has {name}={getattr(own, name)}, "
        f"and this one has {name}={getattr(link, name)}"
    )


class ModelPolicy(Policy):
    """PPO, A2C, DQN, MaskablePPO, RecurrentPPO, or another model with their `predict` and spaces."""

    wraps_users_code = True
    _frames, _padding = 1, 0

    def __init__(self, link: Link, model: Any) -> None:
        super().__init__(link)
        self.model = model
        self._network = getattr(model, "policy", model)
        self._frames = stacked_frames(model, link)
        self._padding = stack_padding(model) if self._frames > 1 else 0
        self._check_spaces()
        if any(weights.isnan().any() for weights in getattr(self._network, "parameters", list)()):
            raise ValueError(
                "the model is not allowed: its weights include NaN, so its training has diverged"
            )
        self._normalizer = find_normalizer(model, link)
        self._takes_masks = "action_masks" in inspect.signature(model.predict).parameters
        if self._takes_masks and hasattr(self._network, "obs_to_tensor"):
            require_links_masks(model, link)
        self.reset()
        self._is_recurrent = hasattr(self._network, "lstm_actor")
        self.has_memory = self._is_recurrent or self._frames > 1
        if not self.has_memory and hasattr(self._network, "obs_to_tensor"):
            outputs = self._logits if hasattr(self._network, "get_distribution") else self.actions
            self.has_memory = varies(outputs, link)  # The state of a random generator is a memory too.

    def reset(self) -> None:
        self._memory, self._stack = None, np.zeros((0, 0), np.float32)

    def actions(self, observations: Floats) -> Ints:
        actions, self._memory = self.model.predict(
            self._inputs(observations), state=self._memory, deterministic=True, **self._masking(observations)
        )
        return actions

    def probabilities(self, observations: Floats) -> Floats:
        if hasattr(self.model, "exploration_rate"):  # DQN is ε-greedy.
            rate = self.model.exploration_rate
            return (1 - rate) * super().probabilities(observations) + rate / action_count(self.link)
        if self._is_recurrent or not hasattr(self._network, "get_distribution"):
            raise ValueError(f"deterministic=False is not allowed for {type(self.model).__name__}: use True")
        shares = np.exp(self._logits(observations))
        return shares / shares.sum(axis=1, keepdims=True)

    def _logits(self, observations: Floats) -> Floats:
        self._network.set_training_mode(False)
        inputs, _ = self._network.obs_to_tensor(self._inputs(observations))
        distribution = self._network.get_distribution(inputs, **self._masking(observations)).distribution
        return distribution.logits.detach().cpu().numpy().astype(float)

    def _inputs(self, observations: Floats) -> Floats:
        """What the wrappers make of the observations. VecNormalize may come before or after the stack."""
        normalizer = self._normalizer
        if normalizer is not None and normalizer.observation_space.shape == observations.shape[1:]:
            observations, normalizer = normalizer.normalize_obs(observations), None
        if self._frames > 1:
            rows, size = observations.shape
            if len(self._stack) != rows:
                before = observations if self._padding is None else np.full_like(observations, self._padding)
                self._stack = np.tile(before, self._frames)
            self._stack = np.hstack([self._stack[:, size:], observations])
            observations = self._stack.reshape(rows, *self.model.observation_space.shape)
        return observations if normalizer is None else normalizer.normalize_obs(observations)

    def _masking(self, observations: Floats) -> dict[str, Bools]:
        return {"action_masks": masks_in(self.link, observations).astype(bool)} if self._takes_masks else {}

    def _check_spaces(self) -> None:
        found = self.model.observation_space.shape, getattr(self.model.action_space, "n", None)
        wanted = (observation_size(self.link),), action_count(self.link)
        if (users := self._users()) != self.link.users:
            raise other_users("model", users, self.link)
        if (own := training_link(self.model)) is not None and own.bandwidths != self.link.bandwidths:
            raise other_layout("model", "bandwidths", own, self.link)  # Powers could give as many actions.
        if found[1] == wanted[1] and own and any(env_layers(self.model)[-1].env_is_wrapped(ActionWrapper)):
            warn(
                "the model trains behind an ActionWrapper, which is left out here. If that changes the "
                f"actions, these results are wrong: {_OTHER_ACTIONS}"
            )
        if found[1] == wanted[1] and self._frames > 1:
            return
        view = self._view() if found[1] == wanted[1] else None
        if view is not None and self._ends_like(view):
            raise other_view("model", view, self.link)
        if view is not None or found != wanted:
            only_actions = view is None and found[0] == wanted[0]
            advice = f"If a wrapper gave it those, {_OTHER_ACTIONS}" if only_actions else _OTHER_CAUSES
            raise ValueError(
                f"the model was made for other spaces: it has {found[1]} actions and observations of shape "
                f"{found[0]}, which are not this link's {wanted[1]} and {wanted[0]}. {advice}"
            )

    def _ends_like(self, view: Link) -> bool:
        """A wrapper can add as many entries as a setting does, but gives them other bounds."""
        space, (low, high) = self.model.observation_space, observation_bounds(view)
        return hasattr(space, "low") and (space.low[-1], space.high[-1]) == (low[-1], high[-1])

    def _users(self) -> int:
        """The number of users that the model was made for, as far as its env or its spaces tell."""
        link, space = self.link, self.model.observation_space
        if (own := training_link(self.model)) is not None:
            return own.users
        users, rest = divmod(
            getattr(self.model.action_space, "n", 0) - 1, (action_count(link) - 1) // link.users
        )
        entries = observation_size(link) - link.observe_snr
        fits = not rest and space.shape == (users * entries // link.users + link.observe_snr,)
        return int(users) if fits else link.users

    def _view(self) -> Link | None:
        """The link that the model's observations fit, if it shows more or less than this one."""
        link, space = self.link, self.model.observation_space
        if space.shape != (observation_size(link),):
            return {(size,): view for size, view in views_by_size(link).items()}.get(space.shape)
        # Another layout can make up for the entry that `observe_snr` adds, but not for its bounds.
        flipped = dataclasses.replace(link, observe_snr=not link.observe_snr)
        return (
            flipped if hasattr(space, "low") and space.low[-1] == observation_bounds(flipped)[0][-1] else None
        )
