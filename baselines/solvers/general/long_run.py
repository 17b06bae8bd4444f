"""The long-run behaviour of any policy on any problem, with no cap and no sampling."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aoi_gym._utils.checks import TooLarge
from aoi_gym.baselines.solvers.general.chain import (
    BATCH,
    TOLERANCE,
    Chain,
    StationaryDistribution,
    explore,
    mean_ages,
)
from aoi_gym.baselines.solvers.general.starvation import Ending, SearchResult, StarvationSearch
from aoi_gym.baselines.solvers.results import LongRunAverages
from aoi_gym.core.layout import FAR, in_batches
from aoi_gym.core.problem import Chooser, NotLumpable, Problem
from aoi_gym.core.state_index import lengthened

MANY_STATES = 500_000  # Past this, it is worth trying whether states can be lumped.
GROWING_AGES = tuple(2**power for power in range(11, 29))  # where a starved source is watched
LEAST_WATCHED_AGE = 2**21  # A cost that stands still before this may yet meet a deadline.
CONSECUTIVE_AGES = 1500  # A starved source must behave alike at this many ages in a row.
COMPARED_STATES = 8  # That is tested in this many of the likeliest states.


class NoLimit(TooLarge):
    """A starved source does not behave alike at all high ages."""


def long_run(
    choose: Chooser,
    problem: Problem,
    may_starve: bool,
    tolerance: float = TOLERANCE,
    start: np.ndarray | None = None,
) -> LongRunAverages:
    """Without `may_starve`, the policy is known to refresh every source soon."""
    problem.check_can_be_refreshed()
    wait = 0.0
    if may_starve:
        search = StarvationSearch(problem, choose).search()
        if search.traps:
            return starved_run(choose, problem, search)
        wait = search.wait()
    visits = _visits(choose, problem, start, wait, tolerance)
    return averages(problem, steps_of(choose, visits), visits)


def _visits(
    choose: Chooser, problem: Problem, start: np.ndarray | None, wait: float, tolerance: float
) -> StationaryDistribution:
    chain = Chain(problem, choose, start)
    if problem.layout.source_count > 1 and not chain.grow(1e-14, MANY_STATES):
        with contextlib.suppress(NotLumpable):
            lumping = problem.lumping(choose, chain.states)
            return explore(
                Chain(problem, lumping.choose, simplify=lumping.simplify), wait, tolerance
            )
        chain = Chain(problem, choose)
    return explore(chain, wait, tolerance)


class Steps(NamedTuple):
    """Some states, an action in each, and the share of slots in which each pair occurs."""

    states: np.ndarray
    actions: np.ndarray
    rates: np.ndarray


def steps_of(choose: Chooser, visits: StationaryDistribution) -> Iterator[Steps]:
    """A policy's steps from the states that it visits, a batch at a time."""
    batches = zip(in_batches(visits.states, BATCH), in_batches(visits.shares, BATCH), strict=True)
    for part, shares in batches:
        states = part.astype(np.int64)
        choices = choose(states)
        rates = shares[choices.rows] * choices.probabilities
        yield Steps(states.take(choices.rows, axis=0), choices.actions, rates)


def mean_of(batches: Iterable[Steps], figure: Callable[[Steps], np.ndarray]) -> np.ndarray:
    """The mean per slot of what `figure` gives for each step, as its last axis."""
    return np.asarray(sum(figure(steps) @ steps.rates for steps in batches))


def averages(
    problem: Problem, batches: Iterable[Steps], visits: StationaryDistribution
) -> LongRunAverages:
    layout = problem.layout

    def figures(steps: Steps) -> np.ndarray:
        states, actions, _ = steps
        ages = layout.ages(states).T.copy()  # With the sources first, NumPy's loops are long.
        chances, after = problem.outcomes(states, actions)
        is_refreshed = layout.ages(after).T.copy() <= ages[:, None]
        refreshes = (chances.T.copy() * is_refreshed).sum(axis=1)
        preempts = problem.preempts(states, actions)
        return np.array(
            [
                problem.cost(states, actions),
                problem.sends(states, actions),
                problem.resource_use(states, actions),
                np.full(len(states), np.nan) if preempts is None else preempts,
                refreshes.sum(axis=0),
                (refreshes * ages).sum(axis=0),
            ]
        )

    means = mean_of(batches, figures).tolist()
    cost, send_rate, resource_use, preemption_rate, refreshes, peaks = means
    states, shares = visits.states, visits.shares
    ages = layout.ages(states).T
    is_near = ages < FAR
    distribution = np.zeros(int(ages.max(where=is_near, initial=0)) + 1)
    for own, counts in zip(ages, is_near, strict=True):
        distribution += np.bincount(own[counts], shares[counts], len(distribution))
    return LongRunAverages(
        source_ages=tuple(mean_ages(layout, states, shares).tolist()),
        average_cost=cost,
        send_rate=send_rate,
        preemption_rate=None if math.isnan(preemption_rate) else preemption_rate,
        mean_peak_age=peaks / refreshes if refreshes else math.inf,
        age_distribution=distribution / layout.source_count,
        visits=lambda: (states.astype(np.int64), shares),
        left_out=visits.left_out,
        resource_use=resource_use,
    )


