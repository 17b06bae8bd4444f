"""From what users hold (envs, wrappers, SB3 models) to a `Model` and a policy on raw states."""

from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym import wrappers
from aoi_gym.model import Model
from aoi_gym.policies import Policy, StoredPolicy, batched, check_fit
from aoi_gym.problems import configure

Transform = Callable[[np.ndarray], np.ndarray]

# Wrappers that change neither what a policy sees nor what its action does.
_TRANSPARENT = {
    *("TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "Autoreset", "RecordEpisodeStatistics"),
    *("RecordVideo", "RenderCollection", "HumanRendering", "DictInfoToList", "NormalizeReward"),
    *("Monitor", "VecMonitor", "VecCheckNan", "VecVideoRecorder", "DummyVecEnv", "SB3VecEnv"),
    *("SyncVectorEnv", "_Counted", "_VectorCounted"),
}
_WITH_MEMORY = {"TimeAwareObservation", "DelayObservation", "StickyAction"}


def problem(env: Any, keywords: dict[str, Any]) -> Model:
    """The problem that an env, a `Model` or keywords describe."""
    if keywords.get("trace") is not None:
        raise ValueError("nothing is exact on a trace; use `replay` or `aoi-gym trace`")
    if env is None:
        return configure(**keywords)[0].model
    if keywords:
        raise TypeError(f"give an env or keywords, not both; got an env and {keywords}")
    if isinstance(env, Model):
        return env
    *_, core = _layers(env)
    if not hasattr(core, "problem"):
        raise TypeError(f"expected a RatelessAoI env, or keywords such as k=5, p=0.5; got {env!r}")
    return core.problem.model if core.trace is None else problem(None, {"trace": core.trace})


def policy_and_problem(policy: Any, env: Any, keywords: dict[str, Any]) -> tuple[Policy, Model]:
    """Return a batched policy on raw states, and the problem to judge it on.

    With neither env nor keywords, that is the problem the policy was made for, if it knows.
    """
    network = hasattr(policy, "predict") and hasattr(policy, "observation_space")
    own_env = getattr(policy, "env", None) if network else None
    if env is None and not keywords:
        env = policy.model if isinstance(policy, StoredPolicy) else own_env
    model = problem(env, keywords)
    if isinstance(policy, StoredPolicy):
        check_fit(policy, model.k, model.bursty)
        return policy, model
    if isinstance(env, Model):
        env = None
    if not network:
        return _through(env, batched(policy)), model

    # A network sees what it was trained on: the env given if that fits, or else its own.
    plain = gym.make("RatelessAoI-v0", **model.keywords)
    candidates = [env, own_env, plain]
    if hasattr(policy, "aoi_gym_age_scale"):  # our DQN, whose model remembers its features
        candidates = [wrappers.ScaledFeatures(plain, policy.aoi_gym_age_scale)]
    elif own_env is not None and env is not None and _is_bare(env):
        candidates.remove(env)
    for candidate in filter(None, candidates):
        space = getattr(candidate, "single_observation_space", candidate.observation_space)
        *_, core = _layers(candidate)
        if space == policy.observation_space and core.layout.start == model.start:
            return _through(candidate, lambda x: policy.predict(x, deterministic=True)[0]), model
    raise ValueError(
        f"the model observes {policy.observation_space}, which the problem {model} does not give; "
        "pass the env with the wrappers that it was trained with"
    )


def _layers(env: Any) -> Iterator[Any]:
    """Each wrapper from the outside in, and last the env itself."""
    while env is not None:
        yield env
        fields = getattr(env, "__dict__", {})
        inner = [fields[name] for name in ("env", "venv", "gym_envs") if name in fields]
        env = next(iter(inner or fields.get("envs", [])), None)


def _is_transparent(layer: Any) -> bool:
    reward_only = isinstance(layer, gym.RewardWrapper | gym.vector.VectorRewardWrapper)
    return reward_only or type(layer).__name__ in _TRANSPARENT


def _is_bare(env: Any) -> bool:
    return all(map(_is_transparent, list(_layers(env))[:-1]))


def _through(env: Any, act: Transform) -> Transform:
    """Put the env's observation wrappers before `act`, and its action wrappers after."""
    for layer in list(_layers(env))[:-1]:
        if not _is_transparent(layer):
            act = _wrapped(layer, act)
    return act


def _wrapped(layer: Any, act: Transform) -> Transform:
    name = type(layer).__name__
    if isinstance(layer, wrappers.ScaledFeatures | wrappers.DiscreteObservation):
        return lambda states: act(layer.observation(states))
    if isinstance(layer, wrappers.VectorScaledFeatures | wrappers.VectorDiscreteObservation):
        return lambda states: act(layer.observations(states))
    if name == "VecNormalize":
        return lambda states: act(layer.normalize_obs(states))
    if name == "NormalizeObservation" and layer.update_running_mean:
        raise ValueError("freeze NormalizeObservation first: set its update_running_mean to False")
    if isinstance(layer, gym.ObservationWrapper) and name not in _WITH_MEMORY:
        return lambda states: act(np.array([layer.observation(row) for row in states]))
    if isinstance(layer, gym.ActionWrapper) and name not in _WITH_MEMORY:
        return lambda states: np.array([layer.action(action) for action in act(states)])
    raise ValueError(
        f"cannot score exactly through the wrapper {name}: it may make actions depend on more "
        "than the state. If it does not, pass the env without it"
    )
