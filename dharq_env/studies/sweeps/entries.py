"""Which points a sweep has, and the index under which each is stored."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

from dharq_env.link import Link
from dharq_env.policies.baselines import BASELINES
from dharq_env.studies.policy_names import (
    BUILT_IN,
    MEMORYLESS_OPTIMAL,
    OPTIMAL,
    SPECIALISTS,
    standard_policies,
)

# Stored sweeps count their points by these four, so the list never grows: other rows are extra points.
STANDARD = (*BASELINES, OPTIMAL)


@dataclasses.dataclass(frozen=True)
class Entry:
    """A row to make on some link."""

    name: str
    packed_policy: bytes | None = None  # None: a built-in policy, or an algorithm to train
    training_seed: int | None = None
    optional: bool = False  # Nobody named it, so a link that cannot have it goes without.


def is_built_in(name: str, policy: Any) -> bool:
    return (BUILT_IN | SPECIALISTS).get(name) is policy


def indexed_entries(link: Link, asked: Sequence[Entry], standard: bool) -> Iterator[Entry | None]:
    """What each of `asked` means on this link. None keeps the index of a row that would be a repeat."""
    names = {entry.name for entry in asked}
    for entry in asked:
        entry = dataclasses.replace(entry, optional=standard and entry.name == OPTIMAL)
        if entry.name == OPTIMAL and link.imperfections():
            yield None if MEMORYLESS_OPTIMAL in names else dataclasses.replace(entry, name=MEMORYLESS_OPTIMAL)
        else:
            yield entry


def extra_entries(link: Link, asked: Sequence[Entry], standard: bool) -> list[Entry]:
    """The rows that only some links have: the optimum beside the memoryless one, and the specialists."""
    held = {entry.name for entry in indexed_entries(link, asked, standard) if entry}
    wanted = [name for name in standard_policies(link) if name not in held]
    named = {entry.name for entry in asked}
    return [Entry(name, optional=True) for name in wanted if standard or name in named]
