"""How close default PPO training comes to the best policy, seed by seed. It resumes."""

import argparse
import dataclasses
import itertools
import math
import time
from pathlib import Path

import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecFrameStack

import dharq_env as dh
from dharq_env.envs.presets import preset, preset_snrs
from dharq_env.exact.optimum import best_score
from dharq_env.sb3 import train
from dharq_env.sb3.models import Annealing, new_model, one_thread
from dharq_env.sb3.training import learn_policy, new_settings
from dharq_env.studies.plots.style import legend, panels, save, style

THIN = style("ppo", label="PPO, one line a seed", markersize=3, linewidth=0.8)
EVALUATION_SEED = 2026  # It played no part in choosing the recipe.
FRAMES = 6
EIGHT_USERS = (
    {"snr_db": 0, "user_gains_db": (0,) * 8, "period": 16},
    {"snr_db": 2, "user_gains_db": (-6, -4, -2, 0, 0, 2, 4, 6), "period": 16},
)
FEW_USERS = (
    preset("DHARQ-MultiUser-v0"),
    {"snr_db": 0, "user_gains_db": (-3, 0, 0, 3), "period": 8},
    {"snr_db": 1, "user_gains_db": (-4, -2, 0, 2, 4), "period": 10},
)


def trained(env, args, reward=None, **changes):
    """One run for each seed. A finished one is only read."""
    link, runs = dh.Link(**preset(env) | changes), []
    for seed in range(args.seeds):
        name = "-".join(map(str, [reward or "default", *changes.values(), f"seed{seed}"]))
        folder = args.out / env / name
        options = {"seed": seed, "steps": args.steps, "snrs_db": preset_snrs(env), "reward": reward}
        runs.append(train(link, folder, resume=(folder / "run.json").exists(), **options))
    return link, runs


def print_row(env, link, runs):
    fading = link.fading + (f", K = {link.rician_k_db:g} dB" if link.fading == "rician" else "")
    values = ", ".join(f"{100 * dh.evaluate(run, link).score / best_score(link) + 1e-9:.2f}" for run in runs)
    print(f"| `{env}` | {link.snr_db:g} | {best_score(link):.4f} | {values} | {fading} | {runs[0].reward} |")


def print_shares(env, args, **changes):
    link, runs = trained(env, args, **changes)
    print_row(env, link, runs)
    return link, runs


def curves(args):
    figure, axes = panels(3, sharey=True)
    for panel, env in zip(
        axes, ("DHARQ-Power-v0", "DHARQ-LateFeedback-v0", "DHARQ-Bandwidth-v0"), strict=True
    ):
        link, runs = print_shares(env, args)
        for run in runs:
            steps, scores = np.transpose([(row["steps"] / 1e6, row["score"]) for row in run.curve])
            panel.plot(steps, best_score(link) - scores, **THIN)
        panel.axhline(best_score(link), **style("d-harq", marker=""))
        panel.set_yscale("symlog", linthresh=1e-3, linscale=0.5)
        panel.set(title=env, xlabel="Training steps (millions)", ylim=(-3e-4, 30))
    axes[0].set_ylabel("Gap to the optimal score")
    legend(figure)
    save(figure, args.out / "learning.png")


def ideal(args):
    for env, snr_db in itertools.product(("DHARQ-v0", "DHARQ-Power-v0"), (5, 10, 15, 20)):
        print_shares(env, args, snr_db=snr_db)


def steep(args):
    """With weak fading or none, the packet error rate (PER) falls steeply with the SNR."""
    rician = {"fading": "rician", "rician_k_db": 12}
    cases = [rician | {"snr_db": 5}, rician, rician | {"rician_k_db": 10, "snr_db": 12}, {"fading": "none"}]
    for changes in cases:
        print_shares("DHARQ-Power-v0", args, **changes)


def sampled(args):
    """From real losses alone."""
    for env in ("DHARQ-v0", "DHARQ-Power-v0"):
        print_shares(env, args, reward="sampled")


def noisy(args):
    print_shares("DHARQ-NoisyFeedback-v0", args)


def mixed(args):
    """Evaluated halfway between the SNRs that it was trained at."""
    env = "DHARQ-MixedSNR-v0"
    link, runs = trained(env, args)
    for pair in itertools.pairwise(preset_snrs(env)):
        print_row(env, dataclasses.replace(link, snr_db=sum(pair) / 2), runs)


def print_simulated(link, policies, packets, estimator="counting"):
    """No optimum is known here. Under plain Monte Carlo, all policies meet the same fresh channel."""
    print(f"\n| at {link.snr_db:g} dB | PER | energy | score | 95% interval |\n|---|---|---|---|---|")
    for name, policy in ({"planner": dh.planned_policy(link)} | policies).items():
        found = dh.simulate(policy, link, packets, EVALUATION_SEED, estimator=estimator)
        interval = "{:.3f} to {:.3f}".format(*found.score_interval)
        print(f"| {name} | {found.per:.2e} | {found.energy:.1f} | {found.score:.3f} | {interval} |")


