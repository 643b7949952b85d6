"""Whatever a user passes as a policy, turned into a `Policy`."""

import inspect
from typing import Any

from dharq_env.link import Link, require_link
from dharq_env.policies.adapters.functions import FunctionPolicy
from dharq_env.policies.adapters.models import ModelPolicy, other_layout, other_users
from dharq_env.policies.adapters.modules import module_policy
from dharq_env.policies.adapters.tabulation import AdaptedPolicy, tabulate
from dharq_env.policies.adapters.weights import is_module
from dharq_env.policies.base import Policy
from dharq_env.protocol.observation import LAYOUT_SETTINGS, VIEW_SETTINGS


def adapt(candidate: Any, link: Link, deterministic: bool = True) -> AdaptedPolicy:
    """The one door through which a policy enters an evaluation. The code behind it takes the result."""
    return tabulate(as_policy(candidate, link), link, deterministic)


def is_factory(candidate: Any) -> bool:
    """Whether this makes policies: a Policy class, or a callable whose first parameter is `link`."""
    if isinstance(candidate, type) and issubclass(candidate, Policy):
        return True
    try:
        return next(iter(inspect.signature(candidate).parameters), None) == "link"
    except (TypeError, ValueError):
        return False


def as_policy(candidate: Any, link: Link) -> Policy:
    """Accepts a Policy, an SB3 model, a torch module, a function of one observation, or a factory of one."""
    require_link(link)
    if is_factory(candidate):
        candidate = candidate(link)
    if isinstance(getattr(candidate, "policy", None), Policy) and not callable(candidate):
        candidate = candidate.policy  # of a run, or of a point of the frontier
    if isinstance(candidate, Policy):
        _check_layout(candidate, link)
        # A subclass with a call of its own acts through that in an env, whatever its `actions` say.
        return candidate if type(candidate).__call__ is Policy.__call__ else FunctionPolicy(link, candidate)
    if hasattr(candidate, "predict") and hasattr(candidate, "observation_space"):
        return ModelPolicy(link, candidate)
    if is_module(candidate):
        return module_policy(link, candidate)
    if callable(candidate):
        return FunctionPolicy(link, candidate)
    raise TypeError(
        f"policy={candidate!r:.80} is not allowed: it must be a Policy such as DHarq(link), "
        "a run from load_run, a Stable-Baselines3 model, a torch module, "
        "or a function from one observation to one action"
    )


def _check_layout(policy: Policy, link: Link) -> None:
    if policy.link.users != link.users:
        raise other_users("policy", policy.link.users, link)
    views = VIEW_SETTINGS if policy.reads_reports else ()
    for name in (*LAYOUT_SETTINGS, *views):
        if getattr(policy.link, name) != getattr(link, name):
            raise other_layout("policy", name, policy.link, link)
