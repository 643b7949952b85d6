"""Clarke's model of a moving terminal, as an autoregressive process that matches J0 up to a lag of 32.

The scatter is the gain without its line of sight. Its real and imaginary parts each have variance 1.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_toeplitz, toeplitz
from scipy.special import j0

from dharq_env.link import Link
from dharq_env.support.arrays import Floats
from dharq_env.support.compiled import kernel

ORDER = 32
# The Yule-Walker equations are singular without some white noise. More would give false diversity.
_WHITE_NOISE = 1e-8


class Autoregression(NamedTuple):
    weights: Floats  # of the last `ORDER` values, oldest first
    deviation: float  # of the innovation
    start: Floats  # turns `ORDER` independent normal draws into as many stationary values


@functools.lru_cache(maxsize=64)
def autoregression(doppler: float) -> Autoregression:
    correlations = j0(2 * np.pi * doppler * np.arange(ORDER + 1))
    correlations[1:] /= 1 + _WHITE_NOISE
    root = cholesky(toeplitz(correlations))
    weights = solve_toeplitz(correlations[:-1], correlations[:0:-1])
    return Autoregression(weights, float(root[-1, -1]), root[:-1, :-1])


def stationary_past(doppler: float, rng: np.random.Generator, fades: int, antennas: int) -> Floats:
    """The last `ORDER` values of the scatter, by fade, antenna and part."""
    draws = rng.standard_normal((fades, antennas, 2, ORDER))
    return np.einsum("fapi,ij->fapj", draws, autoregression(doppler).start, order="C")


def covariance_root(link: Link, blocks: int) -> Floats:
    """The matrix that turns independent normal draws into the scatter of as many blocks in a row."""
    if link.doppler:
        weights, deviation, start = autoregression(link.doppler)
    else:  # Gauss-Markov fading is the autoregression of order 1.
        weights, deviation, start = np.array([link.correlation]), np.sqrt(1 - link.correlation**2), np.eye(1)
    order = len(weights)
    root = deviation * np.eye(max(blocks, order))
    root[:order, :order] = start.T
    for block in range(order, blocks):
        root[block] += weights @ root[block - order : block]
    return root[:blocks, :blocks]


@kernel
def advance(
    past: Floats, innovations: Floats, weights: Floats, deviation: float, direct: float
) -> tuple[Floats, Floats]:
    """|direct + scatter|² in each block, summed over the antennas, and the `past` that the blocks leave."""
    blocks, fades, antennas, _ = innovations.shape
    gains, after, values = np.zeros((blocks, fades)), np.empty_like(past), np.empty((2, ORDER + blocks))
    for fade in range(fades):
        for antenna in range(antennas):
            for part in range(2):
                for lag in range(ORDER):
                    values[part, lag] = past[fade, antenna, part, lag]
            for block in range(blocks):
                real = deviation * innovations[block, fade, antenna, 0]
                imaginary = deviation * innovations[block, fade, antenna, 1]
                reals, imaginaries = values[0, block:], values[1, block:]
                for lag in range(ORDER):
                    real += weights[lag] * reals[lag]
                    imaginary += weights[lag] * imaginaries[lag]
                reals[ORDER], imaginaries[ORDER] = real, imaginary
                gains[block, fade] += (direct + real) ** 2 + imaginary**2
            for part in range(2):
                last = values[part, blocks:]
                for lag in range(ORDER):
                    after[fade, antenna, part, lag] = last[lag]
    return gains, after