def by_seed(name, policies):
    return {f"{name}, seed {seed}": policy for seed, policy in enumerate(policies)}


def correlated(args):
    for snr_db in args.correlated_snrs_db:
        link, runs = trained("DHARQ-Correlated-v0", args, snr_db=snr_db)
        print_simulated(link, by_seed("PPO", runs), args.packets, "counting" if snr_db == 5 else "splitting")


def on_stacked_frames(run):
    """The same recipe and seed, with the last few observations as the network's input."""
    path = run.folder / "stacked.zip"
    if not path.exists():
        with one_thread():
            model = new_model(run, wrap=lambda env: VecFrameStack(env, FRAMES))
            model.learn(run.steps, Annealing(run)).save(path)
    return PPO.load(path)


def doppler(args):
    """The last few SNR reports show a trend, which the planner ignores."""
    link, runs = trained("DHARQ-Doppler-v0", args)
    stacked = by_seed(f"PPO on {FRAMES} frames", map(on_stacked_frames, runs))
    print_simulated(link, by_seed("PPO", runs) | stacked, args.packets)


def users(args):
    print_shares("DHARQ-MultiUser-v0", args)


def deadline_rule(link, weakest_starts_blind=False):
    """Earliest deadline first, with no feedback where it would come too late, or would mostly be a NACK."""

    def policy(observation):
        known = dh.read_observation(link, observation)
        user = int(known.slots_left.argmin())
        if known.slots_left[user] > link.window:
            return dh.action(link, "IDLE")
        is_new = not (known.nacked_send + known.nacked_blind + known.pending_blind)[user].any()
        starts_blind = weakest_starts_blind and is_new and user == np.argmin(link.user_gains_db)
        return dh.action(link, "BLIND" if known.slots_left[user] == 1 or starts_blind else "SEND", user=user)

    return policy


def eight_users(args):
    """The optimum has too many states here."""
    for changes in EIGHT_USERS:
        link, runs = trained("DHARQ-MultiUser-v0", args, **changes)
        rules = {"rule": deadline_rule(link), "rule with a blind start": deadline_rule(link, True)}
        policies = rules | by_seed("PPO", runs)
        for row in dh.compare(link, policies, packets=args.packets, seed=EVALUATION_SEED):
            print(
                "| {snr_db:g} | {policy} | {per:.2e} | {energy:.1f} | {score:.3f} | {method} |".format(**row)
            )


def shared_network(args):
    """Each network with its own recipe. The plain one's steps are scaled to take the shared one's time."""
    links = [dh.Link(**settings) for settings in FEW_USERS]
    plain, shared = (new_settings(link, "ppo", 0, args.steps, None, None) for link in links[:2])

    def learn(like, link, seed, steps):
        run, start = new_settings(link, "ppo", seed, steps, None, None), time.process_time()
        recipe = like.hyperparameters | {"gamma": run.hyperparameters["gamma"]}
        policy = learn_policy(dataclasses.replace(run, hyperparameters=recipe))
        return time.process_time() - start, policy

    for link in links:
        learn(plain, link, 0, 1)  # It compiles the kernels.
        steps = shared.steps
        ours = [learn(shared, link, seed, steps) for seed in range(args.seeds)]
        steps = math.ceil(steps * np.median([took for took, _ in ours]) / learn(plain, link, 0, steps)[0])
        peers = [learn(plain, link, seed, steps) for seed in range(args.seeds)]
        for name, runs in (("shared", ours), (f"plain, {steps:,} steps", peers)):
            seconds, policies = zip(*runs, strict=True)
            scores = ", ".join(f"{dh.evaluate(policy, link).score:.2f}" for policy in policies)
            print(f"| {link.users} users | {name} | {scores} | {np.median(seconds):.0f} s |", flush=True)


def main():
    one_user = curves, ideal, noisy, steep, sampled, mixed, correlated, doppler
    parts = {study.__name__: study for study in (*one_user, users, eight_users, shared_network)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/learning"))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--steps", type=int, help="default: that of dharq train")
    parser.add_argument("--packets", type=int, default=10_000_000, help="for each simulated result")
    parser.add_argument("--correlated-snrs-db", nargs="+", type=int, default=[5, 15, 25])
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    args = parser.parse_args()
    print("| env | SNR (dB) | optimal score | share of it by seed (%) | fading | reward |")
    print("|---" * 6 + "|")
    for name in args.only:
        parts[name](args)


if __name__ == "__main__":
    main()
