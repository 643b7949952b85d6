"""Guards that leave a user's torch modules as they were. Whoever has one has imported torch."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any


def is_module(candidate: Any) -> bool:
    return "torch" in sys.modules and isinstance(candidate, sys.modules["torch"].nn.Module)


def _layers(agent: Any) -> list[tuple[str, Any]]:
    held = agent.named_children() if is_module(agent) else getattr(agent, "__dict__", {}).items()
    return [(name, each) for name, each in held if is_module(each)]


def _parts(agent: Any) -> list[Any]:
    """Each module that `agent` is or holds, at any depth."""
    modules = [agent] if is_module(agent) else [each for _, each in _layers(agent)]
    return [part for each in modules for part in each.modules()]


@contextlib.contextmanager
def in_eval_mode(agent: Any) -> Iterator[None]:
    """Each part gets its own mode back, which `module.train()` would not do for a frozen one."""
    training = [part for part in _parts(agent) if getattr(part, "training", False)]
    try:
        for part in training:
            part.training = False
        yield
    finally:
        for part in training:
            part.training = True


def reset_memory(agent: Any, has_memory: bool) -> None:
    """Call `agent.reset`, if it has one, and undo what that does to weights: it may initialise them.

    Buffers are weights too, such as batch norm's statistics, unless the agent has a memory to keep in them.
    """
    if not callable(reset := getattr(agent, "reset", None)):
        return
    parts = _parts(agent)
    # A reset may write into a tensor, or put a new tensor or layer in its place.
    places = [(part, name, layer) for part in (agent, *parts) for name, layer in _layers(part)]
    tensors = []
    for part in parts:
        buffers = () if has_memory else part.named_buffers(recurse=False)
        for name, tensor in (*part.named_parameters(recurse=False), *buffers):
            places.append((part, name, tensor))
            tensors.append((tensor, tensor.detach().clone()))
    try:
        reset()
    finally:
        for part, name, value in places:
            if getattr(part, name, None) is not value:
                setattr(part, name, value)
        for tensor, values in tensors:
            tensor.data.copy_(values)
