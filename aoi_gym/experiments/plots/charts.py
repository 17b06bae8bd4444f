"""Charts of results: learning and regret curves, figures against p, the suites, and a trace."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aoi_gym._utils.types import Json, Style
from aoi_gym.agents.catalogue import KNOWS_DYNAMICS
from aoi_gym.baselines import Evaluation, persistent_age
from aoi_gym.baselines.scoring.fallback import STARVING_SHARE
from aoi_gym.core.problem import Problem, describe
from aoi_gym.experiments.evaluators import GAIN_INDEX, References
from aoi_gym.experiments.formatting import with_knowledge
from aoi_gym.experiments.link_study import MODELS, TraceStudy, outages
from aoi_gym.experiments.plots import (
    BASELINE,
    COLOURS,
    OPTIMAL,
    PAGE,
    Entry,
    Variant,
    band,
    fallback_note,
    heading,
    legend,
    panels,
    styled,
    variants_of,
    whole_ticks,
)
from aoi_gym.experiments.statistics import (
    RunResult,
    by_task,
    errors_of,
    grouped,
    is_on_sources,
    is_the_link,
    name_of_cost,
)
from aoi_gym.experiments.suite import NETWORK_TASKS, TASKS, gain_index_costs, network_baseline_rows

SMALLEST_GAP = 1e-4  # in percent, since a log axis has no 0
GREY_LINE: Style = {"color": "0.35", "linestyle": "--"}
# A score past one of these is drawn at it.
HIGHEST_DRAWN = 0.999
LOWEST_DRAWN = -99.0
SHOWN_QUANTILE = 0.9999  # A distribution of the age is drawn this far.
POINTS = 80  # With more points along a trace, the policies' lines hide each other.
MODEL_STYLES: dict[str, Style] = {
    "iid": {"color": COLOURS[2], "linestyle": "--"},
    "markov": {"color": COLOURS[3], "linestyle": "-."},
}


def _by_problem(
    results: Sequence[RunResult],
    draw: Callable[[Axes, list[RunResult], list[Variant]], None],
    varied: str | None = None,
) -> Figure:
    """A panel for each problem, in which to `draw` its runs. `varied` is along the x axis."""

    def problem_of(result: RunResult) -> Json:
        return {name: value for name, value in result["problem"].items() if name != varied}

    variants = variants_of(results)
    problems = grouped(results, lambda result: repr(problem_of(result))).values()
    has_seeds = len({result["seed"] for result in results}) > 1
    title = "Medians, in a band from best to worst" if has_seeds and len(problems) > 1 else ""
    columns = 4 if len(problems) in (4, 8) else 3  # 8 is the suite.
    figure, all_axes = panels(len(problems), columns, title=title)
    for axes, own in zip(all_axes, problems, strict=True):
        name = own[0].get("task") or _title(problem_of(own[0]))
        axes.set_title(f"{name}: medians and ranges" if has_seeds and not title else name)
        here = set(map(id, own))
        shown = (v._replace(results=[r for r in v.results if id(r) in here]) for v in variants)
        draw(axes, own, [variant for variant in shown if variant.results])
    if len({axes.get_ylabel() for axes in all_axes}) == 1:
        for place, axes in enumerate(all_axes):
            axes.yaxis.label.set_visible(place % columns == 0)
    legend(figure, {name: style for name, _, style in variants})
    return figure


def _title(problem: Json) -> str:
    if isinstance(problem.get("k"), list) and len(str(problem["k"])) > 16:
        return f"{len(problem['k'])} sources"
    return heading(describe({name: value for name, value in problem.items() if name != "bursty"}))


@styled
def learning_curves(results: Sequence[RunResult], references: References) -> Figure:
    """With a line for `gain_index` wherever the tables have it."""
    index_costs = gain_index_costs() if results[0].get("task") in NETWORK_TASKS else {}
    if GAIN_INDEX in references:
        index_costs = {None: references[GAIN_INDEX]["average_cost"]}

    def draw(axes: Axes, own: list[RunResult], variants: list[Variant]) -> None:
        first, are_exact = own[0], all(result["method"] == "exact" for result in own)
        floor = _lowest_gap_shown(own) if are_exact else None
        height = partial(_height, optimal=first.get("optimal_cost"), floor=floor)
        _draw_curves(axes, variants, "average_cost", height)
        if (index_cost := index_costs.get(first.get("task"))) is not None:
            axes.axhline(height(index_cost), label="gain-index (knows the model)", **GREY_LINE)
        axes.axhline(height(first["baseline_cost"]), label=_baseline_name(results), **BASELINE)
        if floor:
            _gap_axis(axes, floor)
        else:
            axes.set_ylabel("held-out cost" if first["method"] == "replay" else "simulated cost")
            low, high = axes.dataLim.intervaly
            axes.set_yscale("log" if high > 10 * low > 0 else "linear")

    return _by_problem(results, draw)


def _height(cost: float, optimal: float | None, floor: float | None) -> float:
    """With a `floor`, the gap in percent. Without one, the cost itself."""
    if floor is None:
        return cost
    return max(100 * (cost / optimal - 1), floor) if optimal else math.inf if cost > 1e-9 else floor


def _baseline_name(results: Sequence[RunResult]) -> str:
    if all(map(is_on_sources, results)):
        return "max-age-first"
    on_the_link = all(is_the_link(result["problem"]) for result in results)
    return "restart rule" if on_the_link else "the best simple baseline"


def _draw_curves(
    axes: Axes, variants: Sequence[Variant], key: str, height: Callable[[float], float]
) -> None:
    """Between two checkpoints, a run keeps the height of the earlier."""

    def drawn(point: Json) -> tuple[float, float]:
        if key == "regret":  # It is that of the actions in training, whatever the policy is.
            return height(point[key]), 0
        share = point.get("time_past_table") or 0
        return math.inf if point.get("starves") else height(point[key]), share

    for _, results, style in variants:
        curves = [result["learning_curve"] for result in results]
        steps = [[point["steps"] for point in curve] for curve in curves]
        x = np.unique(np.concatenate(steps))
        x = x[x >= max(map(min, steps))]
        latest = (np.searchsorted(own, x, side="right") - 1 for own in steps)
        seeds = [[drawn(curve[i]) for i in own] for curve, own in zip(curves, latest, strict=True)]
        heights, shares = np.transpose(seeds)
        band(axes, np.maximum(x, 1), list(heights), style)
        if (leans := np.median(shares, axis=1) > STARVING_SHARE).any():
            label = f"fallback in over {STARVING_SHARE:.0%} of slots"
            axes.scatter(x[leans], np.median(heights, axis=1)[leans], 50, "0.6", label=label)
    axes.set(xlabel="training steps", xscale="log")
    axes.set_xticks([], minor=True)  # They would take a third of the time to draw.
    results = [result for variant in variants for result in variant.results]
    first = max(min(run["learning_curve"][0]["steps"] for run in _learners(results) or results), 1)
    axes.set_xlim(0.7 * first, 1.4 * max(axes.dataLim.x1, 10 * first))


@styled
def regret_curves(results: Sequence[RunResult]) -> Figure:
    """As `learning_curves`, for the regret so far."""

    def draw(axes: Axes, own: list[RunResult], variants: list[Variant]) -> None:
        _draw_curves(axes, variants, "regret", partial(max, 1e-2))
        axes.set(ylabel="regret so far", yscale="log")

    return _by_problem([result for result in results if result.get("regret") is not None], draw)


def is_exact_at_one_p(result: RunResult) -> bool:
    return isinstance(result["p"], float) and result["gap"] is not None


@styled
def against_p(results: Sequence[RunResult], as_gaps: bool) -> Figure:
    """The average cost, as in the paper's last figure, or the gap, to tell good ones apart."""
    floor = SMALLEST_GAP if as_gaps else None

    def height(run: RunResult, cost: float) -> float:
        return _height(cost, run["optimal_cost"], floor)

    def draw(axes: Axes, own: list[RunResult], variants: list[Variant]) -> None:
        for _, runs, style in variants:
            by_p = dict(sorted(grouped(runs, itemgetter("p")).items()))
            seeds = [[height(run, run["average_cost"]) for run in each] for each in by_p.values()]
            band(axes, list(by_p), seeds, style)
        at_p = dict(sorted({result["p"]: result for result in own}.items()))

        def reference(name: str, style: Style, cost_of: Callable[[RunResult], float]) -> None:
            line: Style = style | {"label": name, "zorder": 1}
            heights = [height(run, cost_of(run)) for run in at_p.values()]
            if len(at_p) > 1:
                axes.plot(list(at_p), heights, **line)
            else:
                axes.axhline(*heights, **line)
                axes.set_xticks(list(at_p))

        if not as_gaps:
            reference("optimal", OPTIMAL, itemgetter("optimal_cost"))
        reference(_baseline_name(own), BASELINE, itemgetter("baseline_cost"))
        if own[0]["problem"].keys() == {"k", "p"}:
            reference("persistent", GREY_LINE, lambda run: persistent_age(**run["problem"]))
        axes.set(xlabel="delivery probability p", ylabel=f"average {name_of_cost(own)}")
        if as_gaps:
            _gap_axis(axes)

    return _by_problem(results, draw, varied="p")


