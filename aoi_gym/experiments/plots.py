"""Pictures of runs. Agents differ in their markers too, so that none depends on colour."""

import io
import itertools
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from aoi_gym._types import MaxAge, Style
from aoi_gym.baselines import Thresholds, split_gap
from aoi_gym.baselines._lattice.service import Service
from aoi_gym.baselines.solver import optimum
from aoi_gym.core.problem import Problem, describe
from aoi_gym.experiments.planes import plane_of
from aoi_gym.experiments.runs import Run
from aoi_gym.experiments.statistics import Result, grouped, summarise
from aoi_gym.model import Model
from aoi_gym.policies import RandomTable, TablePolicy

# Each of our agents has the same colour and marker in every picture.
OUR_LOOKS = {
    "q-learning": ("#0072B2", "o"),
    "dqn": ("#D55E00", "s"),
    "ppo": ("#009E73", "^"),
    "online-q": ("#56B4E9", "v"),
    "structured-q": ("#CC79A7", "D"),
    "plug-in": ("#777777", "P"),
    "index-dqn": ("#882255", "X"),
    "textbook-q": ("#332288", "<"),
    "sb3-dqn": ("#E69F00", ">"),
}
OTHER_LOOKS = (("#999933", "*"), ("#AA4499", "p"), ("#663300", "h"), ("#44AA99", "d"))
COLOURS = ("#1B4F72", "#B8860B", "#6A51A3", "#8C564B")  # for what is no agent
DASHES = ("-", "--", "-.")
SMALLEST_GAP = 1e-4  # in percent; a log axis has no 0
_STEPS = "training steps (log scale)"
_RESTART: Style = {"color": "black", "linestyle": ":"}


def image(figure: Figure, kind: str = "png") -> bytes:
    buffer = io.BytesIO()
    undated = {"CreationDate": None} if kind == "pdf" else {}
    figure.savefig(buffer, format=kind, dpi=150, metadata=undated, bbox_inches="tight")
    return buffer.getvalue()


def panels(count: int, columns: int = 3, width: float = 4.0) -> tuple[Figure, list[Any]]:
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(max(width * columns, 6), 3.1 * rows + 0.9), layout="constrained")
    all_axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for axes in all_axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, all_axes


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
        axes.axhline(_restart_gap(runs[0]) if exact else runs[0]["restart_cost"], **_RESTART)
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
    legend(figure, styles | {"restart rule" if plain else "the best simple baseline": _RESTART})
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
        axes.plot(restart.keys(), restart.values(), marker="_", markersize=12, **_RESTART)
        axes.set(title=f"k = {k}", xlabel="delivery probability p")
        _gap_axis(axes)
    legend(figure, styles | {"restart rule": _RESTART})
    return figure


