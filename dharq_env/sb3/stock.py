"""PPO as Stable-Baselines3 ships it: one env, the sampled reward, and no setting changed."""

from typing import Any

import gymnasium as gym

from dharq_env.sb3.models import one_thread
from dharq_env.support.extras import needs_extra

with needs_extra("train"):
    from stable_baselines3 import PPO


def stock_ppo(env_id: str, settings: dict[str, Any], seed: int, steps: int) -> PPO:
    with one_thread():  # as in `train`, so that results and seconds compare
        return PPO("MlpPolicy", gym.make(env_id, **settings), seed=seed, device="cpu").learn(steps)
