"""Reading an env of any library: its problem, and the wrappers between that and a policy.

`read_env` is the one place that decides whether a user's env has the dynamics that we compute with.
"""

import contextlib
import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from reprlib import repr as short
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import wrappers
from gymnasium.wrappers import vector

from aoi_gym import wrappers as ours
from aoi_gym.adapters import dynamics
from aoi_gym.adapters.copies import inside, is_recorder, is_sb3, members, sb3
from aoi_gym.adapters.dynamics import ACTION_WRAPPERS, Verdict
from aoi_gym.core.layout import affordable, fits
from aoi_gym.core.problem import Problem
from aoi_gym.envs.base import ProblemEnv
from aoi_gym.envs.observations import View

Transform = Callable[[np.ndarray], np.ndarray]
# sb3-contrib gives this name to an env's method and an argument of `predict`.
MASKS = "action_masks"
MASKS_REMEDY = (
    "Or score a function that works the masks out from its observation, such as `lambda seen: "
    "model.predict(seen, action_masks=masks_for(seen), deterministic=True)[0]`, on an env that "
    "has the same wrappers but for the one that gives the masks"
)
OWN_DYNAMICS_REMEDY = (
    "Pass the env without it, or the keywords, for the plain problem. For other dynamics or "
    "costs, write a `Source`"
)
SAMPLE_STATES = 2000
SAMPLE_REWARDS = -np.append(np.arange(0, 500, 0.5), 10.0 ** np.arange(3, 7))


class Transparent:
    """Marks a wrapper that changes neither what a policy sees nor what its action does."""


_TRANSPARENT = {
    wrappers.Autoreset,
    wrappers.NormalizeReward,
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.RecordEpisodeStatistics,
    wrappers.TimeLimit,
    vector.DictInfoToList,
    vector.NormalizeReward,
    vector.RecordEpisodeStatistics,
}
_TRANSPARENT_IN_SB3 = ("Monitor", "VecCheckNan", "VecMonitor")
_WITH_MEMORY = wrappers.TimeAwareObservation | wrappers.DelayObservation
_REWARD_WRAPPERS = gym.RewardWrapper | gym.vector.VectorRewardWrapper
_OBSERVATION_WRAPPERS = gym.ObservationWrapper | gym.vector.VectorObservationWrapper
_VECTORISED = vector.VectorizeTransformObservation | vector.VectorizeTransformAction
# Their `step` and `reset` only pass each call on, or apply the wrapper's own function to it.
_BASES = (
    gym.Wrapper,
    gym.ObservationWrapper,
    gym.RewardWrapper,
    gym.vector.VectorWrapper,
    gym.vector.VectorObservationWrapper,
    gym.vector.VectorRewardWrapper,
    vector.NormalizeObservation,
)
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


class Stage(NamedTuple):
    """One wrapper, as functions of batches of any size. It lacks one for what it leaves alone.

    Attributes:
        trusted: Whether it is known to be a function of its input alone.
        obstacle: Why nothing is exact through it, if so.
        meddles: Whether that holds for any policy, since other actions than its own take effect.
    """

    wrapper: Any
    observe: Transform | None = None
    act: Transform | None = None
    trusted: bool = True
    obstacle: str | None = None
    meddles: bool = False


def _verdict(wrapper: Any) -> Verdict:
    """Only a wrapper whose code we do not know has to be run."""
    kind = type(wrapper)
    is_ours = isinstance(wrapper, Transparent) or kind.__module__ == "aoi_gym.sb3"
    if is_ours or is_recorder(wrapper) or kind in {*_TRANSPARENT, *map(sb3, _TRANSPARENT_IN_SB3)}:
        return Verdict()
    with_memory = sb3("VecNormalize"), sb3("VecFrameStack"), wrappers.FrameStackObservation
    if not dynamics.intercepts(wrapper, *with_memory):
        return Verdict(observations=True)
    is_unknown = isinstance(wrapper, ACTION_WRAPPERS) or dynamics.intercepts(wrapper, *_BASES)
    return dynamics.verdict_on(wrapper) if is_unknown else Verdict()


