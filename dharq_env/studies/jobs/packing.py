"""Users' policies on their way to workers: all that acts, and no more."""

import contextlib
import copyreg
import functools
import inspect
import io
import pickle
import random
import sys
import sysconfig
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np

# The parts of Stable-Baselines3's classes that serve only training. They are large, or hold files and pipes.
_DOES_NOT_ACT = {
    "BaseAlgorithm": ("env", "replay_buffer", "rollout_buffer", "_logger", "ep_info_buffer"),
    "BaseModel": ("optimizer",),
    "Distribution": ("distribution",),
    "MaskableDistribution": ("distribution",),
}
_NORMALIZERS_ENV = ("venv", "class_attributes", "returns")


def pack(policy: Any, name: str = "policy") -> bytes:
    """Pickle a policy. Code from the user's own files goes by value, since a worker cannot import it."""
    code = policy.func if isinstance(policy, functools.partial) else policy
    module = inspect.getmodule(code) or inspect.getmodule(type(code))
    with contextlib.ExitStack() as stack:
        if _is_users_file(module):
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        packer = _Packer(packed := io.BytesIO())
        try:
            packer.dump((policy, packer.generators))  # The list fills while the policy is pickled.
        except Exception as error:
            raise TypeError(
                f"{name} cannot be sent to a worker ({type(error).__name__}: {error}): "
                "pass a function that opens or builds what cannot be pickled"
            ) from error
    return packed.getvalue()


def unpack(packed: bytes, reseed: bool = False) -> Any:
    """A fresh copy. With `reseed`, the random generators that it holds start from fixed seeds."""
    policy, generators = pickle.loads(packed)
    sources = (getattr(each, "bit_generator", each) for each in (generators if reseed else ()))
    distinct = {id(each): each for each in sources}  # NumPy 2 lists a Generator and its BitGenerator too.
    for seed, generator in enumerate(distinct.values()):
        if isinstance(generator, np.random.BitGenerator):
            generator.state = type(generator)(seed).state
        else:
            getattr(generator, "manual_seed", generator.seed)(seed)
    return policy


class _Packer(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.generators: list[Any] = []

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type):
            return _as_a_new_class(super().reducer_override(value))
        if _is_generator(value):
            self.generators.append(value)
        state = _acting_state(value)
        if state is None:
            return super().reducer_override(value)
        return copyreg.__newobj__, (type(value),), state  # type: ignore[attr-defined]


def _is_generator(value: Any) -> bool:
    torchs = getattr(sys.modules.get("torch"), "Generator", ())
    # NumPy 1 pickles a Generator without its BitGenerator, so look for both.
    numpys = (np.random.Generator, np.random.BitGenerator, np.random.RandomState)
    return isinstance(value, (*numpys, random.Random, torchs))


def _acting_state(value: Any) -> dict[str, Any] | None:
    for base in type(value).__mro__:
        if not str(base.__module__).startswith(("stable_baselines3.", "sb3_contrib.")):
            continue
        if base.__name__ == "VecNormalize":  # Its own pickling fails on a copy that has no env.
            return {name: part for name, part in vars(value).items() if name not in _NORMALIZERS_ENV}
        if dropped := _DOES_NOT_ACT.get(base.__name__):
            return {name: None if name in dropped else part for name, part in vars(value).items()}
    return None


def _as_a_new_class(reduced: Any) -> Any:
    """Cloudpickle would load a class into its original, whose methods would then lose their globals."""
    if reduced is NotImplemented or reduced[0].__name__ != "_make_skeleton_class":
        return reduced
    make, (*parts, _tracking_id, extra), *rest = reduced
    return make, (*parts, None, extra), *rest


def _is_users_file(module: ModuleType | None) -> bool:
    path = Path(getattr(module, "__file__", None) or sys.prefix)
    libraries = [Path(sys.prefix), Path(sysconfig.get_path("stdlib")), Path(__file__).parents[2]]
    return "site-packages" not in path.parts and not any(map(path.is_relative_to, libraries))
