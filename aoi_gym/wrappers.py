"""Observation wrappers: one number for tabular code, and scaled features for networks."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space

from aoi_gym.core.layout import Layout
from aoi_gym.core.views import DiscreteView

__all__ = [
    "DiscreteObservation",
    "ScaledFeatures",
    "VectorDiscreteObservation",
    "VectorScaledFeatures",
]


class DiscreteObservation(gym.ObservationWrapper[Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Numbers the states up to `max_age` (default 12 k); older ones share the last age's numbers.

    A table of actions in this numbering makes a `TablePolicy`.
    """

    def __init__(self, env: gym.Env[Any, Any], max_age: Any = None) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, max_age=max_age)
        super().__init__(env)
        self.view = DiscreteView(_layout(env), max_age)
        self.max_age, self.observation_space = self.view.numbering.max_age, self.view.space

    def observation(self, observation: np.ndarray) -> Any:
        return self.view(observation)


class ScaledFeatures(gym.ObservationWrapper[Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Centred δ and d, a flag for d = 0, l one-hot, and the last outcome if there is one.

    `age_scale` should be near the mean age (default 3 k). Ages are clipped at four times that.
    """

    def __init__(self, env: gym.Env[Any, Any], age_scale: Any = None) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, age_scale=age_scale)
        super().__init__(env)
        self.view = _layout(env).features(age_scale)
        self.age_scale, self.observation_space = self.view.age_scale, self.view.space

    def observation(self, observation: np.ndarray) -> np.ndarray:
        return self.view(observation)


class VectorDiscreteObservation(gym.vector.VectorObservationWrapper):
    """`DiscreteObservation` for the vector env."""

    def __init__(self, env: gym.vector.VectorEnv, max_age: Any = None) -> None:
        super().__init__(env)
        self.view = DiscreteView(_layout(env), max_age)
        self.max_age, self.single_observation_space = self.view.numbering.max_age, self.view.space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    def observations(self, observations: np.ndarray) -> Any:
        return self.view(observations)


class VectorScaledFeatures(gym.vector.VectorObservationWrapper):
    """`ScaledFeatures` for the vector env."""

    def __init__(self, env: gym.vector.VectorEnv, age_scale: Any = None) -> None:
        super().__init__(env)
        self.view = _layout(env).features(age_scale)
        self.age_scale, self.single_observation_space = self.view.age_scale, self.view.space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    def observations(self, observations: np.ndarray) -> np.ndarray:
        return self.view(observations)


def _layout(env: Any) -> Layout:
    core = env.unwrapped
    space = getattr(env, "single_observation_space", env.observation_space)
    if space.dtype == np.int64 and space.shape:
        looped = isinstance(core, gym.vector.SyncVectorEnv | gym.vector.AsyncVectorEnv)
        layout = core.get_attr("layout")[0] if looped else getattr(core, "layout", None)
        if isinstance(layout, Layout) and space.shape == (len(layout.start),):
            return layout
    raise ValueError(f"this wrapper needs the env's own observations, got {space}")
