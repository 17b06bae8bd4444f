"""Stable-Baselines3 models: the inputs that one was trained on, and its answers."""

import contextlib
import inspect
import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Protocol, TypeGuard

import gymnasium as gym
import numpy as np

from aoi_gym._utils.isolation import restoring_generators
from aoi_gym._utils.types import AgeScale
from aoi_gym.adapters.copies import sb3
from aoi_gym.adapters.stacks import MASKS, MASKS_REMEDY, Stack, Stage, gives_masks, read_env
from aoi_gym.core.problem import Problem
from aoi_gym.envs.observations import DiscreteView, ScaledView, scaled_view

# SB3 saves a model's attributes. With these two, a saved model says what it was trained on. Our
# scaled observation spaces, which it also saves, have the first too.
AGE_SCALE = "aoi_gym_age_scale"
PROBLEM = "aoi_gym_problem"
# A normaliser that was saved a few steps before or after its model restores its inputs this well.
LATER_STATISTICS = 0.03
_NORMALISER = (
    "Pass the normaliser that was saved with the model, as in VecNormalize.load(path, venv). To "
    "score it on this env all the same, pass `lambda seen: model.predict(seen, "
    "deterministic=True)[0]`"
)
_OTHER_INPUTS = "pass the env that it was trained on, with the same wrappers and age_scale"


class SB3Model(Protocol):
    """An algorithm or a policy of SB3, or of a library that follows it."""

    observation_space: gym.Space
    action_space: Any
    predict: Callable[..., tuple[np.ndarray, object]]


def is_model(policy: object) -> TypeGuard[SB3Model]:
    return hasattr(policy, "predict") and hasattr(policy, "observation_space")


def own_stack(model: SB3Model) -> Stack | None:
    """The env that the model is attached to, if that can still be read."""
    try:
        return read_env(getattr(model, "env", None))
    except (TypeError, ValueError):
        return None


def inputs_of(
    model: SB3Model, problem: Problem, attached: Stack | None, given: Stack | None
) -> Stack:
    """The way from a state to what the model was trained on.

    Args:
        attached: The model's own env.
        given: The env that the user passed, or the bare problem that stands for one.
    """
    if takes_masks(model):
        _check_masks_are_ours(model, problem, attached, given)
    check_weights(getattr(model, "policy", model))
    if hasattr(model, AGE_SCALE):
        age_scale = getattr(model, AGE_SCALE)
        candidates = [Stack(problem, scaled_view(problem.layout, age_scale))]
        _point_out_age_scale(age_scale, given or attached)
    else:
        envs = _by_preference(attached, given)
        candidates = [env for env in envs if env and env.problem.layout == problem.layout]
        candidates += [Stack(problem), _default(model, problem)]
    stack = next((each for each in candidates if each.space == model.observation_space), None)
    if stack is None:
        raise ValueError(
            f"the model observes {model.observation_space}, which the problem {problem} does not "
            "give; pass the env that it was trained on, with its id and wrappers"
        )
    stack = _normalised(model, stack, given)
    _check_inputs(model, stack, attached)
    # What meddles with the actions is part of the env that is asked about, and not of the model.
    asked = given or attached
    stages = stack.stages
    if stack.meddler is not (asked and asked.meddler):
        for stage in (each for each in stages if each.meddles and not each.trusted):
            raise ValueError(
                f"the model's inputs come from {type(stage.wrapper).__name__}, which changes more "
                "than those. Compute them in an ObservationWrapper"
            )
        meddlers = [stage for stage in asked.stages if stage.meddles] if asked else []
        stages = (*meddlers, *(stage for stage in stages if not stage.meddles))
    return replace(stack, problem=problem, stages=stages)


def check_weights(network: Any) -> None:
    """The argmax of NaNs is action 0, which would get a score like any other policy."""
    weights = network.parameters() if hasattr(network, "parameters") else ()
    if any(each.isnan().any() for each in weights):
        raise ValueError("the network's weights are NaN, so its training has diverged")


def takes_masks(model: SB3Model) -> bool:
    network = getattr(model, "policy", model)
    predictors = [each.predict for each in (model, network) if hasattr(each, "predict")]
    return any(MASKS in inspect.signature(each).parameters for each in predictors)


def _check_masks_are_ours(
    model: Any, problem: Problem, attached: Stack | None, given: Stack | None
) -> None:
    """Without its masks a model is another policy, and we can give it only the env's own.

    A saved model does not say which it had. If the problem forbids nothing, a wrapper is likely.
    """
    wrappers = [wrapper for stack in (attached, given) if stack for wrapper in stack.wrappers]
    # A change of env clears `_last_obs`.
    learned_here = attached and (model.num_timesteps == 0 or model._last_obs is not None)
    if any(map(gives_masks, wrappers)) or not (learned_here or problem.layout.forbids_actions):
        raise ValueError(
            f"{type(model).__name__} acts by action masks that may be a wrapper's, and we can pass "
            f"it only those of `Source.is_allowed`. Put the rule there. {MASKS_REMEDY}"
        )


