"""Neighbouring links of a batch that have the same settings, during one episode."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dharq_env.envs.task import Task
from dharq_env.phy.channel import Channel, Channels
from dharq_env.protocol.observation import show_readings, write_observation, write_observations
from dharq_env.protocol.records import initial_states
from dharq_env.protocol.slot import ACK, run_slot
from dharq_env.scoring.reward import Terms, slot_reward
from dharq_env.support.arrays import Floats, Ints, Records, Writable
from dharq_env.support.compiled import kernel

# A step allocates few arrays. These are the rows of its `counts` and of its `amounts`.
SLOTS_LEFT, DELIVERED, LOST, FEEDBACK = COUNTS = range(4)
ENERGY, GAIN, REWARD = AMOUNTS = range(3)
_DRAWS_AT_ONCE = 2**13
_SLOTS_AT_ONCE = 256  # where each link has a generator of its own


class SubBatch(Writable):
    def __init__(self, task: Task, span: slice, generators: Sequence[np.random.Generator]) -> None:
        """`generators` holds one for all links, or one for each."""
        self.task, self.span, links = task, span, span.stop - span.start
        channels = [Channel(task.link, task.means, links // len(generators), rng) for rng in generators]
        self._channel = channels[0] if len(channels) == 1 else Channels(channels, np.hstack)
        slots = _DRAWS_AT_ONCE // links if len(channels) == 1 else _SLOTS_AT_ONCE
        self._packets = max(1, slots // task.link.period)
        self._slots, self._slot = self._packets * task.link.period, 0
        self.states, self._nodes = initial_states(task.link, links), np.zeros(links, np.int32)

    def observe(self, shown: Floats) -> None:
        write_observations(self.task.rules, self.states, shown[self.span])
        self._show_trace(shown)

    def step(self, actions: Ints, shown: Floats, counts: Ints, amounts: Floats, masks: Ints) -> None:
        """Fills these links' share of arrays that span the batch."""
        task, row = self.task, self._slot % self._slots
        if row == 0:
            self._draws = self._channel.draw(self._packets)
        tables = task.rules, task.terms, task.masks, task.mean_lost, task.successors
        outputs = shown, counts, amounts, masks
        _step(*tables, self.states, self._nodes, *self._draws, row, self.span.start, actions, *outputs)
        self._slot += 1
        self._show_trace(shown)

    def reseed(self, generator: np.random.Generator) -> None:
        self._draws = self._channel.redraw(-self._slot % self._slots, generator)

    def _show_trace(self, shown: Floats) -> None:
        if self.task.shows_trace:
            show_readings(shown[self.span], self._channel.readings_db(self._slot))


@kernel
def _step(
    rules: Records,
    terms: Terms,
    mask_table: Ints,
    mean_lost: Floats,
    successors: Ints,
    states: Records,
    nodes: Ints,
    gain: Floats,
    snr: Floats,
    threshold: Floats,
    noise: Floats,
    row: int,
    first: int,
    actions: Ints,
    shown: Floats,
    counts: Ints,
    amounts: Floats,
    masks: Ints,
) -> None:
    # Slicing once, outside the loops, saves a quarter of the time.
    rule, links, own = rules[0], len(states), slice(first, first + len(states))
    snrs, thresholds, noises, gains = snr[row], threshold[row // rule.period], noise[row], gain[row]
    own_actions, own_shown, own_masks = actions[own], shown[own], masks[own]
    slots_left, feedback = counts[SLOTS_LEFT][own], counts[FEEDBACK][own]
    delivered, lost = counts[DELIVERED][own], counts[LOST][own]
    energy, own_gains, rewards = amounts[ENERGY][own], amounts[GAIN][own], amounts[REWARD][own]
    for link in range(links):
        state = states[link]
        action: Any = np.uint8(own_actions[link])  # An unsigned index needs no check for wrapping round.
        outcome = run_slot(rule, state, action, snrs[link], thresholds[link], noises[link])
        slots_left[link], feedback[link] = state.known[0], outcome.feedback
        delivered[link], lost[link], energy[link] = outcome.delivered, outcome.lost, outcome.energy
        write_observation(rule, state, own_shown[link])
    for link in range(links):
        own_gains[link], rewards[link] = gains[link], slot_reward(terms, lost[link], energy[link])
    for link in range(links if len(mean_lost) else 0):
        rewards[link] = slot_reward(terms, mean_lost[nodes[link], own_actions[link]], energy[link])
        nodes[link] = successors[nodes[link], own_actions[link], int(feedback[link] == ACK)]
    for column in range(masks.shape[1]):
        for link in range(links):
            own_masks[link, column] = mask_table[np.uint64(slots_left[link]), column]
