"""The optimum of any problem that can list its states up to a cap.

If an older age never helps, the capped optimum is a lower bound. Its policy, with the fallback past
the caps, is evaluated without caps for the upper bound. The caps grow until the two bounds meet.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aoi_gym._checks import TooLarge, check_not_below
from aoi_gym.acting import chooser
from aoi_gym.baselines._chain.advantages import Advantages
from aoi_gym.baselines._chain.capped_values import CappedValues, solve_capped
from aoi_gym.baselines._chain.exploration import Chain
from aoi_gym.baselines._chain.long_run import Steps, long_run, mean_of
from aoi_gym.baselines._chain.older_ages import falling_value
from aoi_gym.baselines._chain.visits import Visits, settle
from aoi_gym.baselines._long_run import Optimum
from aoi_gym.core.numbering import Numbering, in_batches
from aoi_gym.core.problem import Problem
from aoi_gym.core.tables import Product
from aoi_gym.policies import TablePolicy

WIDTH = 1e-6  # between the bounds: absolute for costs from 1 to 100, and relative at worst
MAX_STATES = 10**8  # of the capped problem
MAX_CAP = 50_000  # on any one age
STAGED_STATES = 3_000_000  # states, from which it saves time to evaluate the policy in stages
RELIEF_STATES = 100_000  # up to which caps may grow just to pass an age that is seen to help
RARE = 1e-6  # the share of the time that the optimum spends past its `old_ages`


class Uncapped(NamedTuple):
    """A policy's own figures on the uncapped problem. One that starves has no visits."""

    cost: float
    source_ages: tuple[float, ...]
    left_out: float
    visits: Visits | None


class Stage(NamedTuple):
    """How closely a policy is evaluated."""

    tolerance: float  # the share of the cost that may be left out
    threshold: float  # the probability below which a state is at first not explored


