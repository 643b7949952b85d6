"""SB3 policies with one small network that all users share."""

from typing import Any

from gymnasium import spaces

from dharq_env.policies.network import GAIN_UNIT_DB
from dharq_env.sb3.distinct import MASKED_LOGIT, ROW_WISE, DistinctRows, can_group, distinct_rows
from dharq_env.support.extras import needs_extra

with needs_extra("train"):
    import torch
    from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
    from stable_baselines3.common.policies import ActorCriticPolicy
    from stable_baselines3.common.torch_layers import FlattenExtractor
    from torch import nn

_LAST_SLOT_WEIGHT = 4


def _refusal(cause: str) -> ValueError:
    return ValueError(
        "PerUserPolicy is not allowed on these observations: it needs those of a DHARQ env as they are, to "
        f"find each user's entries, and {cause}"
    )


class UserNetworks(nn.Module):
    """The actor, up to its logits, and the critic, up to its last layer. `PerUserNetwork` is this actor."""

    gains: torch.Tensor
    penalties: torch.Tensor
    coding: torch.Tensor

    def __init__(self, size: int, layout: dict[str, Any], widths: list[int], activation: nn.Module) -> None:
        super().__init__()
        gains, masks = torch.tensor(layout["user_gains_db"]).float(), torch.tensor(layout["action_masks"])
        self.register_buffer("gains", gains[:, None] / GAIN_UNIT_DB)
        self.register_buffer("penalties", MASKED_LOGIT * (1.0 - masks))  # by slots_left and own action
        self._entries, slots = len(layout["count_scales"]), len(masks)
        shared = size - len(gains) * self._entries
        coding = torch.diag(torch.tensor(layout["count_scales"] + [1.0] * (shared + 1)))
        # As "at most n slots left", what is learnt of one deadline holds for its neighbours. The last slots
        # are rare, so they count more: otherwise the other slots' rule can take them over before they show.
        weights = (_LAST_SLOT_WEIGHT / torch.arange(1, slots + 1)).clamp(min=1)
        coding[:slots, :slots] = weights.expand(slots, slots).triu()
        self.register_buffer("coding", coding)
        self.activation, (first, second) = activation, widths
        self.own, self.critic_own = nn.Linear(len(coding), first), nn.Linear(len(coding), first)
        self.second, self.context = nn.Linear(first, second), nn.Linear(first, second, bias=False)
        self.last, self.critic_second = nn.Linear(second, masks.shape[1]), nn.Linear(first, second)

    def _inputs(self, observations: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """The distinct inputs of a user, their masks as penalties, and each user's place among them."""
        users, slots = self.gains.shape[0], self.penalties.shape[0]
        own = observations[:, : users * self._entries].reshape(-1, users, self._entries)
        shared = observations[:, None, users * self._entries :].expand(-1, users, -1)
        rows = torch.cat([own, shared, self.gains.expand(own.shape[0], -1, -1)], 2).flatten(0, 1)
        places = torch.arange(rows.shape[0], device=rows.device)
        if can_group(rows):
            firsts, groups = distinct_rows(rows.numpy())
            rows, places = rows[firsts], torch.from_numpy(groups)
            marks = rows[:, :slots]
            if (marks != marks.round()).any():
                raise _refusal("their slots_left is no longer one-hot. With VecNormalize, set norm_obs=False")
        return rows @ self.coding, rows[:, :slots] @ self.penalties, places.reshape(-1, users)

    def _logits(self, inputs: torch.Tensor, penalties: torch.Tensor, places: torch.Tensor) -> torch.Tensor:
        own = self.activation(self.own(inputs))
        second = _of_users(self.second(own), places) + self.context(_of_users(own, places).mean(1))[:, None]
        logits = self.last(self.activation(second)) + _of_users(penalties, places)
        return torch.cat([logits[:, :, :1].mean(1), logits[:, :, 1:].flatten(1)], 1)

    def _latent_value(self, inputs: torch.Tensor, places: torch.Tensor) -> torch.Tensor:
        """Values near a deadline dwarf the rest. With ReLU and no linear path, the critic would be too rough
        elsewhere to see that an idle slot saves nothing.
        """
        pooled = _of_users(nn.functional.elu(self.critic_own(inputs)), places).mean(1)
        return torch.cat([pooled, nn.functional.elu(self.critic_second(pooled))], 1)

    def forward(self, observations: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        inputs, penalties, places = self._inputs(observations)
        return self._logits(inputs, penalties, places), self._latent_value(inputs, places)

    def forward_actor(self, observations: torch.Tensor) -> torch.Tensor:
        return self._logits(*self._inputs(observations))

    def forward_critic(self, observations: torch.Tensor) -> torch.Tensor:
        inputs, _, places = self._inputs(observations)
        return self._latent_value(inputs, places)

    def actor_layers(self) -> list[tuple[torch.Tensor, torch.Tensor]]:
        """The weights and biases of `PerUserNetwork`, which takes the entries as they are observed."""
        return [
            (self.own.weight @ self.coding.T, self.own.bias),
            (torch.cat([self.second.weight, self.context.weight], 1), self.second.bias),
            (self.last.weight, self.last.bias),
        ]


def _of_users(values: torch.Tensor, places: torch.Tensor) -> torch.Tensor:
    """`values[places]`, with a quicker backward pass."""
    return values.index_select(0, places.flatten()).unflatten(0, (-1, places.shape[1]))


class _PerUser(DistinctRows):
    """What the plain and the maskable policy share."""

    mlp_extractor: Any
    action_net: Any

    def __init__(self, observation_space: Any, action_space: Any, lr_schedule: Any, **kwargs: Any) -> None:
        if (layout := getattr(observation_space, "user_layout", None)) is None:
            raise _refusal(
                f"this {type(observation_space).__name__} of shape {observation_space.shape} comes from "
                "another env, or from a wrapper that changes them, as by stacking or normalising. "
                'Use "MlpPolicy"'
            )
        count = 1 + len(layout["user_gains_db"]) * (len(layout["action_masks"][0]) - 1)
        if action_space != spaces.Discrete(count):
            raise ValueError(
                f"PerUserPolicy is not allowed on the actions {action_space}: it needs the env's own {count}"
            )
        kwargs.setdefault("net_arch", [32, 32])
        kwargs.setdefault("activation_fn", nn.ReLU)
        if not isinstance(widths := kwargs["net_arch"], list | tuple) or len(widths) != 2:
            raise ValueError(f"net_arch={widths!r} is not allowed: it must be two widths, such as [32, 32]")
        if (extractor := kwargs.get("features_extractor_class", FlattenExtractor)) is not FlattenExtractor:
            raise ValueError(
                f"features_extractor_class={extractor.__name__} is not allowed: PerUserPolicy reads the "
                "observation itself"
            )
        super().__init__(observation_space, action_space, lr_schedule, **kwargs)  # type: ignore[call-arg]

    def _build(self: Any, lr_schedule: Any) -> None:
        layout = self.observation_space.user_layout
        self.mlp_extractor = UserNetworks(self.features_dim, layout, self.net_arch, self.activation_fn())
        self.action_net, self.value_net = nn.Identity(), nn.Linear(sum(self.net_arch), 1)
        if self.ortho_init:  # with SB3's gains
            gains = (self.mlp_extractor, 2**0.5), (self.mlp_extractor.last, 0.01), (self.value_net, 1)
            for part, gain in gains:
                part.apply(lambda layer, gain=gain: self.init_weights(layer, gain))
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)


class PerUserPolicy(_PerUser, ActorCriticPolicy):
    """A policy for PPO and A2C with one small network that all users share, so each rule is learnt once.

    Each user's entries and gain go through the same two layers, which give that user's logits. The second
    also sees the mean of the first over the users. The policy works out the action masks from the
    observation, so it needs no MaskablePPO. It keeps the gains that the env had when the model was made.

    Args:
        observation_space: That of a DHARQ env. The algorithm passes it.
        action_space: The same.
        lr_schedule: The same.
        **kwargs: Those of `ActorCriticPolicy`, given to the algorithm as `policy_kwargs`. `net_arch` is the
            widths of the two layers, [32, 32] by default. `activation_fn` is the actor's, ReLU by default.

    Raises:
        ValueError: If the env is another, or a wrapper has changed its observations or action space.

    Examples:
        >>> from stable_baselines3 import PPO
        >>> from dharq_env.sb3 import make_vec_env
        >>> PPO(PerUserPolicy, make_vec_env("DHARQ-MultiUser-v0", 8), n_steps=8).learn(64).num_timesteps
        64
    """


class MaskablePerUserPolicy(_PerUser, MaskableActorCriticPolicy):
    """`PerUserPolicy` for `train`'s MaskablePPO."""


ROW_WISE.update({UserNetworks, PerUserPolicy, MaskablePerUserPolicy})
