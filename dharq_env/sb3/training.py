"""Training with checkpoints and learning curves."""

import dataclasses
import io
import platform
import time
import warnings
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from dharq_env.envs.settings import EnvSettings
from dharq_env.exact.mdp import full_dynamics
from dharq_env.exact.reference import reference_metrics
from dharq_env.link import Link, require_link
from dharq_env.montecarlo.evaluation import evaluate_or_simulate
from dharq_env.policies.adapters.adapt import adapt
from dharq_env.protocol.exactness import NotExactError
from dharq_env.sb3 import run_folder
from dharq_env.sb3.models import anneal, env_keywords, export, new_model, saved_model
from dharq_env.sb3.recipes import ALGO, STEPS, TRAINING_SEED, recipe
from dharq_env.sb3.run_folder import Run, RunSettings
from dharq_env.support.extras import needs_extra
from dharq_env.support.files import PathLike, sole_writer
from dharq_env.support.progress import progress_bar

with needs_extra("train"):
    import tensorboard  # noqa: F401
    import torch
    from stable_baselines3.common.callbacks import BaseCallback
    from stable_baselines3.common.logger import configure

_PACKAGES = ("dharq-env", "gymnasium", "numpy", "scipy", "numba", "torch", "stable-baselines3", "sb3-contrib")
_CHECKPOINTS = 32
_LONGEST_GAP_STEPS = 2**19
_CURVE_PACKETS = 100_000
_CURVE_SEED = 2**63  # No training seed is this large, and final figures use others.


def train(
    link: Link,
    out: PathLike,
    *,
    algo: str = "ppo",
    seed: int = 0,
    steps: int | None = None,
    snrs_db: Sequence[float] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> Run:
    """Train from rewards alone into the folder `out`, and return the last checkpoint.

    With `snrs_db`, one agent trains at all of those, and the link's own SNR is that of the learning curve.
    `resume` goes on up to `steps` with the run in `out`, which must have this link, SNRs, algorithm and seed.
    """
    require_link(link)
    folder = Path(out)
    if resume and overwrite:
        raise ValueError("resume and overwrite exclude each other: choose one")
    settings = _new_settings(link, algo, seed, steps, snrs_db)
    if resume:
        settings = _resumed_settings(folder, settings, keep_steps=steps is None)
    threads = torch.get_num_threads()
    with sole_writer(folder), progress_bar("training", progress) as report:
        if not resume:
            run_folder.make_room(folder, overwrite)
        torch.set_num_threads(1)  # The network is too small to gain from more, and results would vary.
        try:
            _learn(folder, settings, report)
        finally:
            torch.set_num_threads(threads)
    return run_folder.load_run(folder)


def _new_settings(link: Link, algo: str, seed: int, steps: int | None, snrs_db: Any) -> RunSettings:
    algo, seed = ALGO.check("algo", algo), TRAINING_SEED.check("seed", seed)
    steps = None if steps is None else STEPS.check("steps", steps)
    # Whatever the env would refuse is refused here, before any file is touched.
    reference_metrics(link)
    if snrs_db is not None:
        snrs_db = EnvSettings(env_keywords(link, snrs_db, "sampled")).snrs_db
    try:
        full_dynamics(link)
        reward = "expected"
    except NotExactError:
        reward = "sampled"
    versions = {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES}
    usual_steps, hyperparameters = recipe(algo, link, snrs_db)
    return RunSettings(
        link, algo, seed, steps or usual_steps, reward, hyperparameters, versions, snrs_db=snrs_db
    )


def _resumed_settings(folder: Path, asked: RunSettings, keep_steps: bool) -> RunSettings:
    saved = run_folder.read_settings(folder)
    had, wanted = (
        {"algo": run.algo, "seed": run.seed, "snrs_db": run.snrs_db, **run.link.settings()}
        for run in (saved, asked)
    )
    for name in had:
        if had[name] != wanted[name]:
            raise ValueError(
                f"{name}={wanted[name]!r:.60} is not allowed: {folder} has {name}={had[name]!r:.60}"
            )
    return saved if keep_steps else dataclasses.replace(saved, steps=asked.steps)


def _learn(folder: Path, settings: RunSettings, report: Callable[[float], None]) -> None:
    saved = folder / run_folder.MODEL
    if saved.exists():
        model = saved_model(settings, saved)
    elif len(run_folder.read_curve(folder)) > 1:
        raise ValueError(f"{folder} cannot be resumed: its {run_folder.MODEL} is missing")
    else:
        model = new_model(settings)
    if model.num_timesteps >= settings.steps:
        return
    run_folder.write_settings(folder, settings)
    model.set_logger(configure(str(folder / run_folder.TENSORBOARD), ["tensorboard"]))
    checkpoints = _Checkpoints(folder, settings, model.num_timesteps, report)
    try:
        model.learn(settings.steps - model.num_timesteps, checkpoints, reset_num_timesteps=False)
    finally:
        model.logger.close()


class _Checkpoints(BaseCallback):
    """Grades and saves the policy between rollouts, when the last update is complete."""

    def __init__(
        self, folder: Path, settings: RunSettings, done: int, report: Callable[[float], None]
    ) -> None:
        super().__init__()
        self._folder, self._settings, self._report = folder, settings, report
        self._curve = [row for row in run_folder.read_curve(folder) if 0 < row["steps"] <= done]
        self._started = time.monotonic() - (self._curve[-1]["seconds"] if self._curve else 0)
        self._gap = min(settings.steps / _CHECKPOINTS, _LONGEST_GAP_STEPS)
        self._saved_at = done

    def _on_step(self) -> bool:
        return True

    def _on_rollout_start(self) -> None:
        anneal(self.model, self._settings)
        self._report(self.model.num_timesteps / self._settings.steps)
        if self.model.num_timesteps - self._saved_at >= self._gap:
            self._save()

    def _on_training_end(self) -> None:
        self._save()

    def _save(self) -> None:
        policy, self._saved_at = export(self.model, self._settings), self.model.num_timesteps
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # The curve is a rough guide, of a fixed size.
            link = self._settings.link
            metrics = evaluate_or_simulate(
                adapt(policy, link), link, _CURVE_PACKETS, _CURVE_SEED, progress=False
            )
        figures = {"per": metrics.per, "energy": metrics.energy, "score": metrics.score}
        self._curve.append(
            {"steps": self._saved_at, "seconds": round(time.monotonic() - self._started, 2), **figures}
        )
        self.model.save(packed := io.BytesIO())
        run_folder.write_checkpoint(self._folder, policy, packed.getvalue(), self._curve)
        for name, value in figures.items():
            self.logger.record(f"grade/{name}", value)
        self.logger.dump(self._saved_at)
