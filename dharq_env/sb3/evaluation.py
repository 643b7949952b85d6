"""A callback that evaluates a model during training."""

import dataclasses
import functools
import io
import statistics
from pathlib import Path
from typing import Any

import numpy as np

from dharq_env.exact.optimum import best_score
from dharq_env.link import Link
from dharq_env.montecarlo.estimators import PACKETS, SPLITTING
from dharq_env.montecarlo.evaluation import Evaluator
from dharq_env.montecarlo.results import Effort, SimulatedMetrics, is_rough
from dharq_env.montecarlo.simulate import estimate
from dharq_env.policies.adapters.adapt import adapt
from dharq_env.protocol.exactness import NotExactError
from dharq_env.scoring.metrics import Metrics
from dharq_env.support.extras import needs_extra
from dharq_env.support.files import PathLike, write_atomically
from dharq_env.support.limits import Whole
from dharq_env.support.notices import warn
from dharq_env.support.progress import advice_if_slow, part_of

with needs_extra("train"):
    from stable_baselines3.common.callbacks import BaseCallback, EventCallback

METRICS = ("per", "energy", "score")
_SEED = 2**63  # No training seed is this large, and final results use others.
_WHY_SLOW = (
    "ExactEvalCallback simulates where no exact result exists: give it fewer packets, or a larger eval_freq"
)