def starved_run(choose: Chooser, problem: Problem, search: SearchResult) -> LongRunAverages:
    """The mean over the policy's endings. A source that starves in any has an infinite age."""
    layout = problem.layout
    starved_columns = layout.starving_columns[np.any([t.starved for t in search.traps], axis=0)]
    starved = np.isin(layout.age_columns, starved_columns)
    entry = min(search.traps, key=lambda trap: max(trap.entry)).entry
    unknown = LongRunAverages(
        source_ages=tuple(np.where(starved, math.inf, math.nan).tolist()),
        average_cost=math.inf,
        send_rate=math.nan,
        preemption_rate=math.nan,
        age_distribution=np.array([math.nan]),
        starves_from=entry,
        starved_columns=tuple(starved_columns.tolist()),
    )
    far_states = np.array([trap.far for trap in search.traps])
    idling = problem.layout.idle_actions(len(far_states))
    is_costly = np.isinf(_limit_of(problem.cost, far_states, idling)).any()
    try:
        endings = search.endings()
        runs = [_run_in(ending, choose, problem) for ending in endings]
    except TooLarge:
        if is_costly:
            return unknown  # The cost is certain, and the other sources' ages are given as NaN.
        raise
    weights = np.array([ending.probability for ending in endings])

    def mean(values: Sequence[object]) -> np.ndarray:
        return np.asarray(weights @ np.array(values, float))

    ages = np.where(starved, math.inf, mean([run.source_ages for run in runs]))
    length = max(len(run.age_distribution) for run in runs)
    preemption_rates = [run.preemption_rate for run in runs]
    return replace(
        unknown,
        source_ages=tuple(ages.tolist()),
        average_cost=math.inf if is_costly else float(mean([run.average_cost for run in runs])),
        age_distribution=mean([lengthened(run.age_distribution, length) for run in runs]),
        send_rate=float(mean([run.send_rate for run in runs])),
        resource_use=float(mean([run.resource_use for run in runs])),
        preemption_rate=None if None in preemption_rates else float(mean(preemption_rates)),
    )


def _run_in(ending: Ending, choose: Chooser, problem: Problem) -> LongRunAverages:
    """The entries that rise for good stand still, far out."""

    def freeze(states: np.ndarray) -> np.ndarray:
        return np.where(ending.state >= FAR, ending.state, states)

    def limits(steps: Steps) -> np.ndarray:
        figures = problem.cost, problem.resource_use
        return np.array([_limit_of(figure, steps.states, steps.actions) for figure in figures])

    visits = explore(Chain(problem, choose, ending.state, simplify=freeze))
    _check_has_a_limit(choose, problem, visits)
    run = averages(problem, steps_of(choose, visits), visits)
    cost, resource_use = mean_of(steps_of(choose, visits), limits).tolist()
    return replace(run, average_cost=cost, resource_use=resource_use)


def _check_has_a_limit(choose: Chooser, problem: Problem, visits: StationaryDistribution) -> None:
    """One far age stands for all of them only if nothing follows a schedule such as `age % 7`."""
    likeliest = visits.states[np.argsort(-visits.shares)[:COMPARED_STATES]].astype(np.int64)
    for state in likeliest:
        is_far = state >= FAR
        if not is_far.any():
            continue
        shifts = np.outer(np.arange(CONSECUTIVE_AGES), is_far)
        choices = choose(state + shifts)
        shifts = shifts[choices.rows]
        outcomes = problem.outcomes(state + shifts, choices.actions)
        lowered = state - is_far * (state[is_far].min() - LEAST_WATCHED_AGE)
        costs = problem.cost(lowered + shifts, choices.actions)
        next_states = (outcomes.states - shifts[:, None] - state).astype(float)
        mean_steps = np.einsum("so,soe->se", outcomes.probabilities, next_states)
        figures = np.column_stack([choices.actions, mean_steps]) * choices.probabilities[:, None]
        means = np.add.reduceat(figures, np.searchsorted(choices.rows, range(CONSECUTIVE_AGES)))
        mean_costs = np.bincount(choices.rows, costs * choices.probabilities)
        # A cost may still be rising smoothly, so it is the bends that count.
        bends = abs(np.diff(mean_costs, 2)) if np.isfinite(mean_costs).all() else np.zeros(1)
        if np.ptp(means, axis=0).max() > 1e-6 or bends.max() > 1e-9 * mean_costs.max():
            raise NoLimit(
                "the policy starves a source, and the actions, the outcomes or the costs go on "
                "changing with its age, as with `age % 7`. Keep such a clock in an entry of its own"
            )


def _limit_of(
    cost: Callable[[np.ndarray, np.ndarray], np.ndarray], states: np.ndarray, actions: np.ndarray
) -> np.ndarray:
    """A cost or a resource use as the far entries grow, found by doubling them again and again."""
    far = states >= FAR
    beyond_the_lowest = states - states[far].min(initial=2 * FAR)
    costs = []
    for age in GROWING_AGES:
        costs.append(cost(np.where(far, age + beyond_the_lowest, states), actions))
        stands_still = age >= LEAST_WATCHED_AGE and (costs[-1] == costs[-2]).all()
        if stands_still or np.isinf(costs[-1]).any():
            return costs[-1]

    # A bounded cost, such as age / (age + 5), changes by less at each doubling.
    changes = np.diff(costs[-4:], axis=0)
    has_stopped = abs(changes[-1]) <= 1e-13 * costs[-1]
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = changes[1:] / changes[:-1]
        earlier, limit = np.array(costs[-2:]) + changes[1:] * ratios / (1 - ratios)
        is_bounded = (abs(ratios[-1]) < 0.99) & (abs(limit - earlier) <= 1e-8 * limit + 1e-12)
    is_unbounded = (changes[-1] > 0) & (ratios[-1] >= 0.99)
    if not (has_stopped | is_bounded | is_unbounded).all():
        raise TooLarge(
            "the policy starves a source, whose cost changes too slowly with its age to tell its "
            "limit. Give max_age, past which the fallback policy takes over"
        )
    return np.select([has_stopped, is_unbounded], [costs[-1], math.inf], limit)
