"""One agent on one task with one seed."""

import functools
import math
import time
import warnings
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from dharq_env.exact.optimum import best_score
from dharq_env.link import Link
from dharq_env.montecarlo.evaluation import evaluate_or_simulate
from dharq_env.planner.solve import planned_policy
from dharq_env.policies.adapters.adapt import adapt, as_policy
from dharq_env.protocol.exactness import inexact_settings
from dharq_env.sb3.run_folder import Run
from dharq_env.scoring.metrics import Metrics
from dharq_env.studies.benchmark.agents import Agent, Learner
from dharq_env.studies.benchmark.tasks import TASKS
from dharq_env.studies.compare import Row
from dharq_env.studies.jobs.job import Result
from dharq_env.studies.jobs.packing import unpack
from dharq_env.studies.policy_names import PLANNER

OPTIMUM = "optimum"
_CHANNEL_SEED = 2**63 + 1  # No agent trains with it, and no learning curve uses it.
_ROUNDING = 1e-12
_WIDEST_GAP_INTERVAL = 0.5


@dataclass(frozen=True)
class Trial:
    name: str
    packed_agent: bytes
    task: str
    seed: int
    packets: int

    @property
    def labels(self) -> Row:
        return {"task": self.task, "agent": self.name, "seed": self.seed}

    def run(self) -> Result:
        agent: Agent = unpack(self.packed_agent)
        task = TASKS[self.task]
        if isinstance(agent, Learner):
            agent.load()
        start = time.perf_counter()
        learned = agent(task.env_id, dict(task.settings), self.seed)
        effort = {"steps": _steps(learned), "seconds": round(time.perf_counter() - start, 3)}
        links = task.graded_links()
        parts = [self._figures(learned, link) for link in links]
        row = parts[0] if len(parts) == 1 else _mean(parts, links)
        low, high = row["gap_interval"]
        if high - low > max(_WIDEST_GAP_INTERVAL, abs(row["gap"])):
            warnings.warn(
                f"the gap is simulated, and packets={self.packets:,} leave it very rough", stacklevel=1
            )
        return Result(row | effort)

    def _figures(self, learned: Any, link: Link) -> Row:
        try:
            policy = as_policy(learned, link)
        except (TypeError, ValueError) as error:
            raise TypeError(f"agent {self.name} returned no policy for this task: {error}") from error
        metrics = evaluate_or_simulate(adapt(policy, link), link, self.packets, _CHANNEL_SEED, progress=False)
        gap_to, best, (best_low, best_high) = _best(link, self.packets)
        low, high = _interval(metrics)
        gap = 0.0 if abs(best - metrics.score) < _ROUNDING else best - metrics.score
        # On the same channel the two errors partly cancel, so it is safe to take them as independent.
        below = math.hypot(best - best_low, high - metrics.score)
        above = math.hypot(best_high - best, metrics.score - low)
        return {
            "method": "simulated" if hasattr(metrics, "packets") else "exact",
            **vars(metrics),
            **{"gap": gap, "gap_interval": (gap - below, gap + above), "gap_to": gap_to, "best_score": best},
        }


def _interval(metrics: Metrics) -> tuple[float, float]:
    return getattr(metrics, "score_interval", (metrics.score, metrics.score))


@functools.lru_cache(maxsize=32)
def _best(link: Link, packets: int) -> tuple[str, float, tuple[float, float]]:
    """What the gap is measured from, with its score and that score's interval."""
    if not inexact_settings(link):
        best = best_score(link)
        return OPTIMUM, best, (best, best)
    metrics = evaluate_or_simulate(
        adapt(planned_policy(link), link), link, packets, _CHANNEL_SEED, progress=False
    )
    return PLANNER, metrics.score, _interval(metrics)


def _mean(parts: list[Row], links: list[Link]) -> Row:
    """The figures of a link that spends equal times at each SNR."""
    keys = [*(field.name for field in fields(Metrics)), "gap", "gap_interval", "best_score"]
    means = {key: np.mean([part[key] for part in parts], axis=0).tolist() for key in keys}
    if means["transmissions"]:  # Throughput is a ratio of two means.
        bits = np.mean([part["throughput"] * part["transmissions"] for part in parts])
        means["throughput"] = float(bits / means["transmissions"])
    return {
        "method": "exact" if all(part["method"] == "exact" for part in parts) else "simulated",
        **means,
        "gap_to": parts[0]["gap_to"],
        "gaps_by_snr": [[link.snr_db, part["gap"]] for link, part in zip(links, parts, strict=True)],
    }


def _steps(learned: Any) -> int | None:
    """Of a run or of an SB3 model, or of any policy that is given the same attribute."""
    steps = (
        learned.curve[-1]["steps"] if isinstance(learned, Run) else getattr(learned, "num_timesteps", None)
    )
    return None if steps is None else int(steps)