def _by_preference(attached: Stack | None, given: Stack | None) -> list[Stack | None]:
    """A user may pass a clean env for a model that trained through wrappers of their own."""
    attached_is_reliable = attached and not attached.bare and attached.trusted
    if given and not given.bare and not attached_is_reliable:
        return [given, attached]
    return [attached, given]


def _age_scales_differ(trained_at: AgeScale, env: Stack) -> AgeScale | None:
    """The env's own scale, if it has another."""
    views = [env.view, *(getattr(wrapper, "view", None) for wrapper in env.wrappers)]
    for shown_at in (view.age_scale for view in views if isinstance(view, ScaledView)):
        if np.shape(shown_at) != np.shape(trained_at) or not np.allclose(shown_at, trained_at):
            return shown_at
    return None


def _point_out_age_scale(trained_at: AgeScale, env: Stack | None) -> None:
    """Our agents choose their own `age_scale`, which the default scaled env does not have."""
    if env and (shown_at := _age_scales_differ(trained_at, env)):
        _warn(
            f"the model was trained at age_scale={trained_at}, and is scored at that. This env "
            f"has age_scale={shown_at}, so `predict` and `learn` on it act differently; make "
            f"the env with age_scale=model.{AGE_SCALE}"
        )


def _default(model: SB3Model, problem: Problem) -> Stack:
    """The id that the model's observation space belongs to, as far as that tells."""
    space = model.observation_space
    if isinstance(space, gym.spaces.Discrete):
        return Stack(problem, DiscreteView(problem.layout))
    if hasattr(space, AGE_SCALE):
        return Stack(problem, scaled_view(problem.layout, getattr(space, AGE_SCALE)))
    return Stack(problem)


def _is_normaliser(stage: Stage) -> bool:
    return "obs_rms" in vars(stage.wrapper) and vars(stage.wrapper).get("norm_obs", True)


def _normalised(model: SB3Model, stack: Stack, given: Stack | None) -> Stack:
    """`stack` with the model's own `VecNormalize` if it learned under it, or else the given one."""
    own = getattr(model, "_vec_normalize_env", None)
    offered = [each for each in (given or stack).wrappers if isinstance(each, sb3("VecNormalize"))]
    has_learned_here = getattr(model, "_last_obs", None) is not None
    normaliser = own if own and (has_learned_here or not offered) else next(iter(offered), None)
    if normaliser is None:
        return stack
    stage = Stage(normaliser, normaliser.normalize_obs)
    stages = [stage if type(each.wrapper) is type(normaliser) else each for each in stack.stages]
    return replace(stack, stages=tuple(stages) if stage in stages else (*stages, stage))


def _check_inputs(model: SB3Model, stack: Stack, attached: Stack | None) -> None:
    """A saved model does not name its wrappers, but it keeps its last inputs.

    It also keeps some that no `VecNormalize` has touched. `load(env=...)` drops the former.
    """
    trained_at = getattr(model.observation_space, AGE_SCALE, None)
    if trained_at is not None and _age_scales_differ(trained_at, stack):
        raise ValueError(f"the model was trained at age_scale={trained_at}; {_OTHER_INPUTS}")
    last = getattr(model, "_last_obs", None)
    original = getattr(model, "_last_original_obs", None)
    is_on_policy = not hasattr(model, "replay_buffer")  # Any other always has `original`.
    could_show = stack.view.could_show if stack.view else stack.problem.layout.are_states
    has_vec_normalize = any(isinstance(each, sb3("VecNormalize")) for each in stack.wrappers)
    stages = [each for each in stack.stages if each.observe or each.obstacle]

    if normaliser := next(filter(_is_normaliser, stages), None):
        _check_can_normalise(model, normaliser.wrapper)
        own = [getattr(model, "_vec_normalize_env", None), *(attached.wrappers if attached else ())]
        has_learned_here = last is not None and normaliser.wrapper in own
        if not (has_learned_here or normaliser.obstacle):
            _check_statistics(model, normaliser.wrapper, stack if len(stages) == 1 else None)
        last = original if has_vec_normalize and len(stages) == 1 else None
    elif any(not isinstance(each.wrapper, sb3("VecNormalize")) for each in stages):
        return  # Nothing tells what a user's wrapper can show.
    elif last is None and original is not None and is_on_policy and not has_vec_normalize:
        raise ValueError(f"the model was trained under VecNormalize. {_NORMALISER}")

    if isinstance(last, np.ndarray) and not np.all(could_show(last)):
        if original is not None and np.all(could_show(original)):
            raise ValueError(f"the model was trained under VecNormalize. {_NORMALISER}")
        raise ValueError(f"the model's last inputs are none that this env gives; {_OTHER_INPUTS}")


