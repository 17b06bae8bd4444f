"""`RatelessAoI-v0`, one link at a time."""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym.envs import link
from aoi_gym.envs.rendering import Renderer, Slot
from aoi_gym.model import advance, slot_cost
from aoi_gym.policies import checked_actions
from aoi_gym.problems import configure

_ACTIONS = {0: 0, 1: 1}


class RatelessAoIEnv(gym.Env[np.ndarray, Any]):
    """A source sends updates of k rateless-coded symbols over an erasure channel.

    Observation:
        Integers (δ, d, l), never clipped: the age at the monitor, the age of the update in
        flight (0 if there is none), and its symbols delivered. On a Markov channel a fourth
        entry is 1 if the last slot would have delivered a symbol.

    Actions:
        0 continues the update in flight, or idles if there is none. 1 starts a new update.

    Reward:
        −δ of the state in which the action is taken, or minus the cost that the keywords set.
        The task never terminates.

    Info:
        `sent`, `delivered`, `decoded` and `preempted` say what happened in the slot.

    Args:
        trace: A loss log or a Boolean array to use as the channel. A seeded reset rewinds it,
            any other reset goes on from the same slot, and its end truncates the episode.
        bursty: Observe the last outcome; without a trace, default to the (0.9, 0.1) channel.
        **keywords: `k`, `p` and the other fields of `aoi_gym.Model`.
    """

    metadata = {"render_modes": ["ansi", "rgb_array", "human"], "render_fps": 8}

    def __init__(
        self,
        *,
        render_mode: str | None = None,
        trace: Any = None,
        bursty: bool = False,
        **keywords: Any,
    ) -> None:
        if render_mode not in (None, *self.metadata["render_modes"]):
            modes = ", ".join(self.metadata["render_modes"])
            raise ValueError(f"render_mode must be one of {modes}, got {render_mode!r}")
        self._model, self._trace = configure(trace, bursty, **keywords)
        self.k = self._model.k
        self.observation_space = link.observation_space(self._model)
        self.action_space = gym.spaces.Discrete(2)
        self.render_mode = render_mode
        self._renderer = Renderer(self.k, self.metadata["render_fps"]) if render_mode else None
        # Plain Python values, because NumPy scalars would triple the time of a step.
        self._delivery = self._model._delivery.tolist()
        self._novelty = self._model._novelty.tolist()
        self._pricing = self._model._pricing
        self._bursty = self._model.bursty
        self._state: tuple[int, int, int, int] | None = None
        self._draws: Iterator[float] = iter(())
        self._position = 0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start in (k, 0, 0), or in `options["state"]`."""
        state = link.start_states(self._model, options)
        if state.ndim != 1:
            raise ValueError(f"invalid state {state.tolist()}: one env takes one state")
        super().reset(seed=seed)
        self._draws = iter(())
        if seed is not None:
            self._position = 0
        age, d, l, last = [*state.tolist(), 1][:4]
        self._state = age, d, l, last
        if self._renderer:
            self._renderer.restart((age, d, l))
            if self.render_mode == "human":
                self.render()
        return state, {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        try:
            action = _ACTIONS[action]
        except (KeyError, TypeError):  # a 0-d array from SB3, or a mistake
            if np.size(action) != 1:
                raise ValueError(f"an action must be a single 0 or 1, got {action!r}") from None
            action = checked_actions(action).item()
        if self._state is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        age, d, l, last = self._state

        # One draw a slot, used or not, so the erasures do not depend on the policy.
        draw = next(self._draws, None)
        if draw is None:
            self._draws = iter(self.np_random.random(256).tolist())
            draw = next(self._draws)
        if self._trace is None:
            chance, truncated = self._delivery[last], False
        else:
            chance = float(self._trace[self._position])
            self._position = (self._position + 1) % len(self._trace)
            truncated = self._position == 0
        clear = draw < chance
        useful = draw < chance * self._novelty[0 if action else l]

        new_age, new_d, new_l, sent, decoded = advance(self.k, age, d, l, action, useful)
        self._state = state = new_age, new_d, new_l, clear
        info = {
            "sent": sent,
            "delivered": sent and clear,
            "decoded": decoded,
            "preempted": action == 1 and d > 0,
        }
        if self._renderer:
            self._renderer.record(Slot(age, d, l, action, **info), state[:3])
            if self.render_mode == "human":
                self.render()
        price, exponent, deadline = self._pricing
        reward = 0.0 - slot_cost(age, sent, price, exponent, deadline)
        observation = np.array(state if self._bursty else state[:3], np.int64)
        return observation, reward, False, truncated, info

    def render(self) -> Any:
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