def _stage(wrapper: Any, verdict: Verdict) -> Stage | None:
    """None for a wrapper that does not matter to a policy."""
    name = type(wrapper).__name__
    if reason := verdict.problem or verdict.actions:
        obstacle = (
            f"nothing is exact through the wrapper {name}, which {reason}. `simulate` runs it. "
            f"{OWN_DYNAMICS_REMEDY}"
        )
        return Stage(wrapper, trusted=not verdict.observations, obstacle=obstacle, meddles=True)
    if type(wrapper) in OUR_WRAPPERS:  # A subclass may have changed what it shows.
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
    own = wrapper.wrapper if isinstance(wrapper, _VECTORISED) else wrapper
    if isinstance(own, _OBSERVATION_WRAPPERS) and not isinstance(wrapper, _WITH_MEMORY):
        trusted = type(own) in _FUNCTIONS_OF_THEIR_INPUT
        return Stage(wrapper, observe=partial(_apply, own, "observation"), trusted=trusted)
    if verdict.observations:
        obstacle = (
            f"cannot score exactly through the wrapper {name}, whose observations may depend on "
            "more than the state. `simulate` runs it"
        )
        return Stage(wrapper, obstacle=obstacle)
    if isinstance(own, ACTION_WRAPPERS):
        return Stage(wrapper, act=partial(_apply, own, "action"), trusted=False)
    return Stage(wrapper) if gives_masks(wrapper) else None  # Masks matter to some policies.


def gives_masks(wrapper: object) -> bool:
    """Whether it does so itself. SB3's wrappers would pass a plain `hasattr` on to their envs."""
    return hasattr(type(wrapper), MASKS) or MASKS in vars(wrapper)


def _changes_the_aim(wrapper: Any) -> bool:
    """Whether it is a reward wrapper that does more than rescale."""
    if not isinstance(wrapper, _REWARD_WRAPPERS) or type(wrapper) in _TRANSPARENT:
        return False
    with contextlib.suppress(NotImplementedError):
        shown = _apply(copy.copy(wrapper), "reward", SAMPLE_REWARDS)
        return not dynamics.is_rescaling(SAMPLE_REWARDS, shown.astype(float))
    return False


def stacked(rows: Sequence[object]) -> np.ndarray:
    """A batch. Observations that are tuples or dicts stay so."""
    if not isinstance(rows[0], tuple | dict):
        return np.array(rows)
    return np.fromiter(rows, object, len(rows))


def _apply(wrapper: Any, name: str, batch: np.ndarray) -> np.ndarray:
    """A wrapper's `observation`, `action` or `reward`, or their plural, on a batch of any size."""
    if isinstance(wrapper, gym.Wrapper):
        return stacked(list(map(getattr(wrapper, name), batch.copy())))
    # A vector wrapper may count on a row for each of its envs.
    count = math.ceil(len(batch) / wrapper.num_envs)
    parts = np.split(batch[np.arange(count * wrapper.num_envs) % len(batch)], count)
    return np.concatenate(list(map(getattr(wrapper, f"{name}s"), parts)))[: len(batch)]


