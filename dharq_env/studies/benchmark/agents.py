"""Agents by name, and what a benchmark's folder remembers of each."""

import functools
import hashlib
import inspect
import tempfile
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from dharq_env.envs.presets import preset, preset_snrs
from dharq_env.link import Link
from dharq_env.sb3.recipes import ALGO, STEPS
from dharq_env.studies.policy_names import BUILT_IN, SPECIALISTS, load_policy, split_name

Agent = Callable[[str, dict[str, Any], int], Any]
STOCK_PPO = "sb3-ppo"
# Env steps for each run. None leaves them to `train`, which sets them by the link.
BUDGETS: dict[str, int | None] = dict.fromkeys(ALGO.options) | {STOCK_PPO: 2**15}
_POLICIES = BUILT_IN | SPECIALISTS


@dataclass(frozen=True)
class Learner:
    algo: str
    steps: int | None

    def load(self) -> None:
        """Import torch, so that a missing extra shows early and the import is not timed."""
        import dharq_env.sb3.training  # noqa: F401

    def __call__(self, env_id: str, settings: dict[str, Any], seed: int) -> Any:
        from dharq_env.sb3.stock import stock_ppo
        from dharq_env.sb3.training import train

        if self.algo == STOCK_PPO:
            assert self.steps is not None
            return stock_ppo(env_id, settings, seed, self.steps)
        link, snrs = Link(**preset(env_id) | settings), preset_snrs(env_id)
        with tempfile.TemporaryDirectory() as folder:
            return train(
                link, folder, algo=self.algo, seed=seed, steps=self.steps, snrs_db=snrs, progress=False
            )


@dataclass(frozen=True)
class Fixed:
    """A built-in policy as an agent that learns nothing."""

    name: str

    def __call__(self, env_id: str, settings: dict[str, Any], seed: int) -> Any:
        return _POLICIES[self.name]


def named_agents(agents: Any, steps: int | None) -> dict[str, Agent]:
    """Load each agent that is given as text, and give each a name of its own."""
    steps = None if steps is None else STEPS.check("steps", steps)
    if isinstance(agents, Mapping):
        pairs = [(str(name), source) for name, source in agents.items()]
    else:
        several = isinstance(agents, Iterable) and not isinstance(agents, str) and not callable(agents)
        pairs = [split_name(source) for source in (agents if several else [agents])]
    named: dict[str, Agent] = {}
    for name, source in pairs:
        agent = _load(source, steps)
        if named.setdefault(name, agent) != agent:
            raise ValueError(f"two agents are named {name!r}: name them, with NAME=AGENT or a dict")
    if not named:
        raise ValueError(f"agent={agents!r} is not allowed: a benchmark needs at least one")
    if steps is not None and not any(isinstance(agent, Learner) for agent in named.values()):
        raise ValueError(
            f"steps={steps} is not allowed: only {', '.join(BUDGETS)} take it, and none is asked"
        )
    return named


def _load(source: Any, steps: int | None) -> Agent:
    agent = source
    if isinstance(source, str):
        if source in BUDGETS:
            return Learner(source, steps or BUDGETS[source])
        if source in _POLICIES:
            return Fixed(source)
        if ":" in source:
            try:
                agent = load_policy(source)
            except ValueError as error:
                raise ValueError(str(error).replace("policy=", "agent=", 1)) from error
    try:
        inspect.signature(agent).bind("env_id", "settings", "seed")
    except (TypeError, ValueError):
        raise (ValueError if isinstance(source, str) else TypeError)(
            f"agent={source!r:.80} is not allowed: it must be a function agent(env_id, settings, seed) that "
            f"returns a policy, module:function for one, or one of {', '.join(BUDGETS | _POLICIES)}"
        ) from None
    return agent


def mark(agent: Agent) -> str:
    """Tells most agents apart. Only training again could tell all, so a resumed benchmark also warns."""
    if isinstance(agent, Learner | Fixed):
        return " ".join(str(part) for part in vars(agent).values() if part)
    return "code " + hashlib.sha256(repr(_outline(agent)).encode()).hexdigest()[:16]


def _outline(agent: Any) -> Any:
    """Its own code, and the numbers and texts that this refers to."""
    if isinstance(agent, functools.partial):
        return _outline(agent.func), _plain(agent.args), _plain(agent.keywords)
    if inspect.ismethod(agent):
        return _outline(agent.__func__), _plain(getattr(agent.__self__, "__dict__", None))
    if not inspect.isfunction(agent):
        return _outline(agent.__call__) if inspect.ismethod(agent.__call__) else repr(type(agent))
    used = inspect.getclosurevars(agent)
    values = agent.__defaults__, agent.__kwdefaults__, used.nonlocals, used.globals
    return _plain((agent.__code__, *values))


def _plain(value: Any) -> Any:
    if inspect.iscode(value):
        return value.co_code, value.co_names, _plain(value.co_consts)
    if isinstance(value, dict):
        return sorted((str(name), repr(_plain(part))) for name, part in value.items())
    if isinstance(value, tuple):
        return [_plain(part) for part in value]
    return value if isinstance(value, str | int | float) else None
