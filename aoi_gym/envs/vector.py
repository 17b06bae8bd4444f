"""The env behind `gym.make_vec`: many copies of a problem at once."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from aoi_gym._utils.checks import whole_number
from aoi_gym._utils.types import Info
from aoi_gym.core.kernels import all_below
from aoi_gym.core.layout import UNBOUNDED
from aoi_gym.core.problem import Problem
from aoi_gym.envs.base import ProblemEnv

MAX_ENVS = 2**24
EPISODE_SLOTS = 1000
REMEMBERED_STEPS = 1000  # After so many steps, the reset of any env asks the sources again.


class AoIVectorEnv(ProblemEnv, VectorEnv):
    """Many copies of `AoIEnv` that step together in compiled code. `gym.make_vec` makes it.

    By default, a truncated env is reset by its next step. That step ignores the action, so do not
    learn from it. To reset at once, call `reset(options={"reset_mask": truncated})`, or choose
    another `autoreset_mode`.

    Args:
        num_envs: The number of envs.
        max_episode_steps: The slots after which an episode is truncated. As in `gym.make`, None
            stands for the default of 1,000, and -1 for no limit.
        autoreset_mode: When a truncated env is reset, as one of Gymnasium's `AutoresetMode`.
        render_mode: This must be None. To render, use `vectorization_mode="sync"`.
        disable_env_checker: Ignored. It is accepted because `gym.make` takes it.
        **keywords: The problem, as `gym.make` takes it. See `ProblemKeywords`.
    """

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP, "render_modes": []}

    def __init__(
        self,
        num_envs: int = 1,
        *,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: None = None,
        disable_env_checker: bool | None = None,
        **keywords: Any,
    ) -> None:
        if render_mode is not None:
            raise ValueError(f"render_mode={render_mode!r} needs vectorization_mode='sync'")
        self.num_envs = count = whole_number("num_envs", num_envs, 1, MAX_ENVS)
        self._configure(**keywords)
        self.single_observation_space, self.single_action_space = self._spaces()
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        self._time_limit = _time_limit(max_episode_steps)
        self.observation_space = batch_space(self.single_observation_space, count)
        self.action_space = batch_space(self.single_action_space, count)

        # Copying these is quicker than making them in each step.
        layout = self.layout
        self._full_mask = np.ones((count, *layout.action_shape, layout.action_count), np.int8)
        self._presence_keys = [f"_{name}" for name in (*self.problem.blank_info(), "action_mask")]
        self._all_present = np.ones((len(self._presence_keys), count), bool)

        self._copies = self.problem.copies(count)
        self._copies.put(np.ones(count, bool), np.array([layout.start]))
        self._positions = np.zeros(count, np.int64)  # in the trace
        # Episodes end by a shared clock, so that most steps need not look at each env's.
        self._clock = 0
        self._ends = np.zeros(count, np.int64)
        self._first_end: int | None = None
        self._forget_at = 0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, Info]:
        """Start a new episode in every env, or in some of them.

        Args:
            seed: One seed for all the envs. With None, the random stream continues.
            options: `"state"` gives the state to start in: one for all envs, or one for each.
                `"reset_mask"` gives a Boolean for each env, and only those with True are reset.

        Returns:
            The observations and the info.
        """
        count = self.num_envs
        width = len(self.layout.start)
        states = self._start_states(options, "reset_mask")
        if states.shape not in ((width,), (count, width)):
            raise ValueError(f"give one state or {count}, got an array of shape {states.shape}")
        chosen = np.asarray((options or {}).get("reset_mask", np.ones(count, bool)))
        if chosen.shape != (count,) or chosen.dtype != bool:
            raise ValueError(f"reset_mask must be {count} Booleans, got {chosen!r}")
        if self._first_end is None and not chosen.all():
            raise gym.error.ResetNeeded("reset every env before resetting some")
        _check_seed(seed, chosen)
        if "reset_mask" not in (options or {}):
            self._forget_at = self._clock
        super().reset(seed=seed)
        if self.spec and self.spec.kwargs.get("max_episode_steps") is None:
            # `make_vec` passes on no limit from a spec that has none, as if it had the default.
            self._time_limit = _time_limit(self.spec.max_episode_steps or -1)
        if self.trace is not None and (seed is not None or self._first_end is None):
            self._positions[chosen] = np.flatnonzero(chosen) * len(self.trace) // count
        self._begin_episodes(chosen, np.broadcast_to(states, (count, width))[chosen])
        blanks = self.problem.blank_info()
        info = self._completed({name: np.repeat([own], count, 0) for name, own in blanks.items()})
        info |= {f"_{name}": chosen.copy() for name in blanks}
        return self._observe(), info

    def step(
        self, actions: ArrayLike
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Info]:
        """Simulate one slot in every env, with one action for each. No env ever terminates."""
        if self._first_end is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        if self._first_end <= self._clock and self.autoreset_mode == AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded("autoreset is disabled, so reset the truncated envs")
        actions = self._checked(actions)
        if self.layout.forbids_actions:
            self.problem.check_has_enough_channels(self._copies.states())

        recorded = None
        if self.trace is not None:
            recorded = self.trace[self._positions]
            is_running = self._ends > self._clock
            self._positions = (self._positions + is_running) % len(self.trace)
        key = self.np_random.bit_generator.random_raw() >> 1  # 63 bits fit an int64.
        rewards, info = self._copies.step(actions, key, recorded)
        terminated = np.zeros(self.num_envs, bool)
        truncated = np.zeros(self.num_envs, bool)
        self._clock += 1
        if self._clock >= self._first_end:
            truncated = self._ends == self._clock
            self._autoreset(truncated, rewards, info)
        return self._observe(), rewards, terminated, truncated, self._completed(info)

    def action_masks(self) -> np.ndarray:
        """For sb3-contrib: a row for each env, with each channel's allowed actions in turn."""
        return self.layout.action_masks(self._copies.states()).reshape(self.num_envs, -1)

    def _completed(self, info: Info) -> Info:
        """Add the action masks, and the keys by which Gymnasium says which envs have a value."""
        info["action_mask"] = masks = self._full_mask.copy()
        if self.layout.forbids_actions:
            masks[...] = self.layout.action_masks(self._copies.states())
        info.update(zip(self._presence_keys, self._all_present.copy(), strict=False))
        return info

    def _checked(self, actions: ArrayLike) -> np.ndarray:
        layout = self.layout
        actions = np.asarray(actions)
        if actions.shape != (self.num_envs, *layout.action_shape):
            each = f" of {layout.channels} numbers each" if layout.channels > 1 else ""
            raise ValueError(
                f"expected {self.num_envs} actions{each}, got an array of shape {actions.shape}"
            )
        if actions.dtype == np.int64 and all_below(actions.ravel(), layout.action_count):
            return actions
        return layout.checked_actions(actions)

    def _autoreset(self, truncated: np.ndarray, rewards: np.ndarray, info: Info) -> None:
        """Reset the envs that are due, and change this step's rewards and info to say so."""
        if self.autoreset_mode == AutoresetMode.SAME_STEP:
            due = truncated
            info |= self._final_info(self._completed(dict(info)), due)
        else:
            due = self._ends < self._clock  # They were truncated in the step before.
            rewards[due] = 0.0
        for name, blank in self.problem.blank_info().items():
            info[name][due] = blank
        self._begin_episodes(due, np.array([self.layout.start]))

    def _observe(self) -> np.ndarray:
        states = self._copies.states()
        return self.view(states) if self.view else states

    def _final_info(self, info: dict[str, np.ndarray], ended: np.ndarray) -> Info:
        """The last step of the envs that are reset in the same step, in Gymnasium's form."""
        observations = self._observe()
        last = np.full(self.num_envs, None)
        for env in np.flatnonzero(ended):
            last[env] = observations[env]
        last_info = {name: (values.T * ended).T for name, values in info.items()}
        final = {"final_obs": last, "final_info": last_info}
        return final | {f"_{name}": ended.copy() for name in final}

    def _begin_episodes(self, chosen: np.ndarray, states: np.ndarray) -> None:
        if self._clock >= self._forget_at and chosen.any():
            self._forget_answers(kept=~chosen)
        self._copies.put(chosen, states)
        left = UNBOUNDED if self.trace is None else len(self.trace) - self._positions[chosen]
        self._ends[chosen] = self._clock + np.minimum(self._time_limit, left)
        self._first_end = int(self._ends.min())

    def _forget_answers(self, kept: np.ndarray) -> None:
        """The envs of the mask `kept` stay in their states."""
        if self._follow_edits():
            states = self._copies.states()
            self._copies = self.problem.copies(self.num_envs)
            self._copies.put(kept, states[kept])
        self._forget_at = self._clock + REMEMBERED_STEPS


