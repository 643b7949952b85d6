"""Rare losses, from independent lanes of weighted clones. Common losses are left to counting."""

import warnings

import numpy as np

from dharq_env.link import Link
from dharq_env.montecarlo.episodes import DECODES, LOST, WEIGHT, Runner
from dharq_env.montecarlo.estimators import SPLITTING, SPLITTING_PRECISION
from dharq_env.montecarlo.intervals import mean_half_width, weighted_interval
from dharq_env.montecarlo.plain import count, counted, lanes_for
from dharq_env.montecarlo.results import (
    Effort,
    SimulatedMetrics,
    relative_half_width,
    summary,
)
from dharq_env.montecarlo.splitting.memory_check import LONG_LOOK, require_no_memory
from dharq_env.montecarlo.splitting.pilot import LONGEST_LEAD_IN, lengths, tune
from dharq_env.montecarlo.splitting.population import Population, SplittingSetup
from dharq_env.montecarlo.starts import Starts
from dharq_env.policies.adapters.tabulation import AdaptedPolicy
from dharq_env.support.arrays import Floats
from dharq_env.support.progress import progress_bar
from dharq_env.support.threads import Report, core_count, run_jobs

_TRIAL_PACKETS = 2**12, 2**15, 2**18
_A_DOZEN_LOSSES = 0.75  # as a relative half width
_FEWEST_LANES, _FIRST_LANES, _MOST_LANES = 8, 32, 2048  # The most in a round, and the most rows kept.
_CLONES_IN_A_JOB = 8192


def split(
    adapted: AdaptedPolicy, link: Link, effort: Effort, seed: int | None, progress: bool
) -> SimulatedMetrics:
    require_no_memory(adapted, link)
    seeds = np.random.SeedSequence(seed, spawn_key=(2**32 - 1,))  # apart from those of counting
    with progress_bar("splitting", progress) as report:
        # The trial is dropped, so that the choice that it makes biases nothing.
        trial = _try_counting(adapted, link, effort, seeds, lambda _: report(0))
        if not _is_enough(trial):
            require_no_memory(adapted, link, LONG_LOOK)
            return _split(adapted, link, effort, seeds, trial, report)
    return count(adapted, link, effort, seed, progress)


def _is_enough(trial: SimulatedMetrics) -> bool:
    return relative_half_width(trial.per, trial.per_interval) <= _A_DOZEN_LOSSES


def _try_counting(
    adapted: AdaptedPolicy, link: Link, effort: Effort, seeds: np.random.SeedSequence, report: Report
) -> SimulatedMetrics:
    """Ever longer counts, up to the length at which a dozen losses show counting to be the cheaper."""
    # A table is counted so fast that, for a rough figure, this is cheaper than splitting's pilot.
    rough = (effort.precision or 0) >= SPLITTING_PRECISION and effort.most >= 64 * _TRIAL_PACKETS[-1]
    runner = Runner(adapted, link)
    sizes, lane_count = _TRIAL_PACKETS[: None if rough and adapted.graph is not None else -1], 32
    if runner.calls_batches:  # Each call has its price, so one wide run is the quickest.
        sizes, lane_count = sizes[1:], 256
    for packets in sizes:
        lanes = lanes_for(link, packets, seeds, lane_count)
        trial = counted(link, runner.run(lanes, report), np.array([lane.packets for lane in lanes], float))
        if _is_enough(trial):
            break
    return trial


