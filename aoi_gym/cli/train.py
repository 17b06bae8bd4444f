"""`aoi-gym train`."""

import argparse
import contextlib
import itertools
import warnings
from functools import partial
from pathlib import Path
from typing import Any

from rich.progress import Progress, TaskID

from aoi_gym._files import check_writable, write_files
from aoi_gym.baselines import gain_index, hindsight, replay
from aoi_gym.baselines._engines import long_run_of
from aoi_gym.baselines.evaluation import scored
from aoi_gym.baselines.rules import rules_of
from aoi_gym.baselines.solver import optimum
from aoi_gym.cli.output import Output, progress_bars, showing_long_work
from aoi_gym.cli.parser import problem_keywords, reading_request
from aoi_gym.cli.planning import plans_for
from aoi_gym.experiments import reports
from aoi_gym.experiments.judges import (
    ExactJudge,
    against_bound,
    bounded_references,
    simulated,
    split_trace,
)
from aoi_gym.experiments.link_study import left_to_gain
from aoi_gym.experiments.plans import Plan
from aoi_gym.experiments.plots.curves import learning_curves
from aoi_gym.experiments.plots.gap_map import gap_map
from aoi_gym.experiments.plots.style import image
from aoi_gym.experiments.runs import Run
from aoi_gym.experiments.sweeps import file_name
from aoi_gym.experiments.tables import Table, count, interval, number, percent
from aoi_gym.experiments.training import execute
from aoi_gym.traces.reader import read_log
from aoi_gym.traces.request import Request

BOUND = "hindsight"
RUN_FILES = (
    "result.json",
    "policy.npz",
    "model.zip",
    "learning_curve.csv",
    "learning_curve.png",
    "thresholds.png",
    "policy_map.png",
    "gap_map.png",
)


def run(args: argparse.Namespace) -> Output:
    problem, lines = problem_keywords(args), []
    request = reading_request(args)
    if args.trace:
        trace, understood = read_log(args.trace, request), request.notes
        problem |= {"trace": trace, "bursty": args.bursty}
        lines.append(f"{args.trace}: {'; '.join(understood)}")
    elif args.bursty or request != Request():
        raise ValueError("--bursty and the flags for reading a log go with --trace")
    plans = plans_for(args, [problem], [args.seed])
    with showing_long_work():
        judges = [plan.judge() for plan in plans]
        exact = isinstance(judges[0], ExactJudge)
        references = _references(plans[0], exact)
    out = args.out or _new_folder(file_name(plans[0].agent) if len(plans) == 1 else "comparison")
    folders = [out] if len(plans) == 1 else [out / file_name(plan.agent) for plan in plans]
    for folder in dict.fromkeys([out, *folders]):
        _check_free(folder, args.overwrite)
        check_writable(folder)

    runs = []
    with progress_bars() as bars:
        for plan, folder in zip(plans, folders, strict=True):
            bar = bars.add_task(plan.agent, total=plan.steps)
            runs.append(execute(plan, on_steps=partial(_show_steps, bars, bar)))
            bars.update(bar, completed=plan.steps)
            _check_free(folder, args.overwrite)  # another command may have finished meanwhile
            _store(folder, _pictures(runs[-1:], plan) | runs[-1].files())
    results = [run.result for run in runs]
    document = results[0] | {"references": references, "folder": str(out)}
    if len(plans) > 1:
        _store(out, _pictures(runs, plans[0]))
        document = {"runs": results, "references": references, "folder": str(out)}
    shown = _replay_parts(references, results) if args.trace else []
    if exact:
        shown += _exact_parts(plans[0], references, [r for r in results if r["method"] == "exact"])
    if sampled := [result for result in results if result["method"] == "simulated"]:
        rules = [] if exact else [{"agent": name} | row for name, row in references.items()]
        shown += [
            f"{plans[0].problem}: too large for an exact score, so these figures are simulated. "
            f"No policy costs less than {sampled[0]['lower_bound']:.4f}.",
            reports.simulated_table([*rules, *sampled]),
        ]
    return Output(
        document,
        [*lines, *shown, *reports.remarks(results), f"Policies, results and plots are in {out}"],
    )


def _show_steps(bars: Progress, bar: TaskID, steps: int) -> None:
    bars.update(bar, completed=steps)


def _new_folder(name: str) -> Path:
    folders = (Path("runs", name if n == 1 else f"{name}-{n}") for n in itertools.count(1))
    return next(folder for folder in folders if not folder.exists())


def _check_free(folder: Path, overwrite: bool) -> None:
    taken = [name for name in RUN_FILES if (folder / name).exists()]
    if taken and not overwrite:
        raise ValueError(
            f"{folder} already holds {taken[0]}; choose another --out, or pass --overwrite"
        )