def _learners(runs: Sequence[RunResult]) -> list[RunResult]:
    """They set the axes. An agent that calls the solver would squeeze them with its tiny gaps."""
    return [run for run in runs if run["knows"] != KNOWS_DYNAMICS]


def _lowest_gap_shown(runs: Sequence[RunResult]) -> float:
    points = (point for run in _learners(runs) for point in run["learning_curve"])
    lowest = 100 * min((point["gap"] for point in points if point["gap"] is not None), default=0)
    decade = np.floor(np.log10(np.clip(lowest, SMALLEST_GAP, 0.1)))
    # A gap within the optimum's own error cannot be told from 0.
    error = max(100 * min(errors_of(run, run["problem"]).gap for run in runs), SMALLEST_GAP)
    return float(10 ** max(decade, np.ceil(np.log10(error))))


def _gap_axis(axes: Axes, floor: float = SMALLEST_GAP) -> None:
    """Whole decades of percent. The `floor` also stands for every smaller gap."""
    low, high = np.log10(np.clip(axes.dataLim.intervaly, SMALLEST_GAP, 1e6))
    decades = 10.0 ** np.arange(np.floor(min(low, high) + 1e-4), np.floor(max(high, low + 1)) + 1)
    axes.set(ylabel="gap to the optimum", yscale="log")
    labels = [f"≤ {gap:g}%" if gap < 2 * floor else f"{gap:g}%" for gap in decades]
    axes.set_yticks(decades, labels)
    axes.set_ylim(decades[0] / 1.5, max(1.5 * 10**high, 10 * decades[0]))
    axes.tick_params(which="minor", labelleft=False)


