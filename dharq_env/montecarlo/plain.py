"""Plain Monte Carlo: run independent episodes, and count what they lose."""

import math
import warnings

import numpy as np

from dharq_env.exact.reference import reference_metrics
from dharq_env.link import Link
from dharq_env.montecarlo.episodes import DECODES, LOST, UNSETTLED, Episode, Runner
from dharq_env.montecarlo.intervals import likely_burst, loss_interval
from dharq_env.montecarlo.results import Effort, SimulatedMetrics, summary
from dharq_env.policies.adapters.tabulation import AdaptedPolicy
from dharq_env.support.arrays import Floats
from dharq_env.support.progress import progress_bar

_EPISODES = 256
_FIRST_ROUND = 2**16
_TRACE_PASSES = 5  # Episodes start at random readings, so they then miss a given one with probability e^−5.


def run_plain(
    adapted: AdaptedPolicy, link: Link, effort: Effort, seed: int | None, progress: bool
) -> SimulatedMetrics:
    reference_metrics(link)  # A link without one is refused before the work.
    seeds, runner = np.random.SeedSequence(seed), Runner(adapted, link)
    tallies, counts = np.zeros((0, DECODES + link.window)), np.zeros(0)
    done, goal = 0, min(effort.most, max(effort.least, _FIRST_ROUND))
    with progress_bar("simulating", progress) as report:

        def report_round(share: float) -> None:
            report((done + share * (goal - done)) / goal)

        while True:
            episodes = episodes_for(link, goal - done, seeds)
            tallies = np.vstack([tallies, runner.run(episodes, report_round)])
            counts = np.append(counts, [episode.packets for episode in episodes])
            result = metrics_of(link, tallies, counts)
            if (further := effort.next_goal(result)) is None:
                break
            done, goal = goal, further
    _warn_if_trace_is_missed(link, result.packets)
    if unsettled := tallies[:, UNSETTLED].mean():
        warnings.warn(
            f"{unsettled:.1%} of the simulated episodes were still in states that the policy leaves for "
            "good, so these are not its long-run results: use more packets, or evaluate",
            stacklevel=4,
        )
    return result


def _warn_if_trace_is_missed(link: Link, packets: int) -> None:
    trace_packets = len(link.snr_trace or ()) * link.slots_per_sample / link.period
    if packets < _TRACE_PASSES * trace_packets and len(link.snr_trace) > 1:
        warnings.warn(
            f"{packets:,} packets can miss a rare outage in snr_trace, and so can their interval: "
            f"use packets={math.ceil(_TRACE_PASSES * trace_packets)} or more",
            stacklevel=5,
        )


def episodes_for(
    link: Link, packets: int, seeds: np.random.SeedSequence, most: int = _EPISODES
) -> list[Episode]:
    count = min(most, packets)
    each, extra = divmod(packets, count)
    # The credit is a random walk on 0 to m, which forgets its start within some m² packets.
    warm_up = 32 * (1 + link.max_credit**2) + each // 64
    return [Episode(seed, warm_up, each + (index < extra)) for index, seed in enumerate(seeds.spawn(count))]


def metrics_of(link: Link, tallies: Floats, counts: Floats) -> SimulatedMetrics:
    packets, losses = int(counts.sum()), int(tallies[:, LOST].sum())
    interval = loss_interval(tallies[:, LOST], counts, likely_burst(link))
    return summary(link, tallies, counts, losses / packets, interval, packets=packets, losses=losses)
