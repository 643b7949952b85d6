"""The channel of many links, one slot at a time, as a state that can be cloned and biased towards fades.

`Channel` draws the same distribution in bulk. Here a draw may be tilted: its density is multiplied by
exp(−tilt · gain), with the gain summed over the branches, and rescaled. That keeps it in its family.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dharq_env.link import Link
from dharq_env.phy.channel import mean_snrs
from dharq_env.phy.fading import GainDistribution, gain_distribution
from dharq_env.support.arrays import Floats, Ints

Rng = np.random.Generator
_LEAST_LOG_PROBABILITY = -60.0  # No tilt aims at fades rarer than this.


@dataclass(frozen=True)
class Fades:
    """What the channel remembers between slots. Each array has one row a link."""

    clock: Ints  # the coming slot
    offset: Ints  # in the trace
    gain: Floats  # of the last slot, by branch
    scatter: Floats  # by branch, antenna and part; empty without correlation

    def take(self, rows: Ints) -> "Fades":
        return Fades(*(values.take(rows, axis=0) for values in vars(self).values()))


class Stepper:
    def __init__(self, link: Link) -> None:
        self._link, self._fading, self.means = link, gain_distribution(link), mean_snrs(link)
        self.remembers = self._fading is not None and bool(link.correlation or link.coherence_slots > 1)

    def tilts(self, least_gain: float) -> Floats:
        """From 0 until the mean gain is `least_gain`, so close together that their draws overlap."""
        tilts, fading, branches = [0.0], self._fading, self._link.branches
        while fading is not None:
            scale, line_of_sight = _tilted(fading, tilts[-1])
            tilted = GainDistribution(fading.shape, scale, line_of_sight)
            log_ratio = self.log_ratios(np.array(tilts[-1:]), np.full((1, branches), tilted.mean)).item()
            if tilted.mean <= least_gain or -log_ratio < _LEAST_LOG_PROBABILITY:
                break
            tilts.append(tilts[-1] + 2 * np.sqrt(tilted.steadiness / branches) / tilted.mean)
        return np.array(tilts)

    def anywhere(self, rng: Rng, readings: Ints, tilt: Floats) -> Fades:
        """Links at a release somewhere in a long run, each at one of the trace's `readings`."""
        link = self._link
        clock = link.period * rng.integers(link.coherence_slots * link.slots_per_sample, size=len(tilt))
        return Fades(clock, readings - clock // link.slots_per_sample, *self._block(rng, tilt, None))

    def step(self, fades: Fades, rng: Rng, tilt: Floats) -> tuple[Floats, Fades]:
        """The coming slot's SNRs, and the state after it. A link within a block ignores its tilt."""
        after = Fades(fades.clock + 1, fades.offset, *self._block(rng, tilt, fades))
        after = self._held(fades, after)
        return self._snrs(after), after

    def approach(self, fades: Fades, rng: Rng, slots: int) -> Iterator[Floats]:
        """The SNRs of the `slots` slots that led up to `fades`, drawn given that they did."""
        link, before = self._link, None
        last_block, level = (fades.clock - 1) // link.coherence_slots, np.zeros(len(fades.clock))
        for ago in range(slots, 0, -1):
            blocks_left = last_block - (fades.clock - ago) // link.coherence_slots
            if link.correlation:
                # A Gauss-Markov bridge, from the block before to the last one.
                back, ahead = link.correlation if before else 0.0, link.correlation**blocks_left
                ahead, start = ahead[:, None, None, None], (before or fades).scatter
                both = 1 - (back * ahead) ** 2
                mean = (back * (1 - ahead**2) * start + ahead * (1 - back**2) * fades.scatter) / both
                scatter = mean + np.sqrt((1 - back**2) * (1 - ahead**2) / both) * rng.standard_normal(
                    mean.shape
                )
                gain = self._gain_of(scatter)
            else:
                gain, scatter = self._block(rng, level, None)
                gain = np.where(blocks_left[:, None] > 0, gain, fades.gain)
            now = Fades(fades.clock - ago + 1, fades.offset, gain, scatter)
            before = self._held(before, now) if before else now
            yield self._snrs(before)

    def starts_block(self, fades: Fades) -> Any:
        """Which links draw a gain in the coming slot."""
        return self._link.coherence_slots == 1 or fades.clock % self._link.coherence_slots == 0

    def log_ratios(self, tilts: Floats, gain: Floats, before: Fades | None = None) -> Floats:
        """By tilt and link, the log of the tilted density of a block's `gain` over its true density."""
        fading, link = self._fading, self._link
        assert fading is not None
        scale, steady = fading.scale, np.array([link.branches * fading.scale * fading.line_of_sight])
        if before and link.correlation:
            scale *= 1 - link.correlation**2
            steady = _row_sums(self._gain_of(link.correlation * before.scatter))
        shrink = 1 / (1 + scale * tilts)
        # Single precision is several times faster, and far finer than any interval.
        factors = np.column_stack([-tilts, tilts * shrink, -link.branches * fading.shape * np.log(shrink)])
        terms = np.stack(np.broadcast_arrays(_row_sums(gain), steady, 1))
        return np.einsum("ti,il->tl", factors.astype(np.float32), terms.astype(np.float32))

    def outlook(self, fades: Fades) -> Floats:
        """The mean gain of the coming slot, given the past, over the branches."""
        assert self._fading is not None
        link, fading = self._link, self._fading
        expected: Any = fading.mean
        if link.correlation:
            kept = _row_sums(self._gain_of(link.correlation * fades.scatter)) / link.branches
            expected = kept + (1 - link.correlation**2) * fading.shape * fading.scale
        return np.where(self.starts_block(fades), expected, _row_sums(fades.gain) / link.branches)

    def _block(self, rng: Rng, tilt: Floats, before: Fades | None) -> tuple[Floats, Floats]:
        """The gain and the scatter of a new block."""
        fading, link = self._fading, self._link
        size, no_scatter = (len(tilt), link.branches), np.empty((len(tilt), 0))
        if fading is None:
            return np.full(size, float(link.antennas)), no_scatter
        if not link.correlation:
            scale, line_of_sight = _tilted(fading, tilt[:, None])
            if fading.line_of_sight:
                return rng.noncentral_chisquare(
                    2 * fading.shape, 2 * line_of_sight, size
                ) * scale / 2, no_scatter
            return replace(fading, scale=1.0).draw(rng, size) * scale, no_scatter
        mean, variance = 0.0, 1.0
        if before:
            mean, variance = link.correlation * before.scatter, 1 - link.correlation**2  # type: ignore[assignment]
        shrink = 1 / (1 + fading.scale * variance * tilt[:, None, None, None])
        scatter = rng.standard_normal((*size, link.antennas, 2)) * np.sqrt(variance * shrink) + mean * shrink
        if fading.line_of_sight:
            scatter[..., 0] += fading.direct * (shrink[..., 0] - 1)
        return self._gain_of(scatter), scatter

    def _gain_of(self, scatter: Floats) -> Floats:
        assert self._fading is not None
        squares = (scatter[..., 0] + self._fading.direct) ** 2 + scatter[..., 1] ** 2
        return np.einsum("lba->lb", squares) * (self._fading.scale / 2)

    def _held(self, before: Fades, after: Fades) -> Fades:
        """`after`, but for the links that are still within a block."""
        if self._link.coherence_slots > 1:
            within = ~self.starts_block(before)
            after.gain[within], after.scatter[within] = before.gain[within], before.scatter[within]
        return after

    def readings(self, fades: Fades, ahead: int = 0) -> Floats:
        """The linear mean SNR of the slot that is `ahead` of the coming one."""
        samples = (fades.clock + ahead) // self._link.slots_per_sample + fades.offset
        return self.means[samples % len(self.means)]

    def _snrs(self, after: Fades) -> Floats:
        """Of the last slot, as `run_slot` takes them."""
        snrs = after.gain * (self.readings(after, -1)[:, None] if len(self.means) > 1 else self.means)
        return snrs if self._link.branches > 1 else snrs[:, 0]


def _tilted(fading: GainDistribution, tilt: Any) -> tuple[Any, Any]:
    """The scale and the line of sight of the tilted distribution."""
    shrink = 1 / (1 + fading.scale * tilt)
    return fading.scale * shrink, fading.line_of_sight * shrink


def _row_sums(values: Floats) -> Floats:
    return np.einsum("lb->l", values)  # `sum` is slow along a short axis.
