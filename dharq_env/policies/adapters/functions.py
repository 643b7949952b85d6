"""A user's plain function as a policy."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from dharq_env.link import Link
from dharq_env.policies.adapters.weights import in_eval_mode, is_module, reset_memory
from dharq_env.policies.base import Policy
from dharq_env.protocol.actions import action_count, checked_action
from dharq_env.support.arrays import Floats, Ints


class FunctionPolicy(Policy):
    """Calls `function` on one observation at a time."""

    wraps_users_code = True
    _is_module = False

    def __init__(self, link: Link, function: Callable[[Floats], Any]) -> None:
        super().__init__(link)
        self.function = function
        self.has_memory = bool(getattr(function, "has_memory", False))
        self._count, self._is_module = action_count(link), is_module(function)

    def actions(self, observations: Floats) -> Ints:
        with in_eval_mode(self.function) if self._is_module else contextlib.nullcontext():
            return np.array([checked_action(self.function(row), self._count) for row in observations.copy()])

    def reset(self) -> None:
        reset_memory(self.function, self.has_memory)