def _store(folder: Path, files: dict[str, bytes | str]) -> None:
    """Also removes what is left of a run that this one replaces."""
    write_files(folder, {**{name: None for name in RUN_FILES if name not in files}, **files})


def _pictures(runs: list[Run], plan: Plan) -> dict[str, bytes | str]:
    figures = {"learning_curve.png": learning_curves([run.result for run in runs])}
    if plan.trace is None:
        figures |= {
            f"{kind}.png": each for kind, each in reports.policy_figures(runs, plan.problem).items()
        }
        if len(runs) == 1 and runs[0].result["method"] == "exact":
            with contextlib.suppress(ValueError):  # too many states, or no gap to split
                figures["gap_map.png"] = gap_map(runs[0].policy, plan.problem)
    return {name: image(figure) for name, figure in figures.items()}


def _references(plan: Plan, exact: bool) -> dict[str, dict[str, Any]]:
    problem, rules = plan.problem, rules_of(plan.problem)
    if plan.trace is None and not exact:
        bound, runs = bounded_references(problem)
        if problem.lone_sources:
            runs = runs | {"gain-index": simulated(gain_index(problem), problem)}
        knows = {name: "nothing" if name == "max-age-first" else "the model" for name in runs}
        return {n: against_bound(run, bound) | {"knows": knows[n]} for n, run in runs.items()}
    if plan.trace is None:
        policies = {"optimal": optimum(problem).policy, **rules}
        return {
            n: scored(long_run_of(each, problem), problem).to_dict() for n, each in policies.items()
        }
    held_out = split_trace(plan.trace)[1]
    replays = {name: replay(rule, held_out, **plan.keywords) for name, rule in rules.items()}
    try:
        replays[BOUND] = hindsight(held_out, **plan.keywords)
    except ValueError as error:
        warnings.warn(f"there is no bound to compare with: {error}", stacklevel=1)
    return {
        n: {"average_age": r.average_age, "average_cost": r.average_cost}
        for n, r in replays.items()
    }


def _exact_parts(
    plan: Plan, references: dict[str, Any], results: list[dict[str, Any]]
) -> list[Any]:
    priced = any(abs(row["average_cost"] - row["average_age"]) > 1e-9 for row in results)
    *others, last = plan.problem.zero_rules
    zero = f"the best of {', '.join(others)} and {last}" if others else f"the {last} rule"
    rows = [
        [
            row["agent"],
            row.get("knows", ""),
            count(row["steps_taken"]) if "steps" in row else "",
            number(row["average_age"]),
            *[number(row["average_cost"])] * priced,
            percent(row["gap"]),
            number(row["score"], 3),
            "" if row["time_past_table"] is None else f"{row['time_past_table']:.1e}",
        ]
        for row in [*({"agent": name} | row for name, row in references.items()), *results]
    ]
    header = [
        "policy",
        "knows",
        "steps",
        "average age",
        *["cost"] * priced,
        "gap",
        "score",
        "past table",
    ]
    return [
        f"{plan.problem}, seed {plan.seed}. Every figure is exact.",
        Table(header, rows, text_columns=2),
        f"gap: cost / optimal - 1. score: 1 is optimal, and 0 is {zero}.",
        f"past table: the share of slots past a table's last age, {plan.judge().max_age} at most, "
        "where the fallback policy acts.",
    ]


def _replay_parts(references: dict[str, Any], results: list[dict[str, Any]]) -> list[Any]:
    rows = [
        [
            name,
            "the whole trace: a bound" if name == BOUND else "",
            number(row["average_age"]),
            number(row["average_cost"]),
            "",
            "",
        ]
        for name, row in references.items()
    ]
    for row in results:
        low, high = ends = row["against_restart_interval"]
        finding = "within noise" if low <= 0 <= high else "better" if high < 0 else "worse"
        figures = number(row["average_age"]), number(row["average_cost"]), interval(ends)
        rows.append([row["agent"], row["knows"], *figures, finding])
    header = [
        "policy",
        "knows",
        "average age",
        "cost",
        "cost less restart's (95%)",
        "against restart",
    ]
    title = (
        f"Replayed on the {results[0]['held_out_slots']:,} held-out slots: one sample of the link."
    )
    costs = {name: row["average_cost"] for name, row in references.items()}
    costs |= {row["agent"]: row["average_cost"] for row in results}
    left = [left_to_gain(costs.pop(BOUND), costs, "cost")] if BOUND in costs else []
    return [title, Table(header, rows, text_columns=2), *left]
