"""The env behind `gym.make_vec`: many copies of a problem at once."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from aoi_gym._checks import whole_number
from aoi_gym.core.layout import UNBOUNDED
from aoi_gym.core.problem import EVENTS
from aoi_gym.envs.base import ProblemEnv
from aoi_gym.policies import checked_actions
from aoi_gym.rateless import kernels

MAX_ENVS = 2**24
_INFO_KEYS = (*EVENTS, *(f"_{event}" for event in EVENTS))


class RatelessAoIVectorEnv(ProblemEnv, VectorEnv):
    """The native vector env behind `gym.make_vec`; `RatelessAoIEnv` describes the task.

    A link that was truncated resets on its next step, which ignores the action and is no
    transition. To reset it at once instead, call `reset(options={"reset_mask": truncated})`, or
    choose another `autoreset_mode`.
    On a trace, the links start at evenly spaced slots.
    """

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP, "render_modes": []}

    def __init__(
        self,
        num_envs: int = 1,
        *,
        max_episode_steps: int | None = 1000,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: None = None,
        trace: Any = None,
        bursty: bool = False,
        **keywords: Any,
    ) -> None:
        if render_mode is not None:
            raise ValueError(f"render_mode={render_mode!r} needs vectorization_mode='sync'")
        self.num_envs = count = whole_number("num_envs", num_envs, 1, MAX_ENVS)
        spaces = self._configure(trace=trace, bursty=bursty, **keywords)
        self.single_observation_space, self.single_action_space = spaces
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        self._time_limit = UNBOUNDED
        if max_episode_steps is not None and max_episode_steps != -1:
            self._time_limit = whole_number("max_episode_steps", max_episode_steps, 1, 2**62)
        self.observation_space = batch_space(self.single_observation_space, count)
        self.action_space = batch_space(self.single_action_space, count)

        self._columns = np.zeros((len(self.layout.start), count), np.int64)  # a state in each
        self._positions = np.zeros(count, np.int64)  # in the trace
        # Episodes end by a shared clock, so that most steps need not look at each link's.
        self._clock = 0
        self._ends = np.zeros(count, np.int64)
        self._first_end: int | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start in (k, 0, 0), or in `options["state"]`: one state, or one for each link."""
        count, width = self.num_envs, len(self.layout.start)
        states = self._start_states(options)
        if states.shape not in ((width,), (count, width)):
            raise ValueError(f"give one state or {count}, got an array of shape {states.shape}")
        chosen = np.asarray((options or {}).get("reset_mask", np.ones(count, bool)))
        if chosen.shape != (count,) or chosen.dtype != bool:
            raise ValueError(f"reset_mask must be {count} Booleans, got {chosen!r}")
        if self._first_end is None and not chosen.all():
            raise gym.error.ResetNeeded("reset every link before resetting some")
        super().reset(seed=seed)
        if self.trace is not None and (seed is not None or self._first_end is None):
            self._positions[chosen] = np.flatnonzero(chosen) * len(self.trace) // count
        self._begin_episodes(chosen, np.broadcast_to(states, (count, width))[chosen])
        flags = np.zeros((len(_INFO_KEYS), count), bool)
        flags[len(EVENTS) :] = chosen
        return self._observe(), _info(flags)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        if self._first_end is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        if self._first_end <= self._clock and self.autoreset_mode == AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded("autoreset is disabled, so reset the truncated links")
        count, choices = self.num_envs, self.layout.action_count
        actions = np.asarray(actions)
        if actions.shape != (count,):
            raise ValueError(f"expected {count} actions, got an array of shape {actions.shape}")
        if actions.dtype != np.int64 or not kernels.all_below(actions, choices):
            actions = checked_actions(actions, choices)

        clear = None
        if self.trace is not None:
            clear = self.trace[self._positions]
            self._positions = (self._positions + (self._ends > self._clock)) % len(self.trace)
        key = self.np_random.bit_generator.random_raw() >> 1
        rewards, flags = self.problem.step_many(self._columns, actions, key, clear)
        terminated, truncated = np.zeros(count, bool), np.zeros(count, bool)
        self._clock += 1
        info = _info(flags)
        if self._clock >= self._first_end:
            truncated, over = self._ends == self._clock, self._ends < self._clock
            if self.autoreset_mode == AutoresetMode.SAME_STEP:
                over = truncated
                info |= self._final_info(flags, over)
            else:
                rewards[over] = 0.0
            flags[: len(EVENTS), over] = False
            self._begin_episodes(over, np.array([self.layout.start]))
        return self._observe(), rewards, terminated, truncated, info

    def _observe(self) -> np.ndarray:
        states = kernels.observe(self._columns)
        return self.view(states) if self.view else states

    def _final_info(self, flags: np.ndarray, ended: np.ndarray) -> dict[str, Any]:
        """The last step of the links that are reset in the same step, in Gymnasium's form."""
        observations, last = self._observe(), np.full(self.num_envs, None)
        for link in np.flatnonzero(ended):
            last[link] = observations[link]
        final = {"final_obs": last, "final_info": _info(flags & ended)}
        return final | {f"_{name}": ended.copy() for name in final}

    def _begin_episodes(self, chosen: np.ndarray, states: np.ndarray) -> None:
        self._columns[:, chosen] = states.T
        left = UNBOUNDED if self.trace is None else len(self.trace) - self._positions[chosen]
        self._ends[chosen] = self._clock + np.minimum(self._time_limit, left)
        self._first_end = int(self._ends.min())


def _info(flags: np.ndarray) -> dict[str, Any]:
    return {name: flags[row] for row, name in enumerate(_INFO_KEYS)}
