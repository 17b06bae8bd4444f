"""The two suites, and their scoreboards. The tasks' names and parameters never change.

The suite `exact` shows each agent's median score, always beside its worst seed's. The suite
`networks` is too large for an optimum, and shows each policy's distance above the lower bound.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from aoi_gym._utils.display import number, percent
from aoi_gym._utils.tables import ReportPart, ReportTable
from aoi_gym._utils.types import Json, Keywords
from aoi_gym.baselines.policies.scheduling import SCHEDULERS
from aoi_gym.experiments.evaluators import (
    GAIN_INDEX,
    against_bound,
    exact_baselines,
    known_to,
    simulated,
    simulated_baselines,
)
from aoi_gym.experiments.formatting import count, recovered_text
from aoi_gym.experiments.statistics import (
    RunResult,
    by_label,
    by_task,
    errors_of,
    is_over_budget,
    largest_errors,
    summarise,
)
from aoi_gym.problems import configure
from aoi_gym.sources import Arrivals, AtWill, Fading, Harvester, Rateless

Tasks = MappingProxyType[str, dict[str, Any]]
STEPS = 10**6  # of every run

TASKS: Tasks = MappingProxyType(
    {
        "paper": {"k": 5, "p": 0.5},
        "long": {"k": 20, "p": 0.5},
        "poor": {"k": 10, "p": 0.2},
        "bursty": {"k": 5, "p_after_success": 0.9, "p_after_erasure": 0.1},
        "energy": {"k": 5, "p": 0.5, "energy_price": 20},
        "deadline": {"k": 5, "p": 0.5, "deadline": 20},
        "late": {"k": 5, "p": 0.5, "feedback_delay": 4},
        "pair": {"k": (1, 5), "p": (0.8, 0.5), "weights": (5, 1)},
    }
)

_FADES = [(0.05, 0.95, 0.95), (0.3, 0.7, 0.7), (0.2, 0.9, 0.97), (0.1, 0.98, 0.9)]
_SIZES = [1, 1, 2, 2, 3, 3, 5, 5, 8, 8]
NETWORK_TASKS: Tasks = MappingProxyType(
    {
        "arrivals": {
            "sources": [
                Arrivals((i + 1) / 8, round(0.05 + 0.3 * (8 - i) / 8, 4)) for i in range(8)
            ],
            "weights": [4, 3, 2, 1, 5, 4, 1, 2],
            "channels": 2,
        },
        "fading": {
            "sources": [Fading(0.9, *_FADES[i % 4]) for i in range(20)],
            "weights": [1] * 10 + [4] * 10,
            "channels": 2,
        },
        "harvest": {
            "sources": [
                Harvester((0.9, 0.6)[i % 2], (0.08, 0.15, 0.4)[i % 3], 4) for i in range(12)
            ],
            "weights": [1] * 12,
            "channels": 2,
        },
        "crowd": {
            "sources": [
                AtWill(round(0.3 + 0.07 * (i % 10), 2), age_exponent=1 if i < 50 else 2)
                for i in range(100)
            ],
            "weights": [weight for weight in (10, 40, 10, 40, 10) for _ in range(10)] + [1] * 50,
            "channels": 10,
        },
        "mixed": {
            "sources": [Rateless(k, (0.9, 0.5)[i % 2]) for i, k in enumerate(_SIZES)],
            "weights": [4, 4, 2, 2] + [1] * 6,
            "channels": 1,
        },
    }
)
ALL_TASKS: Tasks = MappingProxyType({**TASKS, **NETWORK_TASKS})

SkipReasons = dict[str, dict[str, str]]
"""By agent and task: why there are no runs."""
Scoreboard = list[Json]
"""A row for each agent and baseline, with a cell for each task."""

A_BASELINE = "(a rule)"  # This stands in for `knows`, and programs read it in --json.
TOO_LOOSE = "bounds too loose"

NETWORK_BASELINES = ("max-age-first", "whittle", GAIN_INDEX)


def _agent_rows(
    results: Sequence[RunResult],
    skipped: SkipReasons,
    tasks: Iterable[str],
    cell_of: Callable[[list[RunResult]], Json],
) -> Scoreboard:
    """`cell_of` sums up an agent's runs of one task. A task with no runs says why instead."""
    agents = by_label(results)
    rows = []
    for agent in dict.fromkeys([*agents, *skipped]):
        own = agents.get(agent, [])
        runs_by_task = by_task(own)
        cells = {}
        for task in tasks:
            runs = runs_by_task.get(task, [])
            reason = skipped.get(agent, {}).get(task)
            if runs and not reason:
                cells[task] = cell_of(runs)
            else:
                cells[task] = {"runs": len(runs), "absent": reason or "not run"}
        rows.append({"agent": agent, "knows": own[0]["knows"] if own else "", "tasks": cells})
    return rows