def optimise(problem: Problem) -> Optimum:
    caps = _past_any_relief(problem, problem.first_caps)
    found = None
    start = np.array([problem.layout.start])
    gain = 2 * float(problem.cost(start, problem.layout.idle_actions(1))[0]) + 0.1
    last_gain = math.inf
    while _fits(problem, caps, MAX_STATES):
        product = problem.capped(caps)
        capped = solve_capped(product, gain, tolerance=1e-9)
        gain = capped.gain
        width = _width(gain)
        caveat = _why_unproved(problem, product, capped)
        lower = capped.lower
        policy = _policy(problem, product, capped)
        del capped  # evaluating the policy needs the memory
        uncapped = _evaluate_uncapped(policy, problem, gain)

        excess = uncapped.cost - gain
        if caveat is None:
            found = _proved(problem, policy, uncapped, lower)
            if found.upper - lower <= 0.9 * width or excess <= 0.3 * width:
                return found
        elif max(abs(excess), abs(gain - last_gain)) <= 0.4 * width:  # two caps agree
            estimate = min(gain, uncapped.cost) - abs(gain - last_gain) - 0.1 * width
            return replace(_proved(problem, policy, uncapped, max(estimate, 0.0)), caveat=caveat)
        last_gain = gain
        if caveat or uncapped.visits is None:
            caps = caps + np.maximum(caps // (1 + len(caps)), 2)
        else:
            caps = _larger(problem, caps, uncapped.visits, excess / (0.3 * width))
    if found and found.upper <= found.lower * (1 + WIDTH):
        return found
    raise _too_large(problem, caps)


def _width(cost: float) -> float:
    """How far apart the bounds may be."""
    return WIDTH * max(min(cost, 1.0), cost / 100) + 1e-12


def _fits(problem: Problem, caps: np.ndarray, states: int) -> bool:
    return caps.max() <= MAX_CAP and problem.log_capped_size(caps) <= math.log(states)


def _too_large(problem: Problem, caps: np.ndarray) -> TooLarge:
    digits = problem.log_capped_size(caps) / math.log(10)
    need = f"about 10^{digits:.1f} states, and the limit is 10^{math.log10(MAX_STATES):.0f}"
    if digits <= math.log10(MAX_STATES):
        need = f"ages past {MAX_CAP:,}, unless its optimal cost is infinite"
    return TooLarge(
        f"the problem {problem} is too large for an exact answer: it needs {need}. Use "
        "`lower_bound` and `simulate`, as `train` and `benchmark` then do"
    )


def _relief(problem: Problem, caps: np.ndarray) -> str | None:
    """How some source's age past its cap is seen to help, if it is."""
    sources = (source for source, _ in problem.lone_sources)
    distinct = set(zip(sources, caps.tolist(), strict=False))
    return next(filter(None, (source.relief_past(cap) for source, cap in distinct)), None)


def _past_any_relief(problem: Problem, caps: np.ndarray) -> np.ndarray:
    """Two small caps could agree, and both miss that the cost falls at a higher age."""
    while _fits(problem, 2 * caps, RELIEF_STATES) and caps.max() < 4096 and _relief(problem, caps):
        caps = 2 * caps
    return caps


def _why_unproved(problem: Problem, product: Product, capped: CappedValues) -> str | None:
    """None if the capped optimum is a proved lower bound."""
    if capped.gain - capped.lower > 100 * _width(capped.gain):
        return "the best long-run cost depends on early luck"
    if problem.age_never_helps:
        return None
    numbering = product.numbering
    sizes = product.part_sizes
    for place, source in enumerate(product.order):
        values = capped.values.reshape(math.prod(sizes[:place]), sizes[place], -1)
        shape = problem.layout.shapes[source]
        states = numbering.parts[source].states
        if reason := falling_value(shape, states, values, capped.gain):
            return f"for source {source}, {reason}"
    return _relief(problem, numbering.last_ages)


def _policy(problem: Problem, product: Product, capped: CappedValues) -> TablePolicy:
    distinct = problem.layout.distinct_actions
    actions = distinct.astype(np.min_scalar_type(distinct.max()))[capped.actions.ravel()]
    by_channel = [product.in_numbering(own) for own in actions.reshape(len(actions), -1).T]
    in_order = np.stack(by_channel, axis=-1).reshape(actions.shape)
    if len(set(problem.lone_sources)) < len(problem.lone_sources):
        _keep_turns(product.numbering, in_order)
    return TablePolicy.over(product.numbering, in_order, problem.model)


def _keep_turns(numbering: Numbering, actions: np.ndarray) -> None:
    """At a cap, equal sources tie though their ages differ. Let the oldest go first there.

    Otherwise they would change the order of their turns once in 10^12 slots, and every one of
    those orders would have to be explored.
    """
    if numbering.may_starve:
        return
    layout = numbering.layout
    at_cap = np.zeros((), bool)
    for part, shape, cap in zip(numbering.parts, layout.shapes, numbering.last_ages, strict=True):
        at_cap = at_cap[..., None] | (part.states[:, shape.age_places[0]] == cap)
    for rows in in_batches(np.flatnonzero(at_cap)):
        actions[rows] = numbering.finish(numbering.states_at(rows))


def _evaluate_uncapped(policy: TablePolicy, problem: Problem, gain: float) -> Uncapped:
    choose = chooser(policy)
    if policy.numbering.may_starve:
        run = long_run(choose, problem, may_starve=True)
        seen = Visits(*run.visits(), run.left_out) if run.visits else None
        return Uncapped(run.average_cost, run.source_ages, run.left_out, seen)

    chain = Chain(problem, choose)
    needed = min(0.1 * _width(gain) / (gain + 1e-6), 1e-7)
    stages = [Stage(needed, needed / 10 ** max(6, problem.layout.source_count + 3))]
    if policy.numbering.size > STAGED_STATES:
        # A rough look may already show that the caps are too low.
        stages = [Stage(1e-3, 1e-10), Stage(1e-6, 1e-13), Stage(3 * needed, 1e-7 * needed)]

    def cost_of(steps: Steps) -> np.ndarray:
        return problem.cost(steps.states, steps.actions)

    for tolerance, threshold in stages:
        visits = settle(chain, tolerance=tolerance, threshold=threshold)
        cost = float(mean_of(choose, visits, cost_of))
        if cost - gain > _width(gain):  # it can only rise as more states are explored
            break
    ages = np.einsum("s,sa->a", visits.shares, problem.layout.ages(visits.states))
    return Uncapped(cost, tuple(ages.tolist()), visits.left_out, visits)


def _proved(problem: Problem, policy: TablePolicy, uncapped: Uncapped, lower: float) -> Optimum:
    """The states that were not explored are the old ones, so the policy's figures are a bit low."""
    upper = uncapped.cost + uncapped.left_out * (uncapped.cost + 1e-6)
    check_not_below(upper, lower, 1e-15, f"on the problem {problem}, the optimal policy's cost")
    upper = max(upper, lower)  # they differ by rounding at most
    cost = max(uncapped.cost, lower)
    correction = cost / uncapped.cost if uncapped.cost > 1e-6 else 1.0
    return Optimum(
        cost=cost,
        lower=lower,
        upper=upper,
        policy=policy,
        max_age=policy.max_age,
        advantages=Advantages(problem, policy.numbering.last_ages, cost),
        source_ages=tuple(age * correction for age in uncapped.source_ages),
        old_ages=_old_ages(problem, uncapped.visits),
    )


def _tails(problem: Problem, visits: Visits) -> list[np.ndarray]:
    """For each source, the share of the time in which one of its ages is at least x."""
    layout = problem.layout
    tails = []
    for source, shape in enumerate(layout.shapes):
        ages = layout.entries_of(source, visits.states)[:, list(shape.age_places)].max(axis=1)
        tails.append(np.bincount(ages, visits.shares)[::-1].cumsum()[::-1])
    return tails


def _old_ages(problem: Problem, visits: Visits | None) -> tuple[int, ...]:
    if visits is None:
        return problem.old_ages
    own = [np.count_nonzero(tail > RARE) for tail in _tails(problem, visits)]
    return tuple(np.maximum(own, problem.old_ages).tolist())


def _larger(problem: Problem, caps: np.ndarray, visits: Visits, factor: float) -> np.ndarray:
    """Caps that are passed `factor` times less often, going by how the ages' tails fall."""
    tails = _tails(problem, visits)

    def shares_from(ages: np.ndarray) -> np.ndarray:
        """The time that each source spends at that age or above."""
        each = zip(tails, np.maximum(ages, 0), strict=True)
        return np.array([tail[age] if age < len(tail) else 0.0 for tail, age in each]) + 1e-300

    at = shares_from(caps)
    fall = np.maximum(np.log(shares_from(caps - 4) / at) / 4, 1e-3)  # of the logarithm, per slot
    more = np.ceil(np.log(factor * len(caps) * at / at.max()) / fall)
    return caps + np.clip(more, at == at.max(), np.maximum(caps // 2, 4)).astype(int)
