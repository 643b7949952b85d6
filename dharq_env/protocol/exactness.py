"""Which links have exact figures."""

from dharq_env.link import FEEDBACK_ERRORS, Link, require_link


class NotExactError(ValueError):
    """An exact answer is out of reach for this link or policy. `simulate` still applies."""


def inexact_settings(link: Link) -> list[str]:
    """The settings that give the channel a memory, or the observation a view of it."""
    return [name for name in link.imperfections() if name not in FEEDBACK_ERRORS]


def with_values(link: Link, names: list[str]) -> str:
    return ", ".join(name if name == "snr_trace" else f"{name}={getattr(link, name)}" for name in names)


def require_exact(link: Link) -> None:
    require_link(link)
    if causes := inexact_settings(link):
        raise NotExactError(
            f"exact analysis needs a memoryless link without reports, and this one has "
            f"{with_values(link, causes)}: it can only be simulated, as simulate, compare and the sampled "
            "reward do"
        )
