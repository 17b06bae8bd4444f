"""The exact score of any policy."""

import math
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from aoi_gym._checks import number_in
from aoi_gym.adapters import policy_and_problem
from aoi_gym.baselines import rules
from aoi_gym.baselines._lattice.long_run import long_run
from aoi_gym.baselines.solver import solve
from aoi_gym.model import Model
from aoi_gym.policies import TablePolicy

SAME = 1e-9  # costs this close, relatively, are equal as far as the solver's bounds can tell
NOTHING = 1e-11  # a deadline missed more rarely than this has a cost of 0 as far as they can


@dataclass(frozen=True)
class Evaluation:
    """A policy's long-run averages on `model`, from a reset.

    Attributes:
        average_age: Infinite if the policy starves the monitor.
        gap: cost / optimal − 1.
        score: (restart − cost) / (restart − optimal), or None where restart is optimal.
        time_past_table: For a table, the share of slots past its last age; otherwise None.
        mean_peak_age: The mean δ of the slots in which an update is decoded.
        send_rate: The share of slots in which a symbol is sent.
        preemption_rate: The share of slots in which an update in flight is dropped.
        age_distribution: Entry x is the share of slots that start at age x.
    """

    model: Model
    average_age: float
    average_cost: float
    gap: float
    score: float | None
    optimal_cost: float
    restart_cost: float
    time_past_table: float | None
    mean_peak_age: float
    send_rate: float
    preemption_rate: float
    age_distribution: np.ndarray = field(repr=False, compare=False)

    def exceedance(self, x: float) -> float:
        """P(age > x)."""
        x = number_in("x", x, "(-inf, inf)")
        if math.isinf(self.average_age):
            return 1.0
        return min(float(self.age_distribution[max(math.floor(x) + 1, 0) :].sum()), 1.0)

    def quantile(self, q: float) -> float:
        """The smallest age x with P(age ≤ x) ≥ q."""
        q = number_in("q", q, "(0, 1)")
        reached = np.flatnonzero(np.cumsum(self.age_distribution) >= q * (1 - 1e-13))
        return int(reached[0]) if len(reached) else math.inf

    def to_dict(self) -> dict[str, Any]:
        """Every attribute that is a single number."""
        return {k: v for k, v in vars(self).items() if k not in ("model", "age_distribution")}


def evaluate(
    policy: Any, env: Any = None, *, max_age: int | None = None, **keywords: Any
) -> Evaluation:
    """Score a policy exactly, on the problem of an env, a `Model` or keywords.

    Args:
        policy: A callable from states to actions, or an SB3 model. Either sees the states as
            the env's wrappers show them. A `TablePolicy` or `ThresholdPolicy` always sees the
            states themselves, and given no problem is scored on its own.
        max_age: Score the policy as a table up to this age, which finishes its update past it.
    """
    policy, model = policy_and_problem(policy, env, keywords)
    optimal, restart = yardsticks(model)
    if max_age is not None:
        policy = TablePolicy.from_policy(policy, model.k, max_age, model.bursty)
    run = long_run(policy, model)
    noise = SAME * optimal + NOTHING
    excess = run.average_cost - optimal
    if -noise <= excess < (1e-13 * optimal + 1e-15 if optimal else NOTHING):  # only rounding
        excess = 0.0
    past_table = None
    if isinstance(policy, TablePolicy):
        past_table = float(run.age_distribution[policy.max_age + 1 :].sum())
    return Evaluation(
        model=model,
        average_age=run.average_age,
        average_cost=run.average_cost,
        gap=excess / optimal if optimal else math.inf if excess else 0.0,
        score=1 - excess / (restart - optimal) if restart - optimal > noise else None,
        optimal_cost=optimal,
        restart_cost=restart,
        time_past_table=past_table,
        mean_peak_age=run.mean_peak_age,
        send_rate=run.send_rate,
        preemption_rate=run.preemption_rate,
        age_distribution=run.age_distribution,
    )


@lru_cache(maxsize=256)
def yardsticks(model: Model) -> tuple[float, float]:
    """The optimal cost and the restart rule's."""
    optimal = solve(model).average_cost
    if model.variants:
        return optimal * (optimal > NOTHING), long_run(rules.restart, model).average_cost
    return optimal, rules.restart_age(**model.keywords)
