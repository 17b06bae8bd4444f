"""Whether a user's wrapper or subclass leaves our dynamics alone.

A copy of it is stepped beside a copy of what it wraps or extends, on the same draws and actions.
A run of any length could miss a rare intervention. So the run forces what could set one off: old
ages, counters that have run for long, and chance, which shows as a draw from any generator. And
its code must pass each action on untouched.
"""

import contextlib
import copy
import pickle
import random
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils.env_checker import data_equivalence

from aoi_gym._utils.isolation import restoring_generators
from aoi_gym.adapters.bytecode import passes_action_on, returns_action
from aoi_gym.adapters.copies import all_objects, copy_of, cores, discarding_output, inside, is_sb3
from aoi_gym.envs.base import ProblemEnv

ACTION_WRAPPERS = gym.ActionWrapper | gym.vector.VectorActionWrapper
LIBRARIES = ("aoi_gym.", "gymnasium.", "stable_baselines3.")
HOLDS = (1, 1, 1, 1, 2, 2, 5, 30) * 13  # Each random action is repeated, so that updates finish.
OLD_AGE = 10**4
ROUND_COUNT = 2**20 * 3**3 * 5**7 * 7  # a multiple of every likely period
COUNTS = (-ROUND_COUNT, ROUND_COUNT - 1, ROUND_COUNT, *(2**power for power in range(9, 21)))
SHORT_RUN = 40  # slots from each of those counts, and four times as many from the old age


@dataclass
class Verdict:
    """What a wrapper changes. A text says how."""

    observations: bool = False
    actions: str = ""  # by more than a fixed relabelling, so only running it tells the cost
    problem: str = ""
    moving: tuple[str, ...] = ()  # its attributes that follow the steps


def intercepts(env: object, *bases: type) -> bool:
    """Whether it has another `step` or `reset` than one of these classes has."""
    for name in ("step", "reset", "step_async", "step_wait"):
        own = getattr(type(env), name, None)
        if name in vars(env) or all(own is not getattr(base, name, None) for base in bases):
            return True
    return False


def is_rescaling(rewards: np.ndarray, shown: np.ndarray) -> bool:
    """Whether `shown` is a · rewards + b with a > 0, which has the same optimal policies."""
    if not np.ptp(rewards):
        return not np.ptp(shown)
    slope, offset = np.polyfit(rewards, shown, 1, w=1 / (1 + abs(rewards)))
    rounding = 1e-6 * (abs(shown) + abs(offset) + slope)
    return bool(slope > 0 and (abs(slope * rewards + offset - shown) <= rounding).all())


def our_class(env: ProblemEnv) -> Any:
    return next(kind for kind in type(env).__mro__ if kind.__module__.startswith("aoi_gym."))


def verdict_on(env: Any) -> Verdict:
    """Of the outermost wrapper, or of a subclass of our env. What lies inside is not judged."""
    if vars(env).keys() & {"step", "reset"}:  # A copy's would still act on the user's env.
        return Verdict(problem="has had its `step` or `reset` replaced")
    with restoring_generators(), discarding_output():
        try:
            return _Comparison(env).verdict()
        except Exception as error:
            return Verdict(True, problem=f"cannot be checked, since a copy raised {error!r:.200}")