def _exact_scoreboard(
    results: Sequence[RunResult], skipped: SkipReasons, tolerance: float | None
) -> Scoreboard:
    """A row for each agent and baseline."""
    rows = _agent_rows(results, skipped, TASKS, _exact_cell)
    runs = by_label(results)
    for row in rows:
        row["overall"] = summarise(runs[row["agent"]]) if _is_complete(row["tasks"]) else None
    return rows + _exact_baseline_rows(tolerance)


def _is_complete(cells: dict[str, Json]) -> bool:
    """Whether every task has a score, and from equally many runs."""
    counts = {cell["runs"] for cell in cells.values()}
    return len(counts) == 1 and all("median" in cell for cell in cells.values())


def _exact_cell(runs: list[RunResult]) -> Json:
    scores = [run["score"] for run in runs]
    if None in scores:
        is_exact = all(run["gap"] is not None for run in runs)
        return {"runs": len(runs), "absent": TOO_LOOSE if is_exact else "not exact"}
    regrets = [run["regret"] for run in runs]
    return {
        "runs": len(runs),
        "median": float(np.median(scores)),
        "worst": min(scores),
        "score_error": largest_errors(runs).score,
        "median_gap": float(np.median([run["gap"] for run in runs])),
        "median_recovered": summarise(runs)["recovered"],
        "median_regret": None if None in regrets else float(np.median(regrets)),
    }


@cache
def _exact_baseline_rows(tolerance: float | None) -> Scoreboard:
    scores: dict[str, Json] = {}
    for task, keywords in TASKS.items():
        problem = configure(**keywords).problem
        for name, figures in exact_baselines(problem, tolerance).items():
            error = errors_of(figures, problem.record).score
            cell: Json = {"median": figures["score"], "score_error": error}
            if figures["score"] is None:
                cell = {"absent": TOO_LOOSE}
            scores.setdefault(name, {})[task] = {"runs": 0, **cell}
    skipped = dict.fromkeys(TASKS, {"runs": 0, "absent": "n/a"})
    return [
        {"agent": name, "knows": A_BASELINE, "tasks": skipped | own, "overall": None}
        for name, own in scores.items()
    ]


def _exact_tables(rows: Scoreboard) -> list[ReportPart]:
    def score(cell: Json) -> str:
        if "absent" in cell:
            return str(cell["absent"])
        error = cell["score_error"]
        worst = f" ({short_score(cell['worst'], error)})" if "worst" in cell else ""
        return short_score(cell["median"], error) + worst

    def overall(runs: Json | None) -> list[str]:
        if runs is None:
            return ["none", "", ""]
        middle = runs | {"median": runs["iqm_score"], "worst": runs["worst_score"]}
        gap = percent(runs["median_gap"], 3, runs["gap_error"])
        return [score(middle), gap, recovered_text(runs)]

    def kind(row: Json) -> str:
        return "baseline" if row["knows"] == A_BASELINE else row["knows"]

    scores = [
        [row["agent"], kind(row), *map(score, row["tasks"].values()), *overall(row["overall"])]
        for row in rows
    ]
    regrets = [
        [row["agent"], *(count(cell.get("median_regret")) for cell in row["tasks"].values())]
        for row in rows
        if any(cell["runs"] for cell in row["tasks"].values())
    ]
    header = ["agent", "prior knowledge", *TASKS, "overall", "gap", "recovered"]
    note = (
        "The median score over the seeds, and in brackets the worst. 1 is optimal, and 0 is the "
        "task's best simple baseline. Overall is the interquartile mean of all the runs, and "
        "gap and recovered are their medians."
    )
    return [
        ReportTable(header, scores, 2, "Scores", "scores", note),
        ReportTable(["agent", *TASKS], regrets, 1, "Median regret", "regret"),
    ]