def _split(
    adapted: AdaptedPolicy,
    link: Link,
    effort: Effort,
    seeds: np.random.SeedSequence,
    trial: SimulatedMetrics,
    report: Report,
) -> SimulatedMetrics:
    starts = Starts(link, adapted.graph)
    warm_up, lead_in, settled = lengths(adapted, link, starts, seeds, lambda _: report(0))
    while True:
        plan = SplittingSetup(adapted, link, starts, warm_up, lead_in)
        if not tune(plan, seeds, lambda _: report(0)):  # More lanes would find no loss either.
            effort = Effort(1, min(effort.most, _FIRST_LANES * plan.lane_packets))
        lanes = _Lanes(plan, seeds, trial.per_interval[1])
        may_restart = settled and lead_in < LONGEST_LEAD_IN
        result = lanes.run(effort, may_restart, report)
        if not (may_restart and lanes.drifts()):
            break
        lead_in *= 4
    if lanes.drifts() or not settled:
        warnings.warn(
            "the simulated links had not settled, so these may not be the long-run figures: "
            "the policy has states that it rarely leaves",
            stacklevel=5,
        )
    return result


class _Lanes:
    """The tallies of a plan's lanes. `bound` is what the PER is known to be below if no loss is seen."""

    def __init__(self, plan: SplittingSetup, seeds: np.random.SeedSequence, bound: float) -> None:
        self._plan, self._seeds, self._bound, self._losses = plan, seeds, bound, 0
        self._tallies = np.zeros((2, 0, DECODES + plan.link.window))  # by half, row and column
        self._lanes: Floats = np.zeros(0)  # in each row

    def run(self, effort: Effort, may_stop: bool, report: Report) -> SimulatedMetrics:
        each = self._plan.lane_packets
        done, goal = 0, max(_FEWEST_LANES, min(_FIRST_LANES, effort.most // each), effort.least // each)

        def report_round(share: float) -> None:
            report((done + share * more) / goal)

        while True:
            more = min(goal - done, _MOST_LANES)
            self._add(more, report_round)
            result, done = self._summary(), done + more
            if may_stop and self.drifts():
                return result
            if done == goal:
                further = effort.next_goal(result) or 0
                if (goal := min(-(-further // each), effort.most // each)) <= done:
                    return result

    def drifts(self) -> bool:
        """Whether the second half of the counted slots clearly lost more, or less, than the first."""
        early, late = self._tallies[..., LOST]
        change, doubt = (late - early).sum() / self._lanes.sum(), mean_half_width(late - early, self._lanes)
        return bool(abs(change) > 2 * doubt + 0.01 * late.sum() / self._lanes.sum())

    def _add(self, lanes: int, report: Report) -> None:
        count = min(lanes, 2 * -(-lanes * self._plan.clones // (2 * _CLONES_IN_A_JOB)))
        sizes = np.diff(np.arange(count + 1) * lanes // count).tolist()
        jobs = [
            Population(self._plan, *each).run() for each in zip(sizes, self._seeds.spawn(count), strict=True)
        ]
        harvests = run_jobs(jobs, core_count(), report)
        self._losses += sum(harvest.losses for harvest in harvests)
        self._tallies = np.hstack([self._tallies, *(harvest.tallies for harvest in harvests)])
        self._lanes = np.append(self._lanes, np.ones(lanes))
        if len(self._lanes) > 2 * _MOST_LANES:  # Merge rows, which bounds the memory.
            rows = np.arange(len(self._lanes)) % _MOST_LANES
            merged = np.zeros_like(self._tallies[:, :_MOST_LANES])
            np.add.at(merged.swapaxes(0, 1), rows, self._tallies.swapaxes(0, 1))
            self._tallies, self._lanes = merged, np.bincount(rows, self._lanes).astype(float)

    def _summary(self) -> SimulatedMetrics:
        plan, tallies = self._plan, self._tallies.sum(axis=0)
        packets = self._lanes * (2 * plan.half // plan.link.period)
        per = float(tallies[:, LOST].sum() / packets.sum())
        interval = weighted_interval(tallies[:, LOST], packets) if per else (0.0, self._bound)
        # A lane's weight is 1 on average only. The common events are far steadier as shares of it.
        weights = tallies[:, WEIGHT] / plan.link.period
        spent = int(self._lanes.sum()) * plan.lane_packets
        return summary(
            plan.link,
            tallies,
            weights,
            per,
            interval,
            packets=spent,
            losses=self._losses,
            estimator=SPLITTING,
        )
