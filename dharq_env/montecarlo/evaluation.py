"""Exact results where they exist, and Monte Carlo where they do not."""

from dharq_env.exact.evaluate import exact_metrics
from dharq_env.link import Link
from dharq_env.montecarlo.estimators import COUNTING, ESTIMATOR, SPLITTING_OVERRUN, SPLITTING_PRECISION
from dharq_env.montecarlo.results import Effort, SimulatedMetrics
from dharq_env.montecarlo.simulate import estimate
from dharq_env.policies.adapters.tabulation import AdaptedPolicy
from dharq_env.protocol.exactness import NotExactError
from dharq_env.scoring.metrics import Metrics


def evaluate_or_simulate(
    adapted: AdaptedPolicy, link: Link, packets: int, seed: int, progress: bool, estimator: str = COUNTING
) -> Metrics:
    try:
        return exact_metrics(adapted, link)
    except NotExactError:
        pass
    return simulated(adapted, link, packets, seed, progress, estimator)


def simulated(
    adapted: AdaptedPolicy, link: Link, packets: int, seed: int, progress: bool, estimator: str
) -> SimulatedMetrics:
    """The results of a row. Splitting goes on past `packets` if its precision needs that."""
    if ESTIMATOR.check("estimator", estimator) == COUNTING:
        effort = Effort(packets, packets)
    else:
        effort = Effort(packets, SPLITTING_OVERRUN * packets, SPLITTING_PRECISION)
    return estimate(adapted, link, effort, seed, progress, estimator)
