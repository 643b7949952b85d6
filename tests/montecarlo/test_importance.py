import os

import gymnasium as gym
import numpy as np
import pytest
from helpers import RARE_LOSSES, SCHEMES, assert_agrees, close, random_rule, table
from plain_model import error_probability
from scipy import integrate, linalg, special, stats

import dharq_env as dh
from dharq_env.montecarlo import rare

slow, heavy = pytest.mark.slow, pytest.mark.heavy
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def never_plain(monkeypatch):
    monkeypatch.setattr(rare, "_is_enough", lambda trial: False)
    monkeypatch.setattr(rare, "_TRIAL_PACKETS", (64, 64, 64))


def sample(policy, link, **options):
    return dh.simulate(
        policy, link, estimator="splitting", **{"seed": 0, "precision": 0.1, "packets": 3 * 10**7} | options
    )


def with_memory(policy, link):
    """The same policy, but not to be cloned. So importance sampling meets links with exact results."""

    class Declared(dh.Policy):
        has_memory = True

        def actions(self, observations):
            return policy(observations)

        def probabilities(self, observations):
            return policy.probabilities(observations)

    return Declared(link)


class Schedule(dh.Policy):
    """Waits, sends weakly, waits, sends strongly, and then skips the packet for the next."""

    def actions(self, observations):
        known = dh.read_observation(self.link, observations)
        weak, strong = (dh.action(self.link, "SEND", power_db=level) for level in (-6, 3))
        skip = dh.action(self.link, "SKIP_SEND", power_db=-6)
        first = (known.slots_left == 4) & (known.nacked_send.sum(axis=1) == 0)
        return np.select([first, known.slots_left == 2, known.slots_left == 1], [weak, strong, skip], 0)


def scheduled_per(link, lags, powers):
    """For two SENDs under Clarke's model, whose summed SNR is a sum of two exponentials."""
    roots = 10 ** ((link.snr_db + np.array(powers)) / 20)
    correlations = linalg.toeplitz(special.j0(2 * np.pi * link.doppler * np.array(lags)))
    low, high = np.linalg.eigvalsh(roots * correlations * roots[:, None])

    def integrand(snr):
        density = (np.expm1(-snr / high) - np.expm1(-snr / low)) / (high - low)
        return error_probability(link, [(False, snr)]) * density

    return integrate.quad(integrand, 0, 8, epsabs=0)[0]


def schedule_case():
    # A packet that follows a skip is sent sooner, which is too rare to matter.
    link = dh.Link(snr_db=40, doppler=0.2, period=4, power_levels_db=(-6, 0, 3))
    return Schedule(link), link, scheduled_per(link, [0, 2], [-6, 3])


def waiting_case():
    link = dh.Link(snr_db=35, doppler=0.3, period=4, max_credit=0, feedback_delay=1)
    return dh.StopAndWait(link), link, scheduled_per(link, [0, 2], [0, 0])


def reference_case():
    return dh.DHarq, dh.Link(snr_db=25, doppler=0.3), 6.777e-9


def planner_case():
    """It reads SNR reports, and has no closed form. The truth is known to ±0.8%, a third of an interval."""
    link = dh.Link(**gym.spec("DHARQ-Doppler-v0").kwargs)
    return dh.planned_policy(link), link, dh.simulate(dh.planned_policy, link, 4 * 10**7, seed=0).per


@pytest.mark.parametrize(
    "row",
    [pytest.param(row, marks=[] if row["per"] == 4.236e-9 else slow) for row in table("doppler.csv")],
    ids=str,
)
def test_the_reference_values(row):
    link = dh.Link(snr_db=row["snr_db"], doppler=row["doppler"], period=int(row["period"]))
    result = sample(SCHEMES[row["policy"]], link, seed=int(1e4 * row["per"] ** 0.1), precision=0.05)
    assert_agrees(result, row["per"])
    assert result.per_interval == close((result.per, result.per), 0.05)
    if row["per"] > 1e-3:
        assert_agrees(dh.simulate(SCHEMES[row["policy"]], link, seed=0), row["per"])


@pytest.mark.parametrize("case", [schedule_case, waiting_case])
@slow
def test_policies_that_wait_skip_and_change_their_power(case):
    policy, link, per = case()
    assert_agrees(sample(policy, link), per)


@heavy
@pytest.mark.parametrize("case", [schedule_case, waiting_case, reference_case, planner_case])
def test_intervals_cover_the_truth(case):
    policy, link, per = case()
    results = [sample(policy, link, seed=seed) for seed in range(100)]
    covered = sum(low <= per <= high for low, high in (result.per_interval for result in results))
    print(case.__name__, covered, np.mean([result.per for result in results]) / per)
    assert covered >= stats.binom.ppf(0.005, 100, 0.95)
    assert np.mean([result.per for result in results]) == close(per, 0.015)


EXACT = RARE_LOSSES | {
    "delayed": (dh.DHarq, {"snr_db": 48, "feedback_delay": 1}),
    "steady": (dh.DHarq, {"snr_db": 2, "fading": "rician", "rician_k_db": 30}),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=slow if name in ("delayed", "rician", "one slot") else heavy)
        for name in EXACT
    ],
)
def test_a_policy_with_memory_agrees_with_evaluate(name):
    scheme, settings = EXACT[name]
    policy = scheme(link := dh.Link(**settings))
    result, exact = sample(with_memory(policy, link), link), dh.evaluate(policy, link)
    assert_agrees(result, exact.per)
    assert result.energy == close(exact.energy, 0.02)
    assert result.latency == pytest.approx(exact.latency, abs=0.02)


