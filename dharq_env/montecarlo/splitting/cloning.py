"""The two compiled steps of splitting: a slot for each clone, and the choice of those that go on."""

import numpy as np

from dharq_env.montecarlo.episodes import WEIGHT, add_outcome
from dharq_env.protocol.receiver import branch_count, share_gathered
from dharq_env.protocol.slot import ACK, run_slot
from dharq_env.protocol.transmitter import BLIND, SEND
from dharq_env.support.arrays import Floats, Ints, Records
from dharq_env.support.compiled import kernel

# Rows of what a slot leaves to be seen of each clone. GATHERED is −1 before the head's first transmission.
LOSSES, ACKED, SLOTS_LEFT, DECODED_AT, GATHERED, THRESHOLD = range(6)
# A replica's places go to its cells by their weight, evenly, and by the losses to come from them.
_BY_WEIGHT, _EVENLY, _BY_VALUE = 0.15, 0.2, 0.65


@kernel
def step_clones(
    rules: Records,
    states: Records,
    actions: Ints,
    snr: Floats,
    threshold: Floats,
    noise: Floats,
    weights: Floats,
    tallies: Floats,
    seen: Floats,
) -> None:
    """`tallies` has a row for each replica, and a replica's clones lie side by side."""
    rule, size = rules[0], len(states) // len(tallies)
    for replica in range(len(tallies)):
        tally = tallies[replica]
        for clone in range(replica * size, (replica + 1) * size):
            state = states[clone]
            outcome = run_slot(rule, state, actions[clone], snr[clone], threshold[clone], noise[clone])
            add_outcome(tally, outcome, weights[clone])
            tally[WEIGHT] += weights[clone]
            slots_left, gathered, hardest = state.known[0], -1.0, 0.0
            if not state.decoded_at and slots_left < rule.window:
                hardest = state.threshold
                if state.copies[SEND] or state.copies[BLIND]:
                    gathered = share_gathered(rule, state, branch_count(snr[clone]))
            if slots_left < rule.max_credit:
                hardest = max(hardest, state.next_threshold)
            seen[LOSSES, clone], seen[ACKED, clone] = outcome.lost, outcome.feedback == ACK
            seen[SLOTS_LEFT, clone], seen[DECODED_AT, clone] = slots_left, state.decoded_at
            seen[GATHERED, clone], seen[THRESHOLD, clone] = gathered, hardest


@kernel
def resample(
    weights: Floats,
    cells: Ints,
    values: Floats,
    slight: float,
    dice: Floats,
    places: Ints,
    sums: Floats,
    parents: Ints,
    shares: Floats,
) -> None:
    """Fill each replica's row of `parents`, and give each child its share of the parent's weight.

    A clone that expects n children gets ⌊n⌋ or ⌈n⌉, each with 1/n of its weight, so no mean changes.
    Cells that weigh less than `slight` cannot matter. `places`, by cell and all −1, and `sums` are for work.
    """
    replicas, size = weights.shape
    room = parents.shape[1]
    mass, roots, worth, end = sums[0], sums[1], sums[2], sums[3]
    for replica in range(replicas):
        used, total, value, even = 0, 0.0, 0.0, 0.0
        for clone in range(size):
            cell, weight = cells[replica, clone], weights[replica, clone]
            if weight > 0:
                if places[cell] < 0:
                    places[cell], mass[used], roots[used], worth[used] = used, 0.0, 0.0, values[cell]
                    used += 1
                mass[places[cell]] += weight
                roots[places[cell]] += np.sqrt(weight)
        for place in range(used):
            total, value = total + mass[place], value + mass[place] * worth[place]
            even += min(1.0, mass[place] / slight)
        scale, start = room / (_BY_WEIGHT + _EVENLY + (_BY_VALUE if value else 0.0)), dice[replica]
        for place in range(used):
            # Children for each unit of weight, and of its root, which spares the light clones of a cell.
            worth[place] = scale * (_BY_WEIGHT / total + (_BY_VALUE * worth[place] / value if value else 0.0))
            evenly = scale * _EVENLY * min(1.0, mass[place] / slight) / even
            end[place], roots[place] = start, evenly / roots[place]
            start += mass[place] * worth[place] + evenly
        for child in range(room):  # Rounding may leave a place empty.
            parents[replica, child], shares[replica, child] = replica * size, 0.0
        for clone in range(size):
            place, weight = places[cells[replica, clone]], weights[replica, clone]
            if weight > 0:
                expected = weight * worth[place] + np.sqrt(weight) * roots[place]
                for child in range(int(end[place]), min(int(end[place] + expected), room)):
                    parents[replica, child], shares[replica, child] = (
                        replica * size + clone,
                        weight / expected,
                    )
                end[place] += expected
        for clone in range(size):
            places[cells[replica, clone]] = -1
