"""The chance that a sum of independent margins falls short, from their Laplace transforms.

A margin is I + sqrt(V)·Z with Z standard normal, so given the fading its transform is exp(−s·I + s²·V/2).
The product is inverted on the vertical line through its saddle point, where nothing cancels, so a tiny
probability keeps its relative precision. The cost does not grow with the number of margins.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dharq_env.protocol.exactness import NotExactError
from dharq_env.support.arrays import Floats
from dharq_env.support.compiled import kernel

_TOLERANCE = 1e-6
_ALIASING_NATS = 22.0  # below the peak of the integrand, which exceeds the result by a few nats
_NEGLIGIBLE_NATS = 27.0
_LOG_UNDERFLOW = -740.0
_OTHER_TILTS = (0.0, 0.5, 0.8), (1.1, 1.4, 2.0)  # relative to the saddle, for Chernoff's bound on each side
_NODES = [2**power for power in range(6, 17)]


class _Tilted(NamedTuple):
    log_transform: float
    shares: Floats  # of each node in it


class Margins(NamedTuple):
    """`repeats` independent margins with one distribution, given at the nodes of a quadrature."""

    repeats: int
    log_mass: Floats
    information: Floats
    dispersion: Floats

    def tilted(self, tilt: float) -> _Tilted:
        logs = self.log_mass + tilt * (tilt / 2 * self.dispersion - self.information)
        shares = np.exp(np.maximum(logs - (top := logs.max()), -700))
        return _Tilted(float(top + np.log(total := shares.sum())), shares / total)

    def only(self, kept: NDArray[np.bool_]) -> "Margins":
        return Margins(self.repeats, self.log_mass[kept], self.information[kept], self.dispersion[kept])


def shortfall(groups: Sequence[Margins], need: float) -> float:
    """P(sum of all the margins < need), for need > 0."""
    if not all(len(group.log_mass) for group in groups):
        return 0.0
    tilt = _saddle(groups, need)
    groups = [group.only(group.tilted(tilt).shares > np.exp(-_NEGLIGIBLE_NATS)) for group in groups]

    def log_bound(at: float) -> float:
        return at * need + sum(group.repeats * group.tilted(at).log_transform for group in groups)

    if (height := log_bound(tilt)) < _LOG_UNDERFLOW:
        return 0.0
    # The trapezoid rule adds the probabilities a period above and below `need`, tilted.
    period = max(
        min((log_bound(ratio * tilt) - height + _ALIASING_NATS) / abs(1 - ratio) / tilt for ratio in side)
        for side in _OTHER_TILTS
    )
    for nodes in _NODES:
        terms = _integrand(groups, need, tilt, 2 * np.pi / period, nodes)
        estimate = _tapered_sum(terms)
        if abs(estimate - _tapered_sum(terms[: nodes // 2])) < _TOLERANCE * estimate:
            return float(np.exp(height) * estimate * 2 / period)
    raise NotExactError(
        f"with several branches, a payload_bits that exceeds the log term by only {need / np.log(2):.2g} "
        "bits is out of reach: use more bits, or another log_term"
    )


def _saddle(groups: Sequence[Margins], need: float) -> float:
    """Where transform(s)·exp(s·need)/s is least. Its log is convex: Newton's steps, kept in a bracket."""
    low, tilt, high = 0.0, 0.5, np.inf
    for _ in range(100):
        slope, curvature = need - 1 / tilt, 1 / tilt**2
        for group in groups:
            shares, centres = group.tilted(tilt).shares, group.information - tilt * group.dispersion
            mean = float(shares @ centres)
            slope -= group.repeats * mean
            curvature += group.repeats * float(shares @ ((centres - mean) ** 2 + group.dispersion))
        if slope**2 < 0.1 * curvature:  # It is within a few percent of the least value.
            break
        low, high = (tilt, high) if slope < 0 else (low, tilt)
        step = float(np.clip(tilt - slope / curvature, tilt / 4, tilt * 4))
        tilt = step if low < step < high else (low + high) / 2
    return tilt


def _integrand(groups: Sequence[Margins], need: float, tilt: float, step: float, nodes: int) -> Floats:
    heights = step * np.arange(nodes)
    values = np.asarray(np.exp(1j * heights * need) / (tilt + 1j * heights), np.complex128)
    for group in groups:
        centres = group.information - tilt * group.dispersion
        transform = _transform(group.tilted(tilt).shares, centres, group.dispersion, step, nodes)
        values = values * transform**group.repeats
    values[0] /= 2
    return values.real


def _tapered_sum(terms: Floats) -> float:
    """Deep fades put a cusp at a margin of 0, and so a slow ripple on the terms. A smooth end removes it."""
    return float(terms @ np.exp(-36 * (np.arange(len(terms)) / len(terms)) ** 8))


@kernel
def _transform(
    shares: Floats, centres: Floats, spreads: Floats, step: float, nodes: int
) -> NDArray[np.complex128]:
    """Σ share·exp(−it·centre − t²·spread/2) at t = 0, step, 2·step, …, each term from the one before."""
    sums = np.zeros(nodes, np.complex128)
    for index in range(len(shares)):
        damping = np.exp(-(step**2) * spreads[index] / 2)
        term, ratio = shares[index] + 0j, damping * np.exp(-1j * step * centres[index])
        for node in range(nodes):
            sums[node] += term
            term, ratio = term * ratio, ratio * damping**2
            if abs(term.real) + abs(term.imag) < 1e-16:
                break
    return sums
