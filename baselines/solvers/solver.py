"""The optimum of the uncapped problem."""

import copy
import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from aoi_gym._utils.checks import TooLarge
from aoi_gym._utils.display import Displayed, Summary, figure
from aoi_gym.adapters import EnvLike, problem_of
from aoi_gym.baselines.solvers.budget import budget_optimum
from aoi_gym.baselines.solvers.cache import CachedByAnswers
from aoi_gym.baselines.solvers.choice import long_run_of, optimise, suits_link_solver
from aoi_gym.baselines.solvers.general.advantages import Advantages
from aoi_gym.baselines.solvers.general.chain import TOLERANCE
from aoi_gym.baselines.solvers.general.episodes import episode_optimum
from aoi_gym.baselines.solvers.lagrangian.relaxation import relaxation
from aoi_gym.baselines.solvers.results import (
    DEFAULT_WIDTH,
    LONG_RUN,
    Criterion,
    Optimum,
    checked_tolerance,
)
from aoi_gym.baselines.solvers.thresholds import Thresholds
from aoi_gym.core.problem import Problem
from aoi_gym.custom.problem import Sources
from aoi_gym.keywords import ProblemKeywords
from aoi_gym.model import Model
from aoi_gym.problems import as_model, as_problem

WIDE = 1e-4  # Bounds that are further apart are shown, since the cost gets so few digits.


