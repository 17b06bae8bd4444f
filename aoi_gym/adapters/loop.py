"""A plain loop over copies of a user's env, for policies and wrappers that have memory."""

from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from aoi_gym.adapters.stacks import Stack, rewrapped
from aoi_gym.adapters.stages import Stage, Transform, sb3, stacked
from aoi_gym.envs.scalar import AoIEnv


class Path(NamedTuple):
    """Each is indexed [slot, link]. The actions are those that reached the env."""

    states: np.ndarray
    actions: np.ndarray
    costs: np.ndarray


class Loop:
    """Runs `act` on some links, whose episodes have no time limit.

    Args:
        act: From a batch of observations, one for each link, to their actions.
    """

    def __init__(
        self, stack: Stack, act: Transform, links: int, seed: int, trace: np.ndarray | None = None
    ) -> None:
        self._act, self._taps = act, [_Tap(stack, trace) for _ in range(links)]
        self._envs: list[Any] = list(self._taps)
        self._outer: list[Stage] = []
        for stage in stack.stages:
            if isinstance(stage.wrapper, gym.Wrapper):
                self._envs = [rewrapped(stage.wrapper, env) for env in self._envs]
            elif isinstance(stage.wrapper, sb3("VecFrameStack")):
                self._outer.append(Stage(stage.wrapper, _frame_stack(stage.wrapper, links)))
            elif stage.obstacle:
                raise ValueError(
                    f"cannot run copies of the vector wrapper {type(stage.wrapper).__name__}; "
                    "freeze it, or pass one env with the scalar form of it"
                )
            else:
                self._outer.append(stage)
        self.reset(seed)

    def reset(self, seed: int) -> None:
        # The first link has the erasures of `reset(seed=seed)`.
        others = np.random.SeedSequence(seed).generate_state(len(self._envs) - 1).tolist()
        seeded = zip(self._envs, [seed, *others], strict=True)
        self._shown = [env.reset(seed=own)[0] for env, own in seeded]
        for tap in self._taps:
            tap.slots.clear()

    @property
    def states(self) -> np.ndarray:
        return np.array([tap.state for tap in self._taps])

    def run(self, slots: int) -> Path:
        while any(len(tap.slots) < slots for tap in self._taps):
            shown = stacked(self._shown)
            for stage in self._outer:
                shown = stage.observe(shown)
            actions = self._act(shown)
            for stage in reversed(self._outer):
                actions = stage.act(actions)
            self._shown = [env.step(a)[0] for env, a in zip(self._envs, actions, strict=True)]
        columns = [zip(*tap.take(slots), strict=True) for tap in self._taps]
        return Path(*(np.stack(parts, axis=1) for parts in zip(*columns, strict=True)))


class _Tap(gym.Wrapper[Any, Any, Any, Any]):
    """The env itself, and a record of its slots."""

    def __init__(self, stack: Stack, trace: np.ndarray | None) -> None:
        super().__init__(AoIEnv(problem=stack.problem, trace=trace))
        self._view: Callable[[np.ndarray], Any] = stack.view or np.copy
        self._action_shape = stack.problem.layout.action_shape
        self.slots: list[tuple[np.ndarray, np.ndarray, float]] = []

    def reset(self, **options: Any) -> tuple[Any, dict[str, Any]]:
        self.state, info = self.env.reset(**options)
        return self._view(self.state), info

    def step(self, action: Any) -> Any:
        after, reward, _, _, info = self.env.step(action)
        self.slots.append((self.state, np.reshape(action, self._action_shape), 0.0 - float(reward)))
        self.state = after
        return self._view(after), reward, False, False, info

    def take(self, count: int) -> list[tuple[np.ndarray, np.ndarray, float]]:
        taken, self.slots = self.slots[:count], self.slots[count:]
        return taken


def _frame_stack(wrapper: Any, links: int) -> Transform:
    """SB3's own stacking, for our number of links. It starts from zeros, as after a reset."""
    own = wrapper.stacked_obs
    frames = type(own)(links, own.n_stack, own.observation_space)
    going_on = np.zeros(links, bool)
    return lambda shown: frames.update(shown, going_on, [{}] * links)[0].copy()
