"""What policies do, on the problems that have no thresholds to draw."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from aoi_gym.baselines._engines import finishing_past
from aoi_gym.core.problem import Problem
from aoi_gym.experiments.plots import panels
from aoi_gym.policies import Policy, draw

LINKS, SLOTS = 256, 1000
CELLS = 60  # along an axis


def policy_maps(problem: Problem, policies: Sequence[tuple[str, Policy]]) -> Figure:
    """Over the states that each visits in a seeded run: whom it serves, or when it starts anew."""
    layout, maps = problem.layout, []
    several = len(layout.sizes) > 1
    for _, policy in policies:
        states, actions = _visited(problem, policy)
        ages, d, l = layout.sources(states)
        if several:
            maps.append((ages[:, 1:].max(axis=1), ages[:, 0], actions < 2))
        else:
            maps.append((d[:, 0], l[:, 0], actions == 1))
    edges = [_edges(np.concatenate([each[axis] for each in maps])) for axis in (0, 1)]
    names = ["d, as last heard", "l, as last heard"]
    if several:
        names = [
            "source 1's age" if len(layout.sizes) == 2 else "the others' highest age",
            "source 0's age",
        ]

    figure, all_axes = panels(len(maps))
    for axes, (label, _), (x, y, chosen) in zip(all_axes, policies, maps, strict=True):
        visits, hits = (np.histogram2d(x, y, edges, weights=w)[0] for w in (None, chosen))
        share = np.ma.masked_where(visits < 3, hits / np.maximum(visits, 1))
        picture = axes.pcolormesh(*edges, share.T, cmap="cividis", vmin=0, vmax=1)
        axes.set(xlabel=names[0], ylabel=names[1])
        axes.set_title(label, parse_math=False, fontsize=10)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(6, integer=True))
    what = "serve source 0" if several else "start an update"
    figure.colorbar(picture, ax=all_axes, label=f"share of slots that {what}")
    figure.suptitle(f"{problem}\n(white: seldom visited)", fontsize=10)
    return figure


def _visited(problem: Problem, policy: Policy) -> tuple[np.ndarray, np.ndarray]:
    envs = gym.make_vec(problem.env_id, LINKS, max_episode_steps=-1, **problem.keywords)
    chances, random = finishing_past(policy, problem.layout, None), np.random.default_rng(0)
    states, path = envs.reset(seed=0)[0], []
    for _ in range(SLOTS):
        path.append((states, actions := draw(chances(states), random)))
        states = envs.step(actions)[0]
    return np.concatenate([s for s, _ in path]), np.concatenate([a for _, a in path])


def _edges(values: np.ndarray) -> Any:
    top = int(np.quantile(values, 0.9995)) + 1
    return np.arange(values.min(), top + 1, -(-top // CELLS)) - 0.5
