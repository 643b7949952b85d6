"""The planner's model of a link: cells of the gain, and points of the information gathered."""

import itertools

import numpy as np
from scipy import sparse, special

from dharq_env.failure.probability import error_given_snrs
from dharq_env.link import Link
from dharq_env.phy.decoding import information, needed
from dharq_env.phy.fading import block_correlation, linear
from dharq_env.protocol.observation import observation_bounds, observation_names
from dharq_env.protocol.records import OLDEST_REPORT
from dharq_env.support.arrays import Floats, Ints

POINTS, _BALANCES = 48, 3  # of the information gathered, and of its split between front and tail
_LOG_STEP, _AMPLITUDE_STEP = 0.16, 0.1  # the widest cell among deep fades, and among high gains
_SLICES = 4  # of a cell, since a long code turns from failure to success within one
_RARE = 1e-7  # Higher gains, and failures with more information, share the last cell or point.
_FORGOTTEN = 0.01  # A report is stale once the gain's correlation with it is below this.
_TINY, _MOST_NATS = 1e-300, 50  # against underflow, and against overflow of an SNR


class GainGrid:
    """The gain as a Markov chain on cells. Those of the deep fades shrink with the mean SNR."""

    def __init__(self, link: Link) -> None:
        cuts = _cuts(link)
        self.edges = cuts[_SLICES:-1:_SLICES]
        masses = np.diff(special.gammainc(link.antennas, cuts)).reshape(-1, _SLICES) + _TINY
        self.slices = ((cuts[1:] + cuts[:-1]) / 2).reshape(-1, _SLICES)
        self.weights = masses / masses.sum(axis=1, keepdims=True)  # of each slice in its cell
        self.stationary = masses.sum(axis=1) / masses.sum()
        memory = min(block_correlation(link) ** 2, 1 - 1e-6)  # The gain knows nothing of the sign.
        self.step = _transition(
            (self.slices * self.weights).sum(axis=1), self.stationary, memory, link.antennas
        )

        telling = link.antennas * memory ** np.arange(1, OLDEST_REPORT + 2) > _FORGOTTEN
        self.stale = int(telling[:-1].sum())
        # The observation stops counting a report's age, which is a loss only if the report still tells.
        self.expires = bool(telling[-1])
        ahead = [self.step]
        while len(ahead) < self.stale:
            ahead.append(ahead[-1] @ self.step)
        # The distribution of the coming slot's gain, by the age and the cell of the last report.
        self.forecasts = np.stack([*ahead[: self.stale], np.tile(self.stationary, (len(self.stationary), 1))])


def _strongest(link: Link) -> float:
    return float(linear(link.snr_db + max(link.power_levels_db)))


def _highest_gain(link: Link) -> float:
    return float(special.gammainccinv(link.antennas, _RARE))


def _cuts(link: Link) -> Floats:
    """The slices' edges: evenly spaced in the gain near 0, then in its logarithm, then in its root."""
    enough = np.expm1(min(needed(link, 0, 1) / link.slot_symbols, _MOST_NATS))
    knee = min(0.3 * enough / (link.window * _strongest(link)), 0.1)
    gains = np.append(0, np.geomspace(knee / 1000, _highest_gain(link), 4000))
    cells = np.log1p(gains / knee) / _LOG_STEP + np.sqrt(gains) / _AMPLITUDE_STEP
    return np.interp(np.linspace(0, cells[-1], _SLICES * int(cells[-1]) + 1), cells, gains)


def _transition(gains: Floats, stationary: Floats, memory: float, antennas: int) -> Floats:
    """From Kibble's bivariate gamma density of two gains, over the product of their own densities."""
    root = np.maximum(np.sqrt(memory * np.outer(gains, gains)) / (1 - memory), _TINY)
    bessel = special.ive(antennas - 1, 2 * root)
    series = special.gammaln(antennas) + np.log(bessel + _TINY) + 2 * root - (antennas - 1) * np.log(root)
    exponent = np.where(bessel > 1e-200, series, 0) - memory * np.add.outer(gains, gains) / (1 - memory)
    ratio = np.exp(np.clip(exponent - antennas * np.log1p(-memory), -200, 200))
    # Sinkhorn's scaling keeps the distribution stationary, also where the gain moves by less than a cell.
    scale = np.ones_like(stationary)
    for _ in range(50):
        scale = np.sqrt(scale / (ratio @ (scale * stationary)))
    step = ratio * (scale * stationary)
    return np.where(step > 1e-100, step, 0) / step.sum(axis=1, keepdims=True)


