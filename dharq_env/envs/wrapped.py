"""Two places where Gymnasium's wrappers would come between a user and a changed setting."""

import copy
import inspect
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec


class LiveSpec(EnvSpec):
    """Each wrapper's `spec` keeps a copy for good, so only those copies share the env's `kwargs`."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "LiveSpec":
        frame: Any = inspect.currentframe()
        if frame.f_back.f_back.f_code.co_name == "spec":
            memo[id(self.kwargs)] = self.kwargs
        twin = copy.copy(self)
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin


def _set_wrapper_attr(wrapper: Any, name: str, value: Any, **options: Any) -> bool:
    """A `RewardWrapper` has a method `reward`, which the name of our reward must not replace."""
    is_ours = name == "reward" and isinstance(value, str) and hasattr(wrapper.unwrapped, "observation_names")
    if is_ours:
        return wrapper.env.set_wrapper_attr(name, value, **options)
    return gym.Wrapper.set_wrapper_attr(wrapper, name, value, **options)


gym.RewardWrapper.set_wrapper_attr = _set_wrapper_attr  # type: ignore[method-assign, assignment]
