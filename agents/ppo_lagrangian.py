"""PPO-Lagrangian: learn the least energy that meets a target packet error rate (PER).

Run it as `python agents/ppo_lagrangian.py [SEED]`. It maximises reward − multiplier × cost, and raises the
multiplier while the mean cost is over its limit.
"""

import sys

import gymnasium as gym
import numpy as np
import torch
from torch import nn

import dharq_env as dh

TARGET, SEED = 1e-4, int(sys.argv[1]) if len(sys.argv) > 1 else 0
LINKS, SLOTS, UPDATES, EPOCHS = 2048, 16, 400, 3
DISCOUNT, CLIP, REVIVAL = 0.97, 0.2, 0.01
LEARNING_RATE, MULTIPLIER_RATE = 3e-3, 0.025

torch.manual_seed(SEED)
torch.set_num_threads(1)
envs = gym.make_vec("DHARQ-Power-v0", num_envs=LINKS, reward="expected", max_episode_steps=-1)
envs = dh.PerTarget(envs, per=0.9 * TARGET)  # The learned PER scatters around its aim, so aim a little lower.
link, inputs = envs.unwrapped.link, envs.single_observation_space.shape[0]
actor, critic = (
    nn.Sequential(nn.Linear(inputs, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, outputs))
    for outputs in (envs.single_action_space.n, 1)
)
optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters()])
fingerprint = np.random.default_rng(0).random(inputs)


def distinct(observations):
    """The few different observations, and where each row is among them. The networks run on those alone."""
    _, first, places = np.unique(observations @ fingerprint, return_index=True, return_inverse=True)
    return torch.from_numpy(observations[first]), torch.from_numpy(places)


class Learned(dh.Policy):
    """The actor draws its actions in use too: a target is met by a mix, which greedy actions would lose."""

    is_randomized = True

    @torch.no_grad()
    def probabilities(self, observations):
        states, places = distinct(observations)
        return actor(states).double().softmax(1)[places].numpy()

    def actions(self, observations):
        draws = torch.rand(len(observations), 1, dtype=torch.double).numpy()
        return (self.probabilities(observations).cumsum(1)[:, :-1] < draws).sum(1)


def improve(observations, actions, rewards, entropy_bonus):
    """Some steps down PPO's clipped loss, with one-step advantages."""
    states, places = distinct(observations)
    before, after = places[:-LINKS], places[LINKS:]
    taken = before * envs.single_action_space.n + actions
    # Rare states get more than their share: while they are played badly, the way to them looks bad too.
    weights = before.bincount().take(before) ** -0.5
    with torch.no_grad():
        old_log_probs, values = actor(states).log_softmax(1).take(taken), critic(states)[:, 0]
        returns = rewards + DISCOUNT * values[after]
        advantages = returns - values[before]
        # Near a deadline the stakes are far higher. On one scale for all, exploration would end there first.
        advantages /= (1 + before.bincount(advantages**2) / before.bincount()).sqrt().take(before)
    for _ in range(EPOCHS):
        log_probs = actor(states).log_softmax(1)
        ratios = (log_probs.take(taken) - old_log_probs).exp()
        gain = torch.minimum(ratios * advantages, ratios.clamp(1 - CLIP, 1 + CLIP) * advantages)
        # The entropy, plus a little that can revive an action whose probability has fallen to nothing.
        entropy = ((REVIVAL - log_probs.exp()) * log_probs).sum(1).take(before)
        loss = 0.5 * (critic(states).take(before) - returns) ** 2 - gain - entropy_bonus * entropy
        optimizer.zero_grad()
        (loss @ weights / weights.sum()).backward()
        optimizer.step()


policy, multiplier, latest = Learned(link), 0.01, envs.reset(seed=SEED)[0]
for update in range(UPDATES):
    observations, slots = [latest], []
    for _ in range(SLOTS):
        action = policy(latest)
        latest, reward, _, _, info = envs.step(action)
        observations.append(latest)
        slots.append((action, reward, info["cost"]))
    actions, rewards, costs = (
        torch.from_numpy(np.concatenate(column)) for column in zip(*slots, strict=True)
    )
    penalised = (rewards - multiplier * costs).float()
    remaining = 1 - update / UPDATES
    optimizer.param_groups[0]["lr"] = LEARNING_RATE * remaining
    # Scale the reward, but never clip it: the rare losses are exactly the large values.
    improve(np.concatenate(observations), actions, penalised / penalised.std(), 0.3 * remaining**2 + 0.01)
    multiplier *= np.exp(MULTIPLIER_RATE * min(costs.mean().item() / envs.cost_limit - 1, 1))

learned, least = (dh.evaluate(each, link) for each in (policy, dh.cheapest_policy(link, per=TARGET)))
print(f"PER {learned.per:.3e} at energy {learned.energy:.2f}, where the least is {least.energy:.2f}")