class InformationGrid:
    """What the receiver holds of a head that it has not decoded: tracks of points of the information.

    Track 0 is for SENDs alone, and its first point is a new packet. The others are for a head with a BLIND
    among its copies, by the information in a symbol of the tail over that in a symbol of the front.
    """

    def __init__(self, link: Link) -> None:
        self._link = link
        self._balances = np.append(0, np.linspace(0, 1, _BALANCES)) if link.feedback_symbols else np.zeros(1)
        self._nats = np.stack([self._points(blind) for blind in (0, 1)])
        self.size = POINTS * len(self._balances)
        self._shares = self._nats / needed(link, 1, np.arange(2))[:, None]
        self.largest_share = float(observation_bounds(link)[1][observation_names(link).index("report_share")])

    def point_of(self, blind: int, shares: Floats) -> Ints:
        """The point that a report suggests. It does not tell the balance, so this takes the middle one."""
        track = blind * len(self._balances) // 2
        place = np.interp(np.minimum(shares, self.largest_share), self._shares[blind], np.arange(POINTS))
        return track * POINTS + np.rint(place).astype(int)

    def seen_as(self) -> Ints:
        """For each point, the one that its report suggests."""
        blinds = [min(track, 1) for track in range(len(self._balances))]
        return np.concatenate([self.point_of(blind, self._shares[blind]) for blind in blinds])

    def _error(self, front: Floats, tail: Floats, blind: int) -> Floats:
        front, tail = np.broadcast_arrays(front + 1e-30, tail)
        return error_given_snrs(self._link, (front - tail)[..., None], tail[..., None][..., :blind])

    def _points(self, blind: int) -> Floats:
        """In nats. Half are evenly spaced, and half lie where the error probability falls."""
        link = self._link
        snrs = np.geomspace(1e-10, link.window * _strongest(link) * _highest_gain(link), 4000)
        errors = np.minimum.accumulate(self._error(snrs, blind * snrs, blind))
        last = int((errors > _RARE).sum()) + 1
        nats = np.append(0, information(link.slot_symbols if blind else link.data_symbols, snrs[:last]))
        spacing = nats / nats[-1] + np.append(0, 1 - errors[:last])
        return np.interp(np.linspace(0, spacing[-1], POINTS), spacing, nats)

    def failures(self, gains: GainGrid, mode: int, power_db: float) -> sparse.csr_array:
        """The probability that a transmission fails and leads from one point to another, by cell."""
        link = self._link
        received = linear(link.snr_db + power_db) * gains.slices[..., None]
        cells, entries = self.size * np.arange(len(received))[:, None, None], []
        for track, balance in enumerate(self._balances):
            was_blind, blind = min(track, 1), min(track + mode, 1)
            in_front = self._nats[was_blind] / (link.data_symbols + balance * link.feedback_symbols)
            front, tail = np.expm1(np.minimum([in_front, balance * in_front], _MOST_NATS))
            before = np.maximum(self._error(front, tail, was_blind), _TINY)
            front, tail = front + received, tail + mode * received
            fails = gains.weights[..., None] * np.minimum(self._error(front, tail, blind) / before, 1)
            nats = information(link.data_symbols, front) + information(link.feedback_symbols, tail)
            points = _neighbours(np.interp(nats, self._nats[blind], np.arange(POINTS)), POINTS)
            tracks = _neighbours(np.log1p(tail) / np.log1p(front) * (_BALANCES - 1), _BALANCES)
            rows = np.broadcast_to(cells + track * POINTS + np.arange(POINTS), fails.shape)
            for (point, along), (to_track, across) in itertools.product(points, tracks):
                probabilities, columns = fails * along * across, cells + (to_track + blind) * POINTS + point
                kept = probabilities > 1e-40
                entries.append((probabilities[kept], rows[kept], columns[kept]))
        probabilities, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((probabilities, (rows, columns)), shape=(self.size * len(received),) * 2)


def _neighbours(place: Floats, count: int) -> list[tuple[Ints, Floats]]:
    """The two of `count` nodes around each place, with their weights in a linear interpolation."""
    below = np.minimum(place.astype(int), count - 2)
    return [(below, below + 1 - place), (below + 1, place - below)]
