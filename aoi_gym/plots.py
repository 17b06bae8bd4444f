"""Pictures of policies and of training runs, by the same code that the commands use.

Each function returns a Matplotlib figure. A notebook shows it; in a script, call `plt.show()`.
"""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Number
from reprlib import repr as short
from typing import Any, Unpack

import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure

from aoi_gym._utils.checks import whole_number
from aoi_gym._utils.display import printable
from aoi_gym._utils.types import Keywords, MaxAge
from aoi_gym.adapters import EnvLike, adapt, models, policy_in, problem_of, with_keywords
from aoi_gym.baselines import Evaluation, Solution, Thresholds, evaluate
from aoi_gym.core.problem import Problem
from aoi_gym.custom.problem import Sources
from aoi_gym.experiments import Run
from aoi_gym.experiments.evaluators import exact_baselines
from aoi_gym.experiments.plots import (
    OPTIMAL,
    Entry,
    charts,
    entries_of,
    image,
    maps,
    styles_for,
    thresholds,
)
from aoi_gym.experiments.plots.thresholds import AGE, L, Slice, oldest_solved
from aoi_gym.experiments.statistics import by_label
from aoi_gym.keywords import ProblemKeywords
from aoi_gym.policies.base import reads_states
from aoi_gym.problems import as_problem
from aoi_gym.rateless.link import Link

__all__ = [
    "plot_advantages",
    "plot_age_against_p",
    "plot_age_distribution",
    "plot_decisions",
    "plot_learning_curves",
    "plot_policy",
    "plot_sample_path",
    "plot_thresholds",
]

MAX_SLOTS = 2000  # A longer sample path could not be read.
MAX_PANELS = 24  # for values of one entry of the state

Runs = Run | Sequence[Run] | Mapping[str, Run | Sequence[Run]]


def plot_thresholds(
    policies: object,
    env: EnvLike | None = None,
    *,
    l: int | Sequence[int] = (),
    start_ages: tuple[int, int] | None = None,
    drop_ages: tuple[int, int] | None = None,
    max_age: MaxAge | None = None,
    **keywords: Unpack[ProblemKeywords],
) -> Figure:
    """Draw the ages at which policies for the link drop an update, beside the optimal ones.

    Args:
        policies: A policy, a `Run` or a `Solution`; a list of runs; or a dict of any of these by
            name. A policy is anything that `evaluate` takes.
        env: The env that they act on. Leave it out to give keywords, or if one knows its problem.
        l: The numbers of delivered symbols that get a panel. The default is three small ones.
        start_ages: The first and the last δ − d, along the horizontal axis.
        drop_ages: The lowest and the highest d, along the vertical axis.
        max_age: Past this age, the fallback policy acts.
        **keywords: The problem, as `gym.make` takes it. See `ProblemKeywords`.

    Returns:
        A figure with a panel for each l. The legend has each policy's `recovered`.

    Examples:
        >>> len(plot_thresholds(lambda state: state[1] > 3 * state[2], k=5, l=[1, 4]).axes)
        2
    """
    link, entries = _on_the_link(*_given_policies(policies, env, keywords, max_age))
    k, oldest = link.model.k, oldest_solved(link)
    symbols = _values("l", l, 0, k - 1)
    start_ages = _range("start_ages", start_ages, k, oldest)
    drop_ages = _range("drop_ages", drop_ages, 0, 10**6)
    return _shown(thresholds.threshold_panels(link, entries, symbols, start_ages, drop_ages))


def plot_decisions(
    policies: object,
    env: EnvLike | None = None,
    *,
    l: int | Sequence[int] = (),
    age: int | Sequence[int] = (),
    ages: tuple[int, int] | None = None,
    last: int = 1,
    max_age: MaxAge | None = None,
    **keywords: Unpack[ProblemKeywords],
) -> Figure:
    """Draw the paper's maps of dots and crosses for policies on the link, beside the optimum's.

    Args:
        policies: One or more, as for `plot_thresholds`.
        env: The env that they act on. Leave it out to give keywords, or if one knows its problem.
        l: For each of these numbers of delivered symbols, draw a map over δ and d.
        age: For each of these δ, draw a map over d and l. With neither, there is one of each kind.
        ages: The first and the last δ in the maps over δ and d.
        last: On a Markov channel, 1 for the states after a delivery, and 0 after an erasure.
        max_age: Past this age, the fallback policy acts.
        **keywords: The problem, as `gym.make` takes it. See `ProblemKeywords`.

    Returns:
        A figure with a panel for each map and policy. Actions unlike the optimum's are framed.
    """
    link, entries = _on_the_link(*_given_policies(policies, env, keywords, max_age))
    k, oldest = link.model.k, oldest_solved(link)
    slices = [Slice(L, value) for value in _values("l", l, 0, k - 1)]
    slices += [Slice(AGE, value) for value in _values("age", age, k, oldest)]
    ages, last = _range("ages", ages, k, oldest), whole_number("last", last, 0, 1)
    return _shown(thresholds.decision_maps(link, entries, slices, ages, last))