class ExactEvalCallback(EventCallback):
    """Evaluates the greedy policy exactly during training, in place of Stable-Baselines3's `EvalCallback`.

    Give it no env: it takes the training env's link. It logs `eval/per`, `eval/energy`, `eval/score` and
    `eval/gap`. If the env runs several links or SNRs, these are means over the different ones. Where no exact
    result exists it simulates, on the same channel each time, and by splitting if losses are rare.

    The score stands for `EvalCallback`'s mean reward, so the threshold of `StopTrainingOnRewardThreshold` is
    a score: 0 is D-HARQ's.

    Args:
        eval_freq: Evaluate after every so many steps of the vector env, each of which steps all its links.
        best_model_save_path: A folder in which to keep the model with the best score, as `best_model.zip`.
            Behind `VecNormalize`, the statistics of that moment go beside it, as `vecnormalize.pkl`.
        callback_on_new_best: A callback to call when the score is the best so far. It may stop the training.
        callback_after_eval: A callback to call after each evaluation. It too may stop the training.
        log_path: A folder in which to keep `evaluations.npz`. As in `EvalCallback`'s, `timesteps`, `results`
            and `ep_lengths` have a row for each evaluation. Its one episode is a period, whose mean reward is
            the score. The file also has `per` and `energy`.
        packets: The packets for each simulated result.
        verbose: 1 prints each result.

    Attributes:
        history: A dict for each evaluation, with `steps`, `per`, `energy`, `score` and `gap`. The gap is
            None where no optimum is known.
        best_score: The best score so far. `best_mean_reward` is another name for it.
        last_mean_reward: The last score.

    Raises:
        ValueError: If an argument is out of range, or the model trains on another env than this package's.

    Examples:
        >>> from stable_baselines3 import A2C
        >>> from dharq_env.sb3 import make_vec_env
        >>> callback = ExactEvalCallback(eval_freq=5)
        >>> model = A2C("MlpPolicy", make_vec_env(n_envs=4)).learn(40, callback)
        >>> [row["steps"] for row in callback.history]
        [20, 40]
    """

    def __init__(
        self,
        eval_freq: int = 10_000,
        best_model_save_path: PathLike | None = None,
        *,
        callback_on_new_best: BaseCallback | None = None,
        callback_after_eval: BaseCallback | None = None,
        log_path: PathLike | None = None,
        packets: int = 100_000,
        verbose: int = 0,
    ) -> None:
        if hasattr(eval_freq, "observation_space"):  # That is where EvalCallback takes its env.
            raise TypeError("an env is not allowed here: ExactEvalCallback takes the training env's link")
        children = {"callback_on_new_best": callback_on_new_best, "callback_after_eval": callback_after_eval}
        for name, child in children.items():
            if not isinstance(child, BaseCallback | None):
                raise TypeError(f"{name}={child!r:.60} is not allowed: it must be a BaseCallback")
        super().__init__(callback_after_eval, verbose)
        self.callback_on_new_best = callback_on_new_best
        if callback_on_new_best is not None:
            callback_on_new_best.parent = self
        self.eval_freq = Whole(1, 10**15).check("eval_freq", eval_freq)
        self.best_model_save_path, self.log_path = best_model_save_path, log_path
        self.packets = PACKETS.check("packets", packets)
        self.history: list[dict[str, Any]] = []
        self.best_score = self.last_mean_reward = -float("inf")
        self._has_split = False

    @property
    def best_mean_reward(self) -> float:
        return self.best_score

    @best_mean_reward.setter
    def best_mean_reward(self, score: float) -> None:
        self.best_score = score

    def _init_callback(self) -> None:
        if not self.training_env.has_attr("link"):
            raise ValueError("ExactEvalCallback is not allowed here: the model must train on a DHARQ env")
        for folder in filter(None, (self.best_model_save_path, self.log_path)):
            Path(folder).mkdir(parents=True, exist_ok=True)
        if self.callback_on_new_best is not None:
            self.callback_on_new_best.init_callback(self.model)

    def _on_step(self) -> bool:
        if self.n_calls % self.eval_freq:
            return True
        best, links = self.best_score, self._links()
        with advice_if_slow(_WHY_SLOW):
            self.last_mean_reward = self._evaluate(self.model, links)["score"]
        if self.log_path is not None:
            self._write_log(Path(self.log_path, "evaluations.npz"), links[0].period)
        on_best = self.callback_on_new_best if self.best_score > best else None
        return (on_best is None or on_best.on_step()) and self._on_event()

    def _write_log(self, path: Path, period: int) -> None:
        steps, per, energy, scores = ([row[name] for row in self.history] for name in ("steps", *METRICS))
        results, packed = np.reshape(scores, (-1, 1)), io.BytesIO()
        lengths = np.full(results.shape, period)
        np.savez(packed, timesteps=steps, results=results, ep_lengths=lengths, per=per, energy=energy)
        write_atomically(path, packed.getvalue())

    def _on_training_end(self) -> None:
        if not self.history:
            warn(
                f"nothing was evaluated: eval_freq={self.eval_freq} counts steps of the vector env, and "
                f"training took {self.n_calls} of those"
            )

    def _links(self) -> list[Link]:
        pairs = zip(self.training_env.get_attr("link"), self.training_env.get_attr("snrs_db"), strict=True)
        links = {
            dataclasses.replace(link, snr_db=snr_db): None
            for link, snrs_db in dict.fromkeys(pairs)
            for snr_db in snrs_db or [link.snr_db]
        }
        return list(links)

    def _evaluate(self, policy: Any, links: list[Link]) -> dict[str, Any]:
        with part_of(f"evaluating at step {self.model.num_timesteps:,}", shown=True):
            results, optima = [self._metrics(policy, link) for link in links], [*map(_optimum, links)]
        row: dict[str, Any] = {
            name: statistics.fmean(getattr(each, name) for each in results) for name in METRICS
        }
        row["gap"] = None if None in optima else max(statistics.fmean(optima) - row["score"], 0.0)
        for name, value in row.items():
            if value is not None:
                self.logger.record(f"eval/{name}", value)
        self.history.append({"steps": self.model.num_timesteps, **row})
        self.logger.dump(self.model.num_timesteps)
        if self.verbose:
            print(
                "steps {steps}: PER {per:.3e}, energy {energy:.2f}, score {score:.4f}".format(
                    **self.history[-1]
                )
            )
        if row["score"] > self.best_score:
            self.best_score = row["score"]
            if self.best_model_save_path is not None:
                self.model.save(Path(self.best_model_save_path, "best_model.zip"))
                if (normalizer := self.model.get_vec_normalize_env()) is not None:
                    normalizer.save(str(Path(self.best_model_save_path, "vecnormalize.pkl")))
        return row

    def _metrics(self, policy: Any, link: Link) -> Metrics:
        adapted = adapt(policy, link)
        found = Evaluator(self.packets, _SEED).evaluate(adapted, link)
        if isinstance(found, SimulatedMetrics) and is_rough(found.per, found.per_interval):
            try:
                effort = Effort(self.packets, self.packets, progress=True)
                found = estimate(adapted, link, effort, _SEED, SPLITTING)
                self._has_split = True
            except ValueError as error:
                warn(f"too few losses were seen to rank the models, and {error}")
        return found


@functools.lru_cache(maxsize=1024)
def _optimum(link: Link) -> Any:
    """None where no optimum is known. To find out that a link has too many states takes seconds."""
    try:
        return best_score(link)
    except NotExactError:
        return None
