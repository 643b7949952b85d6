"""D-HARQ on the ideal link, against which every reward and score is measured."""

import functools

from dharq_env.link import Link
from dharq_env.scoring.markov import chain_metrics
from dharq_env.scoring.metrics import Metrics, prices, score
from dharq_env.scoring.reward import Terms


def reference_metrics(link: Link) -> Metrics:
    return _dharq_metrics(link.ideal())


@functools.lru_cache(maxsize=256)
def _dharq_metrics(link: Link) -> Metrics:
    return chain_metrics(link)


def reward_terms(link: Link) -> Terms:
    reference = reference_metrics(link)
    return (score(link, reference, 0.0, 0.0) / link.period, *prices(link, reference))