def _check_can_normalise(model: SB3Model, normaliser: Any) -> None:
    space = model.observation_space
    if isinstance(space, gym.spaces.Box) and space.dtype.kind in "iu":
        _warn(
            "this model learned from normalised inputs that SB3's buffer cut to whole numbers, "
            "since its observation space is of integers; train on RatelessAoIScaled-v0 instead"
        )
    if any(np.isnan(part.mean + part.var).any() for part in _statistics(normaliser)):
        raise ValueError("the normaliser's statistics are NaN")


def _statistics(normaliser: Any) -> list[Any]:
    """There are some for each key, if the observations are dicts."""
    found = normaliser.obs_rms
    return list(found.values()) if isinstance(found, dict) else [found]


def _check_statistics(model: Any, normaliser: Any, stack: Stack | None) -> None:
    """The model's own have seen its training, and turn its last inputs back into observations.

    Args:
        stack: The env, if the normaliser is all that changes its observations.
    """
    statistics, *_ = _statistics(normaliser)
    last = getattr(model, "_last_obs", None)
    is_scalar = isinstance(normaliser, gym.Wrapper)  # Then each env has statistics of its own.
    steps = getattr(model, "num_timesteps", 0) / (getattr(model, "n_envs", 1) if is_scalar else 1)
    is_own = statistics.count >= 0.9 * steps
    if stack and isinstance(last, np.ndarray) and (places := _whole_entries(stack)).size:
        last = last[:1] if is_scalar else last
        seen = last * np.sqrt(statistics.var + normaliser.epsilon) + statistics.mean
        errors = abs(seen - seen.round()) * (abs(last) < vars(normaliser).get("clip_obs", np.inf))
        is_about_as_old = is_own and statistics.count <= 1.1 * steps
        is_own = errors[..., places].max() < (LATER_STATISTICS if is_about_as_old else 1e-4)
    if not is_own:
        raise ValueError(
            f"the statistics of this {type(normaliser).__name__} are not those that the model was "
            f"trained with. {_NORMALISER}"
        )


def _whole_entries(stack: Stack) -> np.ndarray:
    """The places in an observation that are always whole numbers."""
    if stack.view is None:
        return np.arange(len(stack.problem.layout.start))
    return np.concatenate([np.zeros(0, int), *getattr(stack.view, "one_hots", ())])


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=6)


@contextlib.contextmanager
def seeded_draws(seed: int) -> Iterator[None]:
    """SB3 draws from torch's global generator. Seed that, and put it back afterwards."""
    with restoring_generators():
        if torch := sys.modules.get("torch"):
            torch.default_generator.manual_seed(seed)  # `torch.manual_seed` reaches the GPUs too.
        yield


def predict(
    model: SB3Model, observations: np.ndarray, **options: object
) -> tuple[np.ndarray, object]:
    """SB3's `predict` for a batch: the actions, and the memory if the model is recurrent."""
    actions, memory = model.predict(_for_sb3(observations), **options)
    shape = len(observations), *model.action_space.shape
    return np.reshape(actions, shape), memory


def action_probabilities(
    model: SB3Model, observations: np.ndarray, **masks: np.ndarray
) -> np.ndarray:
    """What `predict(deterministic=False)` draws from."""
    import torch

    network: Any = getattr(model, "policy", model)
    if hasattr(network, "get_distribution"):
        network.set_training_mode(False)
        with torch.no_grad():
            inputs = network.obs_to_tensor(_for_sb3(observations))[0]
            distribution = network.get_distribution(inputs, **masks)
        found = getattr(distribution, "distributions", None) or distribution.distribution
        by_channel = isinstance(found, list)
        logits = torch.stack([each.logits for each in found], dim=1) if by_channel else found.logits
        return np.asarray(torch.softmax(logits.double(), dim=-1).cpu())
    if not hasattr(model, "exploration_rate"):
        raise ValueError(
            f"{type(model).__name__} has no action distribution and no exploration rate that we "
            "know of; wrap its probabilities in `StochasticPolicy`"
        )
    count = int(model.action_space.n)
    epsilon = model.exploration_rate
    greedy, _ = predict(model, observations, deterministic=True)
    return np.eye(count)[greedy] * (1 - epsilon) + epsilon / count


def is_recurrent(model: SB3Model) -> bool:
    space = model.observation_space
    zeros = gym.vector.utils.create_empty_array(space, 1)
    _, memory = model.predict(zeros, deterministic=True)
    return memory is not None


def _for_sb3(observations: np.ndarray) -> np.ndarray | dict[str, np.ndarray]:
    """SB3 takes a batch of dicts as a dict of batches."""
    if observations.dtype != object:
        return observations
    return {key: np.array([row[key] for row in observations]) for key in observations[0]}
