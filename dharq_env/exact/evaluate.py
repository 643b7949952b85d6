"""Exact figures for any policy without memory."""

from typing import Any

import numpy as np

from dharq_env.exact.chain import SlotChain
from dharq_env.exact.dynamics import Dynamics, dynamics
from dharq_env.exact.reference import reference_metrics
from dharq_env.link import Link
from dharq_env.policies.adapters.adapt import adapt
from dharq_env.policies.adapters.tabulation import AdaptedPolicy
from dharq_env.protocol.exactness import require_exact
from dharq_env.scoring.metrics import Metrics, metric_fields
from dharq_env.support.arrays import Floats


def evaluate(policy: Any, link: Link, *, deterministic: bool = True) -> Metrics:
    """The exact long-run `Metrics` of a policy, from the start of an episode.

    With `deterministic=False` a model is graded by its action probabilities. Raises `NotExactError` for a
    link or a policy with memory.

    >>> from dharq_env import Harq
    >>> print(f"{evaluate(Harq(Link()), Link()).per:.4e}")
    3.5796e-03
    """
    require_exact(link)
    return exact_metrics(adapt(policy, link, deterministic), link)


def exact_metrics(adapted: AdaptedPolicy, link: Link) -> Metrics:
    require_exact(link)
    model = dynamics(link, adapted.table())
    return metrics_of(link, model, model.graph.weights)


def metrics_of(link: Link, model: Dynamics, weights: Floats) -> Metrics:
    per_packet = link.period * SlotChain(model, weights).occupancy[:, None] * weights
    lost, sent, energy = (
        (per_packet * values).sum() for values in (model.lost, model.energy > 0, model.energy)
    )
    decodes = np.bincount(model.age.ravel(), (per_packet * model.decodes).ravel(), link.window).astype(float)
    return Metrics(**metric_fields(link, reference_metrics(link), lost, sent, energy, decodes))
