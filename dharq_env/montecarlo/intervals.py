"""95% intervals from independent episodes. An episode holds whole bursts, so their spread allows for them."""

import numpy as np
from scipy.special import gammaincinv, ndtri, stdtrit

from dharq_env.link import Link
from dharq_env.phy.fading import block_correlation
from dharq_env.support.arrays import Floats

_TAIL = 0.025


def _variance_of_total(values: Floats, packets: Floats) -> float:
    residuals = values - values.sum() / packets.sum() * packets
    return float(residuals @ residuals * len(values) / max(len(values) - 1, 1))


def mean_half_width(values: Floats, packets: Floats) -> float:
    quantile = stdtrit(max(len(values) - 1, 1), 1 - _TAIL)
    return float(quantile * np.sqrt(_variance_of_total(values, packets)) / packets.sum())


def likely_burst(link: Link) -> float:
    """Packets that one fade may take, from how long the channel keeps a value."""
    slots = link.coherence_slots / np.sqrt(1 - block_correlation(link) ** 2)
    return max(float(slots), link.slots_per_sample, link.period) / link.period


def loss_interval(lost: Floats, packets: Floats, burst: float) -> tuple[float, float]:
    """An interval for the share lost, from the losses or the deliveries, whichever are rarer."""
    share = min(float(lost.sum() / packets.sum()), 1.0)
    if share <= 0.5:
        return _gamma_interval(lost, packets, burst)
    low, high = _gamma_interval(np.maximum(packets - lost, 0), packets, burst)
    return min(1 - high, share), max(1 - low, share)


def _gamma_interval(events: Floats, packets: Floats, burst: float) -> tuple[float, float]:
    """Fay and Feuer's interval: quantiles of a gamma distribution with the total's mean and variance.

    The upper end adds one burst that the run may have missed. With lone events this is the exact Poisson
    interval, and with none it is an upper bound.
    """
    total, count = float(events.sum()), float(packets.sum())
    variance = max(_variance_of_total(events, packets), total * max(1 - total / count, 0.5))
    burst = max(min(burst, packets.max()), variance / total if total else 0)
    low, high = _gamma_quantiles(total, variance, burst)
    return low / count, min(high / count, 1.0)


def weighted_interval(lost: Floats, packets: Floats, margin: float = 1.0) -> tuple[float, float]:
    """The same for weighted losses, of which some were seen. Only the rows' spread tells their variance."""
    total, widening = float(lost.sum()), margin * stdtrit(len(lost) - 1, _TAIL) / ndtri(_TAIL)
    variance = max(_variance_of_total(lost / total, packets) * widening**2, 1e-18)
    low, high = _gamma_quantiles(1.0, variance, variance)
    share = total / float(packets.sum())
    return min(low * share, 1.0), min(high * share, 1.0)


def _gamma_quantiles(total: float, variance: float, burst: float) -> tuple[float, float]:
    def quantile(mean: float, variance: float, level: float) -> float:
        return float(gammaincinv(mean**2 / variance, level) * variance / mean) if mean else 0.0

    return quantile(total, variance, _TAIL), quantile(total + burst, variance + burst**2, 1 - _TAIL)
