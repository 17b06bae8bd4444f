"""Pictures of the link's thresholds: as drop ages, as dots and crosses, and as advantages."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from aoi_gym._utils.checks import whole_number
from aoi_gym._utils.types import Style
from aoi_gym.baselines.scoring.structure import recovered_share
from aoi_gym.baselines.solvers.link.service import Service
from aoi_gym.baselines.solvers.solver import optimum
from aoi_gym.core.layout import in_batches
from aoi_gym.experiments.plots import (
    COLOURS,
    OPTIMAL,
    Entry,
    band,
    legend,
    panels,
    styled,
    whole_ticks,
)
from aoi_gym.policies.base import Policy
from aoi_gym.rateless.link import Link

AGE, D, L = range(3)  # the entries of a state
SYMBOLS = ("δ", "d", "l")
MEANINGS = ("age δ", "update's age d", "symbols delivered l")

MOST_START_AGES = 200
MOST_CELLS = 10**6  # in a map of dots and crosses
MOST_MARKERS = 25  # on one line
ROW_POINTS = 5  # The rows above a panel are this far apart.
STEPS: Style = {"drawstyle": "steps-mid"}

DOTS: Style = {"linestyle": "", "fillstyle": "full"}
DECISIONS: dict[str, Style] = {
    "start a new update": DOTS | {"marker": "o", "color": COLOURS[1]},
    "continue": DOTS | {"marker": "x", "color": COLOURS[0]},
    "the fallback policy acts": DOTS | {"marker": "_", "color": "0.6"},
    "not the optimum's action": {"linestyle": "", "marker": "s", "color": "#E41A1C"},
}


def usual_symbols(k: int) -> list[int]:
    """Three values of l at which updates are dropped: an update's luck varies by about √k."""
    return sorted({min(max(round(i * math.sqrt(k) / 2), i), k - 1) for i in (1, 2, 3)})


def oldest_solved(link: Link) -> int:
    return optimum(link).thresholds.max_age


