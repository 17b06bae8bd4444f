"""The exact score of any policy."""

import contextlib
import math
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from aoi_gym._checks import TooLarge, number_in
from aoi_gym.adapters import adapt
from aoi_gym.asking import leaving_no_keys
from aoi_gym.baselines._engines import follow
from aoi_gym.baselines._long_run import LongRun
from aoi_gym.baselines._scale import scale_of
from aoi_gym.core.layout import one_or_all
from aoi_gym.core.problem import Problem
from aoi_gym.policies import Policy


@dataclass(frozen=True)
class Evaluation:
    """A policy's long-run averages on `model`, from a reset.

    Attributes:
        average_age: Infinite if the policy starves the monitor. With several sources, their mean.
        gap: cost / optimal − 1.
        score: (rule − cost) / (rule − optimal), or None where the rule is optimal.
        restart_cost: That rule's cost. It is `restart` on the link, and else the best simple rule.
        time_past_table: For a table, the share of slots past its last age; otherwise None.
        mean_peak_age: The mean δ of the slots in which an update is decoded.
        send_rate: The share of slots in which a symbol is sent.
        preemption_rate: The share of slots in which an update in flight is dropped; None for
            the sources of `AoI-v0`.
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
    preemption_rate: float | None
    age_distribution: np.ndarray = field(repr=False, compare=False)
    source_ages: tuple[float, ...] = ()
    starves_from: tuple[int, ...] | None = None
    explanation: str | None = None

    def exceedance(self, x: float) -> float:
        """P(age > x)."""
        x = number_in("x", x, "(-inf, inf)")
        if math.isinf(self.average_age):
            return 1.0
        if x >= len(self.age_distribution) - 1 and self._past_the_distribution:
            return math.nan
        older = self.age_distribution[max(math.floor(x) + 1, 0) :].sum()
        return min(float(older) + self._past_the_distribution, 1.0)

    def quantile(self, q: float) -> float:
        """The smallest age x with P(age ≤ x) ≥ q."""
        q = number_in("q", q, "(0, 1)")
        reached = np.flatnonzero(np.cumsum(self.age_distribution) >= q * (1 - 1e-13))
        if len(reached):
            return int(reached[0])
        return math.inf if math.isinf(self.average_age) else math.nan

    @property
    def _past_the_distribution(self) -> float:
        """The share of slots at ages of many millions, which `age_distribution` leaves out."""
        missing = 1 - float(self.age_distribution.sum())
        return missing if missing > 1e-9 else 0.0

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
        scale_of(problem)  # refuses a problem that is too large
        on_states = subject.on_states(max_age)
        result = scored(follow(on_states, problem, max_age), problem)
        if result.starves_from is not None:
            explanation = explain_starving(on_states, problem, result)
            result = replace(result, explanation=explanation)
            warnings.warn(explanation, stacklevel=2)
    return result


def scored(run: LongRun, problem: Problem) -> Evaluation:
    scale = scale_of(problem)
    for warning in scale.warnings:
        warnings.warn(warning, stacklevel=3)
    accuracy = 2 * run.left_out * run.average_cost if run.left_out else 0.0
    return Evaluation(
        model=problem.model,
        average_age=run.average_age,
        average_cost=run.average_cost,
        gap=scale.gap(run.average_cost, accuracy),
        score=scale.score(run.average_cost, accuracy),
        optimal_cost=scale.optimal,
        restart_cost=scale.zero,
        time_past_table=run.time_past_table,
        mean_peak_age=run.mean_peak_age,
        send_rate=run.send_rate,
        preemption_rate=run.preemption_rate,
        age_distribution=run.age_distribution,
        source_ages=run.source_ages,
        starves_from=run.starves_from,
    )


def _most_starved(problem: Problem, result: Evaluation) -> int:
    """Of the sources with an infinite age, the oldest in the state that is named."""
    ages = problem.layout.ages(np.array(result.starves_from))
    return int(np.where(np.isinf(result.source_ages), ages, -1).argmax())


def explain_starving(policy: Policy, problem: Problem, result: Evaluation) -> str:
    layout, state = problem.layout, np.array(result.starves_from)
    starved = _most_starved(problem, result)
    age = int(layout.ages(state)[starved])
    whom = "the monitor" if len(layout.shapes) == 1 else f"source {starved}"
    text = f"the policy starves {whom}: from the state {result.starves_from} it is never refreshed"
    last_ages = np.array(problem.old_ages)
    last_ages[starved] = max(min(age - 1, last_ages[starved]), layout.least_ages[starved])
    max_age = one_or_all(last_ages.tolist())
    with contextlib.suppress(TooLarge):
        run = follow(policy, problem, max_age)
        limited = scored(run, problem)
        oldest = min(age, last_ages[starved] + 1)
        rate = run.entry_rate(layout.age_columns[starved], oldest)
        if result.starves_from == layout.start:
            text += ". That is the state after a reset"
        elif rate:
            how = "about once" if oldest == age else "less than once"
            text += f". It gets as old as that {how} in {1 / rate:.2g} slots"
        score = "" if limited.score is None else f", score {limited.score:.4g}"
        return (
            f"{text}. With max_age={max_age}, past which the fallback policy acts, it has "
            f"age {limited.average_age:.6g}, gap {limited.gap:.4%}{score}"
        )
    return f"{text}. With max_age=, the fallback policy would act past that age"
