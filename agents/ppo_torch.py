"""PPO in one file of plain PyTorch, on the compiled batch, evaluated exactly."""

import gymnasium as gym
import torch
from torch import nn
from torch.distributions import Categorical

import dharq_env as dh

LINKS, SLOTS, UPDATES = 512, 32, 16  # An update learns from SLOTS slots of each link.
EPOCHS, MINIBATCH = 4, 2048
DISCOUNT, GAE_LAMBDA, CLIP = 0.9, 0.8, 0.2
LEARNING_RATE, ENTROPY_BONUS = 3e-3, 0.1  # Both fall towards 0.

torch.manual_seed(0)
torch.set_num_threads(1)  # The networks are too small to gain from more.
# The task never terminates. Without a time limit there is no episode's end to handle either.
envs = gym.make_vec("DHARQ-v0", num_envs=LINKS, snr_db=10, reward="expected", max_episode_steps=-1)


def perceptron(outputs):
    inputs = envs.single_observation_space.shape[0]
    return nn.Sequential(
        nn.Linear(inputs, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, outputs)
    )


actor, critic = perceptron(envs.single_action_space.n), perceptron(1)
optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters()])


def collect(first):
    """Actions and rewards by slot and link, and the observations before and after each slot."""
    observations, actions, rewards = [first], [], []
    for _ in range(SLOTS):
        actions.append(Categorical(logits=actor(observations[-1])).sample())
        observation, reward, *_ = envs.step(actions[-1].numpy())
        observations.append(torch.from_numpy(observation))
        rewards.append(torch.from_numpy(reward).float())
    return torch.stack(observations), torch.stack(actions), torch.stack(rewards)


def advantages_of(rewards, values):
    """Generalised advantage estimation."""
    advantages = rewards + DISCOUNT * values[1:] - values[:-1]
    for slot in reversed(range(SLOTS - 1)):
        advantages[slot] += DISCOUNT * GAE_LAMBDA * advantages[slot + 1]
    return advantages


def improve(observations, actions, old_log_probs, advantages, returns, entropy_bonus):
    """One step down PPO's clipped loss."""
    choice = Categorical(logits=actor(observations))
    ratios = (choice.log_prob(actions) - old_log_probs).exp()
    advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
    gain = torch.minimum(ratios * advantages, ratios.clamp(1 - CLIP, 1 + CLIP) * advantages)
    value_error = (critic(observations).squeeze(-1) - returns).square()
    optimizer.zero_grad()
    (0.5 * value_error - gain - entropy_bonus * choice.entropy()).mean().backward()
    for network in (actor, critic):
        nn.utils.clip_grad_norm_(network.parameters(), 0.5)
    optimizer.step()


latest = torch.from_numpy(envs.reset(seed=0)[0])
for update in range(UPDATES):
    with torch.no_grad():
        observations, actions, rewards = collect(latest)
        values = critic(observations).squeeze(-1)
        # Scale the reward, but never clip it: the rare losses are exactly the large values.
        advantages = advantages_of(rewards / rewards.square().mean().sqrt(), values)
        observations, latest = observations[:-1], observations[-1]
        log_probs = Categorical(logits=actor(observations)).log_prob(actions)
    columns = observations, actions, log_probs, advantages, advantages + values[:-1]
    share_left = 1 - update / UPDATES
    optimizer.param_groups[0]["lr"] = LEARNING_RATE * share_left
    for _ in range(EPOCHS):
        for rows in torch.randperm(SLOTS * LINKS).split(MINIBATCH):
            improve(*(column.flatten(0, 1)[rows] for column in columns), ENTROPY_BONUS * share_left)

# A module that gives one value for each action is a policy as it stands.
print(dh.policy_table(actor, envs.unwrapped.link))
print(f"score {dh.evaluate(actor, envs.unwrapped.link).score:.4f}")
