"""What each of another library's wrappers does between the env and a policy."""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import wrappers
from gymnasium.wrappers import vector

from aoi_gym import wrappers as ours

Transform = Callable[[np.ndarray], np.ndarray]
MASKS = "action_masks"  # sb3-contrib's name for an env's method, and for an argument of `predict`
MASKS_REMEDY = (
    "Score a function that works the masks out from its observation, such as `lambda seen: "
    "model.predict(seen, action_masks=masks_for(seen), deterministic=True)[0]`, on an env that "
    "has the same wrappers but for the one that gives the masks"
)


class Unscorable(ValueError):
    """Neither an exact method nor `simulate` can run a policy through this wrapper."""


class Transparent:
    """Marks a wrapper that changes neither what a policy sees nor what its action does."""


_TRANSPARENT = {
    wrappers.Autoreset,
    wrappers.HumanRendering,
    wrappers.NormalizeReward,
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RecordEpisodeStatistics,
    wrappers.RecordVideo,
    wrappers.RenderCollection,
    wrappers.TimeLimit,
    vector.DictInfoToList,
    vector.HumanRendering,
    vector.NormalizeReward,
    vector.RecordEpisodeStatistics,
}
_TRANSPARENT_IN_SB3 = ("Monitor", "VecCheckNan", "VecMonitor", "VecVideoRecorder")
_WITH_MEMORY = wrappers.TimeAwareObservation | wrappers.DelayObservation | wrappers.StickyAction
_FUNCTIONS_OF_THEIR_INPUT = {
    wrappers.DtypeObservation,
    wrappers.FilterObservation,
    wrappers.FlattenObservation,
    wrappers.NormalizeObservation,
    wrappers.RescaleObservation,
    wrappers.ReshapeObservation,
}
OUR_WRAPPERS = {
    ours.DiscreteObservation,
    ours.ScaledFeatures,
    ours.VectorDiscreteObservation,
    ours.VectorScaledFeatures,
}


def _unchanged(batch: np.ndarray) -> np.ndarray:
    return batch


@dataclass(frozen=True)
class Stage:
    """One wrapper, as functions of batches of any size.

    Attributes:
        trusted: Whether it is known to be a function of its input alone.
        obstacle: Why nothing is exact through it, if so.
    """

    wrapper: Any
    observe: Transform = _unchanged
    act: Transform = _unchanged
    trusted: bool = True
    obstacle: str | None = None

    @property
    def changes_actions(self) -> bool:
        return self.act is not _unchanged


def sb3(name: str) -> Any:
    """One of SB3's env types. Without SB3 loaded nothing can be one, so it stays unloaded."""
    for module in ("vec_env", "monitor"):
        if kind := getattr(sys.modules.get(f"stable_baselines3.common.{module}"), name, None):
            return kind
    return _Absent


class _Absent:
    """Nothing is of this type."""


def stage_of(wrapper: Any) -> Stage | None:
    """None for a wrapper that does not matter to a policy."""
    kind = type(wrapper)
    if _is_transparent(wrapper):
        return Stage(wrapper) if gives_masks(wrapper) else None  # masks matter to some models
    if kind in OUR_WRAPPERS:  # a subclass may have changed what it shows
        return Stage(wrapper, wrapper.view)
    if isinstance(wrapper, sb3("VecNormalize")):
        return Stage(wrapper, wrapper.normalize_obs)
    if isinstance(wrapper, wrappers.NormalizeObservation | vector.NormalizeObservation):
        if wrapper.update_running_mean:
            obstacle = "freeze NormalizeObservation first: set its update_running_mean to False"
            return Stage(wrapper, obstacle=obstacle)
        if isinstance(wrapper, vector.NormalizeObservation):
            return Stage(wrapper, wrapper.observations)
    # Gymnasium builds most vector wrappers around one scalar wrapper.
    vectorised = vector.VectorizeTransformObservation | vector.VectorizeTransformAction
    single = wrapper.wrapper if isinstance(wrapper, vectorised) else wrapper
    if isinstance(single, wrappers.AddRenderObservation):
        raise Unscorable(
            "cannot score through the wrapper AddRenderObservation: a picture shows the latest "
            "slots, and is no function of the state. Run the policy in a loop of your own"
        )
    trusted = type(single) in _FUNCTIONS_OF_THEIR_INPUT
    if isinstance(single, gym.ObservationWrapper) and not isinstance(single, _WITH_MEMORY):
        return Stage(wrapper, observe=partial(_by_row, single.observation), trusted=trusted)
    if isinstance(single, gym.ActionWrapper) and not isinstance(single, _WITH_MEMORY):
        return Stage(wrapper, act=partial(_by_row, single.action), trusted=trusted)
    if isinstance(wrapper, gym.vector.VectorObservationWrapper):
        observe = partial(_in_full_batches, wrapper.observations, wrapper.num_envs)
        return Stage(wrapper, observe=observe, trusted=False)
    if isinstance(wrapper, gym.vector.VectorActionWrapper):
        act = partial(_in_full_batches, wrapper.actions, wrapper.num_envs)
        return Stage(wrapper, act=act, trusted=False)
    if gives_masks(wrapper):
        obstacle = f"no policy is given the action masks of {kind.__name__}. {MASKS_REMEDY}"
        return Stage(wrapper, obstacle=obstacle)
    return Stage(
        wrapper,
        obstacle=f"cannot score exactly through the wrapper {kind.__name__}: it may make actions "
        "depend on more than the state. `simulate` runs it. If it changes neither observations "
        "nor actions, pass the env without it",
    )


def gives_masks(wrapper: object) -> bool:
    """Whether it does so itself. SB3's wrappers would pass a plain `hasattr` on to their envs."""
    return hasattr(type(wrapper), MASKS) or MASKS in vars(wrapper)


def _is_transparent(wrapper: Any) -> bool:
    if isinstance(wrapper, sb3("VecNormalize")):
        return not wrapper.norm_obs
    if isinstance(wrapper, Transparent | gym.RewardWrapper | gym.vector.VectorRewardWrapper):
        return True
    return type(wrapper) in _TRANSPARENT or type(wrapper) in map(sb3, _TRANSPARENT_IN_SB3)


def stacked(rows: Sequence[object]) -> np.ndarray:
    """A batch. Observations that are tuples or dicts stay so."""
    if not isinstance(rows[0], tuple | dict):
        return np.array(rows)
    return np.fromiter(rows, object, len(rows))


def _by_row(function: Callable[[Any], Any], batch: np.ndarray) -> np.ndarray:
    return stacked([function(row) for row in batch.copy()])


def _in_full_batches(function: Transform, size: int, batch: np.ndarray) -> np.ndarray:
    """A vector wrapper may count on a row for each of its envs."""
    rounded_up = math.ceil(len(batch) / size) * size
    padded = batch[np.arange(rounded_up) % len(batch)]
    parts = [function(padded[first : first + size]) for first in range(0, len(padded), size)]
    return np.concatenate(parts)[: len(batch)]
