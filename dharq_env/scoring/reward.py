"""The reward of one slot."""

from typing import Any

from dharq_env.support.compiled import inlined

# What a slot pays with no loss and no energy, then the price of a loss and of a unit of energy.
Terms = tuple[float, float, float]


@inlined
def slot_reward(terms: Terms, lost: Any, energy: Any) -> Any:
    return terms[0] - terms[1] * lost - terms[2] * energy
