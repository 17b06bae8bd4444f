"""Which pictures `train` and `benchmark` draw."""

import contextlib
from collections.abc import Sequence

from matplotlib.figure import Figure

from aoi_gym._utils.files import json_text
from aoi_gym.baselines.solvers.solver import optimum
from aoi_gym.core.problem import Problem
from aoi_gym.experiments.evaluators import References
from aoi_gym.experiments.plans import problem_name
from aoi_gym.experiments.plots import OPTIMAL, Entry, charts, entries_of, picture_files
from aoi_gym.experiments.plots.maps import gap_map, policy_maps
from aoi_gym.experiments.plots.thresholds import threshold_panels
from aoi_gym.experiments.results import Run
from aoi_gym.experiments.statistics import grouped
from aoi_gym.experiments.suite import NETWORK_TASKS
from aoi_gym.rateless.link import Link


def training_pictures(
    runs: Sequence[Run], problem: Problem, references: References
) -> dict[str, bytes]:
    first = runs[0].result
    figures = {"learning_curve": charts.learning_curves([run.result for run in runs], references)}
    if first["method"] != "replay":
        figures |= policy_figures(runs, problem)
    if len(runs) == 1 and first["method"] == "exact" and not first.get("starves"):
        with contextlib.suppress(ValueError):  # There may be too many states, or no gap.
            figures["gap_map"] = gap_map(runs[0].policy, problem, tolerance=first["tolerance"])
    return picture_files(figures)


def study_pictures(
    runs: Sequence[Run], problems: Sequence[Problem], references: References
) -> dict[str, bytes]:
    results = [run.result for run in runs]
    figures = {"learning_curves": charts.learning_curves(results, references)}
    if any(result.get("regret") is not None for result in results):
        figures["regret_curves"] = charts.regret_curves(results)
    if task := results[0].get("task"):
        chart = charts.distances_to_bound if task in NETWORK_TASKS else charts.suite_scores
        figures["suite"] = chart(results)
    elif all(map(charts.is_exact_at_one_p, results)):
        figures["gap_against_p"] = charts.against_p(results, as_gaps=True)
        figures["age_against_p"] = charts.against_p(results, as_gaps=False)
    by_record = {json_text(problem.record): problem for problem in problems}
    for record, own in grouped(runs, lambda run: json_text(run.result["problem"])).items():
        problem = by_record[record]  # A file has no user's code.
        name = own[0].result.get("task") or problem_name(problem)
        figures |= {f"{kind}-{name}": each for kind, each in policy_figures(own, problem).items()}
    return picture_files(figures)


def policy_figures(runs: Sequence[Run], problem: Problem) -> dict[str, Figure]:
    """What the policies of one problem do: as thresholds, or else as maps."""
    entries, first = entries_of(runs), runs[0].result
    if isinstance(problem, Link) and first["method"] == "exact":
        return {"thresholds": threshold_panels(problem, entries)}
    if first["method"] == "exact":
        best = optimum(problem, first.get("tolerance")).policy
        entries.insert(0, Entry("optimal", [best], OPTIMAL))
    return {"policy_map": policy_maps(problem, entries)} if entries else {}
