"""The paper's three figures, and three of ours, each with its data."""

from collections.abc import Callable, Sequence

import gymnasium as gym
import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from aoi_gym._utils.files import csv_text
from aoi_gym._utils.types import Style
from aoi_gym.baselines import (
    best_fixed_redundancy,
    evaluate,
    lookahead,
    persistent_age,
    reference_rules,
    restart_age,
    solve,
)
from aoi_gym.baselines.solvers.choice import long_run_of
from aoi_gym.envs.rendering import renderer
from aoi_gym.experiments.plots import COLOURS, legend, panels, picture_files, styled
from aoi_gym.experiments.plots.thresholds import AGE, L, Slice, draw_decisions
from aoi_gym.model import Model
from aoi_gym.problems import as_problem
from aoi_gym.rateless.link import EVENTS, Link, LinkLayout

# Each policy has the same line in every figure.
LINES: dict[str, Style] = {
    "optimal": {"marker": "o", "linestyle": "-", "color": COLOURS[0]},
    "persistent": {"marker": "s", "linestyle": "--", "color": COLOURS[1]},
    "restart": {"marker": "^", "linestyle": ":", "color": COLOURS[2]},
}
SIZES = (2, 3, 4, 5, 6, 8, 10, 15, 20, 50)
PROBABILITIES = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
SMALLEST_GAP = 1e-10  # The solver cannot tell a smaller one from 0.

Table = list[Sequence[object]]
"""A figure's data, which the function that draws it fills in. The first row is the header."""


def figure_files() -> dict[str, bytes | str]:
    files: dict[str, bytes | str] = {}
    for name, draw in FIGURES.items():
        table: Table = []
        files |= picture_files({name: styled(draw)(table)})
        files[f"{name}.csv"] = csv_text(list(map(str, table[0])), table[1:])
    return files


def _sample_path(table: Table) -> Figure:
    env = gym.make("RatelessAoI-v0", k=3, p=0.5)
    policy = solve(k=3, p=0.5).policy
    state, _ = env.reset(seed=25)
    path = renderer(LinkLayout(3), fps=1, slots=30)
    table.append(["slot", "age", "d", "l", "action", *EVENTS])
    for slot in range(30):
        action = int(policy(state))
        after, *_, info = env.step(action)
        path.record(action, info, tuple(after))
        table.append([slot, *state.tolist(), action, *(int(info[name]) for name in EVENTS)])
        state = after
    figure, [axes] = panels(1)
    path.draw_sources([axes])
    axes.legend().remove()  # The figure gets one.
    legend(figure)
    return figure


def _thresholds(table: Table) -> Figure:
    table.append(["panel", "k", "p", "age", "d", "l", "action"])
    figure, all_axes = panels(4, columns=2, height=2.2)
    slices = [(5, Slice(L, 3)), *((10, Slice(AGE, age)) for age in (19, 20, 21))]
    for axes, name, (k, own) in zip(all_axes, "abcd", slices, strict=True):
        states, best = own.states(Link(Model(k)), (k, 30)), solve(k=k, p=0.5).policy
        draw_decisions(axes, states, own.fixed, best, best)
        axes.set_title(f"({name}) p = 0.5, k = {k}, {own}")
        table += [[name, k, 0.5, *row] for row in np.column_stack([states, best(states)]).tolist()]
    legend(figure)
    return figure


def _performance(table: Table) -> Figure:
    rows = [
        [p, solve(k=5, p=p).average_age, persistent_age(5, p), restart_age(5, p)]
        for p in (np.arange(10, 91, 5) / 100).tolist()
    ]
    table += [["p", "optimal", "persistent", "restart"], *rows]
    p, optimal, persistent, restart = np.array(rows).T
    figure, (ages, gaps) = panels(2)
    for name, age in {"persistent": persistent, "optimal": optimal}.items():
        ages.plot(p, age, label=name, **LINES[name])
    ages.set(xlabel="delivery probability p", ylabel="average age (k = 5)", ylim=(0, None))
    for name, age in {"persistent": persistent, "restart": restart}.items():
        gaps.plot(p, 100 * (age / optimal - 1), label=name, **LINES[name])
    gaps.set(xlabel="delivery probability p", ylabel="gap to the optimum (%)", ylim=(0, None))
    legend(figure)
    return figure


