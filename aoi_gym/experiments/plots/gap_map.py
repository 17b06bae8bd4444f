"""Where in the state space a policy loses against the optimum."""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from aoi_gym._types import MaxAge
from aoi_gym.baselines import split_gap
from aoi_gym.core.problem import Problem
from aoi_gym.experiments.plots.planes import plane_of
from aoi_gym.experiments.plots.style import panels, wrapped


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