@dataclass(frozen=True, repr=False, kw_only=True)
class Solution(Optimum, Displayed):
    """The optimal cost of a problem and a policy that attains it, as `solve` returns them.

    Attributes:
        model: The problem that was solved.
        average_cost: The optimal cost per slot. In the paper's model it is the average age.
        lower_bound: A lower bound on the optimal cost: no policy costs less.
        upper_bound: An upper bound on the cost of `policy`, and so on the optimal cost.
        policy: An optimal policy. Call it with one state, or with an array of states. Under a
            budget it may be random, and `policy.seed(n)` seeds it. With a horizon it is an
            `EpisodicPolicy`, which you call as `policy(state, slots_left)`.
        max_age: The oldest age that `thresholds`, or the policy's table, covers.
        advantages: An internal function; call `advantage` instead. It is None if all policies cost
            the same.
        caveat: None if `lower_bound` is proved for the ages up to `tested_age`. Otherwise, the
            reason why it is only an estimate.
        tested_age: The age up to which every state of your own sources was inspected. The bounds
            assume that the sources behave in the same way at older ages. It is infinite for the
            problems that come with aoi-gym.
        tolerance: The `tolerance` that was passed to `solve`, or None.
        budget: The `budget` that was passed to `solve`, or None.
        price: Under a budget, the Lagrange multiplier: how much the optimal cost falls for each
            further unit of budget. It is 0 if the budget does not bind.
        resource_use: Under a budget, the policy's mean resource use per slot.
        horizon: The length of the episode that was solved, in slots, or None for the long run.
    """

    model: Model | Problem
    tolerance: float | None = None
    budget: float | None = None
    horizon: int | None = None

    @property
    def _is_plain(self) -> bool:
        return self.budget is None and self.horizon is None

    @cached_property
    def source_ages(self) -> tuple[float, ...]:
        """Each source's average age under the optimal policy."""
        if self._known_ages:
            return self._known_ages
        problem = as_problem(self.model)
        return long_run_of(self.policy, problem, accuracy=policy_accuracy(self)).source_ages

    @property
    def average_age(self) -> float:
        """The optimal policy's average age. With several sources, it is the mean over them."""
        return sum(self.source_ages) / len(self.source_ages)

    @property
    def doubt(self) -> str | None:
        """The text of a warning if the bounds are not proved or too far apart, or else None."""
        low, high = self.lower_bound, self.upper_bound
        if self.caveat:
            return (
                f"the lower bound is an estimate and not proved, since {self.caveat}. Two caps on "
                "the ages agree on the optimum"
            )
        if high - low <= (self.tolerance or DEFAULT_WIDTH) * high + 1e-11:
            return None
        apart = (high - low) / high
        enough = 10.0 ** math.ceil(math.log10(apart))
        return (
            f"the closest bounds that can be computed for {self.model} are {low:.10g} and "
            f"{high:.10g}, a relative {apart:.1e} apart. With tolerance={enough:g} there is no "
            "warning"
        )

    @property
    def thresholds(self) -> Thresholds:
        """The ages at which the optimal policy drops an update. They exist only for the link."""
        if not (isinstance(self.model, Model) and isinstance(self.max_age, int)):
            raise ValueError(f"thresholds describe the single link, and not {self.model}")
        if self.horizon is not None or self.policy.is_random:
            raise ValueError(
                "thresholds describe one action for each state, but this policy is random or "
                "depends on the slots that are left"
            )
        thresholds = Thresholds(self.policy, self.model.k, self.max_age, self.model.bursty)
        thresholds._usual_age = self._known_ages[0] if self._known_ages else None
        return thresholds

    def advantage(self, states: ArrayLike) -> np.ndarray:
        """Compute Q* − V*, the extra total cost of taking each action once in place of the best.

        Args:
            states: One state, or an array of states.

        Returns:
            An array of shape (..., actions), which is 0 for an optimal action. With several
            channels it has one axis of actions for each channel.

        Raises:
            ValueError: A state is so old that its values would not fit in memory.
        """
        return as_problem(self.model).layout.by_action(states, self.losses)

    def losses(self, states: np.ndarray) -> np.ndarray:
        """`advantage` for valid states in rows, with one column for each distinct action."""
        if not self._is_plain:
            raise ValueError("there are no advantages under a budget or with a horizon")
        if self.advantages is None:
            raise ValueError(f"the optimum of {self.model} is always late, so it has no advantages")
        losses = self.advantages(states)
        losses[losses < 1e-10 * self.average_cost] = 0.0  # That is only rounding.
        return np.asarray(losses)

    def _summary(self) -> Summary:
        width = self.upper_bound - self.lower_bound
        apart = width / self.upper_bound if self.upper_bound else 0.0
        rows = [["average cost", figure(self.average_cost, width)]]
        if self.horizon:
            episode_return = figure(-self.horizon * self.average_cost, self.horizon * width)
            rows.append([f"return of {self.horizon:,} slots", episode_return])
        bounds = f"a relative {apart:.0e} apart" if apart else "equal"
        if apart > WIDE:
            bounds = f"{figure(self.lower_bound)} to {figure(self.upper_bound)}"
        rows.append(["bounds", bounds])
        if self.budget is not None:
            rows.append(["budget", f"{self.budget:g}, of which it uses {self.resource_use:.6g}"])
            rows.append(["price", f"{self.price:.4g}"])
        if math.isfinite(self.tested_age):
            rows.append(["sources tested", f"up to age {self.tested_age:,}"])
        notes = [f"The lower bound is an estimate, since {self.caveat}."] if self.caveat else []
        return Summary(f"The optimum of {self.model}", rows, notes=notes)


def solve(
    env: EnvLike | None = None,
    *,
    tolerance: float | None = None,
    budget: float | None = None,
    horizon: int | None = None,
    **keywords: Unpack[ProblemKeywords],
) -> Solution:
    """Find the optimal policy and its long-run average cost, with no cap on the ages.

    Args:
        env: The problem, as an env or a `Model`. Leave it out to describe the problem by keywords.
        tolerance: The largest relative distance between the bounds, from 1e-8 to 0.1. The default
            is 1e-6 or less, and a larger value is faster. If it needs too much memory, you get the
            closest bounds that fit, and a warning.
        budget: A limit on the mean resource use per slot: on the link the symbols sent, and on
            `AoI-v0` the sum of the sources' `resource_use`.
        horizon: The length of an episode. The aim is then the expected cost per slot over that many
            slots after a reset, and the best return is `-horizon * average_cost`. It excludes
            `budget`.
        **keywords: The problem, as `gym.make` takes it. See `ProblemKeywords`.

    Returns:
        The optimal cost, bounds that enclose it, and an optimal policy.

    Raises:
        ValueError: No policy can keep to the budget, or the problem is too large even for bounds 1%
            apart. For a large problem, use `lower_bound` and `simulate`.

    Examples:
        >>> best = solve(k=5, p=0.5)
        >>> round(best.average_age, 6)
        13.792369
        >>> int(best.policy((8, 3, 1)))  # one symbol in three slots: start a new update
        1
        >>> round(solve(k=5, p=0.5, horizon=50).average_cost, 4)
        12.5808
    """
    criterion = Criterion.checked(budget, horizon)
    best = _solution(problem_of(env, keywords), checked_tolerance(tolerance), criterion)
    if best.doubt:
        warnings.warn(best.doubt, stacklevel=2)
    return best