@styled
def suite_scores(results: Sequence[RunResult]) -> Figure:
    """Every run's score. The axis is logarithmic in 1 − score, which separates good agents."""

    def shortfall(run: RunResult) -> float | None:
        score = run["score"]
        return None if score is None else 1 - min(max(score, LOWEST_DRAWN), HIGHEST_DRAWN)

    figure, axes, entries = _seeds_by_task(results, list(TASKS), shortfall)
    # What is drawn is 1 − score, upside down, and the ticks name the scores.
    ticks = [HIGHEST_DRAWN, 0.99, 0.9, 0.5, 0, -1, -9, LOWEST_DRAWN]
    labels = [f"≥ {HIGHEST_DRAWN}", *(f"{tick:g}" for tick in ticks[1:-1]), f"≤ {LOWEST_DRAWN:g}"]
    axes.set_yticks(1 - np.array(ticks), labels)
    axes.minorticks_off()
    axes.set_ylim(1.5 * max(axes.dataLim.y1, 1), (1 - HIGHEST_DRAWN) / 1.5)
    axes.set_ylabel("score (log scale in 1 − score)")
    axes.axhline(1, zorder=0, label="the best simple baseline", **BASELINE)
    legend(figure, entries)
    return figure


def _seeds_by_task(
    results: Sequence[RunResult], tasks: list[str], height: Callable[[RunResult], float | None]
) -> tuple[Figure, Axes, dict[str, Style]]:
    title = "Medians, each on a line through every seed"
    figure, [axes] = panels(1, width=PAGE, height=2.9, title=title)
    variants = variants_of(results)
    entries: dict[str, Style] = {}
    for place, (name, own, style) in enumerate(variants):
        entries[name] = style | {"linestyle": "", "fillstyle": "full", "markersize": 4.5}
        for task, runs in by_task(own).items():
            if seeds := [value for value in map(height, runs) if value is not None]:
                x = tasks.index(task) + 0.8 * ((place + 0.5) / len(variants) - 0.5)
                axes.plot([x] * len(seeds), seeds, "_-", color=style["color"], linewidth=0.6)
                axes.plot(x, np.median(seeds), **entries[name])
    axes.set(xlim=(-0.5, len(tasks) - 0.5), xlabel="task", yscale="log")
    axes.set_xticks(range(len(tasks)), tasks)
    for edge in np.arange(len(tasks) - 1) + 0.5:
        axes.axvline(edge, color="0.88", linewidth=0.6, zorder=0)
    return figure, axes, entries


