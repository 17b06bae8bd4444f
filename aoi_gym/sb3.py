"""Lets Stable-Baselines3 train on a Gymnasium vector env."""

from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv

__all__ = ["SB3VecEnv"]


class SB3VecEnv(VecEnv):
    """Wraps the result of `gym.make_vec`, with or without vector wrappers, as an SB3 `VecEnv`.

    SB3 wants a truncated env reset within the same step, and its last observation in the info.
    """

    def __init__(self, envs: gym.vector.VectorEnv) -> None:
        self.gym_envs = envs
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def reset(self) -> np.ndarray:
        options = self._options[0] or None
        observations, _ = self.gym_envs.reset(seed=self._seeds[0], options=options)
        self._reset_seeds()
        self._reset_options()
        return np.asarray(observations)

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, Any]]]:
        observations, rewards, terminated, truncated, info = self.gym_envs.step(self._actions)
        columns = {
            name: info[name].tolist() for name in ("sent", "delivered", "decoded", "preempted")
        }
        columns["TimeLimit.truncated"] = (truncated & ~terminated).tolist()
        infos = [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        ]
        done = terminated | truncated
        if done.any():
            for i in np.flatnonzero(done):
                infos[i]["terminal_observation"] = observations[i].copy()
            observations, _ = self.gym_envs.reset(options={"reset_mask": done})
        return observations, rewards.astype(np.float32), done, infos

    def close(self) -> None:
        self.gym_envs.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self.gym_envs.unwrapped, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        raise NotImplementedError("the links are one object; reach it through `gym_envs`")

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> Any:
        raise NotImplementedError("the links are one object; reach it through `gym_envs`")

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
