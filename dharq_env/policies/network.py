"""A trained network, run by NumPy alone."""

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from dharq_env.link import Link
from dharq_env.policies.base import Policy
from dharq_env.protocol.actions import action_count, mask_table
from dharq_env.protocol.observation import masks_in, observation_size, user_layout
from dharq_env.support.arrays import Floats, Ints

GAIN_UNIT_DB = 5.0


class NetworkPolicy(Policy):
    """The ReLU perceptron that `algo` trained. Each layer is its weights (outputs, inputs) and biases."""

    num_timesteps: int | None = None  # The env steps that it learnt from, under SB3's name for them.

    def __init__(
        self, link: Link, algo: str, layers: Sequence[tuple[Floats, Floats]], num_timesteps: int | None = None
    ) -> None:
        super().__init__(link)
        self.algo, self.layers, self.num_timesteps = algo, layers, num_timesteps

    def masks(self) -> Ints:
        """The actions that the network may take for one user, by the value of `slots_left`."""
        return mask_table(self.link) if self.algo == "maskable-ppo" else np.ones_like(mask_table(self.link))

    def fits_its_link(self) -> bool:
        widths = [len(biases) for _, biases in self.layers[:-1]]
        return self._has_shapes([observation_size(self.link), *widths], [*widths, action_count(self.link)])

    def _has_shapes(self, inputs: list[int], outputs: list[int]) -> bool:
        shapes = [((rows, columns), (rows,)) for rows, columns in zip(outputs, inputs, strict=True)]
        return [(weights.shape, biases.shape) for weights, biases in self.layers] == shapes

    def _outputs(self, observations: Floats) -> Floats:
        values = observations
        for layer in self.layers[:-1]:
            values = _relu(values, *layer)
        weights, biases = self.layers[-1]
        values = (values @ weights.T + biases).astype(float)
        return self._masked(observations, values) if self.algo == "maskable-ppo" else values

    def _masked(self, observations: Floats, values: Floats) -> Floats:
        return np.where(masks_in(self.link, observations), values, -np.inf)

    def actions(self, observations: Floats) -> Ints:
        return self._outputs(observations).argmax(axis=1)

    def probabilities(self, observations: Floats) -> Floats:
        if self.algo == "dqn":  # Its outputs are values, not logits.
            raise ValueError(
                "deterministic=False is not allowed for a stored DQN run, which holds only its greedy "
                "policy: use True, or pass the SB3 model from its model.zip"
            )
        return softmax(self._outputs(observations), axis=1)

    def _preferences(self, observations: Floats, actions: Ints) -> Floats:
        values = self._outputs(observations)  # Ranks, since a softmax of Q-values can underflow.
        return np.where(np.isfinite(values), 1.0 + values.argsort(axis=1).argsort(axis=1), 0.0)


class PerUserNetwork(NetworkPolicy):
    """The actor of `sb3.PerUserPolicy`: three layers that all users share.

    The first takes a user's entries, `snr_db` if it is observed, and the user's gain. The second takes the
    first's outputs, and then their mean over the users. The third gives the logits of the user's own actions,
    and that of IDLE is the mean over the users. Masked actions are never taken.
    """

    def fits_its_link(self) -> bool:
        link, (first, second) = self.link, (len(biases) for _, biases in self.layers[:2])
        inputs = len(user_layout(link)["count_scales"]) + link.observe_snr + 1
        return self._has_shapes([inputs, 2 * first, second], [first, second, mask_table(link).shape[1]])

    def _outputs(self, observations: Floats) -> Floats:
        users, (first, second, last) = self.link.users, self.layers
        rows, each = len(observations), (observations.shape[1] - self.link.observe_snr) // users
        inputs = np.empty((rows, users, first[0].shape[1]), np.float32)
        inputs[..., :each] = observations[:, : users * each].reshape(rows, users, each)
        inputs[..., each:-1] = observations[:, None, users * each :]
        inputs[..., -1] = np.divide(self.link.user_gains_db, GAIN_UNIT_DB)
        own = _relu(inputs, *first)
        both = np.concatenate([own, np.broadcast_to(own.mean(axis=1, keepdims=True), own.shape)], axis=2)
        logits = _relu(both, *second) @ last[0].T + last[1]
        values = np.hstack([logits[..., :1].mean(axis=1), logits[..., 1:].reshape(rows, -1)])
        return self._masked(observations, values.astype(float))


def _relu(inputs: Floats, weights: Floats, biases: Floats) -> Floats:
    values = inputs.reshape(-1, inputs.shape[-1]) @ weights.T  # One product is quicker than a stack of them.
    values += biases
    return np.maximum(values, 0, out=values).reshape(*inputs.shape[:-1], len(biases))