@styled
def distances_to_bound(results: Sequence[RunResult]) -> Figure:
    """Every run's distance above the bound, beside the scoreboard's three baselines."""
    figure, axes, entries = _seeds_by_task(
        results, list(NETWORK_TASKS), lambda run: max(100 * run["above_bound"], 0.1)
    )
    places = np.arange(len(NETWORK_TASKS))
    for row, dashes in zip(network_baseline_rows(), (":", "--", "-"), strict=True):
        levels = [100 * cell.get("above_bound", np.nan) for cell in row["tasks"].values()]
        style: Style = {"linestyle": dashes, "label": with_knowledge(row["agent"], row["knows"])}
        axes.hlines(levels, places - 0.42, places + 0.42, color="0.35", **style)
    axes.set_ylabel("simulated cost above the bound")
    axes.yaxis.set_major_formatter("{x:,g}%")
    legend(figure, entries)
    return figure


@styled
def age_distributions(
    problem: Problem, entries: Sequence[Entry], results: Sequence[Evaluation]
) -> Figure:
    """Each policy's share of the slots at each age."""
    figure, [axes] = panels(1, height=2.3, title=heading(problem))
    last_age = max(result.quantile(SHOWN_QUANTILE) for result in results)
    styles = {}
    for entry, result in zip(entries, results, strict=True):
        shares = result.age_distribution[: int(min(last_age, len(result.age_distribution))) + 1]
        ages = np.flatnonzero(shares)
        axes.plot(ages, shares[ages], markevery=max(len(ages) // 20, 1), **entry.style)
        words = [f"mean {result.average_age:.3f}", fallback_note(result.time_past_table)]
        styles[f"{entry.title}: {', '.join(filter(None, words))}"] = entry.style
    which = ", over all sources" if problem.layout.source_count > 1 else ""
    axes.set(xlabel=f"age{which}", ylabel="share of the slots", yscale="log")
    axes.set_ylim(bottom=max(axes.get_ylim()[0], 1e-3 * (1 - SHOWN_QUANTILE)))
    whole_ticks(axes.xaxis)
    legend(figure, styles)
    return figure


@styled
def age_over_time(study: TraceStudy) -> Figure:
    """The replayed ages, each a mean over a stretch of slots, and what each model predicts."""
    figure, [axes] = panels(1, width=PAGE, height=2.3)
    slots = study.report["slots"]
    edges = np.unique(np.linspace(0, slots, POINTS + 1).astype(int))
    for (name, ages), colour in zip(study.ages.items(), (*COLOURS[:2], "0.35"), strict=False):
        means = np.add.reduceat(ages, edges[:-1]) / np.diff(edges)
        axes.stairs(means, edges, baseline=None, color=colour, label=name)
    for model, best in study.solutions.items():
        label = f"the {MODELS[model]} model predicts"
        axes.axhline(best.average_age, label=label, **MODEL_STYLES[model])
    stretch = f", mean over {slots / POINTS:,.0f} slots" if slots > 1.5 * POINTS else ""
    axes.set(xlabel="slot", ylabel=f"age{stretch}", yscale="log", xlim=(0, slots))
    axes.yaxis.set_major_formatter("{x:,.0f}")
    if np.ptp(np.log10(axes.get_ylim())) < 1.2:
        axes.yaxis.set_minor_formatter("{x:,.0f}")
    legend(figure)
    return figure


@styled
def outage_lengths(study: TraceStudy, trace: np.ndarray) -> Figure:
    """How many outages are of each length or longer: on the trace, and by each fitted model."""
    figure, [axes] = panels(1)
    lengths = np.sort(outages(trace))
    report = study.report
    seen, first = np.unique(lengths, return_index=True)
    axes.plot(seen, len(lengths) - first, "o", color="black", label="the trace")
    p, after_erasure = report["p"], report["p_after_erasure"]
    # Each model gives the number of outages, and the probability that one ends in a slot.
    fits = {"iid": (len(trace) * p * (1 - p), p), "markov": (len(lengths), after_erasure)}
    longest = 1.5 * lengths.max(initial=4)
    x = np.geomspace(1, longest, 200)
    for model, (count, ending) in fits.items():
        if count and ending:
            label = f"the {MODELS[model]} model"
            axes.plot(x, count * (1 - ending) ** (x - 1), label=label, **MODEL_STYLES[model])
    axes.set(xlim=(0.9, longest), ylim=(0.1, 2 * max(len(lengths), fits["iid"][0], 5)))
    axes.set(xscale="log", yscale="log", xlabel="slots lost in a row")
    axes.set(ylabel="outages at least that long")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:,g}")
    axes.xaxis.set_minor_formatter("{x:,g}" if longest < 12 else "")
    legend(figure)
    return figure
