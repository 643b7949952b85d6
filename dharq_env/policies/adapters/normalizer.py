"""The VecNormalize statistics of a Stable-Baselines3 model, and the signs that it saw other observations."""

from typing import Any

import numpy as np

from dharq_env.link import Link
from dharq_env.protocol.observation import observation_size
from dharq_env.support.arrays import Bools, Floats
from dharq_env.support.notices import warn

# A saved model keeps them, as it saw them and as the env gave them. No public attribute does.
_LAST_OBSERVATIONS = ("_last_obs", "_last_original_obs")
_MISSING = (
    "the model was trained behind VecNormalize, and its statistics are missing: load it with "
    "env=VecNormalize.load(statistics_path, vec_env), or without env if it had norm_obs=False"
)
_NORMALIZED = (
    "the model was trained behind gymnasium's NormalizeObservation, or a wrapper like it, whose statistics "
    "are no part of the model: set the wrapper's update_running_mean = False, and pass "
    "lambda observation: model.predict(wrapper.observation(observation), deterministic=True)[0]"
)
_CHANGED = (
    "the model was trained on observations that this link does not give: on a link with other spaces, or "
    "behind a wrapper that changes them. For a wrapper, pass a function that applies it and then the model"
)


def find_normalizer(model: Any, link: Link) -> Any:
    """The model's VecNormalize, or None if it needs none."""
    if not hasattr(model, "get_vec_normalize_env"):
        if hasattr(model, "obs_to_tensor"):
            _refuse_wrappers(model, link, None)
            _warn_of_doubt("a bare network", "pass the whole model")
        return None
    # Loading with an env drops `seen`. PPO and A2C keep `raw` only behind VecNormalize.
    kept = (getattr(model, name, None) for name in _LAST_OBSERVATIONS)
    seen, raw = (None if each is None else last_frames(each, link) for each in kept)
    _refuse_wrappers(model, link, seen if raw is None else raw)
    if (normalizer := model.get_vec_normalize_env()) is not None:
        if normalizer.norm_obs and normalizer.obs_rms.count < 1 and model.num_timesteps:
            raise ValueError(_MISSING)
        return normalizer
    if not all(hasattr(model, name) for name in _LAST_OBSERVATIONS):
        _warn_of_doubt("a model of this version of Stable-Baselines3", "load it with its VecNormalize as env")
    elif seen is not None:
        if not is_one_hot(seen, link).all():
            raise ValueError(_MISSING)
    elif raw is not None:
        if not hasattr(model, "replay_buffer"):
            raise ValueError(_MISSING)
        _warn_of_doubt("a DQN loaded with env=", "load it without env to have that checked")
    return None


def _refuse_wrappers(model: Any, link: Link, given: Floats | None) -> None:
    """`given` are observations of the env that it trained on. Without any, its bounds must tell."""
    space = model.observation_space
    frames = space.low.size // observation_size(link) if space.low.ndim == 1 else 1
    # VecFrameStack repeats each bound.
    low, high = (_one_hot(ends[..., ::frames], link) for ends in (space.low, space.high))
    unchanged = (low == 0).all() and (high == 1).all() if given is None else is_one_hot(given, link).all()
    if not unchanged:
        raise ValueError(_NORMALIZED if np.isinf(low).all() else _CHANGED)


def _one_hot(observations: Floats, link: Link) -> Floats:
    """The entries that show `slots_left`, with an axis of users."""
    each = observation_size(link) // link.users
    return observations[..., each * np.arange(link.users)[:, None] + np.arange(link.window + link.period - 1)]


def is_one_hot(observations: Floats, link: Link) -> Bools:
    """Whether each row shows `slots_left` as the link does."""
    entries = _one_hot(observations, link)
    return (np.isin(entries, (0, 1)).all(axis=2) & (entries.sum(axis=2) == 1)).all(axis=1)


def last_frames(inputs: Floats, link: Link) -> Floats:
    """The newest observation in each row, which may hold a stack of them."""
    return inputs.reshape(len(inputs), -1)[:, -observation_size(link) :]


def _warn_of_doubt(subject: str, advice: str) -> None:
    warn(
        f"{subject} does not show whether it was trained behind VecNormalize. "
        f"If it was, these results are wrong: {advice}"
    )
