"""The paper's Markov chain for D-HARQ."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from dharq_env.failure.probability import failure_of
from dharq_env.link import FEEDBACK_ERRORS, Link
from dharq_env.protocol.exactness import NotExactError, require_exact, with_values
from dharq_env.scoring.gth import stationary, with_restarts
from dharq_env.scoring.metrics import Metrics, metric_fields
from dharq_env.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class MarkovChain:
    """One step a packet. States 0 to m are the credit a delivered packet leaves; the last is an error."""

    failure: Floats
    """ε_w for w = 0 to L + m: the probability, over the fading, that w copies fail."""
    transition: Floats
    stationary: Floats
    per: float

    @property
    def credit(self) -> Floats:
        """The law of J, the credit with which a packet starts. An error leaves none."""
        law = self.stationary[:-1].copy()
        law[0] += self.per
        return law


def markov(link: Link) -> MarkovChain:
    """The chain of "Dynamic HARQ with Guaranteed Delay", with its error row equal to row 0.

    >>> print(f"{markov(Link(snr_db=10)).per:.4e}")
    1.3264e-04
    """
    require_exact(link)
    if causes := list(filter(link.settings().get, ("feedback_delay", *FEEDBACK_ERRORS))):
        raise NotExactError(
            f"the paper's chain needs prompt, perfect feedback, and this link has "
            f"{with_values(link, causes)}: use evaluate(DHarq, link)"
        )
    return _chain(link)


def _chain(link: Link) -> MarkovChain:
    """With a delay d, a packet takes d more slots, as far as its deadline allows."""
    period, credit = link.period, link.max_credit
    copies = np.outer(np.arange(link.window + 1), [1, 0])
    failure = np.minimum.accumulate(failure_of(dataclasses.replace(link, power_levels_db=(0,)))(copies))
    transition = np.zeros((credit + 2, credit + 2))
    for state in range(credit + 1):
        # The most copies that deliver the packet and leave a credit of 0, 1, … m; no number leaves more.
        most = [period + state, *(period + state - link.feedback_delay - np.arange(1, credit + 1)), 0]
        transition[state] = *np.diff(failure[np.maximum(most, 0)]), failure[period + state]
    transition[-1] = transition[0]
    # An episode starts with full credit, so that state goes first.
    from_start = np.roll(transition, -credit, axis=(0, 1))
    law = np.roll(stationary(with_restarts(from_start, np.ones(credit + 2))), credit)
    return MarkovChain(failure, transition, law, float(law[-1]))


def chain_metrics(link: Link) -> Metrics:
    """D-HARQ's metrics on an ideal link with one user."""
    chain = _chain(link)
    copies, decodes = 0.0, np.zeros(link.window)
    for credit, share in enumerate(chain.credit):
        failure = chain.failure[: link.period + credit + 1]
        copies += share * failure[np.maximum(np.arange(len(failure) - 1) - link.feedback_delay, 0)].sum()
        decodes[link.max_credit - credit :] += share * (failure[:-1] - failure[1:])
    return Metrics(**metric_fields(link, None, chain.per, copies, copies * link.data_symbols, decodes))
