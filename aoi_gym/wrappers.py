"""Observation wrappers: one number for tabular code, and scaled features for networks."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space

from aoi_gym._checks import number_in
from aoi_gym.state_space import StateSpace

__all__ = [
    "DiscreteObservation",
    "ScaledFeatures",
    "VectorDiscreteObservation",
    "VectorScaledFeatures",
]

FEATURE_RANGE = 4.0  # in units of the age scale


def _features(states: np.ndarray, k: int, age_scale: float) -> np.ndarray:
    ages = np.minimum(states[..., :2] / age_scale, FEATURE_RANGE)
    columns = [2 * ages - (2, 1), states[..., 1:2] == 0, states[..., 2:3] == np.arange(k)]
    return np.concatenate([*columns, states[..., 3:]], axis=-1, dtype=np.float32)


class DiscreteObservation(gym.ObservationWrapper[Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Numbers the states up to `max_age` (default 12 k); older ones share the last age's numbers.

    A table of actions in this numbering makes a `TablePolicy`.
    """

    def __init__(self, env: gym.Env[Any, Any], max_age: int | None = None) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, max_age=max_age)
        super().__init__(env)
        self._space = _state_space(env, max_age)
        self.max_age = self._space.max_age
        self.observation_space = gym.spaces.Discrete(self._space.size)

    def observation(self, observation: np.ndarray) -> Any:
        return self._space.index(observation)


class ScaledFeatures(gym.ObservationWrapper[Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Centred δ and d, a flag for d = 0, l one-hot, and the last outcome if there is one.

    `age_scale` should be near the mean age (default 3 k). Ages are clipped at four times that.
    """

    def __init__(self, env: gym.Env[Any, Any], age_scale: float | None = None) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, age_scale=age_scale)
        super().__init__(env)
        self._k, self.age_scale, self.observation_space = _feature_space(env, age_scale)

    def observation(self, observation: np.ndarray) -> np.ndarray:
        return _features(observation, self._k, self.age_scale)


class VectorDiscreteObservation(gym.vector.VectorObservationWrapper):
    """`DiscreteObservation` for the vector env."""

    def __init__(self, env: gym.vector.VectorEnv, max_age: int | None = None) -> None:
        super().__init__(env)
        self._space = _state_space(env, max_age)
        self.max_age = self._space.max_age
        self.single_observation_space = gym.spaces.Discrete(self._space.size)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    def observations(self, observations: np.ndarray) -> Any:
        return self._space.index(observations)


class VectorScaledFeatures(gym.vector.VectorObservationWrapper):
    """`ScaledFeatures` for the vector env."""

    def __init__(self, env: gym.vector.VectorEnv, age_scale: float | None = None) -> None:
        super().__init__(env)
        self._k, self.age_scale, self.single_observation_space = _feature_space(env, age_scale)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    def observations(self, observations: np.ndarray) -> np.ndarray:
        return _features(observations, self._k, self.age_scale)


def _k_and_width(env: Any) -> tuple[int, int]:
    """Read k and the length of a state from the env's own observation space."""
    space = getattr(env, "single_observation_space", env.observation_space)
    if space.shape not in ((3,), (4,)) or space.dtype != np.int64:
        raise ValueError(f"this wrapper needs the env's own observations, got {space}")
    return int(space.low[0]), space.shape[0]


def _state_space(env: Any, max_age: int | None) -> StateSpace:
    k, width = _k_and_width(env)
    return StateSpace(k, 12 * k if max_age is None else max_age, bursty=width == 4)


def _feature_space(env: Any, age_scale: float | None) -> tuple[int, float, gym.spaces.Box]:
    k, width = _k_and_width(env)
    scale = number_in("age_scale", 3 * k if age_scale is None else age_scale, "(0, inf)")
    return k, scale, gym.spaces.Box(-2.0, 2 * FEATURE_RANGE, (k + width,), np.float32)
