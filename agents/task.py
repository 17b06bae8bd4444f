"""What an agent is given: envs to learn from, a budget and a seed, but never the channel's odds."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym

from aoi_gym._checks import whole_number
from aoi_gym.policies import Policy
from aoi_gym.problems import configure, without_channel
from aoi_gym.problems.layout import one_or_all


class Task:
    """One training run, as an agent sees it.

    An agent is a function that takes a task, and returns a policy or an SB3 model.

    Args:
        on_report: Called with what `report` is given.
        on_steps: Called now and then with the number of steps taken so far.
        **keywords: What `gym.make` takes.

    Attributes:
        k: Symbols an update.
        bursty: Whether observations have the last slot's outcome as a fourth entry.
        layout: What states and actions look like.
        known: The keywords that describe the code and the cost, for agents that use the model.
        steps: The budget, over all envs together.
        steps_taken: How much of it has been used.
        artifacts: Further files for the run's folder, by name.
    """

    def __init__(
        self,
        *,
        steps: int,
        seed: int = 0,
        on_report: Callable[[int, Policy], None] | None = None,
        on_steps: Callable[[int], None] | None = None,
        **keywords: Any,
    ) -> None:
        self.steps = whole_number("steps", steps, 1)
        self.seed = whole_number("seed", seed, 0, 2**31 - 1)
        self._keywords, self._on_report, self._on_steps = keywords, on_report, on_steps
        problem, _ = configure(**keywords)
        self._env_id, self.layout = problem.env_id, problem.layout
        self.k, self.bursty = (
            one_or_all(self.layout.sizes),
            self.layout.keywords.get("bursty", False),
        )
        self.known = without_channel(problem.keywords)
        self.steps_taken = self._next_notice = 0
        self.artifacts: dict[str, bytes] = {}

    def make_env(self) -> gym.Env[Any, Any]:
        """A new env. Seed its first reset."""
        return _Counted(gym.make(self._env_id, **self._keywords), self)

    def make_vec(self, num_envs: int) -> gym.vector.VectorEnv:
        """A new vector env. Seed its first reset."""
        return _VectorCounted(gym.make_vec(self._env_id, num_envs, **self._keywords), self)

    def report(self, policy: Any) -> None:
        """Add the policy as it now stands to the learning curve. Its score is not returned."""
        if self._on_report:
            self._on_report(self.steps_taken, policy)

    def _count(self, steps: int) -> None:
        self.steps_taken += steps
        if self._on_steps and self.steps_taken >= self._next_notice:
            self._next_notice = self.steps_taken + self.steps // 200
            self._on_steps(self.steps_taken)


class _Counted(gym.Wrapper[Any, Any, Any, Any]):
    def __init__(self, env: gym.Env[Any, Any], task: Task) -> None:
        super().__init__(env)
        self._task = task

    def step(self, action: Any) -> Any:
        self._task._count(1)
        return self.env.step(action)


class _VectorCounted(gym.vector.VectorWrapper):
    def __init__(self, env: gym.vector.VectorEnv, task: Task) -> None:
        super().__init__(env)
        self._task = task

    def step(self, actions: Any) -> Any:
        self._task._count(self.num_envs)
        return self.env.step(actions)
