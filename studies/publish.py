"""Put the studies' results into the manual: python studies/publish.py

A study that has been run anew, into runs/NAME, first replaces its stored results. A table stands
between the comments `<!-- table NAME -->` and `<!-- end -->`, where NAME is a function below.
"""

import csv
import re
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import median

from aoi_gym._utils.display import percent
from aoi_gym.experiments.statistics import grouped, interquartile_mean
from aoi_gym.experiments.suite import TASKS, short_score

STUDIES = Path(__file__).parent
ROOT = STUDIES.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BUDGETS = {"suite-1e5": "10⁵", "suite-1e6": "10⁶", "suite-2e8": "2×10⁸"}
Runs = list[dict[str, str]]


def variants(study: str) -> dict[str, Runs]:
    """The rows of its results.csv, by label."""
    with (STUDIES / study / "results.csv").open(encoding="utf-8", newline="") as file:
        # An apostrophe keeps a spreadsheet from taking "+ dueling" for a formula.
        return grouped(csv.DictReader(file), lambda run: run["label"].removeprefix("'"))


def figures(runs: Runs, column: str, **where: str) -> list[float]:
    chosen = (run for run in runs if where.items() <= run.items())
    return [float(run[column]) for run in chosen if run[column]]


def median_and_worst(scores: Sequence[float]) -> str:
    return f"{short_score(median(scores))} ({short_score(min(scores))})"


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """The first two columns are text, and the others figures."""
    lines = [f"| {' | '.join(cells)} |".replace("-inf", "starves") for cells in [header, *rows]]
    lines.insert(1, "|---|---|" + "---:|" * (len(header) - 2))
    return re.sub(r"(?<=[ (])-(?=\d)", "−", "\n".join(lines))


def _overall(runs: Runs) -> list[str]:
    scores = figures(runs, "score")
    return [
        f"{short_score(interquartile_mean(scores))} ({short_score(min(scores))})",
        percent(median(figures(runs, "gap")), 3),
        percent(median(figures(runs, "recovered")), 0),
        percent(max(figures(runs, "time_past_table"), default=0), 1),
        f"{sum(run['starves_without_max_age'] == 'True' for run in runs)}/{len(runs)}",
    ]


def _on_all_tasks() -> dict[str, dict[str, Runs]]:
    """By agent and budget. The agents are in the order of suite-1e6."""
    found: dict[str, dict[str, Runs]] = {label: {} for label in variants("suite-1e6")}
    for study, steps in BUDGETS.items():
        for label, runs in variants(study).items():
            if {run["task"] for run in runs} == TASKS.keys():
                found[label][steps] = runs
    return found


def leaderboard() -> str:
    rows = []
    for label, budgets in _on_all_tasks().items():
        for place, (steps, runs) in enumerate(budgets.items()):
            agent = ["", ""] if place else [f"`{label}`", runs[0]["knows"]]
            rows.append([*agent, steps, *_overall(runs)])
    columns = ["score (worst)", "gap", "recovered", "fallback", "would starve"]
    return markdown(["agent", "prior knowledge", "steps", *columns], rows)


def headline() -> str:
    rows, agents = [], _on_all_tasks()
    for label in ("linear-q", "dqn", "sb3-dqn", "q-learning"):
        budgets = agents[label]
        scores = {steps: figures(runs, "score") for steps, runs in budgets.items()}
        means = {steps: short_score(interquartile_mean(own)) for steps, own in scores.items()}
        knows = budgets["10⁶"][0]["knows"]
        rows.append([f"`{label}`", knows, *(means.get(steps, "") for steps in BUDGETS.values())])
    return markdown(["agent", "prior knowledge", *(f"{n} steps" for n in BUDGETS.values())], rows)


def tasks() -> str:
    rows = []
    for label, runs in variants("suite-1e6").items():
        scores = (figures(runs, "score", task=task) for task in TASKS)
        cells = (short_score(median(own)) if own else "" for own in scores)
        rows.append([f"`{label}`", runs[0]["knows"], *cells])
    return markdown(["agent", "prior knowledge", *TASKS], rows)


def _ladder(study: str) -> str:
    rows = []
    for label, runs in variants(study).items():
        cells = (median_and_worst(figures(runs, "score", k=k)) for k in ("5", "20"))
        rows.append([label, runs[0]["knows"], *cells])
    return markdown(["variant", "prior knowledge", "paper", "long"], rows)


def why_tables() -> str:
    return _ladder("why-tables")


def why_networks() -> str:
    return _ladder("why-networks")


def _summary_table(study: str) -> list[list[str]]:
    """The header and rows of the first one in its summary.md."""
    summary = (STUDIES / study / "summary.md").read_text(encoding="utf-8")
    table = next(part for part in summary.split("\n\n") if part.startswith("|"))
    header, _, *rows = (re.split(r"\s*\|\s*", line)[1:-1] for line in table.splitlines())
    return [header, *rows]


def networks() -> str:
    """From the summary, since results.csv has no rows for the baselines."""
    header, *rows = _summary_table("networks")
    return markdown([name.removesuffix(" (simulated)") for name in header], rows)


def first_study() -> str:
    """The tutorial's, whose config is examples/first_study.toml."""
    header, *rows = _summary_table("first_study")
    shown = ["agent", "steps", "IQM score", "95% interval", "median gap", "recovered"]
    return markdown(shown, ([row[header.index(name)] for name in shown] for row in rows))


TABLES = {
    table.__name__: table
    for table in (headline, leaderboard, tasks, why_tables, why_networks, networks, first_study)
}


def with_tables(page: str) -> str:
    def filled(marks: re.Match[str]) -> str:
        return f"<!-- table {marks[1]} -->\n\n{TABLES[marks[1]]()}\n\n<!-- end -->"

    return re.sub(r"(?s)<!-- table (\w+) -->.*?<!-- end -->", filled, page)


if __name__ == "__main__":
    for stored in STUDIES.glob("*/results.csv"):
        for name in ("results.csv", "summary.md"):
            if (new := ROOT / "runs" / stored.parent.name / name).exists():
                shutil.copy(new, stored.parent)
    for path in PAGES:
        path.write_text(with_tables(path.read_text(encoding="utf-8")), encoding="utf-8")