@dataclass(frozen=True)
class Stack:
    """An env, less what does not matter to a policy.

    Attributes:
        view: What the env itself shows of a state; None for the state.
        stages: From the inside out.
        refusal: Why the env does not have this problem's dynamics, if so.
        reward_wrapper: The name of one that changes the aim. Policies are scored without it.
        live: The attributes of the user's env and wrappers that follow its steps.
    """

    problem: Problem
    view: View | None = None
    stages: tuple[Stage, ...] = ()
    trace: np.ndarray | None = None
    refusal: str | None = None
    reward_wrapper: str | None = None
    live: tuple[tuple[object, str], ...] = ()

    @property
    def wrappers(self) -> list[Any]:
        return [stage.wrapper for stage in self.stages]

    @property
    def space(self) -> gym.Space:
        """Of what a policy is shown."""
        if not self.stages:
            return self.view.space if self.view else self.problem.layout.observation_space()
        outer = self.stages[-1].wrapper
        vector = isinstance(outer, gym.vector.VectorEnv)
        return outer.single_observation_space if vector else outer.observation_space

    @property
    def shows_pictures(self) -> bool:
        return any(isinstance(each, wrappers.AddRenderObservation) for each in self.wrappers)

    @property
    def meddler(self) -> Stage | None:
        return next((stage for stage in self.stages if stage.meddles), None)

    @property
    def trusted(self) -> bool:
        """Whether every wrapper is known to be a function of its input alone."""
        return all(stage.trusted and not stage.obstacle for stage in self.stages)

    @property
    def bare(self) -> bool:
        """Whether a policy sees the raw state, and its action reaches the env unchanged."""
        return not (self.view or self.stages)

    def observe(self, states: np.ndarray) -> np.ndarray:
        shown = self.view(states) if self.view else states
        for stage in self.stages:
            shown = stage.observe(shown) if stage.observe else shown
        return shown

    def act(self, actions: np.ndarray) -> np.ndarray:
        for stage in reversed(self.stages):
            actions = stage.act(actions) if stage.act else actions
        return actions

    def under(self, wrapper: Any) -> "Stack":
        """With one more wrapper on the outside."""
        name = type(wrapper).__name__
        if self.bare and type(wrapper) in OUR_WRAPPERS:
            return replace(self, view=wrapper.view)
        if self.shows_pictures:  # No policy is scored through these, and they are slow to run.
            return replace(self, stages=(*self.stages, Stage(wrapper)))
        verdict = _verdict(wrapper)
        stage = _stage(wrapper, verdict)
        live = (*self.live, *((wrapper, name) for name in verdict.moving))
        stack = replace(self, stages=(*self.stages, stage) if stage else self.stages, live=live)
        if verdict.problem:
            return stack.refused(f"the wrapper {name} {verdict.problem}")
        return replace(stack, reward_wrapper=name) if _changes_the_aim(wrapper) else stack

    def refused(self, cause: str) -> "Stack":
        refusal = f"{cause}, so our figures would not be this env's. {OWN_DYNAMICS_REMEDY}"
        return replace(self, refusal=self.refusal or refusal)

    def restriction(self) -> str | None:
        """Why the optimum of this env may not be the problem's."""
        if self.meddler:
            return self.meddler.obstacle
        for stage in self.stages:
            if stage.act and not _reaches_every_action(stage.wrapper, stage.act):
                name = type(stage.wrapper).__name__
                return f"the wrapper {name} rules out some actions. {OWN_DYNAMICS_REMEDY}"
        if self._hides_the_state():
            return (
                "a wrapper shows states that are not the env's, which makes another problem. For "
                f"late feedback, give feedback_delay=. {OWN_DYNAMICS_REMEDY}"
            )
        return None

    @property
    def relabels(self) -> bool:
        """Whether some action means another one to the env."""
        if not any(stage.act for stage in self.stages):
            return False
        layout = self.problem.layout
        actions = np.multiply.outer(
            np.arange(layout.action_count), np.ones(layout.action_shape, int)
        )
        with contextlib.suppress(Exception):  # It takes actions of another form.
            return not np.array_equal(self.act(actions), actions)
        return True

    def _hides_the_state(self) -> bool:
        """Whether its observations pass for states, but are late or leave something out."""
        if any(isinstance(each, wrappers.DelayObservation) for each in self.wrappers):
            return True
        layout = self.problem.layout
        if self.trusted or self.view or self.space != layout.observation_space():
            return False
        if any(stage.obstacle for stage in self.stages):
            return True
        if not fits(layout, SAMPLE_STATES):
            return False
        states = layout.numbering(affordable(layout, layout.discrete_ages, SAMPLE_STATES)).states
        return len(np.unique(self.observe(states), axis=0)) < len(states)


def _reaches_every_action(wrapper: Any, act: Transform) -> bool:
    envs = wrapper, wrapper.env
    outer, inner = (getattr(env, "single_action_space", env.action_space) for env in envs)
    if not (isinstance(outer, gym.spaces.Discrete) and isinstance(inner, gym.spaces.Discrete)):
        return True
    return bool(len(np.unique(act(outer.start + np.arange(outer.n)))) == inner.n)


def read_env(env: Any) -> Stack:
    name = type(env).__name__
    if isinstance(env, ProblemEnv):
        stack = Stack(env.problem.afresh(), env.view, trace=env.trace, live=((env, "_state"),))
        if type(env) is dynamics.our_class(env) and not dynamics.intercepts(env, type(env)):
            return stack
        found = dynamics.verdict_on(env)
        reason = found.problem or found.actions or (found.observations and "shows other states")
        return stack.refused(f"the env's class {name} {reason}") if reason else stack
    if (inner := inside(env)) is not None:
        return read_env(inner).under(env)
    if not (stacks := list(map(read_env, members(env)))):
        raise TypeError(
            f"expected a RatelessAoI or AoI env, or keywords such as k=5, p=0.5; got {short(env)}"
        )
    holders = [sb3("DummyVecEnv"), sb3("SubprocVecEnv")] if is_sb3(env) else []
    if dynamics.intercepts(env, gym.vector.SyncVectorEnv, gym.vector.AsyncVectorEnv, *holders):
        return stacks[0].refused(f"the vector env {name} steps in a way of its own")
    return _first(stacks)


def _first(stacks: list[Stack]) -> Stack:
    """The first of a vector env's envs stands for all of them, if they are alike."""

    def outline(stack: Stack) -> object:
        kinds = [(type(stage.wrapper).__name__, stage.meddles) for stage in stack.stages]
        return stack.problem.fingerprint(), kinds, stack.refusal

    first, *others = stacks
    expected = outline(first) if others else None
    if all(outline(other) == expected for other in others):
        return first
    refusal = "the envs have different problems or wrappers; pass one of them, or its keywords"
    return replace(first, refusal=refusal)