def plot_policy(
    policies: object,
    env: EnvLike | None = None,
    *,
    max_age: MaxAge | None = None,
    **keywords: Unpack[ProblemKeywords],
) -> Figure:
    """Draw what policies do, over two entries of the states that they visit in a seeded run.

    Args:
        policies: One or more, as for `plot_thresholds`.
        env: The env that they act on. Leave it out to give keywords, or if one knows its problem.
        max_age: Past this age, the fallback policy acts.
        **keywords: The problem, as `gym.make` takes it. See `ProblemKeywords`.

    Returns:
        A figure with a panel for each policy. A cell's colour is how often it takes one action.
    """
    return _shown(maps.policy_maps(*_given_policies(policies, env, keywords, max_age)))


def plot_sample_path(
    policies: object,
    env: EnvLike | None = None,
    *,
    slots: int = 60,
    seed: int = 0,
    max_age: MaxAge | None = None,
    **keywords: Unpack[ProblemKeywords],
) -> Figure:
    """Draw the ages in the first slots after a reset. Every policy gets the same random draws.

    Args:
        policies: One or more, as for `plot_thresholds`.
        env: The env that they act on. Leave it out to give keywords, or if one knows its problem.
        slots: How many slots to draw, up to 2,000.
        seed: The seed of the env, and of a random policy's choices.
        max_age: Past this age, the fallback policy acts.
        **keywords: The problem, as `gym.make` takes it. See `ProblemKeywords`.

    Returns:
        A figure with a panel for each policy, and for each of the first four sources.
    """
    slots = whole_number("slots", slots, 1, MAX_SLOTS)
    seed = whole_number("seed", seed, 0)
    return _shown(
        maps.sample_paths(*_given_policies(policies, env, keywords, max_age), slots, seed)
    )


def plot_age_distribution(
    policies: object,
    env: EnvLike | None = None,
    *,
    max_age: MaxAge | None = None,
    tolerance: float | None = None,
    **keywords: Unpack[ProblemKeywords],
) -> Figure:
    """Draw each policy's exact long-run distribution of the age.

    Args:
        policies: One or more, as for `plot_thresholds`.
        env: The env that they act on. Leave it out to give keywords, or if one knows its problem.
        max_age: Past this age, the fallback policy acts.
        tolerance: The relative accuracy that is enough, as for `evaluate`.
        **keywords: The problem, as `gym.make` takes it. See `ProblemKeywords`.

    Returns:
        A figure with a line for each policy. Several sources' distributions are averaged.
    """
    problem, entries = _given_policies(policies, env, keywords, max_age)
    score = partial(evaluate, env=problem, max_age=max_age, tolerance=tolerance)
    results = [score(entry.policies[0]) for entry in entries]
    for entry, result in zip(entries, results, strict=True):
        if result.starves_from is not None:
            raise ValueError(
                f"{entry.name!r} starves a source, so its age has no distribution. See what it "
                "does with `plot_sample_path`"
            )
    return _shown(charts.age_distributions(problem, entries, results))


def plot_learning_curves(
    runs: Runs, env: EnvLike | None = None, **keywords: Unpack[ProblemKeywords]
) -> Figure:
    """Draw the gap to the optimum against the steps of training.

    Args:
        runs: What `train` or `load_runs` returns, or a list of runs, or a dict of these by name.
            The seeds of a variant are drawn as their median, in a band from best to worst.
        env: Draw only the runs on this env's problem. Runs on your own sources that were loaded
            from files need it, to be drawn beside `gain_index`.
        **keywords: That problem, as `gym.make` takes it, in place of the env.

    Returns:
        A figure with a panel for each problem.
    """
    found, [problem, *others] = _chosen(_given_runs(runs), env, keywords)
    results = [run.result for run in found]
    baselines = {}
    if isinstance(problem, Sources) and not others and results[0]["method"] == "exact":
        with contextlib.suppress(ValueError):  # A run from a file lacks the sources' code.
            baselines = exact_baselines(problem, results[0].get("tolerance"))
    return _shown(charts.learning_curves(results, baselines))


