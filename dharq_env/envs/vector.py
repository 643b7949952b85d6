"""The Gymnasium vector env: many links, stepped by one compiled call."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from dharq_env.envs import sub_batch
from dharq_env.envs.batch_settings import BatchSettings
from dharq_env.envs.presets import EPISODE_SLOTS
from dharq_env.envs.settings import SETTINGS, Adjustable, EnvSettings, reset_needed
from dharq_env.envs.task import Task
from dharq_env.link import Link
from dharq_env.protocol.actions import checked_actions, masks_of
from dharq_env.protocol.observation import observation_names, observation_size
from dharq_env.protocol.records import initial_states
from dharq_env.support.arrays import Bools, Floats, Ints, Writable
from dharq_env.support.limits import SEED, Choice, Whole

Info = dict[str, Any]
_AUTORESET = Choice(*(mode.value for mode in AutoresetMode))
# An array is one value of these.
_SEQUENCES = ("power_levels_db", "snr_trace", "snrs_db", "code", "user_gains_db", "bandwidths")
_MOST_GIGABYTES = 4
# Gymnasium marks in `_key` the links that have `key`. Here all do.
_MARKS = ("_slots_left", "_action_mask", "_delivered", "_lost", "_energy", "_feedback", "_gain")


class LinkVectorEnv(Adjustable, Writable, VectorEnv[Floats, Ints, Any]):
    """`num_envs` independent links. Spaces, rewards and arguments are those of `LinkEnv`.

    All episodes start and end together, after `max_episode_steps` (-1 for never). `autoreset_mode` is any of
    Gymnasium's three. In the default, next-step mode, the step that resets counts no packet and no energy.
    `snrs_db` are dealt out evenly. `link` and `reference` are the first link's; `get_attr` gives each one's.
    """

    metadata = {"render_modes": [], "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        *,
        max_episode_steps: int | None = EPISODE_SLOTS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        reward: str = "sampled",
        render_mode: None = None,
        snrs_db: Any = None,
        **settings: Any,
    ) -> None:
        if render_mode is not None:
            raise ValueError(f"render_mode={render_mode!r} is not allowed here: only single envs render")
        endless = max_episode_steps in (None, -1)
        self._limit = None if endless else Whole(1, 10**15).check("max_episode_steps", max_episode_steps)
        mode = _AUTORESET.check("autoreset_mode", getattr(autoreset_mode, "value", autoreset_mode))
        self.autoreset_mode = AutoresetMode(mode)
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        shared = EnvSettings(settings | {"reward": reward, "snrs_db": snrs_db})
        self.num_envs = _checked_size(num_envs, shared.tasks[0].link)
        self._settings = BatchSettings(shared, self.num_envs)
        shared.warn_of_extrapolation()
        self._episode, self._spans = -1, self._settings.deal(0)
        self._sub_batches: list[sub_batch.SubBatch] = []
        self._own_generators: list[np.random.Generator] = []  # after a reset with a list of seeds
        self.observation_names = observation_names(self.link)
        self.single_observation_space, self.single_action_space = self._task.spaces()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._action_count = int(self.single_action_space.n)
        self._users = users = self.link.users
        self._mark_names = (*_MARKS, *["_lost_by_user"] * (users > 1))
        self._marks = np.ones((len(self._mark_names), self.num_envs), bool)
        self._counts = sub_batch.SLOTS_LEFT + (2 * users if users > 1 else 1), self.num_envs
        self._amounts = sub_batch.GAIN + users, self.num_envs
        self.expected_loss = np.zeros(self.num_envs)

    @property
    def _task(self) -> Task:  # type: ignore[override]
        return self._spans[0][0]

    @property
    def links(self) -> tuple[Link, ...]:
        """Each one's link in the running episode."""
        return self.get_attr("link")

    def _setting(self, name: str) -> Any:
        return self._settings.by_link[0].value(name, self.link)

    def _change(self, changes: Mapping[str, Any]) -> None:
        self.change_links(dict.fromkeys(range(self.num_envs), changes))

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """One value for each link."""
        tasks = [task for task, span in self._spans for _ in range(span.start, span.stop)]
        if name in ("link", "reference"):
            return tuple(getattr(task, name) for task in tasks)
        if name in SETTINGS:
            return tuple(
                settings.value(name, task.link)
                for settings, task in zip(self._settings.by_link, tasks, strict=True)
            )
        return (getattr(self, name),) * self.num_envs

    def set_attr(self, name: str, values: Any) -> None:
        """From the next reset on. As in Gymnasium's own vector envs, a list or tuple has one value a link."""
        if isinstance(values, list | tuple) or (np.ndim(values) and name not in _SEQUENCES):
            self.change_links(dict(enumerate({name: each} for each in self._one_each(name, values))))
        else:
            self._change({name: values})

    def change_links(self, changes: Mapping[int, Mapping[str, Any]]) -> None:
        """Change the settings of some links, by index, from the next reset on."""
        self._settings.change(changes)
        self._update_spec(dict.fromkeys(self._settings.by_link))

    @VectorEnv.np_random.setter  # type: ignore[attr-defined, untyped-decorator]
    def np_random(self, generator: np.random.Generator) -> None:
        for each in self._sub_batches:
            each.reseed(generator)
        VectorEnv.np_random.fset(self, generator)  # type: ignore[attr-defined]
        self._own_generators = []

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Floats, Info]:
        """With a list of seeds, each link meets the channel of a single env with its seed."""
        if not isinstance(options, Mapping | None):
            raise ValueError(f"options={options!r:.80} is not allowed: it must be a dict of settings")
        options = dict(options or {})
        if not np.all(options.pop("reset_mask", True)):
            raise ValueError("a partial reset_mask is not allowed: all links start and end together")
        listed = isinstance(seed, list | tuple | range) or np.ndim(seed) > 0
        given = self._one_each("seed", seed) if listed else [seed]
        seeds = [None if each is None else SEED.check("seed", each) for each in given]
        if options:
            self._change(options)
        self._seed(seeds, listed)
        self._slot, self._episode = 0, next((each for each in seeds if each is not None), self._episode + 1)
        self._spans = self._settings.deal(self._episode)
        self._sub_batches = [
            sub_batch.SubBatch(task, span, self._own_generators[span] or [self.np_random])
            for task, span in self._spans
        ]
        observations, counts = self._blank(), np.zeros(self._counts, np.int64)
        for each in self._sub_batches:
            each.observe(observations)
        counts[sub_batch.SLOTS_LEFT :][: self._users] = self._slots_left().reshape(self._users, -1)
        return observations, self._info(counts, np.zeros(self._amounts), self.action_masks().astype(np.int8))

    def _one_each(self, name: str, values: Sequence[Any]) -> Sequence[Any]:
        if len(values) != self.num_envs:
            raise ValueError(
                f"{name}={values!r:.60} is not allowed: a list needs {self.num_envs} values, one a link"
            )
        return values

    def _seed(self, seeds: list[int | None], listed: bool) -> None:
        if set(seeds) == {None}:
            return
        if listed:
            earlier = self._own_generators or self.np_random.spawn(self.num_envs)
            self._own_generators = [
                kept if seed is None else seeding.np_random(seed)[0]
                for seed, kept in zip(seeds, earlier, strict=True)
            ]
        else:
            super().reset(seed=seeds[0])
            self._own_generators = []

    def step(self, actions: Ints) -> tuple[Floats, Floats, Bools, Bools, Info]:
        actions = checked_actions(actions, self._action_count, self.num_envs)
        if not self._sub_batches or (
            self._slot == self._limit and self.autoreset_mode == AutoresetMode.DISABLED
        ):
            raise reset_needed()
        terminated, truncated = np.zeros(self.num_envs, bool), np.zeros(self.num_envs, bool)
        if self._slot == self._limit:
            observations, info = self.reset()
            return observations, np.zeros(self.num_envs), terminated, truncated, info

        observations, masks = self._blank(), np.empty((self.num_envs, self._action_count), np.int8)
        counts, amounts = np.empty(self._counts, np.int64), np.empty(self._amounts)
        for each in self._sub_batches:
            each.step(actions, self.expected_loss, observations, counts, amounts, masks)
        self._slot += 1
        info = self._info(counts, amounts, masks)
        if self._slot == self._limit:
            truncated[:] = True
            if self.autoreset_mode == AutoresetMode.SAME_STEP:
                final = {"final_obs": np.fromiter(observations, object), "final_info": info}
                observations, info = self.reset()
                info |= final | {f"_{key}": truncated.copy() for key in final}
        return observations, amounts[sub_batch.REWARD], terminated, truncated, info

    def action_masks(self) -> Bools:
        """Which actions make sense in the coming slot, one row a link."""
        return masks_of(self.link, self._slots_left(), self._task.masks).astype(bool)

    def _slots_left(self) -> Ints:
        states = [each.states for each in self._sub_batches] or [initial_states(self.link, self.num_envs)]
        return np.concatenate([each["slots_left"] for each in states])

    def _blank(self) -> Floats:
        return np.zeros((self.num_envs, len(self.observation_names)), np.float32)

    def _info(self, counts: Ints, amounts: Floats, masks: Ints) -> Info:
        info = {
            "slots_left": counts[sub_batch.SLOTS_LEFT],
            "action_mask": masks,
            "delivered": counts[sub_batch.DELIVERED],
            "lost": counts[sub_batch.LOST],
            "energy": amounts[sub_batch.ENERGY],
            "feedback": counts[sub_batch.FEEDBACK],
            "gain": amounts[sub_batch.GAIN],
        }
        if self._users > 1:
            slots_left, lost = counts[sub_batch.SLOTS_LEFT :].reshape(2, -1, self._users)
            gain = amounts[sub_batch.GAIN :].reshape(-1, self._users)
            info.update(slots_left=slots_left, gain=gain, lost_by_user=lost)
        info.update(zip(self._mark_names, self._marks.copy(), strict=False))
        return info


def _checked_size(num_envs: Any, link: Link) -> int:
    fades = link.branches * (link.period + link.antennas * (24 if link.doppler else 1))
    bytes_each = link.users * (400 + 50 * fades) + 16 * observation_size(link)  # roughly
    limit = Whole(1, _MOST_GIGABYTES * 10**9 // bytes_each)
    if Whole(limit.high + 1, math.inf).admits(num_envs):
        raise ValueError(
            f"num_envs={num_envs} is not allowed: it must be {limit}, which take about {_MOST_GIGABYTES} GB "
            "with these settings. A few thousand links already run at full speed"
        )
    return limit.check("num_envs", num_envs)
