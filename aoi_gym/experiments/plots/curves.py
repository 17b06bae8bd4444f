"""Learning curves, regret curves, and the gap against p."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from aoi_gym._types import Style
from aoi_gym.core.problem import describe
from aoi_gym.experiments.plots.style import RESTART, label, legend, panels, styles_of
from aoi_gym.experiments.statistics import Result, grouped

SMALLEST_GAP = 1e-4  # in percent; a log axis has no 0
_STEPS = "training steps (log scale)"


def learning_curves(results: Sequence[Result]) -> Figure:
    """For each problem, each agent's median over seeds, in a band from its best to its worst."""
    problems = grouped(results, _title)
    figure, all_axes = panels(len(problems), 4 if len(problems) == 8 else 3)
    styles = styles_of(results)
    for axes, (title, runs) in zip(all_axes, problems.items(), strict=True):
        exact = all(run["method"] == "exact" for run in runs)
        floor = _lowest_gap_shown(runs) if exact else -math.inf
        for name, seeds in grouped(runs, label).items():
            curves = [run["learning_curve"] for run in seeds]
            steps = sorted({point["steps"] for curve in curves for point in curve})
            values = [[_latest(curve, step, exact) for step in steps] for curve in curves]
            _band(axes, np.maximum(steps, 1), np.maximum(values, floor), styles[name])
        axes.axhline(_restart_gap(runs[0]) if exact else runs[0]["restart_cost"], **RESTART)
        axes.set(title=title, xlabel=_STEPS, xscale="log")
        if exact:
            _gap_axis(axes, floor)
            if firsts := [run["learning_curve"][0]["steps"] for run in _learners(runs)]:
                axes.set_xlim(left=0.7 * max(min(firsts), 1))
        else:
            replayed = runs[0]["method"] == "replay"
            axes.set(ylabel="cost replayed on the held-out half" if replayed else "simulated cost")
            low, high = axes.dataLim.intervaly
            if high > 10 * low > 0:
                axes.set(yscale="log", ylabel=f"{axes.get_ylabel()} (log scale)")
    plain = all(isinstance(r["k"], int) and "feedback_delay" not in r["problem"] for r in results)
    legend(figure, styles | {"restart rule" if plain else "the best simple baseline": RESTART})
    return figure


def regret_curves(results: Sequence[Result]) -> Figure:
    """As `learning_curves`, for the regret so far."""
    problems = grouped((r for r in results if r.get("regret") is not None), _title)
    figure, all_axes = panels(len(problems), 4 if len(problems) == 8 else 3)
    styles = styles_of(results)
    for axes, (title, runs) in zip(all_axes, problems.items(), strict=True):
        for name, seeds in grouped(runs, label).items():
            curves = [
                np.array([(p["steps"], p["regret"]) for p in r["learning_curve"]]).T for r in seeds
            ]
            steps = curves[0][0]
            values = np.array([np.interp(steps, *curve) for curve in curves])
            _band(axes, np.maximum(steps, 1), np.maximum(values, 1e-2), styles[name])
        axes.set(title=title, xlabel=_STEPS, ylabel="regret so far (log scale)")
        axes.set(xscale="log", yscale="log")
    legend(figure, styles)
    return figure


def gap_against_p(results: Sequence[Result]) -> Figure:
    sizes = grouped(results, lambda result: result["k"])
    figure, all_axes = panels(len(sizes))
    styles = styles_of(results)
    for axes, (k, runs) in zip(all_axes, sizes.items(), strict=True):
        for name, own in grouped(runs, label).items():
            by_p = sorted(grouped(own, lambda result: result["p"]).items())
            gaps = [_spread(np.array([_percent(run["gap"]) for run in seeds])) for _, seeds in by_p]
            _band(axes, [p for p, _ in by_p], np.array(gaps).T, styles[name])
        restart = dict(sorted((run["p"], _restart_gap(run)) for run in runs))
        axes.plot(restart.keys(), restart.values(), marker="_", markersize=12, **RESTART)
        axes.set(title=f"k = {k}", xlabel="delivery probability p")
        _gap_axis(axes)
    legend(figure, styles | {"restart rule": RESTART})
    return figure


def _title(result: Result) -> str:
    if result.get("task"):
        return str(result["task"])
    problem = result["problem"]
    if "sources" in problem:
        return textwrap.fill(describe({"sources": problem["sources"]}), 44, max_lines=3).replace(
            "$", r"\$"
        )
    words = [describe({name: value}) for name, value in problem.items() if name != "bursty"]
    if len(words[0]) > 20:
        return f"{len(problem['k'])} sources"
    return ", ".join(words[:2]) + "".join(f"\n{word}" for word in words[2:])


def _learners(runs: Sequence[Result]) -> list[Result]:
    """They set the axes. An agent that calls the solver would squeeze them with its tiny gaps."""
    return [run for run in runs if run["knows"] != "the dynamics"]


def _lowest_gap_shown(runs: Sequence[Result]) -> float:
    points = (point for run in _learners(runs) for point in run["learning_curve"])
    lowest = min((_percent(p["gap"]) for p in points if p["gap"] is not None), default=0.0)
    return float(10 ** np.floor(np.log10(np.clip(lowest, SMALLEST_GAP, 0.1))))


def _gap_axis(axes: Any, floor: float = SMALLEST_GAP) -> None:
    """Whole decades of percent. The `floor` also stands for every smaller gap."""
    low, high = np.log10(np.clip(axes.dataLim.intervaly, SMALLEST_GAP, 1e6))
    decades = 10.0 ** np.arange(np.floor(min(low, high) + 1e-9), np.floor(high) + 2)
    axes.set_ylim(decades[0] / 1.5, decades[-1])
    axes.set(ylabel="gap to the optimum (log scale)", yscale="log")
    axes.set_yticks(decades, ["≤ " * int(gap < 2 * floor) + f"{gap:g}%" for gap in decades])
    axes.tick_params(which="minor", labelleft=False)


def _percent(gap: float) -> float:
    return max(100 * gap, SMALLEST_GAP)


def _restart_gap(result: Result) -> float:
    optimal = result["optimal_cost"]
    return _percent(result["restart_cost"] / optimal - 1) if optimal else math.nan


def _latest(curve: list[Result], steps: int, exact: bool) -> float:
    """A curve's value at its last checkpoint by `steps`; before its first, there is none."""
    point = next((point for point in reversed(curve) if point["steps"] <= steps), None)
    if point is None or (exact and point["gap"] is None):
        return math.inf
    return _percent(point["gap"]) if exact else point["average_cost"]


def _spread(values: np.ndarray) -> np.ndarray:
    """The lowest, the median and the highest, over the first axis."""
    return np.array([values.min(axis=0), np.median(values, axis=0), values.max(axis=0)])


def _band(axes: Any, x: Any, values: np.ndarray, style: Style) -> None:
    low, middle, high = np.where(np.isinf(spread := _spread(values)), np.nan, spread)
    axes.plot(x, middle, **style)
    axes.fill_between(x, low, high, color=style["color"], alpha=0.18, linewidth=0)
