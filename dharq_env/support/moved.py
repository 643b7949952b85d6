"""Modules under the names that they had in a release, because pickles hold those names."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "analysis": "exact",
    "analysis.evaluate": "exact.evaluate",
    "analysis.explain": "exact.explain",
    "analysis.failure": "failure.probability",
    "analysis.markov": "scoring.markov",
    "analysis.mdp": "exact.mdp",
    "analysis.metrics": "scoring.metrics",
    "analysis.optimum": "exact.optimum",
    "analysis.simulate": "montecarlo.simulate",
    "analysis.sizing": "studies.sizing",
    "exact.planner": "planner.solve",
    "exact.planner_policy": "planner.policy",
    "studies.named": "studies.policy_names",
    "studies.sweep": "studies.sweeps.sweep",
    "studies.sweep_folder": "studies.sweeps.folder",
    "support.traces": "readers.traces",
}
_HOMES = {f"dharq_env.{old}": f"dharq_env.{new}" for old, new in _MOVED.items()}


class _OldNames(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _HOMES else None

    def exec_module(self, module: ModuleType) -> None:
        home = vars(importlib.import_module(_HOMES[module.__name__]))
        vars(module).update({name: value for name, value in home.items() if not name.startswith("__")})


def keep_old_names() -> None:
    sys.meta_path.append(_OldNames())
