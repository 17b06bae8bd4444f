"""What a sweep writes beside its runs: results.csv, the summary and the pictures."""

from collections.abc import Sequence
from dataclasses import fields
from types import ModuleType
from typing import Any

from matplotlib.figure import Figure

from aoi_gym._files import csv_text, json_text
from aoi_gym.baselines.solver import optimum
from aoi_gym.core.problem import Problem, describe
from aoi_gym.experiments import networks_report, suite_report
from aoi_gym.experiments.plots.curves import gap_against_p, learning_curves, regret_curves
from aoi_gym.experiments.plots.policy_maps import policy_maps
from aoi_gym.experiments.plots.style import image, label
from aoi_gym.experiments.plots.thresholds import thresholds
from aoi_gym.experiments.rescoring import LAST_OLD_FORMAT
from aoi_gym.experiments.runs import FORMAT_VERSION, Run
from aoi_gym.experiments.statistics import (
    Result,
    grouped,
    steps_to_beat_restart,
    summarise,
    violations,
)
from aoi_gym.experiments.suite import NETWORK_TASKS
from aoi_gym.experiments.sweeps import problem_name
from aoi_gym.experiments.tables import (
    Table,
    count,
    interval,
    latex_text,
    markdown_text,
    number,
    percent,
)
from aoi_gym.model import Model

Board = list[dict[str, Any]] | None
_VARIANTS = [field.name for field in fields(Model)][2:]
_COLUMNS = {
    1: [
        *("agent", "k", "p", "seed", "steps", "average_age", "gap", "score", "average_cost"),
        *("optimal_cost", "restart_cost", "time_past_table", "agreement", "steps_taken", "knows"),
        *("steps_to_beat_restart", "structure_violations", *_VARIANTS, "format_version"),
    ]
}
_COLUMNS[2] = [*_COLUMNS[1], "method", "max_age", "starves_without_max_age", "warnings"]
_COLUMNS[2] += ["task", "regret", "regret_extrapolated"]
_COLUMNS[2] += [
    "feedback_delay",
    "weights",
    "source_ages",
    "cost_interval",
    "lower_bound",
    "above_bound",
]
_COLUMNS[3] = [*_COLUMNS[2], "channels", "sources"]


def report_of(task: str) -> ModuleType:
    """The module with the `scoreboard`, `tables` and `figure` of a task's suite."""
    return networks_report if task in NETWORK_TASKS else suite_report


def summaries(results: Sequence[Result]) -> list[dict[str, Any]]:
    return [summarise(own) for own in grouped(results, lambda result: result["agent"]).values()]


def summary_table(results: Sequence[Result]) -> Table:
    header = ["agent", "knows", "steps", "runs", "IQM score", "95% interval", "worst score"]
    header += ["median gap", "worst gap", "beats restart at"]
    rows = [
        [
            row["agent"],
            row["knows"],
            count(row["steps"]) + " (exceeded)" * row["over_budget"],
            count(row["runs"]),
            number(row["iqm_score"], 3),
            interval(row["iqm_interval"]),
            number(row["worst_score"], 3),
            percent(row["median_gap"]),
            percent(row["worst_gap"]),
            count(row["steps_to_beat_restart"]),
        ]
        for row in summaries(results)
    ]
    return Table(header, rows, text_columns=2)


def sections(results: Sequence[Result], board: Board = None) -> list[tuple[str, Table]]:
    """The main tables, each with its caption. `board` is the suite's."""
    if board is not None:
        return report_of(next(iter(board[0]["tasks"]))).tables(board)
    simulated = [result for result in results if result.get("method") == "simulated"]
    exact = [result for result in results if result.get("method") != "simulated"]
    found = []
    if exact or not simulated:
        caption = "IQM: interquartile mean. A score of 1 is optimal, and 0 is the problem's rule."
        found.append((caption, summary_table(exact)))
    if simulated:
        found.append(
            ("Too large for an exact score, and so simulated.", simulated_table(simulated))
        )
    return found


def incomplete(runs: int) -> str:
    return f"Incomplete: {runs:,} runs failed or could not be added, and are left out."


def simulated_table(rows: Sequence[Result]) -> Table:
    header = ["policy", "knows", "seed", "simulated cost", "95% interval", "above the lower bound"]
    cells = [
        [
            row["agent"],
            row.get("knows", ""),
            str(row.get("seed", "")),
            number(row["average_cost"], 3),
            interval(row["cost_interval"]),
            percent(row["above_bound"], 2),
        ]
        for row in rows
    ]
    return Table(header, cells, text_columns=2)


def problem_table(results: Sequence[Result]) -> Table:
    header = ["problem", "agent", "IQM score", "median gap", "optimal action", "violations"]
    rows = [
        [
            problem,
            row["agent"],
            number(row["iqm_score"], 3),
            percent(row["median_gap"]),
            percent(row["agreement"], 2),
            count(row["structure_violations"]),
        ]
        for problem, own in grouped(
            results, lambda r: r.get("task") or describe(r["problem"])
        ).items()
        for row in summaries(own)
    ]
    return Table(header, rows, text_columns=2)


