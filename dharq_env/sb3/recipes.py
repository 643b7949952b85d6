"""The default training settings, as data."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from dharq_env.link import Link, snr_limits
from dharq_env.protocol.exactness import inexact_settings
from dharq_env.support.limits import Choice, Whole

_PPO = {
    "n_envs": 2048,
    "learning_rate": 3e-3,
    "net_arch": [64, 64],
    "n_steps": 16,
    "batch_size": 4096,
    "n_epochs": 2,
    "gamma": 0.97,  # At 0.9, training with feedback errors settles on 91% of the optimal score.
    "gae_lambda": 0.5,
    "ent_coef": 0.4,
    "final_ent_coef": 0.0,
    "ent_coef_power": 2,
    # Both would shrink exactly those minibatches that hold a rare loss.
    "normalize_advantage": False,
    "max_grad_norm": 100.0,
    "reward_scale_steps": 25,
}
# Rows with reports seldom repeat, and sampled losses are noisy: fresh steps beat a second epoch.
_FOR_REPORTS = {
    "net_arch": [48, 48],
    "n_epochs": 1,
    "ent_coef": 0.04,
    "gae_lambda": 0.4,
    "learning_rate": 5e-3,
}
# The score hangs on rare clashes of deadlines. A short trace keeps other users' luck out of the advantage.
_FOR_USERS = {"gae_lambda": 0.2, "learning_rate": 5e-3, "ent_coef": 0.2}
# A good policy then nears a deadline too seldom to remember it, so the run is short and keeps some entropy.
_FOR_MANY_USERS = {
    "gae_lambda": 0.75,
    "final_ent_coef": 0.04,
    "reward_scale_steps": 128,
    "windowed_scale": True,
}
_MANY_USERS = 4  # From here on, a network that they share wins in equal time.
_FOR_SEVERAL_SNRS = {"steady_scale": True}  # Without it, the high SNRs tend to get too little power.
_DQN = {
    "n_envs": 256,
    "learning_rate": 2e-3,
    "net_arch": [64, 64],
    "batch_size": 512,
    "buffer_size": 200_000,
    "learning_starts": 2048,
    "train_freq": 1,
    "target_update_interval": 8192,
    "gamma": 0.97,
    "exploration_fraction": 0.3,
    "exploration_final_eps": 0.1,
    "reward_scale_steps": 200,
}
_IMPORTANCE_SAMPLING_PER, _SECOND_SNR_PER, _SNR_STEP_DB = 1e-5, 1e-6, 2.5
ALGO = Choice("ppo", "maskable-ppo", "dqn")
STEPS = Whole(1, 10**12)
TRAINING_SEED = Whole(0, 2**32 - 1)


def recipe(algo: str, link: Link, snrs_db: Sequence[float] | None, reward: str) -> tuple[int, dict[str, Any]]:
    """The default steps, and the hyperparameters."""
    if algo == "dqn":
        return 2**20, dict(_DQN)
    steps, settings = _for_ppo(link, snrs_db, reward)
    if link.users > 1:  # An idle slot can cost a packet until their backlog clears, in about period² slots.
        settings["gamma"] = max(settings["gamma"], round(1 - 1.28 / link.period**2, 4))
    if link.users >= _MANY_USERS:
        settings |= {"per_user": True, "net_arch": [32, 32]}
    if left_out := _never_better(link):
        settings["left_out_actions"] = left_out
    return steps, settings


def _never_better(link: Link) -> list[int]:
    """The actions that send the same symbols as another does, and only do without its feedback."""
    from dharq_env.protocol.actions import BLIND, SEND, action_table  # `--help` must be quick.

    if link.nack_as_ack:  # A false ACK ends a packet, so it can pay to ask for none.
        return []
    table = action_table(link)
    return table.number[:, :, BLIND, table.symbols[SEND] == table.symbols[BLIND]].ravel().tolist()


def _for_ppo(link: Link, snrs_db: Sequence[float] | None, reward: str) -> tuple[int, dict[str, Any]]:
    if link.snr_report and reward == "expected":  # Its steps cost more, and fewer of them are needed.
        return 3 * 2**22, _PPO | _FOR_REPORTS | {"windowed_scale": True}
    if link.snr_report:
        return 2**24, _PPO | _FOR_REPORTS
    steps, usual = 2**21 if len(link.power_levels_db) * len(link.bandwidths) == 1 else 2**22, _PPO
    if link.users > 1 and reward == "expected":
        steps, usual = 2**24, _PPO | _FOR_USERS
        if link.users >= _MANY_USERS:
            steps, usual = 2**21, usual | _FOR_MANY_USERS
    if snrs_db and len(set(snrs_db)) > 1:
        return min(4 * steps, 2**24), usual | _FOR_SEVERAL_SNRS
    if reward == "sampled" or snrs_db or link.snr_trace:  # A real link has no other SNR, and no model.
        return steps, dict(usual)
    return steps, usual | _for_rare_losses(link)


def _for_rare_losses(link: Link) -> dict[str, Any]:
    """A good policy then hardly ever nears a deadline, so training must be led there."""
    from dharq_env.exact.reference import reference_metrics  # `--help` reads this file, and must be quick.

    # Importance sampling needs the link's MDP, and a first state to which policies come back.
    if not (link.users > 1 or link.feedback_delay or inexact_settings(link)):
        is_rare = reference_metrics(link).per < _IMPORTANCE_SAMPLING_PER
        return {"windowed_scale": True, "importance_sampling": True} if is_rare else {}
    lower = link
    while reference_metrics(lower).per < _SECOND_SNR_PER and snr_limits(link).admits(
        lower.snr_db - _SNR_STEP_DB
    ):
        lower = dataclasses.replace(link, snr_db=lower.snr_db - _SNR_STEP_DB)
    return {} if lower is link else {"windowed_scale": True, "second_snr_db": lower.snr_db}
