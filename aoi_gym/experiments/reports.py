"""What a sweep writes beside its runs: results.csv, the summary and the pictures."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from aoi_gym._files import csv_text
from aoi_gym.experiments import plots
from aoi_gym.experiments.runs import FORMAT_VERSION, Run
from aoi_gym.experiments.statistics import (
    Result,
    grouped,
    steps_to_beat_restart,
    summarise,
    violations,
)
from aoi_gym.experiments.sweeps import problem_name
from aoi_gym.experiments.tables import Table, count, interval, number, percent
from aoi_gym.model import Model

_VARIANTS = [field.name for field in fields(Model)][2:]
_COLUMNS = [
    *("agent", "k", "p", "seed", "steps", "average_age", "gap", "score", "average_cost"),
    *("optimal_cost", "restart_cost", "time_past_table", "agreement", "steps_taken", "knows"),
]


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
        for problem, own in grouped(results, lambda r: str(Model(**r["problem"]))).items()
        for row in summaries(own)
    ]
    return Table(header, rows, text_columns=2)


def table_files(results: Sequence[Result], failures: int) -> dict[str, bytes | str]:
    header = [
        *_COLUMNS,
        "steps_to_beat_restart",
        "structure_violations",
        *_VARIANTS,
        "format_version",
    ]
    rows = (
        [
            *(result[name] for name in _COLUMNS),
            steps_to_beat_restart(result),
            violations(result),
            *(result["problem"].get(name) for name in _VARIANTS),
            FORMAT_VERSION,
        ]
        for result in results
    )
    summary = summary_table(results)
    warning = f"Incomplete: {failures} failed runs are left out.\n\n" * bool(failures)
    return {
        "results.csv": csv_text(header, rows),
        "summary.md": warning + summary.markdown() + "\n" + problem_table(results).markdown(),
        "summary.tex": warning + summary.latex(),
    }


def picture_files(runs: Sequence[Run]) -> dict[str, bytes | str]:
    results = [run.result for run in runs]
    files: dict[str, bytes | str] = {
        "learning_curves.png": plots.image(plots.learning_curves(results))
    }
    if results[0]["p"] is not None:
        files["gap_against_p.png"] = plots.image(plots.gap_against_p(results))
    for model, own in grouped(runs, lambda run: Model(**run.result["problem"])).items():
        files[f"thresholds-{problem_name(model)}.png"] = plots.image(plots.thresholds(own))
    return files