def plot_age_against_p(runs: Runs, *, gaps: bool = False) -> Figure:
    """Draw the average age against p, as the paper's last figure does, with the learned policies.

    Args:
        runs: Runs on a link at several p, as for `plot_learning_curves`.
        gaps: Draw the gap to the optimum in place of the age, which tells good policies apart.

    Returns:
        A figure with a panel for each k. Where the cost is not the age, it has the cost.
    """
    results = [run.result for run in _given_runs(runs)]
    if not all(map(charts.is_exact_at_one_p, results)):
        raise ValueError("this takes runs with an exact score, on a link that has one p")
    return _shown(charts.against_p(results, gaps))


def plot_advantages(
    runs: Runs,
    env: EnvLike | None = None,
    *,
    l: int | Sequence[int] = (),
    start_age: int | None = None,
    **keywords: Unpack[ProblemKeywords],
) -> Figure:
    """Draw what agents have learned that each action costs, beside the exact values.

    Args:
        runs: Runs of a tabular agent or of `dqn`, as for `plot_learning_curves`.
        env: The env of their problem, if they are on several, or on your own sources from files.
        l: On the link, the numbers of delivered symbols that get a panel.
        start_age: On the link, the δ − d of the update that is shown. The default is a usual one.
        **keywords: That problem, as `gym.make` takes it, in place of the env.

    Returns:
        On the link, a figure of what continuing costs more than starting anew, against d.
        On any other problem, one of the learned advantages against the exact ones. An action that
        was never tried is left out.
    """
    found, [problem, *others] = _chosen(_given_runs(runs), env, keywords)
    if others:
        raise ValueError("the runs are on different problems; choose one by an env or keywords")
    if isinstance(problem, Link):
        k = problem.model.k
        if start_age is not None:
            start_age = whole_number("start_age", start_age, k, oldest_solved(problem))
        symbols = _values("l", l, 0, k - 1)
        return _shown(thresholds.advantage_panels(problem, entries_of(found), symbols, start_age))
    if np.size(l) or start_age is not None:
        raise ValueError(f"l and start_age are for the single link, and not for {problem}")
    return _shown(maps.advantage_scatter(problem, entries_of(found)))


def _given_runs(given: object) -> list[Run]:
    """A dict's keys become their labels."""
    runs = []
    for key, item in given.items() if isinstance(given, Mapping) and given else [(None, given)]:
        if not (own := _as_runs(item)):
            raise TypeError(f"this takes only the runs that `train` returns; got {short(item)}")
        label = {} if key is None else {"label": str(key)}
        runs += [replace(run, result=run.result | label) for run in own]
    for name, results in by_label(run.result for run in runs).items():
        if len({(repr(result["problem"]), result["seed"]) for result in results}) < len(results):
            raise ValueError(
                f"two runs of {name!r} have the same problem and seed, so they are not seeds of "
                "one variant. Tell them apart by `train(..., label=)`, or by the keys of a dict"
            )
    return runs


def _as_runs(item: object) -> Sequence[Run]:
    items: Sequence[Any] = item if isinstance(item, list | tuple) else [item]
    return items if all(isinstance(each, Run) for each in items) else []


def _chosen(
    runs: Sequence[Run], env: EnvLike | None, keywords: Keywords
) -> tuple[list[Run], list[Problem]]:
    """Those on the env's problem, or on one that the keywords do not change; and these problems."""
    # One from an env is equal to a run's own, but it also has the sources' code.
    asked = {own: _changed(own, env, keywords) for own in {run.problem for run in runs}}
    if not (wanted := [problem for own, problem in asked.items() if problem == own]):
        raise ValueError(f"none of these runs is on {asked[runs[0].problem]}")
    return [run for run in runs if run.problem in wanted], wanted


def _changed(own: Problem, env: EnvLike | None, keywords: Keywords) -> Problem:
    if env is not None:
        return problem_of(env, keywords)
    return problem_of(None, with_keywords(own, keywords)) if keywords else own