def thresholds(runs: Sequence[Run]) -> Figure:
    """The age at which each policy of one problem drops an update, beside the optimal one's."""
    best = optimum(runs[0].problem)
    model, last_age = best.model, best.thresholds.max_age
    assert isinstance(model, Model)
    usual = max(Service(model).quantile(1e-3), min(last_age // 4, 3 * model.k))
    ages = range(model.k, min(usual, last_age) + 1)
    top = max(min(usual, last_age - ages[-1]), 1)
    held = sorted({min(max(round(model.k * i / 8), i), model.k - 1) for i in (1, 2, 3)})
    lasts = (0, 1)[not model.bursty :]
    figure, all_axes = panels(len(held) * len(lasts), len(held))
    styles = styles_of([run.result for run in runs])
    optimal: Style = {"color": "black", "drawstyle": "steps-mid", "zorder": 3}

    def drop_ages(policy: Any, last: int) -> np.ndarray:
        """[starting age, l]. An update that is kept throughout is drawn above the last tick."""
        view = Thresholds(_likeliest(policy), model.k, ages[-1] + top, model.bursty)
        return np.fmin(np.array([view.drop_ages(age, last) for age in ages], float), top + 1)

    agents = grouped(runs, lambda run: label(run.result))
    # Side by side, so that agents that agree do not hide each other.
    shifts = 0.8 * ((np.arange(len(agents)) + 0.5) / len(agents) - 0.5)
    for row, last in enumerate(lasts):
        lines = [(np.array(ages, float), drop_ages(best.policy, last), optimal)]
        for shift, (name, own) in zip(shifts, agents.items(), strict=True):
            drops = np.median([drop_ages(run.policy, last) for run in own], axis=0)
            lines.append((np.array(ages) + shift, drops, styles[name] | {"linestyle": ""}))
        channel = f", after {'a delivery' if last else 'an erasure'}" * model.bursty
        for axes, l in zip(all_axes[row * len(held) :], held, strict=False):
            for x, drops, style in lines:
                axes.plot(x, drops[:, l], **style)
            axes.set_title(f"{l} of {model.k} symbols delivered{channel}", fontsize=11)
            axes.set_xlabel("age δ − d when the update started")
            axes.set(ylabel="update's age d when dropped", ylim=(0, 1.05 * (top + 1)))
    for axes in all_axes:
        ticks = [t for t in MaxNLocator(5, integer=True).tick_values(0, top) if t < 0.93 * top]
        axes.set_yticks([*ticks, top + 1], [*(f"{t:.0f}" for t in ticks), f"> {top}"])
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    figure.suptitle(f"{model}{', medians over the seeds' * (len(runs) > len(agents))}")
    notes = {
        name: _agreement(own) for name, own in grouped((r.result for r in runs), label).items()
    }
    named = {name + notes[name]: style | {"linestyle": ""} for name, style in styles.items()}
    legend(figure, {"optimal": optimal} | named, columns=2 if len(held) > 2 else 1)
    return figure


def gap_map(policy: Any, problem: Problem, max_age: MaxAge | None = None) -> Figure:
    """Where a policy loses: over two entries of the state, with a panel for groups of a third."""
    split, view = split_gap(policy, problem, max_age=max_age), plane_of(problem.layout)
    x, y = (split.states[:, axis.column] if axis else 0 * split.states[:, 0] for axis in view[:2])
    held = split.states[:, view.panels.column] if view.panels else np.zeros_like(x)
    lowest_y = min(int(y.min()), 0)
    y = y - lowest_y
    values = np.unique(held)
    groups = np.array_split(values, min(len(values), 6))
    figure, all_axes = panels(len(groups), width=3.4)
    total = split.gap.sum()
    shares = split.gap if total > 1e-12 else split.time_share
    right, top = (
        np.searchsorted(np.cumsum(np.bincount(v, shares)), 0.999 * shares.sum()) + 2 for v in (x, y)
    )
    grids = np.zeros((len(groups), top, right))
    for grid, group in zip(grids, groups, strict=True):
        inside = np.isin(held, group) & (x < right) & (y < top)
        np.add.at(grid, (y[inside], x[inside]), 100 * split.gap[inside])
    largest = max(grids.max(), 1e-10)
    for axes, grid, group in zip(all_axes, grids, groups, strict=True):
        shown = np.ma.masked_less(grid, largest / 1e4)
        norm = LogNorm(largest / 1e4, largest)
        extent = -0.5, right - 0.5, lowest_y - 0.5, lowest_y + top - 0.5
        picture = axes.imshow(
            shown, origin="lower", aspect="auto", cmap="viridis_r", norm=norm, extent=extent
        )
        which = f"{group[0]} to {group[-1]}" if len(group) > 1 else group[0]
        lost = 100 * split.gap[np.isin(held, group)].sum()
        axes.set(title=f"{view.panels.name} = {which}: {lost:.2g}%" if view.panels else "")
        axes.set(xlabel=view.x.name, ylabel=view.y.name if view.y else "")
        axes.set_xlim(left=x.min() - 0.5)
        axes.yaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    figure.colorbar(picture, ax=all_axes, label="part of the gap, in % (log scale)")
    figure.suptitle(
        f"Where the gap of {100 * total:.3g}% is lost\n{wrapped(problem)}",
        fontsize=10,
        parse_math=False,
    )
    return figure


def wrapped(problem: Problem) -> str:
    return textwrap.fill(str(problem), 80, max_lines=3)


def _likeliest(policy: Any) -> Any:
    """A random policy is drawn by its likeliest action."""
    if isinstance(policy, RandomTable):
        return TablePolicy.over(policy.numbering, policy.chances.argmax(axis=-1))
    return policy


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


def label(result: Result) -> str:
    informed = result["knows"] not in ("nothing", "not stated")
    return str(result["agent"] + f" (knows {result['knows']})" * informed)


def styles_of(results: Sequence[Result]) -> dict[str, dict[str, Any]]:
    styles: dict[str, dict[str, Any]] = {}
    others = itertools.cycle(OTHER_LOOKS)
    for number, (name, own) in enumerate(grouped(results, label).items()):
        colour, marker = OUR_LOOKS.get(own[0]["agent"]) or next(others)
        dashes = DASHES[number % len(DASHES)] if own[0]["agent"] not in OUR_LOOKS else "-"
        styles[name] = {"color": colour, "marker": marker, "linestyle": dashes}
        styles[name] |= {"markersize": 4, "fillstyle": "none"}
    return styles


def legend(figure: Figure, styles: dict[str, dict[str, Any]], columns: int = 3) -> None:
    lines = [Line2D([], [], **style) for style in styles.values()]
    box = figure.legend(
        lines, ["x"] * len(lines), loc="outside lower center", ncols=columns, frameon=False
    )
    # Set afterwards and unparsed, since Matplotlib gives meaning to a leading _ and to $.
    for text, name in zip(box.get_texts(), styles, strict=True):
        text.set(text=name, parse_math=False)


def _agreement(results: Sequence[Result]) -> str:
    summary = summarise(results)
    notes = []
    if summary["agreement"] is not None:
        notes.append(f"optimal in {summary['agreement']:.2%} of slots")
    if summary["structure_violations"] is not None:
        notes.append(f"{summary['structure_violations']:,.0f} violations of the theorems")
    return ": " + ", ".join(notes) if notes else ""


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
