"""Which settings each link of a batch follows."""

import itertools
import pickle
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dharq_env.envs.settings import EnvSettings
from dharq_env.envs.task import Task
from dharq_env.support.arrays import Ints


class BatchSettings:
    def __init__(self, settings: EnvSettings, links: int) -> None:
        self.by_link = [settings] * links

    def change(self, changes: Mapping[int, Any]) -> None:
        """Changes for some links, by index. If one is refused, no link changes."""
        # Links that stay alike share their settings, and so a kernel call.
        made: dict[tuple[EnvSettings, bytes], EnvSettings] = {}
        by_link = self.by_link.copy()
        distinct = {id(options): options for options in changes.values()}
        keys = {place: pickle.dumps(options) for place, options in distinct.items()}
        for index, options in changes.items():
            if (key := (by_link[index], keys[id(options)])) not in made:
                made[key] = by_link[index].with_options(options)
            by_link[index] = made[key]
        self.by_link = by_link

    def deal(self, episode: int) -> list[tuple[Task, slice]]:
        """The tasks of an episode, each with the neighbouring links that have it."""
        spans, first = [], 0
        for task, same in itertools.groupby(self._shares(episode), key=lambda share: share[0]):
            spans.append((task, slice(first, first := first + sum(links for _, links in same))))
        return spans

    def _shares(self, episode: int) -> Iterator[tuple[Task, int]]:
        runs = [(settings, len(list(same))) for settings, same in itertools.groupby(self.by_link)]
        totals: Counter[Any] = Counter()
        for settings, links in runs:
            totals[settings.snrs_db] += links
        # Links with the same SNRs share one deal, whatever else sets them apart.
        places = {snrs: _places(links, len(snrs or [0]), episode) for snrs, links in totals.items()}
        for settings, links in runs:
            own, places[settings.snrs_db] = np.split(places[settings.snrs_db], [links])
            yield from (
                (task, int(count))
                for task, count in zip(settings.tasks, np.bincount(own), strict=False)
                if count
            )


def _places(links: int, tasks: int, episode: int) -> Ints:
    """Each link's task. Spare links go to the tasks in turn, so all get the same share in the long run."""
    each, spare = divmod(links, tasks)
    return np.repeat(
        np.arange(tasks), [each + ((task - episode * spare) % tasks < spare) for task in range(tasks)]
    )
