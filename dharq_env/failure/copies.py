"""The copies of a packet that a receiver combines, as counts by mode and power level."""

from typing import NamedTuple

Counts = tuple[int, ...]  # copies by power level


class Copies(NamedTuple):
    sends: Counts
    blinds: Counts

    @property
    def total(self) -> int:
        return sum(self.sends) + sum(self.blinds)

    @property
    def is_mixed(self) -> bool:
        return any(self.sends) and any(self.blinds)
