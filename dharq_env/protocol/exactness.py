"""Which links have exact results."""

from dharq_env.link import FEEDBACK_ERRORS, Link, require_link


class NotExactError(ValueError):
    """An exact result is out of reach for this link or policy. `simulate` still applies.

    The message names the cause, such as time-correlated fading, a policy with memory or too many states.

    Examples:
        >>> from dharq_env import DHarq, evaluate
        >>> evaluate(DHarq, Link(correlation=0.9))  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        dharq_env.protocol.exactness.NotExactError: ... correlation=0.9: it can only be simulated...
    """


def inexact_settings(link: Link) -> list[str]:
    """The settings that rule out exact results. Most correlate the fading in time, or report on it."""
    causes = [name for name in link.imperfections() if name not in FEEDBACK_ERRORS]
    return causes + ["ack_as_nack", "user_gains_db"] * bool(link.ack_as_nack and link.users > 1)


def with_values(link: Link, names: list[str]) -> str:
    return ", ".join(name if name == "snr_trace" else f"{name}={getattr(link, name)}" for name in names)


def require_exact(link: Link) -> None:
    require_link(link)
    if causes := inexact_settings(link):
        also = ", and with several users no misread ACKs" * ("user_gains_db" in causes)
        raise NotExactError(
            f"exact analysis needs independent fading without SNR reports{also}, and this link has "
            f"{with_values(link, causes)}: it can only be simulated, as simulate and compare do"
        )