class _Comparison:
    """`_tested` is the copy that is judged, and `_plain` what it would be without that layer."""

    def __init__(self, env: Any) -> None:
        self._tested, self._plain = copy_of(env), copy_of(inside(env) or env)
        self._cores = list(zip(cores(self._tested), cores(self._plain), strict=True))
        for seed, pair in enumerate(self._cores):
            for core in pair:
                core.np_random = np.random.default_rng(seed)
        self._found = Verdict()
        self._passed_on: list[tuple[Any, Any]] = []  # this step's inner actions and their results
        self._labels: dict[bytes, bytes] = {}
        self._rewards: list[tuple[Any, Any]] = []
        self._lengths: set[int] = set()  # of the episodes that only `_tested` ended
        self._is_subclass = isinstance(env, ProblemEnv)
        if self._is_subclass:
            self._plain.__class__ = our_class(env)
        else:
            inner = inside(self._tested)
            name = "step_async" if is_sb3(inner) else "step"
            step = getattr(inner, name)
            setattr(inner, name, lambda action: step(self._follow(action)))

    def verdict(self) -> Verdict:
        found, actions = self._found, _script(self._tested)
        self._reset()
        attributes, numbers = dict(vars(self._tested)), self._numbers()
        draws = _watch_draws(but=[core.np_random for pair in self._cores for core in pair])
        self._run(actions)
        counters = [key for key, now in self._numbers().items() if now != numbers.get(key)]
        if draws():
            found.actions = "draws random numbers"
        elif _may_replace_actions(self._tested, has_memory=bool(counters)):
            found.actions = "may pass on other actions than it is given, or reset in a step"

        limits = set(self._lengths)
        with contextlib.suppress(Exception):  # A user's cost or histogram may overflow there.
            self._run(actions[: 4 * SHORT_RUN], self._make_old)
        if len(self._lengths) > 1 or self._lengths != limits:
            found.problem = "ends episodes by more than a time limit"
        with contextlib.suppress(Exception):  # Memory in a list can only grow by running.
            for action in actions:
                self._run([action])
            self._run(actions)
        for count in COUNTS if counters else ():
            with contextlib.suppress(Exception):  # Such a count may be the index of a buffer.
                self._set(counters, count)  # for a count of episodes
                self._run(actions[:SHORT_RUN], partial(self._set, counters, count))
        rewards = (np.array(each, float).ravel() for each in zip(*self._rewards, strict=True))
        if self._rewards and not found.problem and not is_rescaling(*rewards):
            found.problem = "changes the reward by more than a rescaling"
        now = vars(self._tested)
        found.moving = tuple(name for name in now if now[name] is not attributes.get(name))
        return found

    def _numbers(self) -> dict[tuple[str, Any], Real]:
        """The layer's own. Those that a subclass has from our env are alike in both copies."""
        alike = _numbers_of(self._plain) if self._is_subclass else {}
        return {key: own for key, own in _numbers_of(self._tested).items() if alike.get(key) != own}

    def _set(self, counters: list[tuple[str, Any]], count: int) -> None:
        for name, key in counters:
            holder = vars(self._tested)[name] if name else vars(self._tested)
            holder[key] = count

    def _make_old(self) -> None:
        for core in (each for pair in self._cores for each in pair):
            state = np.array(core.layout.start)
            state[core.layout.age_columns] += OLD_AGE
            our_class(core).reset(core, options={"state": state})

    def _follow(self, action: Any) -> Any:
        """Take a step that has got through the layer in the plain copy too."""
        for tested, plain in self._cores:
            if not _same(tested._observe(), plain._observe()):
                self._found.problem = "changes the env's state or dynamics"
            if plain.np_random.bit_generator.state != tested.np_random.bit_generator.state:
                self._found.actions = "draws random numbers"
                plain.np_random.bit_generator.state = tested.np_random.bit_generator.state
        self._passed_on.append((action, self._plain.step(copy.copy(action))))
        return action

    def _reset(self) -> None:
        self._passed_on, self._slots = [], 0
        expected, shown = self._plain.reset(), self._tested.reset()
        if self._passed_on:
            self._found.problem = "takes steps in its reset"
        if not is_sb3(self._plain):  # SB3's reset gives no info.
            expected, shown = expected[0], shown[0]
        self._found.observations |= not _same(expected, shown)

    def _run(self, actions: list[Any], prepare: Callable[[], None] = lambda: None) -> None:
        found = self._found
        self._reset()
        prepare()
        for action in actions:
            self._passed_on = []
            if self._is_subclass:
                self._follow(action)
            result = self._tested.step(copy.copy(action))
            self._slots += 1
            if not self._passed_on:
                found.problem = "does not pass each step on"
            if found.problem:
                return
            inner_action, expected = self._passed_on[-1]
            found.observations |= not _same(expected[0], result[0])
            if len(self._passed_on) > 1:
                found.actions = "takes several slots in a step"
            else:
                self._compare(action, result, inner_action, expected)
            if isinstance(self._tested, gym.Env) and (result[2] or result[3]):
                self._reset()

    def _compare(self, action: Any, result: Any, inner_action: Any, expected: Any) -> None:
        given, taken = (np.asarray(each, float).tobytes() for each in (action, inner_action))
        relabels = isinstance(self._tested, ACTION_WRAPPERS)
        if taken != (self._labels.setdefault(given, taken) if relabels else given):
            self._found.actions = "replaces some actions"
        self._rewards.append((expected[1], result[1]))
        if self._is_subclass and not np.array_equal(result[1], expected[1]):
            self._found.problem = "gives other rewards than the class that it extends"
        if not np.array_equal(result[2:-1], expected[2:-1]):
            if isinstance(self._tested, gym.Env) and not result[2]:
                self._lengths.add(self._slots)
            else:
                self._found.problem = "ends episodes by more than a time limit"


def _numbers_of(env: object) -> dict[tuple[str, Any], Real]:
    """Those among its attributes, under the name "", and in its dicts."""
    dicts = {name: each for name, each in vars(env).items() if isinstance(each, dict)}
    return {
        (name, key): value
        for name, holder in (dicts | {"": vars(env)}).items()
        for key, value in holder.items()
        if isinstance(value, Real) and not isinstance(value, bool)
    }


def _script(env: Any) -> list[Any]:
    space = copy.deepcopy(env.action_space)
    if is_sb3(env):
        space = gym.vector.utils.batch_space(space, env.num_envs)
    space.seed(0)
    return [each for hold in HOLDS for each in [space.sample()] * hold]


def _may_replace_actions(env: object, has_memory: bool) -> bool:
    """By the user's own code. A relabelling is fixed if nothing that it reads can change."""
    tests = dict.fromkeys(["step", "step_async"], passes_action_on)
    if has_memory and isinstance(env, ACTION_WRAPPERS):
        tests |= dict.fromkeys(["action", "actions"], returns_action)
    owns = (vars(kind) for kind in type(env).__mro__ if not kind.__module__.startswith(LIBRARIES))
    return not all(tests[name](own[name]) for own in owns for name in tests.keys() & own.keys())


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):  # far quicker
        return first.shape == second.shape and first.tobytes() == second.tobytes()
    return bool(data_equivalence(first, second, exact=True))


def _watch_draws(but: list[np.random.Generator]) -> Callable[[], bool]:
    """Tells later whether any other generator has moved, wherever a wrapper may keep its own."""
    kinds = {random.Random, *np.random.BitGenerator.__subclasses__()}
    found = {each for each in all_objects() if type(each) in kinds}
    watched = list(found - {each.bit_generator for each in but})
    torch = sys.modules.get("torch")

    def states() -> bytes:
        return pickle.dumps([watched, torch and torch.get_rng_state().tolist()])

    before = states()
    return lambda: states() != before
