"""The draws of some links, stretch by stretch. For many links, another core draws the next stretch."""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from dharq_env.envs.task import Task
from dharq_env.phy.channel import Channel, Draws
from dharq_env.support.arrays import Floats
from dharq_env.support.threads import core_count

_DRAWS_AT_ONCE, _DRAWS_AHEAD = 2**13, 2**17
_LINKS_FOR_A_THREAD = 2048
_SLOTS_AT_ONCE = 256  # where each link has a generator of its own


class Supply:
    def __init__(self, task: Task, links: int, generators: Sequence[np.random.Generator]) -> None:
        """`generators` holds one for all links, or one for each."""
        self._channels = [Channel(task.link, task.means, links // len(generators), rng) for rng in generators]
        shared = len(generators) == 1
        self._works_ahead = shared and links >= _LINKS_FOR_A_THREAD and core_count() > 1
        slots = (_DRAWS_AHEAD if self._works_ahead else _DRAWS_AT_ONCE) // links if shared else _SLOTS_AT_ONCE
        self._packets = max(1, slots // task.link.period)
        self.slots = self._packets * task.link.period
        self._ahead: _Ahead | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_ahead": None}

    def draw(self) -> Draws:
        if self._ahead is not None and (drawn := self._ahead.finish()) is not None:
            self._channels[0], draws = drawn
        else:
            draws = _side_by_side([channel.draw(self._packets) for channel in self._channels])
        if self._works_ahead:
            self._ahead = _Ahead(self._channels[0], self._packets)
        return draws

    def redraw(self, ahead: int, generator: np.random.Generator) -> Draws:
        if self._ahead is not None:
            self._ahead.finish()
        self._ahead = None
        return _side_by_side([channel.redraw(ahead, generator) for channel in self._channels])

    def readings_db(self, slot: int) -> Floats:
        return np.hstack([channel.readings_db(slot) for channel in self._channels])


class _Ahead:
    """It draws from a twin of the channel, so a copy, a fork or a new generator can simply do without it."""

    def __init__(self, channel: Channel, packets: int) -> None:
        self._drawn: tuple[Channel, Draws] | None = None
        self._thread = threading.Thread(target=self._draw, args=(channel, packets))
        self._thread.start()

    def _draw(self, channel: Channel, packets: int) -> None:
        twin = channel.twin()
        self._drawn = twin, twin.draw(packets)

    def finish(self) -> tuple[Channel, Draws] | None:
        self._thread.join()
        return self._drawn


def _side_by_side(draws: list[Draws]) -> Draws:
    return draws[0] if len(draws) == 1 else Draws(*map(np.hstack, zip(*draws, strict=True)))