def table_files(
    results: Sequence[Result], left_out: int, board: Board = None
) -> dict[str, bytes | str]:
    """results.csv is in the newest format among its runs, with that format's columns and scale."""
    version = max((result["format_version"] for result in results), default=FORMAT_VERSION)
    is_old = version <= LAST_OLD_FORMAT
    records = [_row(r.get("as_stored", r) if is_old else r, version) for r in results]
    parameters = (name for record in records for name in record if name.startswith("source."))
    header = [*_COLUMNS[version], *dict.fromkeys(parameters)]
    rows = ([_cell(record.get(name)) for name in header] for record in records)
    parts: list[str | Table] = [incomplete(left_out)] if left_out else []
    parts += [part for section in sections(results, board) for part in section]
    parts += remarks(results)
    has_gaps = any(result["gap"] is not None for result in results)
    in_markdown = [*parts, *[problem_table(results)] * has_gaps]
    return {
        "results.csv": csv_text(header, rows),
        "summary.md": "\n".join(
            markdown_text(p) if isinstance(p, str) else p.markdown() for p in in_markdown
        ),
        "summary.tex": "\n".join(latex_text(p) if isinstance(p, str) else p.latex() for p in parts),
    }


def _row(result: Result, version: int) -> dict[str, Any]:
    derived = {
        "steps_to_beat_restart": steps_to_beat_restart(result),
        "structure_violations": violations(result),
        "format_version": version,
    }
    return dict(result["problem"] | result | derived | _source_columns(result["problem"]))


def _source_columns(problem: dict[str, Any]) -> dict[str, Any]:
    """Each source's type, and a column for every parameter that any of them has."""
    sources = problem.get("sources", [])
    names = dict.fromkeys(name for source in sources for name in source["parameters"])
    columns = {f"source.{n}": [own["parameters"].get(n, "") for own in sources] for n in names}
    return {"sources": [source["type"] for source in sources]} | columns


def _cell(value: Any) -> Any:
    return "; ".join(map(str, value)) if isinstance(value, list | tuple) else value


def remarks(results: Sequence[Result]) -> list[str]:
    """What a reader of the tables must also know."""
    lines = []
    for agent, own in grouped(results, lambda result: result["agent"]).items():
        if own[0].get("about"):
            lines.append(f"{agent} {own[0]['about']}.")
        if starving := sum(bool(result.get("starves_without_max_age")) for result in own):
            lines.append(
                f"{agent}: {starving} of {len(own)} policies would starve, but for the fallback "
                "policy past max_age."
            )
        notes = dict.fromkeys(note for result in own for note in result.get("warnings", []))
        lines += [f"{agent}: warning: {note}" for note in notes]
    if any("as_stored" in result for result in results):
        lines.append(
            "Some runs were stored by aoi-gym 0.2.0, whose zero was a weaker rule. The scores here "
            "are all on today's scale. Each result.json keeps its own, and so does a results.csv "
            f"with format_version {LAST_OLD_FORMAT}."
        )
    in_suite = any(result.get("task") for result in results)
    return lines + (suite_report.off_budget(results) if in_suite else [])


def picture_files(runs: Sequence[Run], problems: Sequence[Problem]) -> dict[str, bytes | str]:
    results = [run.result for run in runs]
    files: dict[str, bytes | str] = {"learning_curves.png": image(learning_curves(results))}
    if any(result.get("regret") is not None for result in results):
        files["regret_curves.png"] = image(regret_curves(results))
    if results[0].get("task"):
        files["suite.png"] = image(report_of(results[0]["task"]).figure(results))
    elif all(isinstance(result["p"], float) and result["gap"] is not None for result in results):
        files["gap_against_p.png"] = image(gap_against_p(results))
    by_record = {json_text(problem.record): problem for problem in problems}
    for record, own in grouped(runs, lambda run: json_text(run.result["problem"])).items():
        problem = by_record.get(record) or own[0].problem  # a file has no user's code
        for kind, figure in policy_figures(own, problem).items():
            files[f"{kind}-{own[0].result.get('task') or problem_name(problem)}.png"] = image(
                figure
            )
    return files


def policy_figures(runs: Sequence[Run], problem: Problem) -> dict[str, Figure]:
    """What the policies of one problem do: as thresholds, or else as maps of the first seed's."""
    if isinstance(problem.model, Model):
        return {"thresholds": thresholds(runs)}
    agents = grouped((run for run in runs if run.policy), lambda run: label(run.result))
    firsts = {f"{name}, seed {own[0].result['seed']}": own[0] for name, own in agents.items()}
    policies = [(title, run.policy) for title, run in firsts.items() if run.policy]
    if runs[0].result["method"] == "exact":
        policies.insert(0, ("optimal", optimum(problem).policy))
    return {"policy_map": policy_maps(problem, policies)} if policies else {}
