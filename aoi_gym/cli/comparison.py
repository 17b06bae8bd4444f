"""What `aoi-gym train` compares its runs with, and the tables in which it does so."""

import warnings

import numpy as np

from aoi_gym._types import Json
from aoi_gym.agents.catalogue import knowledge
from aoi_gym.baselines import gain_index, hindsight, replay
from aoi_gym.baselines._engines import long_run_of
from aoi_gym.baselines.evaluation import scored
from aoi_gym.baselines.rules import rules_of
from aoi_gym.baselines.solver import optimum
from aoi_gym.core.problem import Problem
from aoi_gym.experiments.judges import (
    against_bound,
    averages,
    bounded_references,
    known_to,
    simulated,
    split_trace,
)
from aoi_gym.experiments.link_study import left_to_gain
from aoi_gym.experiments.plans import Plan
from aoi_gym.experiments.reports import simulated_table
from aoi_gym.experiments.statistics import Result
from aoi_gym.experiments.tables import Part, Table, count, interval, number, percent

BOUND = "hindsight"
References = dict[str, Json]  # the figures of each policy that is no agent's, by its name


def references_for(plan: Plan, exact: bool) -> References:
    if plan.trace is not None:
        return _replayed_references(plan, split_trace(plan.trace).held_out)
    return _exact_references(plan.problem) if exact else _simulated_references(plan.problem)


def comparison(
    plan: Plan, exact: bool, references: References, results: list[Result]
) -> list[Part]:
    """Even on a problem with an exact optimum, some policy may have had to be simulated."""
    if plan.trace is not None:
        return _replay_parts(references, results)
    scored_exactly = [result for result in results if result["method"] == "exact"]
    sampled = [result for result in results if result["method"] == "simulated"]
    parts = _exact_parts(plan, references, scored_exactly) if exact else []
    if sampled:
        baselines = [] if exact else _as_rows(references)
        parts += [
            f"{plan.problem}: too large for an exact score, so these figures are simulated. "
            f"No policy costs less than {sampled[0]['lower_bound']:.4f}.",
            simulated_table([*baselines, *sampled]),
        ]
    return parts


def _exact_references(problem: Problem) -> References:
    policies = {"optimal": optimum(problem).policy, **rules_of(problem)}
    return {
        name: scored(long_run_of(policy, problem), problem).to_dict()
        for name, policy in policies.items()
    }


def _simulated_references(problem: Problem) -> References:
    bound, runs = bounded_references(problem)
    if problem.lone_sources:
        runs = runs | {"gain-index": simulated(gain_index(problem), problem)}
    return {
        name: against_bound(run, bound) | {"knows": known_to(name)} for name, run in runs.items()
    }


def _replayed_references(plan: Plan, held_out: np.ndarray) -> References:
    baselines = rules_of(plan.problem)
    replays = {name: replay(rule, held_out, **plan.keywords) for name, rule in baselines.items()}
    try:
        replays[BOUND] = hindsight(held_out, **plan.keywords)
    except ValueError as error:
        warnings.warn(f"there is no bound to compare with: {error}", stacklevel=1)
    return {name: averages(run) for name, run in replays.items()}


def _as_rows(references: References) -> list[Json]:
    return [{"agent": name} | figures for name, figures in references.items()]


def _exact_parts(plan: Plan, references: References, results: list[Result]) -> list[Part]:
    header = ["policy", "knowledge", "steps", "average age", "cost", "gap", "score", "past table"]
    rows = [
        [
            row["agent"],
            knowledge(row.get("knows", "")),
            count(row["steps_taken"]) if "steps" in row else "",
            number(row["average_age"]),
            number(row["average_cost"]),
            percent(row["gap"]),
            number(row["score"], 3),
            "" if row["time_past_table"] is None else f"{row['time_past_table']:.1e}",
        ]
        for row in [*_as_rows(references), *results]
    ]
    cost_differs = any(abs(row["average_cost"] - row["average_age"]) > 1e-9 for row in results)
    if not cost_differs:
        column = header.index("cost")
        for cells in [header, *rows]:
            del cells[column]

    *others, last = plan.problem.zero_rules
    zero = f"the best of {', '.join(others)} and {last}" if others else f"the {last} rule"
    return [
        f"{plan.problem}, seed {plan.seed}. Every figure is exact.",
        Table(header, rows, text_columns=2),
        f"gap: cost / optimal - 1. score: 1 is optimal, and 0 is {zero}.",
        f"past table: the share of slots past a table's last age, {plan.judge().max_age} at most, "
        "where the fallback policy acts.",
    ]


def _replay_parts(references: References, results: list[Result]) -> list[Part]:
    header = ["policy", "knowledge", "average age", "cost"]
    header += ["cost less restart's (95%)", "against restart"]
    rows = []
    for name, row in references.items():
        knows = "knows the whole trace: a bound" if name == BOUND else ""
        rows.append([name, knows, number(row["average_age"]), number(row["average_cost"]), "", ""])
    for row in results:
        ends = row["against_restart_interval"]
        figures = number(row["average_age"]), number(row["average_cost"]), interval(ends)
        rows.append([row["agent"], knowledge(row["knows"]), *figures, _finding(*ends)])

    slots = results[0]["held_out_slots"]
    parts: list[Part] = [
        f"Replayed on the {slots:,} held-out slots: one sample of the link.",
        Table(header, rows, text_columns=2),
    ]
    if BOUND in references:
        costs = {row["agent"]: row["average_cost"] for row in [*_as_rows(references), *results]}
        parts.append(left_to_gain(costs.pop(BOUND), costs, "cost"))
    return parts


def _finding(low: float, high: float) -> str:
    """What an interval for a cost, less the baseline's, shows."""
    if low <= 0 <= high:
        return "within noise"
    return "better" if high < 0 else "worse"
