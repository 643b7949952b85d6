"""Plain Monte Carlo: run independent episodes, and count what they lose."""

import math

import numpy as np

from dharq_env.exact.reference import reference_metrics
from dharq_env.link import Link
from dharq_env.montecarlo.acting import runs_in_threads
from dharq_env.montecarlo.episodes import LOST, UNSETTLED, Episode, Runner, Start
from dharq_env.montecarlo.intervals import likely_burst, loss_interval
from dharq_env.montecarlo.results import Effort, SimulatedMetrics, summary
from dharq_env.montecarlo.warm_up import choose_start, credit_is_one_way, usual_warm_up
from dharq_env.policies.adapters.tabulation import AdaptedPolicy
from dharq_env.support.arrays import Floats
from dharq_env.support.notices import warn
from dharq_env.support.threads import Report

_EPISODES = 256
_FIRST_ROUND = 2**16
_TRACE_PASSES = 5  # Episodes start at random readings, so they then miss a given one with probability e^−5.
_FEW_UNSETTLED = 0.15  # of the episodes. They leave soon, or the warm-up would have left more.


def run_plain(adapted: AdaptedPolicy, link: Link, effort: Effort, seed: int | None) -> SimulatedMetrics:
    reference_metrics(link)  # A link without one is refused before the work.
    # Episodes count periods, in each of which every user has a packet.
    runner, first = Runner(adapted, link), -(-min(effort.most, max(effort.least, _FIRST_ROUND)) // link.users)
    warm_up = usual_warm_up(link, first // _EPISODES)

    def run_from(start: Start) -> tuple[SimulatedMetrics, float]:
        seeds, tallies = np.random.SeedSequence(seed), []
        counts: list[float] = []

        def run_more(periods: int, report: Report) -> SimulatedMetrics:
            episodes = episodes_for(link, periods, seeds, _EPISODES, start)
            tallies.append(runner.run(episodes, report))
            counts.extend(link.users * episode.packets for episode in episodes)
            return metrics_of(link, np.vstack(tallies), np.array(counts))

        result = effort.spend("simulating", run_more, first, link.users)
        return result, np.vstack(tallies)[:, UNSETTLED].mean()

    # The check would use up a policy's own random numbers, so such a policy is checked after its run.
    may_draw = not (adapted.graph or runs_in_threads(adapted.policy) or credit_is_one_way(link))
    usual = run_from(Start()) if may_draw else None
    start = choose_start(runner, link, warm_up, effort.progress)
    result, unsettled = usual if usual and start == Start() else run_from(start)
    _warn_if_trace_is_missed(link, result.packets)
    if unsettled > _FEW_UNSETTLED:
        warn(
            f"{unsettled:.1%} of the simulated episodes were still in states that the policy leaves for "
            "good, so these are not its long-run results: use evaluate if it applies"
        )
    return result


def _warn_if_trace_is_missed(link: Link, packets: int) -> None:
    trace_packets = len(link.snr_trace or ()) * link.slots_per_sample / link.period
    if packets < _TRACE_PASSES * trace_packets and len(link.snr_trace) > 1:
        warn(
            f"{packets:,} packets can miss a rare outage in snr_trace, and so can their interval: "
            f"use packets={math.ceil(_TRACE_PASSES * trace_packets)} or more"
        )


def episodes_for(
    link: Link, packets: int, seeds: np.random.SeedSequence, most: int, start: Start
) -> list[Episode]:
    count = min(most, packets)
    each, extra = divmod(packets, count)
    warm_up = usual_warm_up(link, each)
    return [Episode(seed, warm_up, each + (n < extra), start) for n, seed in enumerate(seeds.spawn(count))]


def metrics_of(link: Link, tallies: Floats, counts: Floats) -> SimulatedMetrics:
    packets, losses = int(counts.sum()), int(tallies[:, LOST].sum())
    interval = loss_interval(tallies[:, LOST], counts, likely_burst(link))
    return summary(link, tallies, counts, losses / packets, interval, packets=packets, losses=losses)
