"""The optimum of the uncapped problem."""

import warnings
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from aoi_gym.adapters import problem_of
from aoi_gym.baselines._chain import optimum as chain
from aoi_gym.baselines._engines import follow
from aoi_gym.baselines._lattice.advantage import Advantages
from aoi_gym.baselines._lattice.optimum import optimise
from aoi_gym.baselines.thresholds import Thresholds
from aoi_gym.core.problem import Problem
from aoi_gym.model import Model
from aoi_gym.policies import ThresholdPolicy
from aoi_gym.problems import as_problem
from aoi_gym.rateless.link import Link


@dataclass(frozen=True)
class Solution:
    """The optimum of `model`.

    Attributes:
        average_cost: The optimal cost per slot; in the paper's model, the average age.
        lower_bound: With `upper_bound`, encloses the optimal cost of the uncapped problem.
        policy: An optimal policy, defined in every state.
        max_age: `thresholds` covers δ up to this. For a table, its last age.
    """

    model: Any
    average_cost: float
    lower_bound: float
    upper_bound: float
    policy: Any = field(repr=False)
    max_age: Any
    advantages: Any = field(default=None, repr=False, compare=False)  # the engine's own

    @cached_property
    def source_ages(self) -> tuple[float, ...]:
        if self.model.pricing == Model().pricing:  # the cost is the age
            return (self.average_cost,)
        return follow(self.policy, as_problem(self.model)).source_ages

    @property
    def average_age(self) -> float:
        """With several sources, the mean of their ages."""
        return sum(self.source_ages) / len(self.source_ages)

    @property
    def doubt(self) -> str | None:
        """A warning, if the bounds are further apart than they should be."""
        low, high = self.lower_bound, self.upper_bound
        if high - low <= (1e-7 if isinstance(self.model, Model) else 1e-6) * high + 1e-11:
            return None
        return f"rounding leaves the bounds for {self.model} at {low!r} and {high!r}"

    @property
    def thresholds(self) -> Thresholds:
        if not isinstance(self.model, Model):
            raise ValueError(f"thresholds describe the single link, and not {self.model}")
        return Thresholds(self.policy, self.model.k, self.max_age, self.model.bursty)

    def advantage(self, states: Any) -> np.ndarray:
        """Q* − V*, as (..., actions): what each action costs in all, over the best one."""
        if self.advantages is None:
            raise ValueError(f"the optimum of {self.model} is always late, so it has no advantages")
        states = as_problem(self.model).layout.checked(states)
        losses = self.advantages(states.reshape(-1, states.shape[-1]))
        losses[losses < 1e-10 * self.average_cost] = 0.0  # only rounding
        return losses.reshape(*states.shape[:-1], losses.shape[-1])


def solve(env: Any = None, **keywords: Any) -> Solution:
    """Solve the problem of an env, a `Model`, or the keywords that `gym.make` takes."""
    problem = problem_of(env, keywords)
    best = _solve_link(problem.model) if isinstance(problem, Link) else _solve_by_states(problem)
    if doubt := best.doubt:
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    return best


@lru_cache(maxsize=4)
def optimum(problem: Problem) -> Solution:
    """`solve`, remembered for the several things that a run needs of it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "rounding leaves")  # each score says so for itself
        return solve(problem)


def _solve_by_states(problem: Problem) -> Solution:
    found = chain.optimise(problem)
    cost, policy = max(found.cost, found.lower), found.policy
    best = Solution(
        problem.model,
        cost,
        found.lower,
        found.upper,
        policy,
        policy.max_age,
        chain.Advantages(problem, found),
    )
    vars(best)["source_ages"] = found.source_ages  # they are already known
    return best


def _solve_link(model: Model) -> Solution:
    if model.deadline and model.deadline < model.k:  # even a fresh update is late
        return _always_late(model)
    found = optimise(model)
    gain, lower, upper = found.values.gain, found.lower, found.upper
    if model.deadline and gain >= 1 - 1e-12 and model.energy_price:  # no update is worth its energy
        return _always_late(model, min(lower, 1.0))
    policy = _policy(found.tau, model)
    # On a Markov channel, the lattice's edge also bends the thresholds of the ages just before it.
    max_age = (len(policy.tau) - 1) * (3 if model.bursty else 4) // 4
    return Solution(
        model,
        max(gain, lower),
        lower,
        max(upper, lower),
        policy,
        max_age,
        Advantages(model, found.values),
    )


def _policy(tau: np.ndarray, model: Model) -> ThresholdPolicy:
    k, reach = model.k, len(tau) - 1
    if not model.variants:  # past the reach, the lattice's edge bends τ down, against Theorem 4
        for first in range(k, reach + 1, 256):
            np.maximum.accumulate(tau[first : first + 256], axis=1, out=tau[first : first + 256])
    tau[:k] = tau[k]  # no start is below k
    return ThresholdPolicy(tau if model.bursty else tau[..., 0], k, model)


def _always_late(model: Model, lower: float = 1.0) -> Solution:
    """Every slot misses the deadline. Stay silent if energy has a price, or else restart."""
    policy = ThresholdPolicy([[0 if model.energy_price else 1]], model.k, model)
    return Solution(model, 1.0, lower, 1.0, policy, 2 * model.k)
