"""What one env needs beside its dynamics: checks of its input, its observations, and rendering."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from aoi_gym._utils.types import Info
from aoi_gym.envs.base import ProblemEnv
from aoi_gym.envs.rendering import renderer

BLOCK = 256  # An episode takes whole blocks of so many draws. The ids' seeded paths rest on that.
INT64 = np.dtype(np.int64)

State = tuple[int, ...]
Step = tuple[np.ndarray, float, bool, bool, Info]
Transition = tuple[State, float, Info]  # the next state, the cost and the info
Slot = Callable[[State, int, float], Transition]  # from a state, an action and a uniform number


class SingleEnv(ProblemEnv, gym.Env[np.ndarray, Any]):
    """The base of `RatelessAoIEnv` and `AoIEnv`, which have the spaces, `reset` and `step`."""

    metadata = {"render_modes": ["ansi", "rgb_array", "human"], "render_fps": 8}

    def __init__(self, render_mode: str | None, **keywords: Any) -> None:
        if render_mode not in (None, *self.metadata["render_modes"]):
            modes = ", ".join(self.metadata["render_modes"])
            raise ValueError(f"render_mode must be one of {modes}, got {render_mode!r}")
        self._configure(**keywords)
        layout = self.layout
        self.render_mode = render_mode
        self.metadata = dict(self.metadata)  # Before Gymnasium 1.4, vector envs write to it.
        self._renderer = renderer(layout, self.metadata["render_fps"]) if render_mode else None
        # Looking an action up here is the quickest way to check it and make it a plain int.
        self._actions: dict[Any, int] = {}
        self._full_mask = np.ones((*layout.action_shape, layout.action_count), np.int8)
        self._state: State = ()
        self._slots = 0  # of this episode, for `BLOCK`
        self._episode_random: np.random.Generator | None = None

    def _begin(
        self, seed: int | None, options: dict[str, Any] | None, draws_a_slot: int = 1
    ) -> State:
        """Seed an episode, and return its first state."""
        state = self._start_states(options)
        if state.ndim != 1:
            raise ValueError(f"invalid state {state.tolist()}: one env takes one state")
        super().reset(seed=seed)
        if self.np_random is self._episode_random:
            self.np_random.random((-self._slots % BLOCK, draws_a_slot))
        self._episode_random, self._slots = self.np_random, 0
        return tuple(state.tolist())

    def _checked(self, action: Any) -> Any:
        """The action as an int, or with several channels as a list of them."""
        try:
            return self._actions[action]
        except (KeyError, TypeError):  # A first time, an array, or a mistake.
            layout = self.layout
        if not self._state:
            raise gym.error.ResetNeeded("call reset() before step()")
        if np.size(action) != (channels := layout.channels):
            wanted = "a single number" if channels == 1 else f"{channels} numbers, one a channel"
            raise ValueError(f"an action must be {wanted}, got {action!r}")
        plain = layout.checked_actions(np.reshape(action, layout.action_shape)).tolist()
        if channels == 1:
            self._actions[plain] = plain
        return plain

    def _observe(self) -> np.ndarray:
        return self.view.of_one(self._state) if self.view else np.array(self._state, INT64)

    def action_masks(self) -> np.ndarray:
        """For sb3-contrib: whether each action is allowed, for each channel in turn."""
        return self.layout.action_masks(np.array([self._state or self.layout.start])).ravel()

    def _show(self, action: ArrayLike | None, info: Info) -> None:
        """Tell the renderer of a step, or with no action of a reset."""
        if self._renderer is None:
            return
        if action is None:
            self._renderer.restart(self._state)
        else:
            self._renderer.record(action, info, self._state)
        if self.render_mode == "human":
            self.render()

    def render(self) -> Any:
        if not self._state:
            raise gym.error.ResetNeeded("call reset() before render()")
        if self._renderer is None:
            gym.logger.warn("render() needs a render_mode, given to gym.make")
        elif self.render_mode == "ansi":
            return self._renderer.text()
        elif self.render_mode == "rgb_array":
            return self._renderer.pixels()
        else:
            self._renderer.show()
        return None

    def close(self) -> None:
        if self._renderer:
            self._renderer.close()
