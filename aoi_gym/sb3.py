"""Lets Stable-Baselines3 train on a Gymnasium vector env."""

import time
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from stable_baselines3.common.vec_env import VecEnv

__all__ = ["SB3VecEnv"]


class FloatStates(gym.spaces.Box):
    """Integer states as floats. SB3's buffers take their type from the space, and in an integer
    one would cut normalised inputs to whole numbers.

    It equals its integer twin, so that a model saved with either space loads with the other.
    """

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, gym.spaces.Box)
            and self.shape == other.shape
            and np.allclose([self.low, self.high], [other.low, other.high])
        )


class SB3VecEnv(VecEnv):
    """Wraps the result of `gym.make_vec`, with or without vector wrappers, as an SB3 `VecEnv`.

    SB3 wants a truncated env reset within the same step, and its last observation in the info.
    Each finished episode is recorded as SB3's `Monitor` would, unless a wrapper inside does that.
    """

    def __init__(self, envs: gym.vector.VectorEnv) -> None:
        if not isinstance(envs, gym.vector.VectorEnv):
            raise TypeError(f"SB3VecEnv takes the result of gym.make_vec, got {envs!r}")
        self.gym_envs = envs
        space = envs.single_observation_space
        if isinstance(space, gym.spaces.Box) and space.dtype == np.int64:
            space = FloatStates(space.low.astype(np.float32), space.high.astype(np.float32))
        super().__init__(envs.num_envs, space, envs.single_action_space)
        self.metadata = {**envs.metadata, **self.metadata}
        self._resets_itself = envs.metadata.get("autoreset_mode") == AutoresetMode.SAME_STEP
        self._returns, self._lengths = np.zeros(self.num_envs), np.zeros(self.num_envs, int)
        self._began = time.time()

    def reset(self) -> np.ndarray:
        observations, _ = self.gym_envs.reset(seed=self._seeds[0])
        for link, options in enumerate(self._options):
            if options:
                alone = np.arange(self.num_envs) == link
                observations, _ = self.gym_envs.reset(options={**options, "reset_mask": alone})
        self._reset_seeds()
        self._reset_options()
        self._returns[:], self._lengths[:] = 0, 0
        return self._typed(observations)

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        observations, rewards, terminated, truncated, info = self.gym_envs.step(self._actions)
        infos = _by_link(info | {"TimeLimit.truncated": truncated & ~terminated}, self.num_envs)
        self._returns += rewards
        self._lengths += 1
        done = terminated | truncated
        for link in np.flatnonzero(done).tolist():
            self._close_episode(link, infos[link], observations[link])
        if done.any() and not self._resets_itself:
            observations, _ = self.gym_envs.reset(options={"reset_mask": done})
        return self._typed(observations), rewards.astype(np.float32), done, infos

    def _close_episode(self, link: int, info: dict[str, Any], observation: np.ndarray) -> None:
        info |= info.pop("final_info", {})
        info["terminal_observation"] = self._typed(info.pop("final_obs", observation))
        record = {"r": float(self._returns[link]), "l": int(self._lengths[link])}
        info.setdefault("episode", record | {"t": time.time() - self._began})
        self._returns[link], self._lengths[link] = 0, 0

    def _typed(self, observations: Any) -> np.ndarray:
        return np.array(observations, self.observation_space.dtype)

    def get_images(self) -> list[Any]:
        return list(self.gym_envs.render() or [])

    def close(self) -> None:
        self.gym_envs.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        core = self.gym_envs.unwrapped
        if isinstance(core, SyncVectorEnv | AsyncVectorEnv):
            values = core.get_attr(attr_name)
            return [values[link] for link in self._get_indices(indices)]
        return [getattr(core, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        raise NotImplementedError("the links are one object; reach it through `gym_envs`")

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> Any:
        raise NotImplementedError("the links are one object; reach it through `gym_envs`")

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


def _by_link(info: dict[str, Any], count: int) -> list[dict[str, Any]]:
    """From Gymnasium's one dict of arrays and their masks to a dict for each link."""
    infos: list[dict[str, Any]] = [{} for _ in range(count)]
    for name, column in info.items():
        if name.startswith("_") and name[1:] in info:
            continue
        values = _by_link(column, count) if isinstance(column, dict) else column.tolist()
        present = info[f"_{name}"].tolist() if f"_{name}" in info else [True] * count
        for own, value, there in zip(infos, values, present, strict=True):
            if there:
                own[name] = value
    return infos