class RatelessAoIVectorEnv(AoIVectorEnv):
    """Many copies of `RatelessAoIEnv`, with its keywords and the methods of `AoIVectorEnv`.

    With a `trace`, the envs start at evenly spaced slots of it.
    """

    _family = "RatelessAoI-v0"


def endless_envs(problem: Problem, count: int) -> AoIVectorEnv:
    """This many envs of a problem, with no time limit."""
    return AoIVectorEnv(count, max_episode_steps=-1, problem=problem)


def _time_limit(max_episode_steps: int | None) -> int:
    if max_episode_steps is None:
        return EPISODE_SLOTS
    if max_episode_steps == -1:
        return UNBOUNDED
    return whole_number("max_episode_steps", max_episode_steps, 1, UNBOUNDED)


def _check_seed(seed: ArrayLike | None, chosen: np.ndarray) -> None:
    """All the envs draw from one generator."""
    if seed is not None and np.ndim(seed):
        raise ValueError(
            f"the native vector env takes one seed for all its envs, got {seed!r}; for a seed "
            "each, pass vectorization_mode='sync' to gym.make_vec"
        )
    if seed is not None and not chosen.all():
        raise ValueError(
            "a seed would also restart the draws of the envs that reset_mask leaves out; seed "
            "the first reset only, or pass vectorization_mode='sync' to gym.make_vec"
        )
