"""Summing up many runs: the interquartile mean, with an interval."""

import math
import statistics
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from operator import itemgetter
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import bdtr, stdtrit

from aoi_gym._utils.types import Json

LEVEL = 0.98  # Scores have a long tail. Computed at this level, an interval covers about 95%.
MILESTONE_GAPS = (0.01, 0.001)
CURVE_ACCURACY = 1e-6  # relative, of an exact point of a learning curve
BUDGET_SLACK = 1.01  # Libraries round a budget up to whole batches.
RunResult = Json
"""The content of a run's result.json."""
Item = TypeVar("Item")
Key = TypeVar("Key", bound=Hashable)


class ErrorBounds(NamedTuple):
    """By how much a policy's figures may be off. That of an age is `relative` times the age."""

    cost: float = 0.0
    gap: float = 0.0
    score: float = 0.0
    relative: float = 0.0


def is_the_link(problem: Json) -> bool:
    """Whether this is the record of the single link with instant feedback."""
    return isinstance(problem.get("k"), int) and "feedback_delay" not in problem


def errors_of(figures: Json, problem: Json) -> ErrorBounds:
    """From the figures of an `Evaluation`, and the record of its problem.

    The link is solved as far as rounding allows, and keeps all its digits. So do the results of
    earlier releases, which have no `accuracy`.
    """
    gap = figures.get("accuracy")
    is_long_run = not figures.keys() & {"budget", "horizon"}
    if gap is None or (is_the_link(problem) and is_long_run):
        return ErrorBounds()
    cost, optimal = figures["average_cost"], figures["optimal_cost"]
    if not optimal:  # Then `accuracy` says nothing about the cost.
        relative = figures["tolerance"] or 0.0
        return ErrorBounds(cost=relative * cost, score=relative, relative=relative)
    score = 0.0
    if figures["score"] is not None and math.isfinite(cost):
        # The optimum is in the score's denominator too, which counts for a score below -1.
        score = gap * optimal / (figures["baseline_cost"] - optimal) * max(1, -figures["score"])
    relative = gap * optimal / cost if optimal < cost < math.inf else gap
    return ErrorBounds(gap * optimal, gap, score, relative)


def largest_errors(results: Iterable[Json]) -> ErrorBounds:
    """Those of a median, a mean or the worst of these runs."""
    each = [errors_of(result, result["problem"]) for result in results]
    return ErrorBounds(*map(max, zip(*each, strict=True)))


def is_on_sources(result: RunResult) -> bool:
    """Whether the run is on `AoI-v0`. Its zero is weak, so its reports lead with the gap."""
    return "sources" in result["problem"]


def name_of_cost(results: Iterable[Json]) -> str:
    is_age = all(math.isclose(each["average_cost"], each["average_age"]) for each in results)
    return "age" if is_age else "cost"


def by_label(results: Iterable[RunResult]) -> dict[str, list[RunResult]]:
    """The runs of each variant. If unlike runs share a label, what differs is added to it."""
    variants: dict[str, list[RunResult]] = {}
    for label, own in grouped(results, itemgetter("label")).items():
        agents = grouped(own, itemgetter("agent"))
        for agent, runs in agents.items():
            recipes = list(map(_recipe, runs))
            names = {name for recipe in recipes for name in recipe}
            varying = [
                name for name in names if len({repr(each.get(name)) for each in recipes}) > 1
            ]
            shown = label if len(agents) == 1 else f"{label} ({agent})"
            for result, recipe in zip(runs, recipes, strict=True):
                name = labelled(shown, {name: recipe.get(name) for name in varying})
                variants.setdefault(name, []).append(result)
    return variants


def _recipe(result: RunResult) -> Json:
    """What makes runs seeds of one variant."""
    start = result.get("started_from") or {}
    made_by = {"code": result.get("source"), "from": start.get("values_digest")}
    asked = result["asked"]
    # An agent's own max_age is one of its settings.
    scored_by = {"fallback_past": asked.get("max_age"), "tolerance": result.get("tolerance")}
    trained_on = {"steps": result["steps"], "trace": asked.get("trace")}
    return {**asked["settings"], **trained_on, **made_by, **scored_by}


def labelled(name: str, varied: Json) -> str:
    """As in "dqn gamma=0.9 width=32". It is the same for 1 and 1.0, and in any order."""
    words = (f"{key}={str(value).removesuffix('.0')}" for key, value in sorted(varied.items()))
    return " ".join([name, *words])


def by_task(results: Iterable[RunResult]) -> dict[str, list[RunResult]]:
    return grouped(results, itemgetter("task"))


def grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


