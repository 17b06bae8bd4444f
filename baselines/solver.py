"""The optimum of the uncapped problem."""

import warnings
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from aoi_gym.adapters import problem_of
from aoi_gym.baselines._engines import follow, optimise
from aoi_gym.baselines.thresholds import Thresholds
from aoi_gym.core.problem import Problem
from aoi_gym.model import Model
from aoi_gym.problems import as_problem


@dataclass(frozen=True)
class Solution:
    """The optimum of `model`.

    Attributes:
        average_cost: The optimal cost per slot; in the paper's model, the average age.
        lower_bound: With `upper_bound`, encloses the optimal cost of the uncapped problem.
        policy: An optimal policy, defined in every state.
        max_age: `thresholds` covers δ up to this. For a table, its last age.
        caveat: Why `lower_bound` is only an estimate, or None if it is proved.
    """

    model: Any
    average_cost: float
    lower_bound: float
    upper_bound: float
    policy: Any = field(repr=False)
    max_age: Any
    advantages: Any = field(default=None, repr=False, compare=False)  # the engine's own
    caveat: str | None = field(default=None, repr=False)
    _known_ages: tuple[float, ...] | None = field(default=None, repr=False, compare=False)
    _old_ages: tuple[int, ...] | None = field(default=None, repr=False, compare=False)

    @cached_property
    def source_ages(self) -> tuple[float, ...]:
        """Each source's average age under the optimal policy."""
        return self._known_ages or follow(self.policy, as_problem(self.model)).source_ages

    @property
    def average_age(self) -> float:
        """With several sources, the mean of their ages."""
        return sum(self.source_ages) / len(self.source_ages)

    @property
    def doubt(self) -> str | None:
        """A warning, if the lower bound is not proved or the bounds are too far apart."""
        low, high = self.lower_bound, self.upper_bound
        if self.caveat:
            return (
                f"the lower bound is an estimate and not proved, since {self.caveat}. Two caps on "
                "the ages agree on the optimum"
            )
        if high - low <= (1e-7 if isinstance(self.model, Model) else 1e-6) * high + 1e-11:
            return None
        return f"rounding leaves the bounds for {self.model} at {low!r} and {high!r}"

    @property
    def thresholds(self) -> Thresholds:
        """The optimal policy in the paper's form. Only the single link has one."""
        if not isinstance(self.model, Model):
            raise ValueError(f"thresholds describe the single link, and not {self.model}")
        return Thresholds(self.policy, self.model.k, self.max_age, self.model.bursty)

    def advantage(self, states: Any) -> np.ndarray:
        """Q* − V*: how much more each action costs in all than the best one.

        Args:
            states: One state, or an array of them.

        Returns:
            An array (..., actions). With several channels it has one axis of actions for each.

        Raises:
            ValueError: A state is so old that its values would not fit in memory.
        """
        layout = as_problem(self.model).layout
        states = layout.checked(states)
        losses = self.losses(states.reshape(-1, states.shape[-1]))
        shape = (layout.action_count,) * layout.channels
        every_action = np.indices(shape).reshape(layout.channels, -1).T
        numbers = layout.action_numbers(every_action.reshape(-1, *layout.action_shape))
        return losses[:, numbers].reshape(*states.shape[:-1], *shape)

    def losses(self, states: np.ndarray) -> np.ndarray:
        """`advantage` for rows of valid states, with a column for each distinct action."""
        if self.advantages is None:
            raise ValueError(f"the optimum of {self.model} is always late, so it has no advantages")
        losses = self.advantages(states)
        losses[losses < 1e-10 * self.average_cost] = 0.0  # only rounding
        return np.asarray(losses)


def solve(env: Any = None, **keywords: Any) -> Solution:
    """Solve the problem of an env, a `Model`, or the keywords that `gym.make` takes."""
    best = _solution(problem_of(env, keywords))
    if best.doubt:
        warnings.warn(best.doubt, doubt_category(best), stacklevel=2)
    return best


def doubt_category(best: Solution) -> type[Warning]:
    return UserWarning if best.caveat else RuntimeWarning


@lru_cache(maxsize=4)
def optimum(problem: Problem) -> Solution:
    """`solve`, remembered for the several things that a run needs of it. It does not warn."""
    return _solution(problem)


def _solution(problem: Problem) -> Solution:
    found = optimise(problem)
    return Solution(
        model=problem.model,
        average_cost=found.cost,
        lower_bound=found.lower,
        upper_bound=found.upper,
        policy=found.policy,
        max_age=found.max_age,
        advantages=found.advantages,
        caveat=found.caveat,
        _known_ages=found.source_ages,
        _old_ages=found.old_ages,
    )
