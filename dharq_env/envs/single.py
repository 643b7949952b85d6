"""The Gymnasium env of one link."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from dharq_env.envs.rendering.viewer import FRAMES_PER_SECOND, RENDER_MODES, Viewer
from dharq_env.envs.settings import Adjustable, EnvSettings, reset_needed
from dharq_env.envs.task import Task
from dharq_env.phy.channel import Channel, Channels, Draws, open_channel
from dharq_env.protocol.actions import action_count, checked_action, masks_of
from dharq_env.protocol.observation import (
    observation_names,
    observation_size,
    show_readings,
    write_observation,
    write_observations,
)
from dharq_env.protocol.receiver import Snr
from dharq_env.protocol.records import initial_states
from dharq_env.protocol.slot import NO_FEEDBACK, run_slot
from dharq_env.scoring.reward import Terms, slot_reward
from dharq_env.support.arrays import Bools, Floats, Records, Writable
from dharq_env.support.compiled import kernel, specialised
from dharq_env.support.limits import SEED

_Draw = tuple[Any, Snr, Any, Any]  # one slot of `Draws`
_SLOTS_AT_ONCE = 1000
_NO_SLOT_YET = {"delivered": 0, "lost": 0, "energy": 0.0, "feedback": NO_FEEDBACK, "gain": 0.0}


@kernel
def _step(
    rules: Records,
    states: Records,
    terms: Terms,
    shown: Floats,
    action: int,
    snr: Snr,
    threshold: Any,
    noise: Any,
) -> tuple[int, int, int, float, int, float]:
    outcome = run_slot(rules[0], states[0], action, snr, threshold, noise)
    write_observation(rules[0], states[0], shown)
    reward = slot_reward(terms, outcome.lost, outcome.energy)
    first: Any = states.flat[0]
    return int(first.slots_left), outcome.delivered, outcome.lost, outcome.energy, outcome.feedback, reward


class LinkEnv(Adjustable, Writable, gym.Env[Floats, int]):
    """A wireless link with deadlines. One step is one slot.

    ## Action space
    `Discrete(1 + 4PN)` for P levels and N users: IDLE, then for each user SEND, BLIND, SKIP_SEND and
    SKIP_BLIND at each level, which is a pair of a bandwidth and a power.
    `dharq_env.action` gives their numbers.

    ## Observation space
    A float32 `Box` of what the transmitter knows, named in `observation_names`: for each user, the slots up
    to the oldest packet's deadline (one-hot) and the counts of its transmissions. `read_observation`
    decodes it.

    ## Reward
    (ζ/L − lost/N) / max(ζ, 1e-12) + w·(1/L − energy/(N·E)). ζ and E, in `reference`, are D-HARQ's packet
    error rate and energy on `link.ideal()`. On that link D-HARQ averages 0 in the long run. With
    time-correlated fading or feedback errors it does not, and mostly averages far less.

    ## Episode end
    It never terminates. `gym.make` truncates after `max_episode_steps`, 1,000 by default.

    ## Arguments
    Any field of `Link`; `render_mode`; `snrs_db`, a list from which each episode draws its `snr_db`; and
    `reward`, which is "sampled" for the slot's real losses or "expected" for their mean, which has far less
    noise. Assignment and `reset(options=...)` change a setting from the next episode on.
    """

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": FRAMES_PER_SECOND}  # noqa: RUF012

    def __init__(
        self, *, reward: str = "sampled", render_mode: str | None = None, snrs_db: Any = None, **settings: Any
    ) -> None:
        self._settings = EnvSettings(settings | {"reward": reward, "snrs_db": snrs_db})
        self._settings.warn_of_extrapolation()
        self._take_up(self._settings.tasks[0])
        self.observation_space, self.action_space = self._task.spaces()  # type: ignore[assignment]
        self._action_count = action_count(self.link)
        self.observation_names = observation_names(self.link)
        self.render_mode = render_mode
        self._viewer = None if render_mode is None else Viewer(self.link, render_mode)
        self._channel: Channel | Channels | None = None
        self._draws: list[_Draw] = []
        self._action, self.expected_loss = np.zeros(1, np.int64), np.zeros(1)
        self._start(self._task)

    def _take_up(self, task: Task) -> None:
        """What `step` needs is a plain attribute, since each look-up counts there."""
        self._task, self._rules, self._terms, self._mask_rows = task, task.rules, task.terms, list(task.masks)
        self._blank = np.zeros(observation_size(task.link), np.float32)
        self._has_users, self._expected, self._shows_trace = (
            task.link.users > 1,
            task.expected_loss,
            task.shows_trace,
        )
        each = np.zeros(1) if self._has_users else 0.0
        snr = each if task.link.branches == 1 else np.array([each])
        states = initial_states(task.link, 1)
        fields: Any = states.dtype.fields
        self._users_bytes = [slice(fields[name][1], None, states.itemsize) for name in ("slots_left", "lost")]
        self._step = specialised(_step, self._rules, states, self._terms, self._blank, 0, snr, each, each)

    def _start(self, task: Task) -> None:
        self._states, self._slot = initial_states(task.link, 1), 0
        self._nodes: Any = task.expected_loss and task.expected_loss.first_nodes(1)
        self._slots_left = task.link.window  # of the first user

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name not in ("_step", "_rules", "_expected")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._take_up(self._task)

    def _setting(self, name: str) -> Any:
        return self._settings.value(name, self.link)

    def _change(self, changes: Mapping[str, Any]) -> None:
        self._settings = self._settings.changed(changes)
        self._update_spec([self._settings])

    @gym.Env.np_random.setter  # type: ignore[attr-defined, untyped-decorator]
    def np_random(self, generator: np.random.Generator) -> None:
        if self._channel is not None:
            ahead = len(self._draws)
            self._draws = self._listed(self._channel.redraw(ahead, generator))[:ahead]
        gym.Env.np_random.fset(self, generator)  # type: ignore[attr-defined]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        seed = None if seed is None else SEED.check("seed", seed)
        if (changed := self._settings.with_options(options)) is not self._settings:
            self._settings = changed
            self._update_spec([changed])
        super().reset(seed=seed)
        tasks = self._settings.tasks
        task = tasks[self.np_random.integers(len(tasks)) if len(tasks) > 1 else 0]
        if task is not self._task:
            self._take_up(task)
        self._channel = open_channel(task.link, task.means, 1, self.np_random)
        self._draws = []
        self._start(task)
        observation = self._blank.copy()
        write_observations(self._rules, self._states, observation[None])
        self._show_trace(observation)
        if self._viewer is not None:
            self._viewer.reset(task.link)
        coming = {"slots_left": self._slots_left, "action_mask": task.masks[self._slots_left].copy()}
        if self._has_users:
            return observation, self._add_users(coming | _NO_SLOT_YET | {"gain": np.zeros(task.link.users)})
        return observation, coming | _NO_SLOT_YET

    def step(self, action: int) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        if type(action) is not int or not 0 <= action < self._action_count:
            action = checked_action(action, self._action_count)
        gain, snr, threshold, noise = (self._draws or self._draw()).pop()
        if self._expected:
            self._action[0], forecasts = action, self._forecasts[len(self._draws)]
            self._expected.fill(self.expected_loss, self._states, self._action, self._nodes, forecasts)
        observation = self._blank.copy()
        self._slots_left, delivered, lost, energy, feedback, reward = self._step(
            self._rules, self._states, self._terms, observation, action, snr, threshold, noise
        )
        if self._expected:
            reward = slot_reward(self._terms, self.expected_loss.item(), energy)
        if self._shows_trace:
            self._slot += 1
            self._show_trace(observation)
        if self._viewer is not None:
            self._viewer.record(self._states, action, snr)
        info = {
            "slots_left": self._slots_left,
            "action_mask": None if self._has_users else self._mask_rows[self._slots_left].copy(),
            "delivered": delivered,
            "lost": lost,
            "energy": energy,
            "feedback": feedback,
            "gain": gain,
        }
        return observation, reward, False, False, self._add_users(info) if self._has_users else info

    def _add_users(self, info: dict[str, Any]) -> dict[str, Any]:
        raw, (known, lost) = self._states.tobytes(), self._users_bytes
        slots_left, mask, losses = self._task.users_info(raw[known], raw[lost])
        info.update(slots_left=slots_left.copy(), action_mask=mask.copy(), lost_by_user=losses.copy())
        return info

    def action_masks(self) -> Bools:
        """Which actions make sense in the coming slot, for sb3-contrib's MaskablePPO."""
        return masks_of(self.link, self._states["slots_left"][0], self._task.masks).astype(bool)

    def render(self) -> Any:
        if self._viewer is None:
            gym.logger.warn(f"render needs a render_mode, one of {', '.join(RENDER_MODES)}")
            return None
        return self._viewer.render()

    def _show_trace(self, observation: Floats) -> None:
        if self._task.shows_trace and self._channel is not None:
            show_readings(observation[None], self._channel.readings_db(self._slot))

    def _draw(self) -> list[_Draw]:
        if self._channel is None:
            raise reset_needed()
        self._draws = self._listed(self._channel.draw(_SLOTS_AT_ONCE // self.link.period))
        return self._draws

    def _listed(self, draws: Draws) -> list[_Draw]:
        """One tuple a slot, the last slot first."""
        assert self._channel is not None
        self._forecasts: Any = (
            self._channel.forecast()[::-1] if self._task.forecasts else [None] * len(draws.gain)
        )
        thresholds = draws.threshold.repeat(self.link.period, axis=0)
        columns = (each[::-1, 0] for each in (draws.gain, draws.snr, thresholds, draws.feedback_noise))
        return list(zip(*(each.tolist() if each.ndim == 1 else each for each in columns), strict=True))
