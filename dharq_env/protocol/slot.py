"""The rule of one slot. The single env, the vector env and `simulate` all call `run_slot`."""

from typing import NamedTuple

from dharq_env.protocol.actions import own_action
from dharq_env.protocol.receiver import (
    Snr,
    branch_count,
    can_decode,
    drop_head,
    mean_over_branches,
    receive,
    share_gathered,
)
from dharq_env.protocol.records import OLDEST_REPORT, by_users, delay_of
from dharq_env.protocol.transmitter import SEND, SILENT, delayed, end_slot, interpret, turn_to_next_packet
from dharq_env.support.arrays import Floats, Record, Records
from dharq_env.support.compiled import inlined

ACK, NO_FEEDBACK, NACK = 1, 0, -1


class Outcome(NamedTuple):
    delivered: int
    lost: int
    energy: float
    feedback: int  # as the transmitter read it
    latency: int  # slots from release, if a packet was first decoded in this slot; otherwise 0


@inlined
def _run_user(rule: Record, state: Record, action: int, snr: Snr, threshold: float, noise: float) -> Outcome:
    """Advance `state` by one slot. `snr`, `threshold` and `noise` are the slot's `Draws`."""
    known, delay = state.known, delay_of(rule, state)
    if known[0] == rule.window:
        state.threshold = threshold
    elif known[0] == rule.max_credit:
        state.next_threshold = threshold

    skips, mode, level = interpret(rule, known[0], action)
    settled = delivered = latency = 0
    if skips:
        settled, delivered = 1, _settle(rule, state)

    energy, power = 0.0, rule.power[level]
    if mode != SILENT:
        energy = rule.energy[mode, level]
        if not state.decoded_at or rule.snr_report:
            receive(rule, state, mode, snr, power)
            if not state.decoded_at and can_decode(rule, state, branch_count(snr)):
                state.decoded_at, latency = known[0], rule.window - known[0] + 1

    due_mode, due_level = delayed(rule, known, mode, level) if delay else (mode, level)
    feedback = NO_FEEDBACK
    if due_mode == SEND:
        decoded_then = state.decoded_at >= known[0] + delay
        misread = noise < (rule.ack_as_nack if decoded_then else rule.nack_as_ack)
        feedback = ACK if decoded_then != misread else NACK
    if rule.snr_report:
        _report(rule, state, snr, power if mode == SEND else 0.0, due_mode == SEND)

    if end_slot(rule, known, due_mode, due_level, feedback == ACK):
        settled, delivered = settled + 1, delivered + _settle(rule, state)
    return Outcome(delivered, settled - delivered, energy, feedback, latency)


@inlined
def _run_users(
    rule: Record, states: Records, action: int, snr: Floats, threshold: Floats, noise: Floats
) -> Outcome:
    """The totals over the users. One at most is served, and one at most gets feedback."""
    delivered = lost = feedback = latency = 0
    energy = 0.0
    for user in range(len(states)):
        state, own = states[user], own_action(rule.levels, action, user)
        outcome = _run_user(rule, state, own, snr[user], threshold[user], noise[user])
        state.delivered, state.lost, state.feedback = outcome.delivered, outcome.lost, outcome.feedback
        delivered, lost, energy = delivered + outcome.delivered, lost + outcome.lost, energy + outcome.energy
        feedback, latency = feedback + outcome.feedback, latency + outcome.latency
    return Outcome(delivered, lost, energy, feedback, latency)


run_slot = by_users(_run_user, _run_users)


@inlined
def _report(rule: Record, state: Record, snr: Snr, power: float, about_head: bool) -> None:
    """Send the slot's SNR report, unless `power` is 0, and read the one that arrives."""
    received = mean_over_branches(snr) * power
    share = share_gathered(rule, state, branch_count(snr)) if power else 0.0
    for place in range(delay_of(rule, state)):
        received, state.late_snr[place] = state.late_snr[place], received
        power, state.late_power[place] = state.late_power[place], power
        share, state.late_share[place] = state.late_share[place], share
    state.report_age = min(state.report_age + 1, OLDEST_REPORT)
    if power:
        state.report_snr, state.report_power, state.report_age = received, power, 0
        state.report_share = share if about_head else 0.0


@inlined
def _settle(rule: Record, state: Record) -> int:
    """Drop the head on both sides. Returns 1 if it was delivered and 0 if it was lost."""
    delivered = int(state.decoded_at > 0)
    turn_to_next_packet(rule, state.known)
    drop_head(state)
    state.report_share = 0.0
    return delivered