def _given_policies(
    given: object, env: EnvLike | None, keywords: Keywords, max_age: MaxAge | None
) -> tuple[Problem, list[Entry]]:
    """An entry has the style `OPTIMAL` if it is the problem's own solution."""
    items: dict[str | None, object] = {None: given}
    # A dict with any other keys is itself a policy.
    if isinstance(given, Mapping) and all(isinstance(key, str) for key in given):
        items = dict(given)
    if not items:
        raise ValueError("there is nothing to draw, since the dict of policies is empty")
    entries = [entry for pair in items.items() for entry in _entries(*pair, env, keywords)]
    if env is None:  # One that knows its problem speaks for the others.
        known = (_own_problem(policy) for entry in entries for policy in entry.policies)
        problems = {_changed(own, None, keywords) for own in known if own}
        if len(problems) > 1:
            raise ValueError("the policies are for different problems; give an env or keywords")
        env, keywords = (problems.pop(), {}) if problems else (None, keywords)

    styles = styles_for([own.runs[0].result["agent"] if own.runs else own.name for own in entries])
    for place, (name, own, _, runs) in enumerate(entries):
        adapted = [adapt(policy, env, keywords, max_age=max_age) for policy in own]
        problem = adapted[0].problem
        own = [each.on_states(max_age).with_fallback(problem.layout, max_age) for each in adapted]
        is_optimum = max_age is None and _solves(items.get(name or None), problem)
        name = printable(name) or ("optimal" if is_optimum else "the policy")
        entries[place] = Entry(name, own, OPTIMAL if is_optimum else styles[place], runs)
    return problem, entries


def _entries(key: str | None, item: Any, env: EnvLike | None, keywords: Keywords) -> list[Entry]:
    """Their policies are still as the user gave them."""
    if isinstance(item, Thresholds | Evaluation):
        raise TypeError(
            "pass the policy itself, or what `solve` or `train` returned, and not its "
            f"`{type(item).__name__}`"
        )
    if _as_runs(item):
        runs = _given_runs({key: item})
        if len({run.problem for run in runs}) > 1:
            runs, _ = _chosen(runs, env, keywords)
        return entries_of([run for run in runs if policy_in(run)])
    # A list of anything else may be one policy's table of actions.
    if isinstance(item, list | tuple) and not all(
        isinstance(each, Number | Iterable) for each in item
    ):
        raise TypeError('pass several policies as a dict with a name for each: {"mine": policy}')
    policy: Any = policy_in(item)
    return [Entry(key or "", [policy], {})]


def _solves(item: object, problem: Problem) -> bool:
    """Whether it is the long-run optimum of this very problem, with no budget."""
    if not isinstance(item, Solution):
        return False
    return item.budget is None and item.horizon is None and as_problem(item.model) == problem


def _own_problem(policy: object) -> Problem | None:
    if models.is_model(policy):
        knows_it = bool(models.own_stack(policy) or getattr(policy, models.PROBLEM, None))
    else:
        knows_it = reads_states(policy) and policy.model is not None
    return adapt(policy, None, {}).problem if knows_it else None


def _values(name: str, given: int | Sequence[int], lowest: int, highest: int) -> list[int]:
    values = np.ravel(given).tolist()
    whole_number(f"the number of values of {name}", len(values), 0, MAX_PANELS)
    return [whole_number(name, value, lowest, highest) for value in values]


def _range(
    name: str, given: tuple[int, int] | None, lowest: int, highest: int
) -> tuple[int, int] | None:
    if given is None:
        return None
    if np.shape(given) != (2,):
        raise TypeError(f"{name} must be a pair (first, last), got {short(given)}")
    first = whole_number(f"the first of {name}", given[0], lowest, highest - 1)
    return first, whole_number(f"the last of {name}", given[1], first + 1, highest)


def _on_the_link(problem: Problem, entries: list[Entry]) -> tuple[Link, list[Entry]]:
    """Its pictures draw the optimum by themselves."""
    if not isinstance(problem, Link):
        raise ValueError(f"this is for the single link, and not for {problem}; use `plot_policy`")
    return problem, [entry for entry in entries if entry.style is not OPTIMAL]


def _shown(figure: Figure) -> Figure:
    """Hand the figure to pyplot, so that `plt.show()` and the end of a notebook cell show it."""
    pyplot.figure(FigureClass=lambda *_, **__: figure)  # type: ignore[arg-type]
    vars(figure)["_ipython_display_"] = partial(_display_once, figure)
    return figure


def _display_once(figure: Figure) -> None:
    """Show it as a cell's value, and close it, or the end of the cell would show it again."""
    from IPython.display import Image, display

    display(Image(image(figure, dpi=130)))
    pyplot.close(figure)
