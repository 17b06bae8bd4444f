"""From what users hold (envs, wrappers, models, arrays) to a problem and a policy."""

import contextlib
import inspect
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from reprlib import repr as short
from typing import Any, Protocol, runtime_checkable

import gymnasium as gym
import numpy as np

from aoi_gym._utils.display import Displayed
from aoi_gym._utils.types import Keywords, MaxAge
from aoi_gym.adapters import containers, models, stacks
from aoi_gym.adapters.adapted import AdaptedPolicy
from aoi_gym.adapters.stacks import Stack
from aoi_gym.core.layout import Numbering
from aoi_gym.core.problem import Problem
from aoi_gym.model import Model
from aoi_gym.policies.base import Policy, StochasticPolicy, reads_states
from aoi_gym.policies.probing import BatchedFunction
from aoi_gym.policies.stored import TablePolicy
from aoi_gym.problems import CHANNEL_KEYWORDS, as_problem, configure, trace_keywords


@runtime_checkable
class Numbered(Protocol):
    """A problem with numbered states, such as `CappedModel`."""

    model: Model | Problem
    numbering: Numbering


class SB3Envs(Protocol):
    """A vector env of Stable-Baselines3, which is not imported just for its type."""

    def step_wait(self) -> object: ...


EnvLike = gym.Env | gym.vector.VectorEnv | SB3Envs | Model | Problem | Numbered
"""What can stand for a problem. `Numbered` is a `CappedModel`."""


def problem_of(env: EnvLike | None, keywords: Keywords) -> Problem:
    """The problem that an env, a `Model` or keywords describe."""
    return _exact(_with_our_optimum(env, keywords))


def keywords_of(env: EnvLike, keywords: Keywords) -> dict[str, Any]:
    """The keywords that give the problem of an env, with its trace if it has one."""
    stack = _with_our_optimum(env, keywords)
    if stack.stages:
        warnings.warn("the agent gets new envs, without this one's wrappers", stacklevel=3)
    if stack.trace is not None:
        return trace_keywords(stack.problem) | {"trace": stack.trace}
    return stack.problem.keywords


def _with_our_optimum(env: EnvLike | None, keywords: Keywords) -> Stack:
    stack = _given(env, keywords) or _described(keywords)
    if stack.reward_wrapper:
        raise ValueError(
            f"the wrapper {stack.reward_wrapper} changes the reward by more than a rescaling, so "
            f"this env has another optimum than ours. {stacks.OWN_DYNAMICS_REMEDY}"
        )
    if reason := stack.refusal or stack.restriction():
        raise ValueError(reason)
    return stack


def policy_in(given: object) -> object:
    """The policy of a result, such as that of `solve` or `train`. Anything else is itself."""
    baselines = sys.modules.get("aoi_gym.baselines")  # It imports this module.
    name = given.__name__ if inspect.isfunction(given) else ""
    if name and given is getattr(baselines, name, None):
        raise TypeError(
            f"{name} is no policy, but a function that makes one; pass what {name}(...) returns"
        )
    if not (isinstance(given, Displayed) and hasattr(given, "policy")):
        return given
    if given.policy is None:
        raise ValueError("this run has no policy, since its problem is too large for a table")
    return given.policy


def adapt(
    policy: object,
    env: EnvLike | None,
    keywords: Keywords,
    deterministic: bool = True,
    max_age: MaxAge | None = None,
    on_trace: bool = False,
) -> AdaptedPolicy:
    """A policy of any kind, on the problem of an env, or else on its own as keywords change it."""
    policy = policy_in(policy)
    given = _given(env, keywords)
    attached = models.own_stack(policy) if models.is_model(policy) else None
    asked = given or _without_an_env(policy, attached or _made_for(policy), keywords)
    problem = _exact(replace(asked, trace=None) if on_trace else asked)

    if isinstance(env, Numbered) and isinstance(policy, np.ndarray | list | tuple):
        policy = _toolbox_policy(np.asarray(policy), env.numbering)
    if reads_states(policy):
        return _ours(policy.fitted(problem.layout), asked)
    if models.is_model(policy):
        adapted = _model(policy, models.inputs_of(policy, problem, attached, given), deterministic)
    else:
        adapted = _other(policy, asked, deterministic, max_age)
    if adapted.stack.shows_pictures:
        raise ValueError(
            "cannot score through the wrapper AddRenderObservation: a picture shows the latest "
            "slots, and is no function of the state. Run the policy in a loop of your own"
        )
    return adapted


def _without_an_env(policy: object, made_for: Stack | None, keywords: Keywords) -> Stack:
    if made_for is None:
        if models.is_model(policy) and not keywords:
            raise ValueError(
                "the model does not know the problem that it was trained on; pass its env or "
                "keywords"
            )
        return _described(keywords)
    if not keywords:
        return made_for
    changed = _described(with_keywords(made_for.problem, keywords))
    is_new_channel = keywords.keys() & {*CHANNEL_KEYWORDS, "trace"}
    trace = changed.trace if is_new_channel else made_for.trace
    return replace(changed, trace=trace, refusal=made_for.refusal)


def _ours(policy: Policy, asked: Stack) -> AdaptedPolicy:
    """It reads the state and names the env's own actions, so most wrappers do not matter."""
    if asked.relabels and not asked.restriction():
        raise ValueError(
            "this policy names the env's own actions, which a wrapper would relabel; pass the env "
            "without it"
        )
    if asked.meddler:
        return AdaptedPolicy(asked, policy.answers, ours=policy)
    if reason := asked.restriction():
        raise ValueError(reason)
    return AdaptedPolicy(Stack(asked.problem), policy.answers, policy.is_random, ours=policy)