def off_budget(results: Sequence[RunResult]) -> list[str]:
    agents = ", ".join(
        agent
        for agent, own in by_label(results).items()
        if any(run["steps"] != STEPS or is_over_budget(run) for run in own)
    )
    remark = f"did not keep to the suite's {STEPS:,} steps. Compare only rows of one budget."
    return [f"{agents} {remark}"] if agents else []


def short_score(score: float, error: float = 0.0) -> str:
    return number(score, 3 if score > -1 else 1, error)


def _network_scoreboard(
    results: Sequence[RunResult], skipped: SkipReasons, tolerance: float | None
) -> Scoreboard:
    """A row for each agent and baseline. All are simulated, so the tolerance changes none."""
    return _agent_rows(results, skipped, NETWORK_TASKS, _network_cell) + network_baseline_rows()


def _network_cell(runs: list[RunResult]) -> Json:
    """The middle run; of two, the worse."""
    ranked = sorted(runs, key=lambda run: run["above_bound"])
    middle = ranked[len(ranked) // 2]
    return {
        "runs": len(runs),
        "method": "simulated",
        "lower_bound": middle["lower_bound"],
        "above_bound": middle["above_bound"],
        "interval": [cost / middle["lower_bound"] - 1 for cost in middle["cost_interval"]],
        "worst": ranked[-1]["above_bound"],
    }


@cache
def network_baseline_rows() -> Scoreboard:
    rows = []
    for name in NETWORK_BASELINES:
        tasks = {
            task: _network_baseline_cell(name, keywords) for task, keywords in NETWORK_TASKS.items()
        }
        rows.append({"agent": name, "knows": known_to(name), "is_baseline": True, "tasks": tasks})
    return rows


def gain_index_costs() -> dict[str | None, float]:
    """The simulated cost of gain-index on each task of the suite `networks`."""
    cells = network_baseline_rows()[NETWORK_BASELINES.index(GAIN_INDEX)]["tasks"]
    return {task: cell["lower_bound"] * (1 + cell["above_bound"]) for task, cell in cells.items()}


def _network_baseline_cell(name: str, keywords: Keywords) -> Json:
    problem = configure(**keywords).problem
    bound, known = simulated_baselines(problem)
    try:
        run = known.get(name) or simulated(SCHEDULERS[name](problem), problem)
    except ValueError:  # It has more than two actions, or is not indexable.
        return {"runs": 0, "absent": "n/a"}
    return _network_cell([against_bound(run, bound) | {"lower_bound": bound}]) | {"runs": 0}


def _network_tables(rows: Scoreboard) -> list[ReportPart]:
    def distance(cell: Json) -> str:
        if "absent" in cell:
            return str(cell["absent"])
        low, high = (100 * end for end in cell["interval"])
        return f"{percent(cell['above_bound'], 1)} ({low:z.1f} to {high:z.1f})"

    def worst(cell: Json) -> str:
        return str(cell.get("absent") or percent(cell["worst"], 1))

    header = [f"{task} (simulated)" for task in NETWORK_TASKS]

    def name(row: Json) -> str:
        return f"{row['agent']} (baseline)" if row.get("is_baseline") else str(row["agent"])

    middles = [[name(row), row["knows"], *map(distance, row["tasks"].values())] for row in rows]
    agents = [row for row in rows if not row.get("is_baseline")]
    worsts = [[row["agent"], *map(worst, row["tasks"].values())] for row in agents]
    note = (
        "The simulated cost above the lower bound, with its 95% interval; for an agent, of the "
        "median seed. The optimum lies above the bound too, so 0% cannot be reached."
    )
    columns = ["policy", "prior knowledge", *header]
    return [
        ReportTable(columns, middles, 2, "Cost above the bound", "networks", note),
        ReportTable(["agent", *header], worsts, 1, "The same for the worst seed", "worst"),
    ]


class Suite(NamedTuple):
    tasks: Tasks
    scoreboard: Callable[[Sequence[RunResult], SkipReasons, float | None], Scoreboard]
    tables: Callable[[Scoreboard], list[ReportPart]]


SUITES = {
    "exact": Suite(TASKS, _exact_scoreboard, _exact_tables),
    "networks": Suite(NETWORK_TASKS, _network_scoreboard, _network_tables),
}
