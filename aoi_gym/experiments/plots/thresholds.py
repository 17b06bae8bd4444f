"""The ages at which learned policies drop an update, beside the optimal one's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from aoi_gym._types import Style
from aoi_gym.baselines import Thresholds
from aoi_gym.baselines._lattice.service import Service
from aoi_gym.baselines.solver import optimum
from aoi_gym.experiments.plots.style import label, legend, panels, styles_of
from aoi_gym.experiments.runs import Run
from aoi_gym.experiments.statistics import Result, grouped, summarise
from aoi_gym.model import Model
from aoi_gym.policies import RandomTable, TablePolicy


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


def _likeliest(policy: Any) -> Any:
    """A random policy is drawn by its likeliest action."""
    if isinstance(policy, RandomTable):
        return TablePolicy.over(policy.numbering, policy.chances.argmax(axis=-1))
    return policy


def _agreement(results: Sequence[Result]) -> str:
    summary = summarise(results)
    notes = []
    if summary["agreement"] is not None:
        notes.append(f"optimal in {summary['agreement']:.2%} of slots")
    if summary["structure_violations"] is not None:
        notes.append(f"{summary['structure_violations']:,.0f} violations of the theorems")
    return ": " + ", ".join(notes) if notes else ""
