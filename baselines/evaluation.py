"""The exact score of any policy."""

import contextlib
import math
import warnings
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from aoi_gym._checks import TooLarge, number_in
from aoi_gym.adapters import adapt
from aoi_gym.asking import leaving_no_keys
from aoi_gym.baselines import rules
from aoi_gym.baselines._engines import check_followable, follow
from aoi_gym.baselines._long_run import LongRun
from aoi_gym.baselines.solver import optimum
from aoi_gym.core.layout import one_or_all
from aoi_gym.core.problem import Problem
from aoi_gym.policies import Policy

SAME = 1e-9  # costs this close, relatively, are equal as far as the solver's bounds can tell
NOTHING = 1e-11  # a deadline missed more rarely than this has a cost of 0 as far as they can
BLURRED = 1e-3  # a score is withheld where the bounds leave more than this of it open


@dataclass(frozen=True)
class Evaluation:
    """A policy's long-run averages on `model`, from a reset.

    Attributes:
        average_age: Infinite if the policy starves the monitor. With several sources, their mean.
        gap: cost / optimal − 1.
        score: (rule − cost) / (rule − optimal), or None where the rule is optimal.
        restart_cost: That rule's cost: the restart rule's, or the better of the problem's rules.
        time_past_table: For a table, the share of slots past its last age; otherwise None.
        mean_peak_age: The mean δ of the slots in which an update is decoded.
        send_rate: The share of slots in which a symbol is sent.
        preemption_rate: The share of slots in which an update in flight is dropped.
        age_distribution: Entry x is the share of slots that start at age x.
        source_ages: Each source's average age.
        starves_from: A reachable state from which a source is never decoded again, or None.
        explanation: For a policy that starves: where, how rarely, and what `max_age` would give.
    """

    model: Any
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
    source_ages: tuple[float, ...] = ()
    starves_from: tuple[int, ...] | None = None
    explanation: str | None = None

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
        others = ("model", "age_distribution", "source_ages", "starves_from", "explanation")
        return {name: value for name, value in vars(self).items() if name not in others}


def evaluate(
    policy: Any,
    env: Any = None,
    *,
    max_age: Any = None,
    deterministic: bool = True,
    **keywords: Any,
) -> Evaluation:
    """Score a policy exactly, on the problem of an env, a `Model` or keywords.

    Args:
        policy: A callable from states to actions, a `StochasticPolicy`, an SB3 model, a torch
            module, a dict or an array. Each sees the states as the env shows them. Our own rules
            and tables always see the states themselves, and given no problem are scored on theirs.
        max_age: Score the policy as a table up to this age, which finishes its update past it.
        deterministic: With False, score an SB3 model's own random actions, not its greedy ones.
    """
    with leaving_no_keys(policy):
        subject = adapt(policy, env, keywords, deterministic, max_age)
        problem = subject.problem
        yardsticks(problem)  # refuses a problem that is too large
        on_states = subject.on_states(max_age)
        result = scored(follow(on_states, problem, max_age), problem)
        if result.starves_from is not None:
            explanation = explain_starving(on_states, problem, result)
            result = replace(result, explanation=explanation)
            warnings.warn(explanation, stacklevel=2)
    return result


def scored(run: LongRun, problem: Problem) -> Evaluation:
    optimal, rule, doubt, warning = yardsticks(problem)
    if warning:
        warnings.warn(warning, RuntimeWarning, stacklevel=3)
    noise = SAME * optimal + NOTHING
    excess = run.average_cost - optimal
    # A cost this near the optimum is only rounding.
    if -noise - doubt <= excess < (1e-13 * optimal + doubt / 4 + 1e-15 if optimal else NOTHING):
        excess = 0.0
    has_score = rule - optimal > max(noise, doubt / BLURRED)
    return Evaluation(
        model=problem.model,
        average_age=run.average_age,
        average_cost=run.average_cost,
        gap=excess / optimal if optimal else math.inf if excess else 0.0,
        score=1 - excess / (rule - optimal) if has_score else None,
        optimal_cost=optimal,
        restart_cost=rule,
        time_past_table=run.time_past_table,
        mean_peak_age=run.mean_peak_age,
        send_rate=run.send_rate,
        preemption_rate=run.preemption_rate,
        age_distribution=run.age_distribution,
        source_ages=run.source_ages,
        starves_from=run.starves_from,
    )


def explain_starving(policy: Policy, problem: Problem, result: Evaluation) -> str:
    layout, state = problem.layout, np.array(result.starves_from)
    starved = int(np.argmax(result.source_ages))
    age = int(layout.ages(state)[starved])
    whom = "the monitor" if len(layout.sizes) == 1 else f"source {starved}"
    text = f"the policy starves {whom}: from the state {result.starves_from} it never decodes again"
    last_ages = np.array(problem.old_ages)
    last_ages[starved] = max(min(age - 1, last_ages[starved]), 2 * layout.sizes[starved])
    max_age = one_or_all(last_ages.tolist())
    with contextlib.suppress(TooLarge):
        run = follow(policy, problem, max_age)
        limited = scored(run, problem)
        oldest = min(age, last_ages[starved] + 1)
        rate = run.entry_rate(starved, oldest)
        if result.starves_from == layout.start:
            text += ". That is the state after a reset"
        elif rate:
            how = "about once" if oldest == age else "less than once"
            text += f". It gets as old as that {how} in {1 / rate:.2g} slots"
        score = "" if limited.score is None else f", score {limited.score:.4g}"
        return (
            f"{text}. With max_age={max_age}, past which it would just finish its update, it has "
            f"age {limited.average_age:.6g}, gap {limited.gap:.4%}{score}"
        )
    return f"{text}. With max_age= it would just finish its update past that age"


@lru_cache(maxsize=256)
def yardsticks(problem: Problem) -> tuple[float, float, float, str | None]:
    """The optimal cost, the cost that gets a score of 0, the bounds' distance, and any doubt."""
    check_followable(problem)
    best = optimum(problem)
    optimal = best.average_cost * (best.average_cost > NOTHING)
    if problem.variants:
        costs = [follow(rule, problem).average_cost for rule in rules.zero_rules(problem)]
    else:
        costs = [rules.restart_age(**problem.keywords)]
    return optimal, min(costs), best.upper_bound - best.lower_bound, best.doubt
