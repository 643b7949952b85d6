"""Independent episodes that are warmed up and then counted.

An episode's draws depend on its seed alone, so each way of running it meets the same channel.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dharq_env.link import Link, user_axis
from dharq_env.montecarlo.acting import cumulative, picked, shows_readings
from dharq_env.montecarlo.compiled_policies import act, compiled_form
from dharq_env.montecarlo.handled import require_simulable
from dharq_env.phy.channel import mean_snrs, open_channel
from dharq_env.policies.adapters.functions import FunctionPolicy
from dharq_env.policies.adapters.tabulation import AdaptedPolicy, action_weights
from dharq_env.policies.olla import MEMORY_SIZE
from dharq_env.protocol.actions import action_count, checked_actions
from dharq_env.protocol.graph import Graph
from dharq_env.protocol.observation import (
    observation_size,
    show_readings,
    write_observation,
    write_observations,
)
from dharq_env.protocol.records import by_users, initial_states, make_rule
from dharq_env.protocol.slot import ACK, Outcome, run_slot
from dharq_env.support.arrays import Bools, Floats, Ints, Record, Records
from dharq_env.support.compiled import inlined, kernel, specialised
from dharq_env.support.threads import Job, Report, core_count, run_jobs

# Columns of a tally. TRANSIENT counts the periods that end in a state which a table leaves for good. WEIGHT
# sums that of clones over the slots. DECODES go on, by latency. With several users, each one's losses follow.
LOST, SENT, BANDWIDTH, ENERGY, TRANSIENT, WEIGHT, DECODES = range(7)
_TABLE_SLOTS, _COMPILED_SLOTS, _CALLED_SLOTS = 16_384, 2048, 512  # drawn at once
_NONE: Floats = np.zeros((0, 1))
OUTAGE_WINDOWS = 3  # enough to lose all credit
_COMPILED_EPISODES = 32  # in a job. With fewer, a network spends its time on calls of the matrix product.


class Episode(NamedTuple):
    """Its lengths are in periods, in each of which every user has a packet."""

    seed: np.random.SeedSequence
    warm_up: int
    packets: int
    # It comes before the warm-up, on a channel of its own, so that policies share the one that counts
    lead_in: int = 0
    outage_at: int | None = None  # from the very start


class _Draws(NamedTuple):
    """Each array has a row for each slot or packet, and a column for each episode."""

    snr: Floats
    threshold: Floats
    noise: Floats
    dice: Floats  # without rows, unless the policy samples
    readings_db: Floats  # without rows, unless the policy sees them


class _EpisodeDraws:
    def __init__(self, link: Link, means: Floats, episode: Episode, samples: bool) -> None:
        self._link, self._episode, self._samples, self._done = link, episode, samples, 0
        self._rng = np.random.default_rng(episode.seed)
        # Episodes start anywhere in a coherence block and in a trace's reading, as a long run's packets do.
        phase = int(self._rng.integers(link.coherence_slots * link.slots_per_sample))
        self._channel = self._lead_in = open_channel(link, means, 1, self._rng, phase)
        if episode.lead_in:
            self._lead_in = open_channel(
                link, means, 1, np.random.default_rng(episode.seed.generate_state(4))
            )

    def draw(self, packets: int) -> _Draws:
        link, episode, done = self._link, self._episode, self._done
        if 0 < (early := episode.lead_in - done) < packets:
            return _joined([self.draw(early), self.draw(packets - early)], axis=0)
        channel, first = (self._lead_in, done) if early > 0 else (self._channel, -early)
        _, snr, threshold, noise = channel.draw(packets)
        if episode.outage_at is not None:
            begin = (episode.outage_at - done) * link.period
            snr[max(begin, 0) : max(begin + OUTAGE_WINDOWS * link.window, 0)] = 0
        self._done += packets
        dice, readings = self._rng.random((len(snr), 1)) if self._samples else _NONE, _NONE
        if shows_readings(link):
            readings = channel.readings_db(first * link.period + np.arange(len(snr))[:, None])
        return _Draws(snr, threshold, noise, dice, readings)


def _joined(draws: list[_Draws], axis: int) -> _Draws:
    # Kernels are compiled for one layout, and NumPy would choose another for a short stretch.
    return _Draws._make(np.ascontiguousarray(np.concatenate(each, axis)) for each in zip(*draws, strict=True))


class _Batch(NamedTuple):
    """Episodes that run side by side."""

    rules: Records
    states: Records
    tallies: Floats  # by episode, part and column. One more part takes what does not count.
    first: Ints  # the first period that counts
    pace: Floats  # parts in a period


def closed_classes(graph: Graph) -> tuple[int, Bools]:
    """How many sets of states a table can end up in, and which states it leaves for good."""
    states, actions = np.nonzero(graph.weights)
    sources, targets = states.repeat(2), graph.successors[states, actions].ravel()
    edges = sparse.csr_matrix((np.ones(len(sources)), (sources, targets)), shape=(len(graph.known),) * 2)
    count, classes = sparse.csgraph.connected_components(edges, connection="strong")
    left = np.unique(classes[sources][classes[sources] != classes[targets]])
    return count - len(left), np.isin(classes, left)


class Runner:
    """Runs episodes of one policy: as a table if it has one, and otherwise by calling it in each slot."""

    def __init__(self, adapted: AdaptedPolicy, link: Link) -> None:
        require_simulable(link)
        self.adapted, self.link = adapted, link
        self._rules, self._means = make_rule(link), mean_snrs(link)
        runs_compiled = adapted.graph is None and adapted.deterministic and not shows_readings(link)
        self._form = compiled_form(adapted.policy) if runs_compiled else None
        self.is_compiled = adapted.graph is not None or self._form is not None
        # A plain function may keep a memory of one link, so it must see one episode at a time.
        self.calls_batches = not (self.is_compiled or isinstance(adapted.policy, FunctionPolicy))
        self.closed_classes, self._samples = 0, not adapted.deterministic  # Only a table tells its classes.
        if (graph := adapted.graph) is not None:
            self._samples = bool((graph.weights.max(axis=1) < 1).any())
            self.closed_classes, transient = closed_classes(graph)
            self._table = graph.weights.argmax(axis=1), cumulative(graph.weights), graph.successors, transient

    def run(self, episodes: Sequence[Episode], report: Report, parts: int = 1) -> Floats:
        """The tallies by episode, part and column. The counted packets fall into `parts` equal stretches."""
        size = len(episodes) if self.calls_batches else 1 if self._form is None else _COMPILED_EPISODES
        jobs = [self._play(episodes[first : first + size], parts) for first in range(0, len(episodes), size)]
        return np.vstack(run_jobs(jobs, core_count() if self.is_compiled else 1, report))

    def _play(self, episodes: Sequence[Episode], parts: int) -> Job[Floats]:
        link, is_table = self.link, self.adapted.graph is not None
        first, packets = np.array([(each.lead_in + each.warm_up, each.packets) for each in episodes]).T.copy()
        tallies = np.zeros((len(episodes), parts + 1, DECODES + link.window + sum(user_axis(link))))
        batch = _Batch(self._rules, initial_states(link, len(episodes)), tallies, first, parts / packets)
        sources = [_EpisodeDraws(link, self._means, episode, self._samples) for episode in episodes]
        at_once = _TABLE_SLOTS if is_table else _COMPILED_SLOTS if self.is_compiled else _CALLED_SLOTS
        node, memory, last = 0, np.zeros((len(episodes), MEMORY_SIZE)), int((first + packets).max())
        if not is_table:
            shown = np.zeros((len(episodes), observation_size(link)), np.float32)
            write_observations(self._rules, batch.states, shown)
            self.adapted.policy.reset()
        for done in range(0, last, at_once // link.period):
            drawn = [source.draw(min(at_once // link.period, last - done)) for source in sources]
            if is_table:
                node = _step_table(batch, done, drawn[0], node, *self._table)
            elif self._form is not None:
                _step_compiled(batch, done, _joined(drawn, axis=1), self._form, memory, shown)
            else:
                shown = self._call_policy(batch, done, _joined(drawn, axis=1), shown)
            yield (done + len(drawn[0].threshold)) / last
        return tallies[:, :parts]

    def _call_policy(self, batch: _Batch, done: int, draws: _Draws, shown: Floats) -> Floats:
        policy, count, step = self.adapted.policy, action_count(self.link), None
        for slot in range(len(draws.snr)):
            if len(draws.readings_db):
                show_readings(shown, draws.readings_db[slot])
            if self._samples:
                actions = picked(action_weights(policy, shown, False), draws.dice[slot])
            else:
                actions = checked_actions(policy.actions(shown), count, len(shown))
            shown = np.empty_like(shown)  # The policy may have kept the last one.
            step = step or specialised(_step_called, batch, done, draws, slot, actions, shown)
            step(batch, done, draws, slot, actions, shown)
        return shown


@inlined
def add_outcome(tally: Floats, outcome: Outcome, weight: float) -> None:
    tally[LOST] += weight * outcome.lost
    tally[SENT] += weight * (outcome.energy > 0)
    tally[BANDWIDTH] += weight * outcome.bandwidth
    tally[ENERGY] += weight * outcome.energy
    if outcome.latency:
        tally[DECODES + outcome.latency - 1] += weight


def _add_each_users(rule: Record, states: Records, tally: Floats) -> None:
    for user in range(len(states)):
        tally[DECODES + rule.window + user] += states[user].lost


_add_losses_by_user = by_users(lambda rule, state, tally: None, _add_each_users)


@inlined
def _part_of(batch: _Batch, episode: int, period: int) -> int:
    place, parts = (period + 0.75 - batch.first[episode]) * batch.pace[episode], batch.tallies.shape[1] - 1
    return int(place) if 0 < place < parts else parts


@kernel
def _step_table(
    batch: _Batch,
    done: int,
    draws: _Draws,
    node: int,
    likeliest: Ints,
    sums: Floats,
    successors: Ints,
    transient: Bools,
) -> int:
    rule, state, (snr, threshold, noise, dice, _) = batch.rules[0], batch.states[0], draws
    for packet in range(len(threshold)):
        tally = batch.tallies[0, _part_of(batch, 0, done + packet)]
        for slot in range(packet * rule.period, (packet + 1) * rule.period):
            action = likeliest[node]
            if len(dice):
                action = 0
                while sums[node, action] <= dice[slot, 0]:
                    action += 1
            outcome = run_slot(rule, state, action, snr[slot, 0], threshold[packet, 0], noise[slot, 0])
            node = successors[node, action, int(outcome.feedback == ACK)]
            add_outcome(tally, outcome, 1.0)
            _add_losses_by_user(rule, state, tally)
        tally[TRANSIENT] += transient[node]
    return node


@inlined
def _step_episodes(batch: _Batch, done: int, draws: _Draws, slot: int, actions: Ints, shown: Floats) -> None:
    rule, packet = batch.rules[0], slot // batch.rules[0].period
    snr, threshold, noise = draws.snr[slot], draws.threshold[packet], draws.noise[slot]
    shown.fill(0)
    for episode in range(len(actions)):
        state, tally = batch.states[episode], batch.tallies[episode, _part_of(batch, episode, done + packet)]
        outcome = run_slot(rule, state, actions[episode], snr[episode], threshold[episode], noise[episode])
        add_outcome(tally, outcome, 1.0)
        _add_losses_by_user(rule, state, tally)
        write_observation(rule, state, shown[episode])


@kernel
def _step_called(batch: _Batch, done: int, draws: _Draws, slot: int, actions: Ints, shown: Floats) -> None:
    _step_episodes(batch, done, draws, slot, actions, shown)


@kernel
def _step_compiled(batch: _Batch, done: int, draws: _Draws, form: Any, memory: Floats, shown: Floats) -> None:
    actions = np.empty(len(shown), np.int64)
    for slot in range(len(draws.snr)):
        act(form, memory, shown, actions)
        _step_episodes(batch, done, draws, slot, actions, shown)