def with_keywords(own: Problem, keywords: Keywords) -> dict[str, Any]:
    """The keywords of a problem, of which `keywords` change only what they name."""
    kept = own.keywords
    if "sources" in keywords and "sources" not in kept:
        return dict(keywords)
    is_markov = keywords.get("bursty") or keywords.keys() & set(CHANNEL_KEYWORDS)
    if keywords.keys() & {"p", "trace"} or (is_markov and "p" in kept):  # another kind of channel
        kept = {name: value for name, value in kept.items() if name not in CHANNEL_KEYWORDS}
    return kept | dict(keywords)


def _given(env: EnvLike | None, keywords: Keywords) -> Stack | None:
    if env is None:
        return None
    if keywords:
        raise TypeError(f"give an env or keywords, not both; got an env and {dict(keywords)}")
    if isinstance(env, Model | Problem):
        return Stack(as_problem(env).afresh())
    if isinstance(env, Numbered):
        return Stack(as_problem(env.model).afresh())
    return stacks.read_env(env)


def _described(keywords: Keywords) -> Stack:
    problem, trace = configure(**keywords)
    return Stack(problem, trace=trace)


def _exact(stack: Stack) -> Problem:
    """Its problem, if there is one that can be solved."""
    if stack.trace is not None:
        raise ValueError("nothing is exact on a trace; use `replay` or `aoi-gym trace`")
    if stack.refusal:
        raise ValueError(stack.refusal)
    return stack.problem


def _made_for(policy: object) -> Stack | None:
    """The problem that a saved model, or one of our policies, says that it is for."""
    if models.is_model(policy):
        keywords = getattr(policy, models.PROBLEM, None)
        return Stack(configure(**keywords).problem) if keywords else None
    model = policy.model if reads_states(policy) else None
    return Stack(as_problem(model).afresh()) if model else None


def _toolbox_policy(actions: np.ndarray, numbering: Numbering) -> TablePolicy:
    if actions.ndim != 1:
        raise ValueError(
            "with a CappedModel, give one action for each of its states. Of action values, take "
            "argmin(axis=1) if they are costs, and argmax(axis=1) if they are rewards"
        )
    layout = numbering.layout
    if layout.channels > 1:  # The toolbox chose among the model's own `actions`.
        actions = layout.distinct_actions[actions.astype(int)]
    return TablePolicy.over(numbering, actions)


def _model(model: models.SB3Model, stack: Stack, deterministic: bool) -> AdaptedPolicy:
    def greedy(observations: np.ndarray, **masks: np.ndarray) -> np.ndarray:
        return models.predict(model, observations, deterministic=True, **masks)[0]

    if models.is_recurrent(model):
        return AdaptedPolicy(
            stack,
            partial(models.predict, model, deterministic=deterministic),
            recurrent=type(model).__name__,
        )
    answer = greedy if deterministic else partial(models.action_probabilities, model)
    return AdaptedPolicy(stack, answer, not deterministic, takes_masks=models.takes_masks(model))


def _check_reads_only_its_argument(policy: Callable[[Any], Any], stack: Stack) -> None:
    """The user's env stands still while we score, so what it tells is of another state."""
    for masker in filter(stacks.gives_masks, stack.wrappers):
        raise ValueError(
            f"a policy that we score cannot read the action masks of {type(masker).__name__}. Put "
            f"the rule in `Source.is_allowed`. {stacks.MASKS_REMEDY}"
        )

    def answers(hidden: Iterable[tuple[object, str]]) -> bool:
        with contextlib.ExitStack() as restore, contextlib.suppress(Exception):
            for holder, name in ((vars(env), name) for env, name in hidden if name in vars(env)):
                restore.callback(holder.__setitem__, name, holder[name])
                holder[name] = object()
            policy(stack.observe(np.array([stack.problem.layout.start]))[0])
            return True
        return False

    if stack.live and not answers(hidden=stack.live) and answers(hidden=()):
        raise ValueError(
            "the policy reads the env's present state or action masks, but the env stands still "
            "while we score. Compute all from the observation, or pass a maskable model itself"
        )


def _other(
    policy: object, stack: Stack, deterministic: bool, max_age: MaxAge | None
) -> AdaptedPolicy:
    if callable(policy) and not containers.is_module(policy):
        _check_reads_only_its_argument(policy, stack)
    if isinstance(policy, StochasticPolicy):
        batched = BatchedFunction(policy.probabilities, rank=1)
        return AdaptedPolicy(stack, batched, random=True, batched=batched)
    if not deterministic:
        raise ValueError(
            "deterministic=False is for SB3 models; wrap other policies in `StochasticPolicy`"
        )
    if isinstance(policy, Mapping):
        containers.check_keys(policy, stack)
        return AdaptedPolicy(
            stack, containers.from_mapping(policy, stack.problem.layout), has_gaps=True
        )
    if not callable(policy):
        array = np.asarray(policy)
        if array.ndim:
            return AdaptedPolicy(stack, containers.from_array(array, stack, max_age))
        raise TypeError(
            "a policy must be a callable, an SB3 model, a torch module, a dict or an array; "
            f"got {short(policy)}"
        )
    layout = stack.problem.layout
    function = containers.from_module(policy, layout) if containers.is_module(policy) else policy
    batched = BatchedFunction(
        function, len(layout.action_shape), for_batches=function is not policy
    )
    return AdaptedPolicy(stack, batched, batched=batched)
