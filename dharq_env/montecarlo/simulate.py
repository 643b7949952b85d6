"""Monte Carlo figures for any policy on any link."""

import warnings
from typing import Any

from dharq_env.link import Link
from dharq_env.montecarlo.estimators import (
    COUNTING,
    DEFAULT_PACKET_CAPS,
    DEFAULT_PACKETS,
    ESTIMATOR,
    PACKETS,
    PRECISION,
    SPLITTING,
    SPLITTING_PRECISION,
    USE_SPLITTING,
)
from dharq_env.montecarlo.plain import count
from dharq_env.montecarlo.results import Effort, SimulatedMetrics, is_rough
from dharq_env.montecarlo.splitting.estimator import split
from dharq_env.policies.adapters.adapt import adapt
from dharq_env.policies.adapters.tabulation import AdaptedPolicy
from dharq_env.support.limits import SEED

__all__ = ["DEFAULT_PACKETS", "PACKETS", "SimulatedMetrics", "estimate", "simulate"]


def simulate(
    policy: Any,
    link: Link,
    packets: int | None = None,
    seed: int | None = None,
    *,
    precision: float | None = None,
    deterministic: bool = True,
    progress: bool = True,
    estimator: str = COUNTING,
) -> SimulatedMetrics:
    """Run a policy for `packets` (a million by default), in constant memory.

    With `precision`, say 0.1 for ±10%, it runs until the PER's interval is that narrow, and `packets` is a
    cap (1e10 by default). Runs with the same `seed` and `packets` meet the same channel, whatever the
    policy or the number of cores. With `deterministic=False` a model samples its actions.

    `estimator="splitting"` measures losses that are too rare to count, for any policy without memory. Given
    neither `packets` nor `precision` it runs to ±10%, and its cap is 1e9 by default.
    """
    estimator = ESTIMATOR.check("estimator", estimator)
    if estimator == SPLITTING and packets is None and precision is None:
        precision = SPLITTING_PRECISION
    precision = None if precision is None else PRECISION.check("precision", precision)
    default = DEFAULT_PACKET_CAPS[estimator] if precision else DEFAULT_PACKETS
    most = PACKETS.check("packets", default if packets is None else packets)
    seed = None if seed is None else SEED.check("seed", seed)
    effort = Effort(1 if precision else most, most, precision)
    adapted = adapt(policy, link, deterministic)
    result = estimate(adapted, link, effort, seed, progress, estimator)

    advice = f": {USE_SPLITTING}" if estimator == COUNTING and not adapted.policy.has_memory else ""
    if result.estimator == SPLITTING and not result.per:
        bound = f"all that is known is a PER below {result.per_interval[1]:.1e}"
        warnings.warn(f"splitting found no loss in {result.packets:,} packets: {bound}", stacklevel=2)
    elif effort.shortfall(result) > 1:
        warnings.warn(f"precision={precision} was not reached within packets={most:,}{advice}", stacklevel=2)
    elif not precision and is_rough(result.per, result.per_interval):
        seen = f"{result.losses:,} in {result.packets:,} packets"
        if result.estimator == SPLITTING:
            advice = ": they come from a few clones, so give more packets, or a precision"
        warnings.warn(f"too few losses were seen to measure the PER ({seen}){advice}", stacklevel=2)
    return result


def estimate(
    adapted: AdaptedPolicy, link: Link, effort: Effort, seed: int | None, progress: bool, estimator: str
) -> SimulatedMetrics:
    if link.doppler and estimator == SPLITTING:
        raise ValueError(f"estimator={estimator!r} is not allowed with doppler={link.doppler}")
    return (split if estimator == SPLITTING else count)(adapted, link, effort, seed, progress)
