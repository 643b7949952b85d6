"""A readable table of what a policy does."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dharq_env.exact.chain import SlotChain
from dharq_env.exact.dynamics import dynamics
from dharq_env.link import Link
from dharq_env.policies.adapters.adapt import adapt
from dharq_env.protocol.actions import action_names
from dharq_env.protocol.exactness import require_exact
from dharq_env.protocol.graph import effective_actions
from dharq_env.protocol.transmitter import split_known
from dharq_env.support.text import aligned


@dataclass(frozen=True)
class StateRow:
    """One state that a policy reaches. Copies are listed by their powers in dB."""

    slots_left: int
    nacked_send: tuple[float, ...]
    nacked_blind: tuple[float, ...]
    pending_blind: tuple[float, ...]
    actions: dict[str, float]
    """The probability of each action taken there. A masked action is listed as the one that it comes to."""
    share: float
    """Of all slots, in the long run."""
    in_flight: tuple[str, ...] = ()
    """The head's copy 1 to d slots ago, by the name of its action."""


class PolicyTable(list[StateRow]):
    """A list of rows that prints as a table."""

    def __str__(self) -> str:
        late = ["on its way"] if any(row.in_flight for row in self) else []
        lines = [
            ["slots left", "NACKed SEND", "NACKed BLIND", "BLIND since", *late, "action", "share of slots"]
        ]
        for row in self:
            copies = (row.nacked_send, row.nacked_blind, row.pending_blind)
            powers = [" ".join(f"{power:g}dB" for power in group) or "-" for group in copies]
            if late:
                powers.append(", ".join(row.in_flight).replace("IDLE", "-"))
            likely = sorted(row.actions.items(), key=lambda item: -item[1])[:3]
            actions = ", ".join(
                name if len(likely) == 1 else f"{name} ({100 * share:.4g}%)" for name, share in likely
            )
            lines.append([str(row.slots_left), *powers, actions, f"{row.share:.3g}"])
        return aligned(lines, left=len(lines[0]) - 1)


def policy_table(policy: Any, link: Link, *, deterministic: bool = True) -> PolicyTable:
    """What a policy does in each state that it reaches, and how often it is there."""
    require_exact(link)
    graph, names = adapt(policy, link, deterministic).table(), action_names(link)
    model = dynamics(link, graph)
    shares = np.bincount(model.seen, SlotChain(model, model.graph.weights).occupancy)
    shares[shares < 1e-190] = 0  # Only the solver's restarts visit these.
    effective = [effective_actions(link, slots_left) for slots_left in range(1, link.window + link.period)]
    rows = []
    for vector, weights, share in zip(graph.known, graph.weights, shares.tolist(), strict=True):
        known = split_known(link, vector)
        sends, blinds, pending = (
            tuple(np.repeat(link.power_levels_db, counts).tolist())
            for counts in (known.nacked_send, known.nacked_blind, known.pending_blind)
        )
        taken = np.bincount(effective[known.slots_left - 1], weights)
        actions = {names[action]: float(taken[action]) for action in np.flatnonzero(taken)}
        in_flight = tuple(names[copy] for copy in known.in_flight)
        rows.append(StateRow(int(known.slots_left), sends, blinds, pending, actions, share, in_flight))
    return PolicyTable(sorted(rows, key=lambda row: (-row.slots_left, -row.share)))