def policy_accuracy(best: Solution) -> float:
    """How closely it is worth evaluating a policy that is compared with this optimum."""
    apart = (best.upper_bound - best.lower_bound) / (best.upper_bound + 1e-6)
    is_link = isinstance(best.model, Model) and best._is_plain
    if is_link or (best.tolerance is None and apart <= DEFAULT_WIDTH):
        return TOLERANCE
    return max(best.tolerance or 0.0, apart) / 10


def optimum(
    problem: Problem, tolerance: float | None = None, criterion: Criterion = LONG_RUN
) -> Solution:
    """`solve`, remembered for the several things that a run needs of it. It does not warn."""
    if tolerance and criterion == LONG_RUN and suits_link_solver(problem):
        return replace(optimum(problem), tolerance=tolerance)  # It is always solved in full.
    best = _remembered_solution(problem, tolerance, criterion)
    if best.model is problem or not isinstance(problem, Sources):
        return best
    # It was found for other sources, which have given the same answers so far.
    advantages = best.advantages.on(problem) if isinstance(best.advantages, Advantages) else None
    policy = copy.copy(best.policy)
    policy.model = problem
    return replace(best, model=problem, policy=policy, advantages=advantages)


def _solution(problem: Problem, tolerance: float | None, criterion: Criterion) -> Solution:
    if criterion.budget is not None:
        found = budget_optimum(problem, criterion.budget, tolerance)
    elif criterion.horizon is not None:
        found = episode_optimum(problem, criterion.horizon, tolerance)
    else:
        found = optimise(problem, tolerance)
    asked = criterion._asdict()
    return Solution(**vars(found), **asked, model=as_model(problem), tolerance=tolerance)


_remembered_solution = CachedByAnswers(_solution, kept=4)


def usual_max_ages_at_best(problem: Problem, tolerance: float | None = None) -> tuple[int, ...]:
    """For each source, an age that the optimal policy hardly ever passes."""
    return optimum(problem, tolerance)._old_ages or problem.usual_max_ages


def lower_bound(env: EnvLike | None = None, **keywords: Unpack[ProblemKeywords]) -> float:
    """Compute a lower bound on the optimal cost, for problems of up to 1,000 sources.

    Use it when a problem is too large for `solve`. It is the Lagrangian relaxation: the limit on
    the number of channels is replaced by a price for each slot of service, and each source is then
    solved alone. Unless a warning says otherwise, no other price gives a better bound. It is proved
    for our sources. Yours are inspected up to age 200 at least, and the bound holds only if no
    older age lowers their cost.

    Args:
        env: The problem, as an env or a `Model`. Leave it out to describe the problem by keywords.
        **keywords: The problem, as `gym.make` takes it. See `ProblemKeywords`.

    Returns:
        The bound on the average cost per slot.

    Examples:
        >>> from aoi_gym.sources import AtWill
        >>> round(lower_bound(sources=[AtWill(1.0)] * 9))  # round robin attains it
        45
    """
    return bound_of(problem_of(env, keywords))


def bound_of(problem: Problem, tolerance: float | None = None) -> float:
    """`lower_bound`. Where that needs an optimum, it is solved only to the tolerance."""
    if problem.independent_sources:
        found = relaxation(problem)
        if found.doubt:
            warnings.warn(found.doubt, stacklevel=3)
        return float(found.bound)
    try:
        return optimum(problem, tolerance).lower_bound
    except TooLarge:
        if problem.relaxed is None:
            raise
        return optimum(problem.relaxed, tolerance).lower_bound