def _usual_start_ages(link: Link) -> tuple[int, int]:
    service, k, oldest = Service(link.model), link.model.k, oldest_solved(link)
    resting = states_of(link, np.arange(k, oldest), 0, 0, 1)
    idling = int(optimum(link).policy.answers(resting).argmax())
    last = max(service.quantile(1e-3), min(oldest // 4, 3 * k)) + idling
    return max(service.earliest(1e-3), k), min(last, oldest)


def states_of(link: Link, *entries: np.ndarray | int) -> np.ndarray:
    """From δ, d, l and the last outcome, which are broadcast against each other."""
    return np.stack(np.broadcast_arrays(*entries), axis=-1)[..., : len(link.model.start)]


def _starts(policy: Policy, states: np.ndarray) -> np.ndarray:
    """A random policy is drawn by its likeliest action."""
    answers = np.concatenate([*map(policy.answers, in_batches(states))])
    return np.asarray((answers.argmax(axis=-1) if policy.is_random else answers) == 1)


def _with_recovered(entry: Entry, link: Link) -> str:
    shares = [recovered_share(policy, link) for policy in entry.policies]
    known = [share for share in shares if share is not None]
    return f"{entry.name}: {np.median(known):.1%} recovered" if known else entry.name


def _name_of_the_optimum(entries: Sequence[Entry]) -> str:
    return "the true optimum" if any(entry.name == "optimal" for entry in entries) else "optimal"


def _line(
    policies: Sequence[Policy], link: Link, start_ages: np.ndarray, l: int, last: int
) -> np.ndarray:
    """What is done with the updates that hold l symbols, by the age at which they started.

    The rows are the d at which they are dropped, the d from which the fallback policy acts, and
    whether the source idles. Each is the median of the seeds, or the lower of the middle two.
    """
    d = np.arange(oldest_solved(link) + 1)
    states = states_of(link, start_ages[:, None] + d, d, np.where(d, l, 0), last)
    is_asked = (d == 0) | ((d >= l) & (states[..., AGE] <= d[-1]))
    asked, seeds = states[is_asked], []
    for policy in policies:
        starts, is_left = np.zeros((2, *is_asked.shape), bool)
        starts[is_asked], is_left[is_asked] = _starts(policy, asked), policy.falls_back(asked)
        drop_ages = np.where(starts & ~is_left & (d > 0), d, np.inf).min(axis=1)
        seeds.append([drop_ages, np.where(is_left, d, np.inf).min(axis=1), ~starts[:, 0]])
    return np.asarray(np.sort(seeds, axis=0)[(len(seeds) - 1) // 2])


@styled
def threshold_panels(
    link: Link,
    entries: Sequence[Entry],
    symbols: Sequence[int] = (),
    start_ages: tuple[int, int] | None = None,
    drop_ages: tuple[int, int] | None = None,
) -> Figure:
    """The age at which each entry drops an update, beside the optimum's. Each l has a panel."""
    model = link.model
    first, last = start_ages or _usual_start_ages(link)
    x = np.arange(first, last + 1, math.ceil((last + 1 - first) / MOST_START_AGES))
    symbols = symbols or usual_symbols(model.k)
    places = [(l, last) for last in ((0, 1) if model.bursty else (1,)) for l in symbols]
    has_seeds = any(len(entry.policies) > 1 for entry in entries)
    title = f"{model}, medians over the seeds" if has_seeds else str(model)
    figure, all_axes = panels(len(places), 2 if len(symbols) in (2, 4) else 3, None, 2.1, title)

    styles = {_name_of_the_optimum(entries): OPTIMAL | STEPS}
    for entry in entries:
        styles[_with_recovered(entry, link)] = entry.style | STEPS | {"linewidth": 0.5}
    groups = [[optimum(link).policy], *(entry.policies for entry in entries)]
    rows = 0
    for axes, (l, last) in zip(all_axes, places, strict=True):
        lines = [_line(policies, link, x, l, last) for policies in groups]
        rows = max(rows, _draw_lines(axes, x, lines, list(styles.values()), drop_ages))
    for axes, (l, last) in zip(all_axes, places, strict=True):
        outcome = ("\nafter an erasure", "\nafter a delivery")[last] if model.bursty else ""
        axes.set_title(f"{l} of {model.k} symbols delivered{outcome}", pad=6 + ROW_POINTS * rows)
    figure.set_figheight(figure.get_figheight() * (1 + rows * ROW_POINTS / 72 / 2.1))
    legend(figure, styles)
    return figure


def _draw_lines(
    axes: Axes,
    x: np.ndarray,
    lines: Sequence[np.ndarray],
    styles: Sequence[Style],
    limits: tuple[float, float] | None,
) -> int:
    """The first line is the optimum's. Returns the number of rows that it drew above the axes."""
    drop_ages, fallback_ages, idles = np.swapaxes(lines, 0, 1)
    best, *others = np.nan_to_num(drop_ages, posinf=0).max(axis=1)
    bottom, top = limits or (0, 1.08 * max(best, min(max(others, default=0), 2 * best), 5))
    every = math.ceil(len(x) / MOST_MARKERS)
    # Side by side, so that those that agree do not hide each other.
    shifts = [0, *np.linspace(-0.4, 0.4, 2 * len(others) + 1)[1::2]]
    for line, style, shift in zip(drop_ages, styles, shifts, strict=True):
        axes.plot(x + shift, line, markevery=every, **style)
    axes.set(xlim=(x[0] - 1, x[-1] + 1), ylim=(bottom, top))
    axes.set(xlabel="age at the update's start, δ − d", ylabel="dropped at the age d")
    whole_ticks(axes.xaxis, axes.yaxis)

    # What the lines cannot show
    is_left = fallback_ages <= np.minimum(drop_ages, top)
    remarks = {"never": np.isinf(drop_ages) & ~is_left, "fallback": is_left, "idles": idles == 1}
    row = 0
    for word, marked in remarks.items():
        shown = [(own, style) for own, style in zip(marked, styles, strict=True) if own.any()]
        if shown:
            middle = ROW_POINTS * (row + (len(shown) + 1) / 2)
            place: Style = {"xycoords": "axes fraction", "textcoords": "offset points"}
            axes.annotate(word, (0, 1), (0, middle), ha="right", va="center", size=7, **place)
        for where, style in shown:
            row += 1
            lift = ScaledTranslation(0, ROW_POINTS * row / 72, axes.figure.dpi_scale_trans)
            above = axes.get_xaxis_transform() + lift
            marks: Style = style | {"gid": word, "markevery": every, "clip_on": False}
            axes.plot(x, np.where(where, 1, np.nan), transform=above, **marks)
        row += bool(shown)
    return max(row - 1, 0)


class Slice(NamedTuple):
    """The states with one entry fixed, which is δ or l. The two others are on the axes."""

    fixed: int
    value: int

    def __str__(self) -> str:
        return f"{SYMBOLS[self.fixed]} = {self.value}"

    def states(self, link: Link, ages: tuple[int, int], last: int = 1) -> np.ndarray:
        k = link.model.k
        ranges = [np.arange(ages[0], ages[1] + 1), np.arange(ages[1]), np.arange(k)]
        ranges[self.fixed] = np.array([self.value])
        ranges[D] = np.arange(ranges[AGE][-1] - k + 1)
        whole_number(f"the cells of the map at {self}", math.prod(map(len, ranges)), 1, MOST_CELLS)
        states = states_of(link, *np.ix_(*ranges), last)
        age, d, l = np.moveaxis(states, -1, 0)[:3]
        states = states[(age >= d + k) & (l <= d)]
        if not len(states):
            raise ValueError(f"no state with {self} has an age up to {ages[1]}")
        return states


def draw_decisions(
    axes: Axes, states: np.ndarray, fixed: int, policy: Policy, best: Policy
) -> None:
    """Dots and crosses, as in the paper's Figure 2."""
    x, y = (entry for entry in (AGE, D, L) if entry != fixed)
    starts, is_own = _starts(policy, states), ~policy.falls_back(states)
    differs = is_own & (starts != _starts(best, states))
    box = np.array(axes.bbox.size) / axes.figure.dpi * 72  # in points
    size = min(3.5, *(0.6 * box / (np.ptp(states[:, [x, y]], axis=0) + 1)))
    kinds = [is_own & starts, is_own & ~starts, ~is_own, differs]
    for (name, style), where in zip(DECISIONS.items(), kinds, strict=True):
        sizes: Style = {"ms": size * (1.6 if where is differs else 1), "mew": size / 5}
        axes.plot(states[where, x], states[where, y], gid=name, **style, **sizes)
        if where.any():
            axes.plot([], [], label=name, **style)  # for the legend, at its full size
    axes.set(xlabel=MEANINGS[x], ylabel=MEANINGS[y])
    whole_ticks(axes.xaxis, axes.yaxis)


@styled
def decision_maps(
    link: Link, entries: list[Entry], slices: list[Slice], ages: tuple[int, int] | None, last: int
) -> Figure:
    """For each slice, a panel for the optimum and one for each entry."""
    model, best = link.model, optimum(link).policy
    usual = _usual_start_ages(link)[1]
    slices = slices or [Slice(L, usual_symbols(model.k)[:2][-1]), Slice(AGE, usual)]
    ages = ages or (model.k, usual + max(own.value * (own.fixed == L) for own in slices))
    named = {_name_of_the_optimum(entries): best}
    for entry in entries:
        first = entry._replace(name=entry.title, policies=entry.policies[:1])
        named[_with_recovered(first, link)] = entry.policies[0]
    outcome = (", after an erasure", ", after a delivery")[last] if model.bursty else ""
    columns = max(len(named), 2) if len(named) <= 4 else 3
    figure, all_axes = panels(len(slices) * len(named), columns, None, 2.2, f"{model}{outcome}")
    places = [(own, name) for own in slices for name in named]
    for axes, (own, name) in zip(all_axes, places, strict=True):
        draw_decisions(axes, own.states(link, ages, last), own.fixed, named[name], best)
        axes.set_title(f"{own}: {name}")
    legend(figure)
    return figure


@styled
def advantage_panels(
    link: Link, entries: Sequence[Entry], symbols: Sequence[int], start_age: int | None
) -> Figure:
    """Along an update's age d, what continuing costs more than starting anew."""
    best, model, service = optimum(link), link.model, Service(link.model)
    start_age = start_age or service.quantile(0.5)
    symbols = symbols or usual_symbols(model.k)
    title = f"{model}: an update that started at the age {start_age}"
    title += ", after a delivery" * model.bursty + ". Above 0, it is dropped."
    figure, all_axes = panels(len(symbols), height=2.1, title=title)
    for axes, l in zip(all_axes, symbols, strict=True):
        drop_age = best.thresholds.drop_ages(start_age)[l] or service.quantile(1e-3)
        d = np.arange(max(l, 1), max(3 * drop_age // 2, drop_age + 4) + 1)
        states = states_of(link, start_age + d, d, l, 1)
        exact = best.advantage(states) @ [1, -1]
        axes.axhline(0, color="0.8", linewidth=0.6, zorder=0)
        axes.plot(d, exact, **OPTIMAL)
        for entry in entries:
            seeds = np.array([run.advantage(states) @ [1, -1] for run in entry.runs])
            tried = [own[~np.isnan(own)] if not np.isnan(own).all() else own for own in seeds.T]
            band(axes, d, tried, entry.style | {"markevery": len(d) // MOST_MARKERS + 1})
        # The values of seldom visited states are wild, and would squeeze the rest.
        reach = np.ptp(np.append(exact, 0)) / 2 or 1
        axes.set_ylim(min(exact.min(), 0) - reach, max(exact.max(), 0) + reach)
        axes.set(xlabel="update's age d", ylabel="extra cost of continuing")
        axes.set_title(f"{l} of {model.k} symbols delivered")
        whole_ticks(axes.xaxis)
    legend(figure, {"exact": OPTIMAL} | {entry.name: entry.style for entry in entries})
    return figure
