"""PPO-Lagrangian: learn the least energy that meets a target packet error rate (PER).

Run it as `python agents/ppo_lagrangian.py [SEED]`. It maximises reward − multiplier × cost, and raises the
multiplier while the mean cost is over its limit. The link has few states, so actor and critic are tables.
"""

import sys

import gymnasium as gym
import numpy as np
import torch

import dharq_env as dh

TARGET, SEED = 1e-4, int(sys.argv[1]) if len(sys.argv) > 1 else 0
LINKS, SLOTS, UPDATES, EPOCHS, MOST_STATES = 2048, 16, 250, 3, 128
DISCOUNT, CLIP, LEARNING_RATE, MULTIPLIER_RATE = 0.97, 0.2, 0.1, 0.05

torch.set_num_threads(1)
envs = gym.make_vec("DHARQ-Power-v0", num_envs=LINKS, reward="expected", max_episode_steps=-1)
envs = dh.PerTarget(envs, per=0.95 * TARGET)  # The learned PER scatters, so aim a little lower.
link, rng = envs.unwrapped.link, np.random.default_rng(SEED)
logits = torch.zeros(MOST_STATES, envs.single_action_space.n, dtype=torch.double, requires_grad=True)
values, optimizer = torch.zeros_like(logits), torch.optim.Adam([logits], betas=(0.5, 0.9))
rows, fingerprint = {}, rng.random(envs.single_observation_space.shape)


def states_of(observations):
    """Each observation's row in the tables."""
    keys, places = np.unique((observations * fingerprint).sum(1), return_inverse=True)
    return np.array([rows.setdefault(key, len(rows)) for key in keys])[places]


class Learned(dh.Policy):
    """It draws its actions in use too: a target is met by a mix, which greedy actions would lose."""

    is_randomized = True

    def probabilities(self, observations):
        return logits.detach().softmax(1).numpy()[states_of(observations)]

    def actions(self, observations):
        draws = rng.random((len(observations), 1))
        return (self.probabilities(observations).cumsum(1)[:, :-1] < draws).sum(1)


def improve(before, actions, rewards, after, exploration):
    """Move the critic towards the new slots, then take some steps up PPO's clipped objective."""
    old = logits.detach().softmax(1)
    pairs = torch.from_numpy(before * logits.shape[1] + actions)
    tries = pairs.bincount(minlength=logits.numel()).view_as(logits)
    for _ in range(EPOCHS):
        errors = torch.from_numpy(rewards) + DISCOUNT * (old * values).sum(1)[after] - values.take(pairs)
        values.add_(pairs.bincount(errors, logits.numel()).view_as(logits) / (tries + 10))
    # The critic remembers each action's value. Fresh samples alone would miss the rare, costly ones.
    advantages = old * (values - (old * values).sum(1, keepdim=True))
    for _ in range(EPOCHS):
        log_probs = logits.log_softmax(1)
        ratios = log_probs.exp() / old
        gain = torch.minimum(ratios * advantages, ratios.clamp(1 - CLIP, 1 + CLIP) * advantages)
        # An entropy bonus, and a barrier that keeps each action in play in states that are seldom met.
        bonus = (1 / (10 + tries.sum(1, keepdim=True)) - 0.1 * log_probs.exp()) * log_probs
        optimizer.zero_grad()
        (-gain - exploration * bonus).sum().backward()
        optimizer.step()


policy, multiplier, latest = Learned(link), 0.01, envs.reset(seed=SEED)[0]
for update in range(UPDATES):
    slots = []
    for _ in range(SLOTS):
        state, action = states_of(latest), policy(latest)
        latest, reward, _, _, info = envs.step(action)
        slots.append((state, action, reward, info["cost"]))
    before, actions, rewards, costs = map(np.concatenate, zip(*slots, strict=True))
    after, remaining = np.append(before[LINKS:], states_of(latest)), 1 - update / UPDATES
    optimizer.param_groups[0]["lr"] = LEARNING_RATE * remaining
    improve(before, actions, rewards - multiplier * costs, after, 2 * remaining**2 + 0.05)
    multiplier *= np.exp(MULTIPLIER_RATE * min(costs.mean() / envs.cost_limit - 1, 1))

learned, least = (dh.evaluate(each, link) for each in (policy, dh.cheapest_policy(link, per=TARGET)))
print(f"PER {learned.per:.3e} at energy {learned.energy:.2f}, where the least is {least.energy:.2f}")
