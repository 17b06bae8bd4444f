"""Pictures for any problem: what a policy does, its ages in a run, and where it loses."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from aoi_gym._utils import progress
from aoi_gym._utils.display import percent, printable
from aoi_gym._utils.types import MaxAge, Style
from aoi_gym.adapters import adapt
from aoi_gym.adapters.loop import env_of
from aoi_gym.baselines import split_gap
from aoi_gym.baselines.solvers.solver import optimum
from aoi_gym.core.layout import Layout
from aoi_gym.core.problem import Problem
from aoi_gym.envs.rendering import SOURCES_SHOWN, Renderer, renderer
from aoi_gym.envs.vector import endless_envs
from aoi_gym.experiments.plots import (
    COLUMN,
    OPTIMAL,
    PAGE,
    Entry,
    Sheet,
    fallback_note,
    heading,
    legend,
    panels,
    styled,
    whole_ticks,
)
from aoi_gym.experiments.statistics import is_the_link
from aoi_gym.policies.base import Policy

MEANINGS = {"d": "update's age d", "l": "symbols delivered l"}

SLOTS = 1000  # A policy map runs each env for this many slots.
SOURCE_SLOTS = 10**6  # of all its envs and sources together, roughly
CELLS = 60  # along an axis, at most
FEWEST_VISITS = 3  # A cell with fewer stays white.
SHOWN_STATES = 150  # in a scatter of advantages

MOST_PANELS = 6
SHOWN_SHARE = 0.999  # Each axis of a gap map holds this share of the gap.
SMALLEST_GAP = 1e-10  # in percent; a cell with less loses only by rounding
COLOUR_RANGE = 1e4  # A cell with a smaller part of the largest one's gap stays white.


class Axis(NamedTuple):
    """An entry of some states. One that they lack has no name, and is 0."""

    name: str
    values: np.ndarray


def _plane(layout: Layout, states: np.ndarray) -> list[Axis]:
    """x, y, and an entry by whose values a picture may be split."""

    def entries(source: int) -> list[Axis]:
        """With its reported age first."""
        shape, own = layout.shapes[source], states[:, layout.first_columns[source] :]
        owner = f"source {source}'s " if layout.source_count > 1 else ""
        meanings = MEANINGS if shape.entries[:3] == ("age", "d", "l") else {}
        return [
            Axis(owner + meanings.get(name, name), own[:, shape.entries.index(name)])
            for name in dict.fromkeys([shape.ages[0], *shape.entries])
        ]

    x, *others = entries(layout.source_count - 1)
    if layout.source_count > 1:
        others = [entries(0)[0], *others[-1:]]
    lacking = Axis("", np.zeros(len(states), int))
    return [x, *others, lacking, lacking][:3]


def _name_the_axes(axes: Axes, x: Axis, y: Axis) -> None:
    axes.set(xlabel=x.name, ylabel=y.name)
    whole_ticks(axes.xaxis, axes.yaxis)
    axes.yaxis.set_visible(bool(y.name))


@styled
def policy_maps(problem: Problem, entries: Sequence[Entry]) -> Figure:
    """A panel for each entry: how often the first source takes some actions, in a seeded run."""
    layout = problem.layout
    names = layout.shapes[0].actions
    if layout.source_count > 1:
        actions, meaning = range(1, len(names)), "share of slots that serve source 0"
    else:
        actions, meaning = range(len(names))[-1:], f"share of slots with “{printable(names[-1])}”"

    samples = []
    for entry in entries:
        states, joint = seeded_run(problem, entry.policies[0])
        taken = np.isin(layout.taken_actions(states, joint)[:, 0], actions)
        is_own = ~entry.policies[0].falls_back(states)
        x_axis, y_axis, third = _plane(layout, states)
        if layout.source_count == 1 and len(names) > 2 and third.name:
            x_axis, y_axis = y_axis, third  # The choice between ways to be served tells the most.
        samples.append([x_axis.values, y_axis.values, taken, is_own])
    edges = [_edges(np.concatenate([own[axis] for own in samples])) for axis in (0, 1)]
    title = f"{heading(problem)}\n(white: it seldom acts there)"
    figure, all_axes = panels(len(entries), height=2.3, title=title)
    for axes, entry, (x, y, taken, is_own) in zip(all_axes, entries, samples, strict=True):
        visits, *_ = np.histogram2d(x, y, edges, weights=is_own)
        hits, *_ = np.histogram2d(x, y, edges, weights=taken * is_own)
        share = np.ma.masked_where(visits < FEWEST_VISITS, hits / np.maximum(visits, 1))
        picture = axes.pcolormesh(*edges, share.T, cmap="cividis", vmin=0, vmax=1, rasterized=True)
        axes.set_title(f"{entry.title}\n{fallback_note(1 - is_own.mean())}".rstrip())
        _name_the_axes(axes, x_axis, y_axis)
    figure.colorbar(picture, ax=all_axes, label=meaning)
    return figure


def seeded_run(problem: Problem, policy: Policy) -> tuple[np.ndarray, np.ndarray]:
    """The states and the actions of many envs, in all the slots."""
    random = np.random.default_rng(0)
    count = int(np.clip(SOURCE_SLOTS // SLOTS // problem.layout.source_count, 8, 256))
    envs = endless_envs(problem, count)
    states, actions = [envs.reset(seed=0)[0]], []
    for slot in range(SLOTS):
        progress.report("running the policy for its picture", slot / SLOTS)
        actions.append(policy.sample(states[-1], random))
        states.append(envs.step(actions[-1])[0])
    return np.concatenate(states[:-1]), np.concatenate(actions)


def _edges(values: np.ndarray) -> np.ndarray:
    lowest = int(values.min())
    top = int(np.quantile(values, 0.9995)) + 1
    step = math.ceil((top - lowest) / CELLS)
    return np.arange(lowest, top + step, step) - 0.5


@styled
def sample_paths(problem: Problem, entries: Sequence[Entry], slots: int, seed: int) -> Figure:
    """A panel for each entry and each of the first sources. All get the same random draws."""
    sources = problem.layout.source_count
    shown = min(sources, SOURCES_SHOWN)
    part = f", the first {shown} of {sources} sources" if shown < sources else ""
    title = f"{heading(problem)} (seed {seed}{part})"
    figure, all_axes = panels(len(entries) * shown, 1, PAGE, 1.5, title)
    for row, entry in enumerate(entries):
        own_axes = all_axes[row * shown :][:shown]
        path, is_left = _sample_path(problem, entry.policies[0], slots, seed)
        path.draw_sources(own_axes)
        own_axes[0].set_title(entry.title)
        for axes in own_axes if any(is_left) else ():
            shade = axes.stairs(is_left, fill=True, color="#FDE8C8", zorder=0)
            shade.set(transform=axes.get_xaxis_transform(), label="the fallback policy acts")
    # On scales of their own, a poor policy's ages would look like a good one's.
    for source in range(shown):
        tallest = max(all_axes[source::shown], key=lambda axes: axes.get_ylim()[1])
        for axes in all_axes[source::shown]:
            axes.set(yticks=tallest.get_yticks(), ylim=tallest.get_ylim())
            axes.set_ylabel(f"source {source}'s age" if sources > 1 else "age")
    # With different actions, one marker could have two meanings.
    if len({shape.actions for shape in problem.layout.shapes[:shown]}) == 1:
        for own in filter(None, map(Axes.get_legend, all_axes)):
            own.remove()
        legend(figure)
    return figure


def _sample_path(
    problem: Problem, policy: Policy, slots: int, seed: int
) -> tuple[Renderer, list[bool]]:
    """With whether the fallback policy acts, in each slot."""
    env = env_of(problem)
    state, _ = env.reset(seed=seed)
    random = np.random.default_rng([seed, 1])  # not the env's stream
    path, is_left = renderer(problem.layout, fps=1, slots=slots), []
    for stationary, length in policy.phases(slots):
        for _ in range(length):
            [action] = stationary.sample(state[None], random)
            is_left += stationary.falls_back(state[None]).tolist()
            state, *_, info = env.step(action)
            path.record(action, info, tuple(state))
    return path, is_left


@styled
def gap_map(
    policy: object, problem: Problem, max_age: MaxAge | None = None, tolerance: float | None = None
) -> Figure:
    """Where a policy loses: over two entries of the state, with a panel for groups of a third.

    A group in which next to nothing is lost gets no panel.
    """
    split = split_gap(policy, problem, max_age=max_age, tolerance=tolerance)
    error = 0.0 if is_the_link(problem.record) else split.accuracy
    x_axis, y_axis, third_axis = _plane(problem.layout, split.states)
    x, y, third = x_axis.values, y_axis.values, third_axis.values
    lowest_y = min(int(y.min()), 0)
    y = y - lowest_y
    total = split.gap.sum()
    weights = split.gap if total > 1e-12 else split.time_share  # An optimal policy has no gap.
    right, top = _extent(x, weights), _extent(y, weights)

    values = np.unique(third)
    groups = np.array_split(values, min(len(values), MOST_PANELS))
    grids = np.zeros((len(groups), top, right))  # the gap, in percent
    for grid, group in zip(grids, groups, strict=True):
        inside = np.isin(third, group) & (x < right) & (y < top)
        np.add.at(grid, (y[inside], x[inside]), 100 * split.gap[inside])

    largest = max(grids.max(), SMALLEST_GAP)
    faintest = largest / COLOUR_RANGE
    shown = [place for place, grid in enumerate(grids) if grid.max() >= faintest]
    if not shown:
        is_sure = split.agreement is not None
        extent = "in every state that it visits" if is_sure else "as far as the bounds can tell"
        figure: Figure = Sheet((COLUMN, 1.2))
        figure.suptitle(f"The policy is optimal {extent}.\n{heading(problem)}")
        return figure

    title = f"Where the gap of {_share(total, 3, error)} is lost\n{heading(problem)}"
    acting = adapt(policy, problem, {}).on_states(max_age).with_fallback(problem.layout, max_age)
    if note := fallback_note(split.time_share @ acting.falls_back(split.states)):
        title += f"\n({note})"
    figure, all_axes = panels(len(shown), 2 if len(shown) == 4 else 3, height=2.1, title=title)
    for axes, place in zip(all_axes, shown, strict=True):
        group = groups[place]
        picture = axes.imshow(
            np.ma.masked_less(grids[place], faintest),
            origin="lower",
            aspect="auto",
            cmap="viridis_r",
            norm=LogNorm(faintest, largest),
            extent=(-0.5, right - 0.5, lowest_y - 0.5, lowest_y + top - 0.5),
        )
        if third_axis.name:
            which = f"{group[0]} to {group[-1]}" if len(group) > 1 else group[0]
            lost = split.gap[np.isin(third, group)].sum()
            axes.set_title(f"{third_axis.name} = {which}\n{_share(lost, 2, error)} is lost here")
        _name_the_axes(axes, x_axis, y_axis)
        axes.set_xlim(left=x.min() - 0.5)
    figure.colorbar(picture, ax=all_axes, label="part of the gap, in %")
    return figure


def _share(gap: float, significant: int, error: float) -> str:
    """In percent, with this many significant digits, or fewer if the error supports no more."""
    if not (error and gap):
        return f"{100 * gap:.{significant}g}%"
    decimals = significant - 1 - int(np.floor(np.log10(100 * gap)))
    return percent(gap, max(decimals, 0), error)


def _extent(entries: np.ndarray, weights: np.ndarray) -> int:
    """How many cells an axis needs to hold nearly all the weight."""
    cumulative = np.cumsum(np.bincount(entries, weights))
    return int(np.searchsorted(cumulative, SHOWN_SHARE * weights.sum())) + 2


@styled
def advantage_scatter(problem: Problem, entries: Sequence[Entry]) -> Figure:
    """For any problem: each action's, in the states that the optimum visits the most."""
    best = optimum(problem, entries[0].runs[0].result.get("tolerance"))
    visited, _ = seeded_run(problem, best.policy)
    states, visits = np.unique(visited, axis=0, return_counts=True)
    states = states[np.argsort(-visits, kind="stable")[:SHOWN_STATES]]
    title = f"{heading(problem)}\n(the optimum's {len(states)} commonest states)"
    figure, [axes] = panels(1, height=2.6, title=title)
    exact = best.advantage(states).ravel()
    styles: dict[str, Style] = {entry.title: entry.style | {"linestyle": ""} for entry in entries}
    for entry in entries:
        axes.plot(exact, entry.runs[0].advantage(states).ravel(), **styles[entry.title])
    axes.axline((0, 0), slope=1, **OPTIMAL)
    axes.set(xlabel="exact advantage", ylabel="learned advantage")
    legend(figure, {"exact": OPTIMAL} | styles)
    return figure
