"""Whether the usual warm-up reaches a policy's long run, and how episodes start where it does not.

An episode starts with all its credit, which a policy may lose only after a rare failure. So twin episodes run
on the same channel, one of which begins with an outage. Once twins behave alike, the start is forgotten.
"""

import numpy as np

from dharq_env.link import Link
from dharq_env.montecarlo.episodes import DECODES, ENERGY, LOST, Episode, Runner, Start
from dharq_env.support.arrays import Floats
from dharq_env.support.notices import warn
from dharq_env.support.progress import progress_bar

_FEW_TWINS, _TWINS, _WATCHED_PACKETS = 32, 128, 8
_LONGEST = 4096  # packets
_SLIGHT = 0.02  # of a slot of latency, or of the energy of a slot


def usual_warm_up(link: Link, packets: int) -> int:
    # The credit is a random walk on 0 to m, which forgets its start within some m² packets.
    return 32 * (1 + link.max_credit**2) + packets // 64


def credit_is_one_way(link: Link) -> bool:
    """Feedback this late never wins credit back. Only a skip can."""
    return link.feedback_delay >= link.period - 1 and link.max_credit > 0


def choose_start(runner: Runner, link: Link, warm_up: int, progress: bool) -> Start:
    """It depends on no seed of the caller's, so the choice biases nothing."""
    length = judged = min(warm_up, max(_LONGEST // 4, usual_warm_up(link, 0)))
    with progress_bar("checking the warm-up", progress) as report:

        def twins(count: int, packets: int) -> Floats:
            """By twin, episode and metric: the latency and the energy after this warm-up."""
            seeds, starts = np.random.SeedSequence(0).spawn(count), (Start(), Start(outage=True))
            episodes = [Episode(seed, packets, _WATCHED_PACKETS, start) for start in starts for seed in seeds]
            tallies = runner.run(episodes, report).reshape(2, count, -1) / (_WATCHED_PACKETS * link.users)
            decodes = tallies[..., DECODES : DECODES + link.window]
            latency = decodes @ np.arange(link.window) + tallies[..., LOST] * link.window
            return np.stack([latency, tallies[..., ENERGY] / link.slot_symbols], axis=-1)

        if not _differ(twins(_FEW_TWINS, length), 0) or not _differ(first := twins(_TWINS, length), 3):
            return Start()
        while length < _LONGEST or length == judged:
            length *= 4
            last = twins(_TWINS, length)
            outage_lasts = not _differ(np.stack([first[1], last[1]]), 2)
            if not _differ(last, 3):
                return Start(outage=True) if outage_lasts else Start(lead_in=max(length - warm_up, 0))
            if outage_lasts and (runner.leaves_its_start or (credit_is_one_way(link) and length >= 1024)):
                return Start(outage=True)
    warn(
        f"the policy still behaves otherwise {length:,} packets after an outage, so these may not be its "
        "long-run results: it has states that it rarely enters and rarely leaves. Use evaluate if it applies"
    )
    return Start()


def _differ(pairs: Floats, standard_errors: float) -> bool:
    changes = pairs[1] - pairs[0]
    noise = standard_errors * changes.std(axis=0) / np.sqrt(len(changes))
    return bool((np.abs(changes.mean(axis=0)) > np.maximum(noise, _SLIGHT)).any())
