"""Observation wrappers: one number for tabular code, and scaled features for networks."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space

from aoi_gym._utils.types import AgeScale, MaxAge
from aoi_gym.core.layout import Layout
from aoi_gym.envs.observations import DiscreteView, View, scaled_view

__all__ = [
    "DiscreteObservation",
    "ScaledFeatures",
    "VectorDiscreteObservation",
    "VectorScaledFeatures",
]


class DiscreteObservation(gym.ObservationWrapper[Any, Any, Any], gym.utils.RecordConstructorArgs):
    """A wrapper that turns each state into a single integer, for tabular agents.

    Args:
        env: An env with the raw integer observations.
        max_age: The oldest age with numbers of its own. An older state gets the number of a state
            of this age. For a rateless source the default is 12 k.

    Examples:
        >>> DiscreteObservation(gym.make("RatelessAoI-v0", k=2), max_age=10).observation_space
        Discrete(81)
    """

    def __init__(self, env: gym.Env[Any, Any], max_age: MaxAge | None = None) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, max_age=max_age)
        super().__init__(env)
        self.view = DiscreteView(_layout(env), max_age)
        self.max_age = self.view.max_age
        self.observation_space = self.view.space

    def observation(self, observation: np.ndarray) -> Any:
        return _shown(self.view, np.asarray(observation))


class ScaledFeatures(gym.ObservationWrapper[Any, Any, Any], gym.utils.RecordConstructorArgs):
    """A wrapper that turns each state into floats of about unit size, for neural networks.

    For a rateless source the features are δ and d (scaled and centred), a flag for d = 0, a one-hot
    encoding of l, and the last slot's outcome if the state includes it.

    Args:
        env: An env with the raw integer observations.
        age_scale: The typical age, by which ages are scaled. They are clipped at four times this.
            For a rateless source the default is 3 k.

    Examples:
        >>> ScaledFeatures(gym.make("RatelessAoI-v0", k=5)).observation_space.shape
        (8,)
    """

    def __init__(self, env: gym.Env[Any, Any], age_scale: AgeScale | None = None) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, age_scale=age_scale)
        super().__init__(env)
        self.view = scaled_view(_layout(env), age_scale)
        self.age_scale = self.view.age_scale
        self.observation_space = self.view.space

    def observation(self, observation: np.ndarray) -> Any:
        return _shown(self.view, np.asarray(observation))


class VectorDiscreteObservation(gym.vector.VectorObservationWrapper):
    """`DiscreteObservation` for the result of `gym.make_vec`, with the same arguments."""

    def __init__(self, env: gym.vector.VectorEnv, max_age: MaxAge | None = None) -> None:
        super().__init__(env)
        self.view = DiscreteView(_layout(env), max_age)
        self.max_age = self.view.max_age
        self.single_observation_space = self.view.space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    def observations(self, observations: np.ndarray) -> Any:
        return self.view(observations)


class VectorScaledFeatures(gym.vector.VectorObservationWrapper):
    """`ScaledFeatures` for the result of `gym.make_vec`, with the same arguments."""

    def __init__(self, env: gym.vector.VectorEnv, age_scale: AgeScale | None = None) -> None:
        super().__init__(env)
        self.view = scaled_view(_layout(env), age_scale)
        self.age_scale = self.view.age_scale
        self.single_observation_space = self.view.space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    def observations(self, observations: np.ndarray) -> np.ndarray:
        return self.view(observations)


def _shown(view: View, states: np.ndarray) -> Any:
    return view.of_one(tuple(states.tolist())) if states.ndim == 1 else view(states)


def _layout(env: gym.Env | gym.vector.VectorEnv) -> Layout:
    space = getattr(env, "single_observation_space", env.observation_space)
    core = env.unwrapped
    if space.dtype == np.int64 and space.shape:
        if isinstance(core, gym.vector.SyncVectorEnv | gym.vector.AsyncVectorEnv):
            layout = core.get_attr("layout")[0]
        else:
            layout = getattr(core, "layout", None)
        if isinstance(layout, Layout) and space.shape == (len(layout.start),):
            return layout
    raise ValueError(f"this wrapper needs the env's own observations, got {space}")