def _lookahead_gap(table: Table) -> Figure:
    gaps = np.array([[evaluate(lookahead(k, p)).gap for p in PROBABILITIES] for k in SIZES])
    table.append(["k", "p", "gap"])
    table += [[SIZES[i], PROBABILITIES[j], float(gap)] for (i, j), gap in np.ndenumerate(gaps)]
    figure, [axes] = panels(1, height=2.4, title="The gap of lookahead (white: optimal)")
    shown = np.ma.masked_less(gaps, SMALLEST_GAP)
    norm = LogNorm(SMALLEST_GAP, 1e-3)
    picture = axes.pcolormesh(shown, norm=norm, cmap="viridis_r", edgecolor="0.85", linewidth=0.3)
    axes.set_xticks(np.arange(len(PROBABILITIES)) + 0.5, [f"{p}"[1:] for p in PROBABILITIES])
    axes.set_yticks(np.arange(len(SIZES)) + 0.5, list(map(str, SIZES)))
    axes.set(xlabel="delivery probability p", ylabel="symbols in an update k")
    figure.colorbar(picture, label="its age / the optimal age − 1")
    return figure


def _age_and_energy(table: Table) -> Figure:
    table.append(["p", "energy_price", "send_rate", "average_age"])
    figure, [axes] = panels(1)
    for p, style, colour in zip((0.3, 0.5, 0.8), ("s--", "o-", "^:"), COLOURS, strict=False):
        prices = [0.0, *np.geomspace(2, 200, 21).tolist()]
        results = [evaluate(solve(k=5, p=p, energy_price=price).policy) for price in prices]
        points = [(result.send_rate, result.average_age) for result in results]
        axes.plot(*np.array(points).T, style, color=colour, label=f"p = {p}")
        table += [[p, price, *point] for price, point in zip(prices, points, strict=True)]
    axes.set(xlabel="share of slots that send", ylabel="lowest average age (k = 5)", ylim=(0, None))
    legend(figure)
    return figure


def _age_and_delay(table: Table) -> Figure:
    _, fixed = best_fixed_redundancy(k=5, p=0.5)
    rows = []
    for delay in range(9):
        best = solve(feedback_delay=delay)
        restart, persistent, *_ = reference_rules(feedback_delay=delay).values()
        ages = [
            long_run_of(own, as_problem(best.model)).average_age for own in (restart, persistent)
        ]
        rows.append([delay, best.average_age, *ages, fixed])
    table += [["delay", "optimal", "restart", "persistent", "fixed_redundancy"], *rows]
    delays, *columns, _ = np.array(rows).T
    figure, [axes] = panels(1, height=2.2)
    for name, column in zip(("optimal", "restart", "persistent"), columns, strict=True):
        label = name if name == "optimal" else f"late-{name}"
        axes.plot(delays, column, label=label, **LINES[name])
    for age, name in [(fixed, "no feedback"), (columns[0][0], "instant feedback")]:
        axes.axhline(age, color="0.4", linewidth=0.6)
        axes.annotate(name, (8, age), (0, 2), textcoords="offset points", ha="right", color="0.3")
    axes.set(xlabel="feedback delay (slots)", ylabel="average age (k = 5, p = 0.5)")
    axes.set_ylim(13.5, 17.6)
    legend(figure)
    return figure


FIGURES: dict[str, Callable[[Table], Figure]] = {
    "sample_path": _sample_path,
    "thresholds": _thresholds,
    "performance": _performance,
    "lookahead_gap": _lookahead_gap,
    "age_and_energy": _age_and_energy,
    "age_and_delay": _age_and_delay,
}
