"""The benchmark's suites. A change to a task, or to how it is evaluated, needs a new version."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from dharq_env.envs.presets import preset, preset_snrs
from dharq_env.link import Link
from dharq_env.support.limits import Choice

BASIC, HARD = "basic", "hard"
VERSIONS = {BASIC: 1, HARD: 1}
SUITE = Choice(*VERSIONS)


@dataclass(frozen=True)
class Task:
    env_id: str
    settings: dict[str, Any] = field(default_factory=dict)
    budget: int | None = None  # the most env steps that an agent may take

    def evaluated_links(self) -> list[Link]:
        """An env with several SNRs is evaluated halfway between them, where no agent has trained."""
        link = link_of(self.env_id, self.settings)
        between = itertools.pairwise(preset_snrs(self.env_id) or ())
        return [replace(link, snr_db=(low + high) / 2) for low, high in between] or [link]


def link_of(env_id: str, settings: dict[str, Any]) -> Link:
    return Link(**preset(env_id) | {name: value for name, value in settings.items() if name != "reward"})


_SAMPLED = {"reward": "sampled"}
TASKS = {
    BASIC: {
        "paper": Task("DHARQ-v0"),
        "power": Task("DHARQ-Power-v0"),
        "rare": Task("DHARQ-Power-v0", {"snr_db": 20}),
        "long": Task("DHARQ-Power-v0", {"snr_db": 3, "period": 3, "max_credit": 2}),
        "noisy": Task("DHARQ-NoisyFeedback-v0"),
        "late": Task("DHARQ-LateFeedback-v0"),
        "nr": Task("DHARQ-NR-v0"),
        "mixed": Task("DHARQ-MixedSNR-v0"),
        "correlated": Task("DHARQ-Correlated-v0"),
    },
    HARD: {
        "few-losses": Task("DHARQ-Power-v0", _SAMPLED, 2**20),
        "fewer-losses": Task("DHARQ-Power-v0", {"snr_db": 15} | _SAMPLED, 2**22),
        "false-acks": Task("DHARQ-NoisyFeedback-v0", _SAMPLED, 2**20),
        "users": Task("DHARQ-MultiUser-v0", _SAMPLED, 2**22),
        "deep-fades": Task("DHARQ-Correlated-v0", {"snr_db": 15} | _SAMPLED, 2**24),
        "doppler": Task("DHARQ-Doppler-v0", _SAMPLED, 2**24),
    },
}


def checked_tasks(suite: str, tasks: Any, steps: int | None) -> dict[str, Task]:
    own = TASKS[suite]
    several = isinstance(tasks, Iterable) and not isinstance(tasks, str)
    names = list(own if tasks is None else tasks if several else [tasks])
    if not names:
        raise ValueError(f"tasks={tasks!r} is not allowed: it must hold at least {Choice(*own)}")
    for name in names:
        if not Choice(*own).admits(name):
            homes = "".join(f". It belongs to suite={each!r}" for each in TASKS if name in list(TASKS[each]))
            raise ValueError(
                f"task={name!r} is not allowed: it must be {Choice(*own)} in suite={suite!r}{homes}"
            )
        if steps and (budget := own[name].budget) and steps > budget:
            raise ValueError(f"steps={steps} is not allowed: the budget of task {name!r} is {budget:,}")
    return {name: own[name] for name in names}
