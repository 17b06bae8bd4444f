"""A plain loop over copies of a user's env, for policies and wrappers that have memory."""

from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from aoi_gym._utils.types import Info
from aoi_gym.adapters.copies import rewrapped, sb3
from aoi_gym.adapters.stacks import Stack, Stage, Transform, stacked
from aoi_gym.core.problem import Problem
from aoi_gym.envs.observations import View
from aoi_gym.envs.scalar import env_of

Slot = tuple[np.ndarray, np.ndarray, float]  # one entry of each part of a `Trajectory`


class Trajectory(NamedTuple):
    """Each is indexed [slot, env]. The actions are those that reached the env."""

    states: np.ndarray
    actions: np.ndarray
    costs: np.ndarray


class Loop:
    """Runs `act` on `count` copies of an env, whose episodes have no time limit.

    Args:
        act: From a batch of observations, one for each copy, to their actions.
    """

    def __init__(
        self, stack: Stack, act: Transform, count: int, seed: int, trace: np.ndarray | None = None
    ) -> None:
        inner = [each for each in stack.wrappers if isinstance(each, gym.Wrapper)]
        outer = [_for_copies(stage, count) for stage in stack.stages if stage.wrapper not in inner]
        # Wrappers of one env are copied. The rest act on all the copies at once, which is faster.
        self._outer = Stack(stack.problem, None if inner else stack.view, tuple(outer))
        self._act = act
        self._taps = [
            _Tap(stack.problem, stack.view if inner else None, trace) for _ in range(count)
        ]
        self._envs: list[gym.Env] = list(self._taps)
        for wrapper in inner:
            self._envs = [rewrapped(wrapper, env) for env in self._envs]
        self.reset(seed)

    def reset(self, seed: int) -> None:
        # The first copy has the erasures of `reset(seed=seed)`.
        others = np.random.SeedSequence(seed).generate_state(len(self._envs) - 1).tolist()
        seeded = zip(self._envs, [seed, *others], strict=True)
        self._shown = [env.reset(seed=own)[0] for env, own in seeded]
        for tap in self._taps:
            tap.slots.clear()

    @property
    def states(self) -> np.ndarray:
        return np.array([tap.state for tap in self._taps])

    def run(self, slots: int, last_ages: np.ndarray | None = None) -> Trajectory:
        """It ends sooner if some copy passes `last_ages`."""
        outer, young = self._outer, self._outer.problem.layout.young
        while any(len(tap.slots) < slots for tap in self._taps):
            if last_ages is not None and not young(self.states, last_ages).all():
                break
            actions = outer.act(self._act(outer.observe(stacked(self._shown))))
            each_env = zip(self._envs, actions, strict=True)
            self._shown = [env.step(action)[0] for env, action in each_env]
        by_env = [zip(*tap.take(slots), strict=True) for tap in self._taps]
        return Trajectory(*(np.stack(part, axis=1) for part in zip(*by_env, strict=True)))


class _Tap(gym.Wrapper):
    """The env itself, and a record of its slots."""

    def __init__(self, problem: Problem, view: View | None, trace: np.ndarray | None) -> None:
        super().__init__(env_of(problem, trace))
        self._view: Callable[[np.ndarray], Any] = view or np.copy
        self._action_shape = problem.layout.action_shape
        self.slots: list[Slot] = []

    def reset(self, **options: Any) -> tuple[Any, Info]:
        self.state, info = self.env.reset(**options)
        return self._view(self.state), info

    def step(self, action: Any) -> Any:
        after, reward, _, _, info = self.env.step(action)
        taken = np.asarray(action).reshape(self._action_shape)
        self.slots.append((self.state, taken, 0.0 - float(reward)))
        self.state = after
        return self._view(after), reward, False, False, info

    def take(self, count: int) -> list[Slot]:
        taken = self.slots[:count]
        self.slots = self.slots[count:]
        return taken


def _for_copies(stage: Stage, count: int) -> Stage:
    """A vector wrapper for our number of copies. SB3's frames start from zeros, as at a reset."""
    if isinstance(stage.wrapper, sb3("VecFrameStack")):
        own = stage.wrapper.stacked_obs
        frames = type(own)(count, own.n_stack, own.observation_space)
        going_on: Any = np.zeros(count, bool), [{}] * count
        return Stage(stage.wrapper, lambda shown: frames.update(shown, *going_on)[0].copy())
    if stage.obstacle:
        raise ValueError(
            f"cannot run copies of the vector wrapper {type(stage.wrapper).__name__}; pass one "
            "env with the scalar form of it, or freeze it if it is a normaliser"
        )
    return stage
