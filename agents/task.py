"""What an agent is given: envs to learn from, a budget and a seed, but no probabilities."""

import io
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from aoi_gym._checks import whole_number
from aoi_gym.adapters import models
from aoi_gym.agents._counting import Counted, Ledger, Listener, VectorCounted
from aoi_gym.policies import Policy
from aoi_gym.problems import configure, without_channel


class Task:
    """One training run, as an agent sees it.

    An agent is a function that takes a task, and returns a policy or an SB3 model.

    Args:
        on_report: Called with what `report` is given.
        on_steps: Called now and then with the number of steps taken so far.
        on_actions: Called with batches of states, and the actions that were taken in them.
        **keywords: What `gym.make` takes.

    Attributes:
        k: Symbols an update; None for the sources of `AoI-v0`.
        bursty: Whether observations have the last slot's outcome as a fourth entry.
        layout: What states and actions look like.
        observation_space, action_space: Those of one env.
        known: The keywords that describe the code and the cost, for agents that use the model.
        steps: The budget, over all envs together.
        artifacts: Further files for the run's folder, by name.
    """

    def __init__(
        self,
        *,
        steps: int,
        seed: int = 0,
        on_report: Callable[[int, Policy], None] | None = None,
        on_steps: Callable[[int], None] | None = None,
        on_actions: Listener | None = None,
        **keywords: Any,
    ) -> None:
        self.steps = whole_number("steps", steps, 1)
        self.seed = whole_number("seed", seed, 0, 2**31 - 1)
        self._keywords, self._on_report = keywords, on_report
        problem, _ = configure(**keywords)
        self._env_id, self.layout = problem.env_id, problem.layout
        self.k = getattr(self.layout, "k", None)
        self.bursty = self.layout.keywords.get("bursty", False)
        self.observation_space = self.layout.observation_space()
        self.action_space = self.layout.action_space()
        self.known = without_channel(problem.keywords)
        self._ledger = Ledger(self.layout, on_actions, on_steps, self.steps // 200)
        self.artifacts: dict[str, bytes] = {}

    @property
    def steps_taken(self) -> int:
        """How much of the budget has been used."""
        return self._ledger.steps

    def make_env(self) -> gym.Env[Any, Any]:
        """A new env. Seed its first reset."""
        return Counted(gym.make(self._env_id, **self._keywords), self._ledger)

    def make_vec(self, num_envs: int) -> gym.vector.VectorEnv:
        """A new vector env. Seed its first reset."""
        return VectorCounted(gym.make_vec(self._env_id, num_envs, **self._keywords), self._ledger)

    def report(self, policy: Any) -> None:
        """Add the policy as it now stands to the learning curve. Its score is not returned."""
        self._ledger.settle()
        if self._on_report:
            self._on_report(self.steps_taken, policy)

    def keep_model(self, model: Any) -> None:
        """Store an SB3 model with the run, as a model.zip that knows the problem it learned on."""
        problem, trace = configure(**self._keywords)
        setattr(model, models.PROBLEM, problem.record if trace is None else None)
        try:
            model.save(saved := io.BytesIO())
        finally:
            delattr(model, models.PROBLEM)
        self.artifacts["model.zip"] = saved.getvalue()

    def close(self) -> None:
        """Pass on to `on_actions` what it has not yet been told, and remove any scratch files."""
        self._ledger.close()

    def __getstate__(self) -> dict[str, Any]:
        """A copy in another process makes envs, and reports nothing."""
        return vars(self) | {"_on_report": None}
