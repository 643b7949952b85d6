"""From noisy measurements of a BLER to a curve that falls."""

import numpy as np

from dharq_env.support.arrays import Floats

MIN_POINTS = 2
_ROUNDING = 1e-12
_MOST_SIGMAS = 5
# With no counts to go by, noise may double a BLER, by up to 0.15; or multiply it tenfold, by up to 0.01.
_FACTORS_AND_STEPS = ((2, 0.15), (10, 0.01))


def falling_curve(snr_db: Floats, bler: Floats, blocks: Floats | None, name: str) -> tuple[Floats, Floats]:
    """Points whose SNR strictly rises and whose BLER strictly falls, between 1 and 0.

    Points that break that order are pooled into one, at their mean SNR: centred isotonic regression.

    >>> falling_curve(np.arange(5.0), np.array([0.5, 0.24, 0.26, 0.01, 0]), None, "the curve")
    (array([0. , 1.5, 3. ]), array([0.5 , 0.25, 0.01]))
    """
    from scipy.optimize import isotonic_regression  # Most links read no file.

    order = np.lexsort((bler, snr_db))
    snr_db, bler, blocks = snr_db[order], bler[order], None if blocks is None else blocks[order]
    if rise := _real_rise(bler, blocks):
        low, high = (f"{bler[index]:g} at {snr_db[index]:g} dB" for index in rise)
        raise ValueError(
            f"{name} rises from {low} to {high}, which is more than noise: each length needs one curve, "
            "whose BLER falls as the SNR grows"
        )
    usable = (bler > 0) & (bler < 1 - _ROUNDING)
    points = np.array([snr_db, bler, np.ones(len(bler)) if blocks is None else blocks])[:, usable]
    if usable.any():
        points = _pooled(points, np.unique(points[0], return_index=True)[1])
        fit = isotonic_regression(points[1], weights=points[2], increasing=False).x
        points = _pooled(points, np.flatnonzero(np.diff(fit, prepend=2) < -_ROUNDING * fit))
    if points.shape[1] < MIN_POINTS:
        cause = "rises or stays level" if len(set(snr_db[usable])) >= MIN_POINTS else "is too short"
        raise ValueError(
            f"{name} {cause}: it needs at least {MIN_POINTS} points whose BLER falls, between 1 and 0"
        )
    return points[0], points[1]


def _pooled(points: Floats, starts: np.ndarray) -> Floats:
    """One point for each run from a start to the next. The rows are the SNR, the BLER and the weight."""
    weights = np.add.reduceat(points[2], starts)
    shares = points[2] / np.repeat(weights, np.diff(starts, append=points.shape[1]))
    return np.vstack([np.add.reduceat(points[:2] * shares, starts, axis=1), weights])


def _real_rise(bler: Floats, blocks: Floats | None) -> tuple[int, int] | None:
    """A point, and a later one that is higher than noise can explain."""
    if blocks is None:
        noisy = np.maximum(*(np.minimum(bler * factor, bler + step) for factor, step in _FACTORS_AND_STEPS))
        floor, ceiling = bler, np.where(bler > 0, noisy, 1)
    else:  # On this scale a binomial share has the same spread at every BLER.
        angle, margin = np.arcsin(np.sqrt(bler)), _MOST_SIGMAS / np.sqrt(8 * blocks)
        floor, ceiling = angle - margin, angle + margin
    above = np.flatnonzero(floor > np.minimum.accumulate(ceiling))
    return (int(ceiling[: above[0]].argmin()), int(above[0])) if len(above) else None