class AbsentMinded(dh.Policy):
    def probabilities(self, observations):
        return np.tile([1e-4, 1 - 1e-4, 0, 0, 0], (len(observations), 1))


class SlowToCatchUp(dh.Policy):
    """After a NACK it stays late for ten packets on average, and loses many more then."""

    def probabilities(self, observations):
        known = dh.read_observation(self.link, observations)
        chances = np.tile([0.0, 1, 0, 0, 0], (len(observations), 1))
        chances[(known.slots_left == 2) & (known.nacked_send[:, 0] == 0)] = 0.9, 0.1, 0, 0, 0
        return chances


@pytest.mark.parametrize(
    ("scheme", "settings"),
    [
        pytest.param(AbsentMinded, {"snr_db": 60, "max_credit": 0}, marks=heavy),
        pytest.param(SlowToCatchUp, {"snr_db": 40}, marks=heavy),
    ],
)
def test_losses_that_come_from_sampled_actions(scheme, settings):
    policy = scheme(link := dh.Link(**settings))
    result = sample(with_memory(policy, link), link, deterministic=False)
    assert_agrees(result, dh.evaluate(policy, link, deterministic=False).per)


@slow
def test_a_memory_of_earlier_slots_counts():
    class RestsAfterAFade(dh.Policy):
        """HARQ with one slot, which leaves out the two packets after each report of a fade."""

        has_memory, rest = True, 0

        def reset(self):
            self.rest = 0

        def actions(self, observations):
            report = dh.read_observation(self.link, observations)
            faded = (report.report_age == 0) & (report.report_snr_db < 10)
            self.rest = np.where(faded, 2, np.maximum(self.rest - 1, 0))
            return (self.rest == 0).astype(int)

    link = dh.Link(snr_db=60, period=1, max_credit=0, snr_report=True)
    assert_agrees(sample(RestsAfterAFade, link), dh.evaluate(dh.Harq, link.ideal()).per + 2e-5)


@heavy
def test_a_function_with_memory_sees_one_run_at_a_time():
    class EveryOtherSlot:
        has_memory, slot = True, 0

        def reset(self):
            self.slot = 0

        def __call__(self, observation):
            self.slot += 1
            return 2 * (self.slot % 2)

    link = dh.Link(snr_db=50, max_credit=0, doppler=0.1)
    assert_agrees(sample(EveryOtherSlot(), link), dh.failure_probability(link.ideal(), blinds=[0]))


@pytest.mark.parametrize(
    ("policy", "settings"),
    [
        pytest.param(dh.planned_policy, gym.spec("DHARQ-Doppler-v0").kwargs, marks=slow),
        pytest.param(dh.DHarq, {"snr_db": 12, "doppler": 0.001}, marks=heavy),
        pytest.param(dh.DHarq, {"snr_db": 20, "doppler": 0.05, "coherence_slots": 40}, marks=heavy),
        pytest.param(
            dh.DHarq,
            {"snr_db": -1, "doppler": 0.1, "coherence_slots": 3, "branches": 2}
            | {"fading": "rician", "rician_k_db": 0, "antennas": 2},
            marks=slow,
        ),
        pytest.param(
            lambda link: random_rule(link.ideal(), 2),
            {"snr_db": 15, "doppler": 0.1, "period": 3, "max_credit": 2, "power_levels_db": (-3, 0)},
            marks=slow,
        ),
    ],
)
def test_it_agrees_with_plain_monte_carlo(policy, settings):
    policy = policy(link := dh.Link(**settings))
    plain, sampled = dh.simulate(policy, link, precision=0.05, seed=1), sample(policy, link, precision=0.05)
    assert sampled.per == close(plain.per, 2 * np.hypot(0.05, 0.05))
    assert sampled.energy == close(plain.energy, 0.05)


@slow
def test_a_seed_repeats_it_on_any_number_of_cores(monkeypatch):
    results = []
    for cores, seed in [(1, 7), (5, 7), (5, 8)]:
        monkeypatch.setattr(os, "sched_getaffinity", lambda _, cores=cores: range(cores), raising=False)
        results.append(
            sample(dh.DHarq, dh.Link(snr_db=20, doppler=0.1), packets=10**5, precision=None, seed=seed)
        )
    assert results[0] == results[1] != results[2]


@slow
def test_the_snr_for_a_reference_value():
    low, high = dh.required_snr(dh.Harq, dh.Link(doppler=0.0876, period=4), 4.236e-9).interval
    assert abs((low + high) / 2 - 30) < high - low < 0.2


@pytest.mark.parametrize(
    ("name", "value"), [("snr_trace", [3, 4]), ("nack_as_ack", 0.1), ("ack_as_nack", 0.1)]
)
def test_traces_and_feedback_errors_are_refused_by_name(name, value):
    with pytest.raises(ValueError, match=rf"doppler=0.1, {name}.* is not allowed with estimator='splitting'"):
        sample(dh.DHarq, dh.Link(doppler=0.1, **{name: value}))
    link = dh.Link(**{name: value})
    with pytest.raises(ValueError, match=r"has memory.*without snr_trace or feedback errors"):
        sample(with_memory(dh.DHarq(link), link), link)
