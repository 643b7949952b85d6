"""A trained network, run by NumPy alone."""

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from dharq_env.link import Link
from dharq_env.policies.base import Policy
from dharq_env.protocol.actions import mask_table, masks_of
from dharq_env.protocol.observation import slots_left_in
from dharq_env.support.arrays import Floats, Ints


class NetworkPolicy(Policy):
    """The ReLU perceptron that `algo` trained. Each layer is its weights (outputs, inputs) and biases."""

    num_timesteps: int | None = None  # The env steps that it learnt from, under SB3's name for them.

    def __init__(
        self, link: Link, algo: str, layers: Sequence[tuple[Floats, Floats]], num_timesteps: int | None = None
    ) -> None:
        super().__init__(link)
        self.algo, self.layers, self.num_timesteps = algo, layers, num_timesteps
        self._masks = mask_table(link)

    def masks(self) -> Ints:
        """The actions that the network may take for one user, by the value of `slots_left`."""
        return self._masks if self.algo == "maskable-ppo" else np.ones_like(self._masks)

    def _outputs(self, observations: Floats) -> Floats:
        values = observations
        for weights, biases in self.layers[:-1]:
            values = np.maximum(values @ weights.T + biases, 0)
        weights, biases = self.layers[-1]
        values = (values @ weights.T + biases).astype(float)
        if self.algo != "maskable-ppo":
            return values
        return np.where(
            masks_of(self.link, slots_left_in(self.link, observations), self._masks), values, -np.inf
        )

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