def interquartile_mean(values: ArrayLike) -> float:
    """The mean without the lowest and the highest quarter."""
    ranked = np.sort(values)  # scipy.stats has trim_mean, but takes half a second to import.
    return float(ranked[len(ranked) // 4 : len(ranked) - len(ranked) // 4].mean())


def stratified_interval(strata: Sequence[Sequence[float]]) -> list[float] | None:
    """A 95% interval for the interquartile mean, from the spread of the seeds within each problem.

    It is Tukey and McLaughlin's for a trimmed mean; a bootstrap is far too narrow with few seeds.
    That leaves the outer quarters out of the spread, but one bad seed of five may well stand for
    more than a quarter. So it is widened to the spread of all that may not be in those quarters.
    """
    if min(map(len, strata), default=0) < 2:
        return None  # One seed shows no spread.
    scores = np.sort(np.concatenate(strata))
    count = len(scores)
    surely_outer = int((bdtr(np.arange(count), count, 0.25) < 0.025).sum())
    if math.isinf(scores[surely_outer]):
        return [-math.inf, float(scores[-1 - surely_outer])]
    mean = interquartile_mean(scores)
    margin = max(_margin(strata, scores, cut) for cut in (count // 4, surely_outer))
    ceiling = 1.0 if scores[-1] <= 1 else math.inf  # 1 is the optimum.
    return [mean - margin, min(mean + margin, ceiling)]


def _margin(strata: Sequence[Sequence[float]], scores: np.ndarray, cut: int) -> float:
    """For the mean of the sorted `scores` without `cut` at each end, from the winsorised strata."""
    kept = len(scores) - 2 * cut
    low, high = scores[cut], scores[-1 - cut]
    squares = np.array([np.var(np.clip(each, low, high), ddof=1) * len(each) for each in strata])
    if not squares.any():
        return 0.0
    own = np.array(list(map(len, strata))) - 1  # for Satterthwaite's degrees of freedom
    freedom = min(squares.sum() ** 2 / (squares**2 / own).sum(), kept - 1)
    return float(stdtrit(freedom, (1 + LEVEL) / 2) * squares.sum() ** 0.5 / kept)


def steps_to_beat_restart(result: RunResult) -> float | None:
    """The first checkpoint from which the run stays ahead of the score 0; inf if none."""
    if result["score"] is None:
        return None
    # The baseline itself scores 0, give or take the errors of the optimum and of a checkpoint.
    zero, optimal = result["baseline_cost"], result["optimal_cost"]
    margin = errors_of(result, result["problem"]).score
    margin += 2 * CURVE_ACCURACY * zero / (zero - optimal)
    return _steps_until(result, lambda point: (point["score"] or 0) > margin)


def steps_to_gap(result: RunResult, gap: float) -> float | None:
    """The first checkpoint from which the run stays within this gap; inf if none."""
    if result["gap"] is None or errors_of(result, result["problem"]).gap > gap / 10:
        return None
    return _steps_until(result, lambda point: point["gap"] is not None and point["gap"] <= gap)


def _steps_until(result: RunResult, is_good: Callable[[Json], bool]) -> float:
    steps = math.inf
    for point in reversed(result["learning_curve"]):
        if result.get("starves") or not is_good(point):
            break
        steps = point["steps"]
    return steps


def milestones(result: RunResult) -> dict[str, float | None]:
    to_gaps = {f"steps_to_gap_{gap}": steps_to_gap(result, gap) for gap in MILESTONE_GAPS}
    return {"steps_to_beat_restart": steps_to_beat_restart(result), **to_gaps}


def mean_and_margin(values: Sequence[float]) -> tuple[float, float | None]:
    """With half the width of Student's 95% interval, where there is one."""
    mean, count = float(np.mean(values)), len(values)
    if count < 2 or math.isinf(mean):
        return mean, None
    return mean, float(stdtrit(count - 1, 0.975) * np.std(values, ddof=1) / count**0.5)


def summarise(results: Sequence[RunResult]) -> Json:
    """One agent's runs. Those without a score count toward the gaps only."""
    scored = [result for result in results if result["score"] is not None]
    problems = grouped(scored, lambda result: str(result["problem"]))
    strata = [[result["score"] for result in problems[key]] for key in sorted(problems)]
    scores = sorted(result["score"] for result in scored)
    gaps = [result["gap"] for result in results if result["gap"] is not None]
    checks = list(map(structure_counts, results))
    reached = list(map(milestones, results))
    errors = largest_errors(results)
    return {
        "label": results[0]["label"],
        "agent": results[0]["agent"],
        "knows": results[0]["knows"],
        "runs": len(results),
        "steps": max(result["steps"] for result in results),
        "over_budget": any(map(is_over_budget, results)),
        "iqm_score": interquartile_mean(scores) if scores else None,
        "iqm_interval": stratified_interval(strata),
        "worst_score": min(scores, default=None),
        "median_gap": _median(results, "gap"),
        "worst_gap": max(gaps, default=None),
        "gap_error": errors.gap,
        "score_error": errors.score,
        "starving": sum(bool(result.get("starves")) for result in results),
        "time_past_table": max(result.get("time_past_table") or 0.0 for result in results),
        "simulated": sum(result.get("method") == "simulated" for result in results),
        "median_above_bound": _median(results, "above_bound"),
        # The mean of a number of steps and "never" would tell nothing.
        **{name: _median(reached, name, statistics.median_high) for name in reached[0]},
        "agreement": _median(results, "agreement"),
        "recovered": _median(results, "recovered"),
        **{name: _median(checks, name) for name in checks[0]},
    }


def is_over_budget(result: RunResult) -> bool:
    return bool(result["steps_taken"] > BUDGET_SLACK * result["steps"])


def structure_counts(result: RunResult) -> dict[str, int | None]:
    """The violations of the paper's results, and the states checked, over all the checks."""
    checks = (result.get("structure") or {}).get("checks", {}).values()
    counts = {
        name: [own[name] for own in checks if name in own] for name in ("violations", "checked")
    }
    return {f"structure_{name}": sum(own) if own else None for name, own in counts.items()}


def _median(
    rows: Iterable[Json], name: str, median: Callable[[list[float]], float] = statistics.median
) -> float | None:
    known = [row[name] for row in rows if row.get(name) is not None]
    return median(known) if known else None
