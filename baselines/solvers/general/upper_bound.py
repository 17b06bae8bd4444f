"""The upper bound: what the capped problem's optimal policy costs on the real problem.

`by_exploring` finds that as `evaluate` would. `from_the_capped_chain` is the quick way.

A state's *twin* has its ages clipped at the caps, and the policy acts alike in both. If the twins
move just as the capped table says, then they follow the capped chain, and

    the true cost = the capped cost + Σ over the sources of E[c(x) − c(the twin of x)].

Each term needs the true state of one source only. So the stationary distribution of the capped
chain is found first, and what flows over each source's cap is then followed to higher ages.

What lies past the ages that are followed is extrapolated, and an allowance for its error is added.
So this bound is a converged estimate, and unlike the lower bound it is not proved.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aoi_gym._utils import progress
from aoi_gym._utils.checks import TooLarge
from aoi_gym._utils.jit import compiled
from aoi_gym.baselines.solvers.general.chain import (
    MAX_EXPLORED_STATES,
    Chain,
    StationaryDistribution,
    explore,
    mean_ages,
)
from aoi_gym.baselines.solvers.general.long_run import NoLimit, mean_of, starved_run, steps_of
from aoi_gym.baselines.solvers.general.starvation import StarvationSearch
from aoi_gym.baselines.solvers.tabular.older_ages import OlderAges
from aoi_gym.baselines.solvers.tabular.value_iteration import Cycles, Solved
from aoi_gym.core.mdp import ProductMDP, TabularMDP, factors_of
from aoi_gym.core.problem import LEAST_TESTED_AGE, RARELY, Problem
from aoi_gym.policies.stored import TablePolicy

MAX_CYCLES = 500  # A capped chain that needs more cycles is left to the sparse solver.
UNDAMPED_CYCLES = 30  # After these, a periodic chain is the likely cause.
MAX_PASSES = 2000  # A source may stay past its cap or fall back there, which takes several.
ACCURACY = 1e-3  # The time and the cost past a cap are found to this accuracy.
UNFOLLOWED_TIME = 0.03  # This share of the time past a cap may be left to the extrapolation.
MINOR_COST = 0.01  # More may be, if its cost is under this share of the bounds' distance.
LEAST_MASS = 1e-300  # Smaller numbers are slow to compute with.

VISITED_MULTIPLE = 50  # A policy that visits this multiple of the capped states needs higher caps.
STAGED_STATES = 3_000_000  # From this many states, it saves time to evaluate the policy in stages.


class Tail(NamedTuple):
    """What one source does past its cap.

    Attributes:
        cost: What that adds to the capped cost; infinite if the source is left there.
        error: By how much that may be too low, if all the time that was not followed is spent in
            the source's longest outage.
        decay: By how much the logarithm of `cost` falls for each age that the cap is raised.
        mean_age: The source's, or None if too much of it lies past the ages that were followed.
        survival: Entry x is the share of the time in which one of its ages is at least x.
    """

    cost: float
    error: float = 0.0
    decay: float = 0.0
    mean_age: float | None = None
    survival: np.ndarray = np.zeros(0)


def capped_shares(
    product: ProductMDP,
    capped: Solved,
    sources: Sequence[OlderAges],
    weights: Sequence[float],
    width: float,
) -> np.ndarray | None:
    """The capped chain's share of time in each state, with an axis for each source.

    None if it does not settle soon. Where a rare state changes slowly, the distribution can look
    settled too early. So this runs for at least half as many iterations as value iteration did.
    """
    if capped.sweeps is None:
        return None
    cycles = Cycles.of(product.outer, product.ages)
    rows = cycles.rows[::-1].astype(np.int64)
    pending, visits = np.zeros(product.shape), np.zeros(product.shape)
    pending.flat[product.start] = 1.0
    flow = _flow(product.outer, product.inner, capped.actions)
    shares = product.by_part(visits)
    stakes = [weight * _costs_at_the_cap(own) for own, weight in zip(sources, weights, strict=True)]
    last_at_stake = np.full(len(sources), np.inf)
    for cycle in range(MAX_CYCLES):
        progress.report(f"evaluating the policy over {visits.size:,} states")
        beginnings = pending[cycles.carried]
        visits[:] = 0.0
        cost = _push(pending, visits, rows, flow)
        change = abs(pending[cycles.carried] - beginnings).sum()
        if cycle >= UNDAMPED_CYCLES:
            pending[cycles.carried] = (pending[cycles.carried] + beginnings) / 2
        if change * capped.gain > 3 * width or 2 * cycle < capped.sweeps:
            continue
        slots = visits.sum()
        visits /= slots
        # The rare states at the caps settle after the others, and their costs can be high.
        at_stake = np.array([_marginal(shares, axis) @ own for axis, own in enumerate(stakes)])
        is_steady = (abs(at_stake - last_at_stake) <= ACCURACY * (at_stake + width)).all()
        if is_steady and abs(cost / slots - capped.gain) <= 0.3 * width:
            return shares
        last_at_stake = at_stake
    return None


def _costs_at_the_cap(source: OlderAges) -> np.ndarray:
    """For each capped state, its highest cost if it is at the cap, and otherwise 0."""
    return np.asarray(source.capped.mdp.costs.max(axis=1) * (source.capped_ages == source.cap))


def _marginal(shares: np.ndarray, axis: int) -> np.ndarray:
    return np.asarray(np.einsum(shares, range(shares.ndim), [axis]))


class Tails:
    """Follows each source in turn past its cap, while the others stay capped.

    Args:
        shares: What `capped_shares` returns.
        width: The distance between the bounds that is aimed at.
        accuracy: The share of a mean age that may be extrapolated.
    """

    def __init__(
        self,
        product: ProductMDP,
        actions: np.ndarray,
        shares: np.ndarray,
        sources: Sequence[OlderAges],
        width: float,
        accuracy: float,
    ) -> None:
        self._layout = product.numbering.layout
        self._actions = product.by_part(actions)
        self._shares = shares
        self._sources = sources
        self._width = width
        self._accuracy = accuracy
        self._own_shares = [_marginal(shares, axis) for axis in range(len(sources))]
        # For each source, the share of the time at each age up to its cap
        each = zip(sources, self._own_shares, strict=True)
        self._by_age = [np.bincount(own.capped_ages, time, own.cap + 1) for own, time in each]

    def is_mostly_at_the_cap(self, axis: int) -> bool:
        return bool(self._by_age[axis][-1] > 0.3)

    def guess(self, axis: int, weight: float) -> Tail:
        """From how the source's time falls off below its cap. It only serves to choose a cap."""
        source, by_age = self._sources[axis], self._by_age[axis]
        ratio = min(_ratio(by_age[: source.cap * 7 // 8]), 0.999)
        one_more = source.extra_costs[source.ages == source.cap + 1].max(initial=0.0)
        cost = weight * by_age[-1] * one_more / (1 - ratio)
        return Tail(float(cost), decay=-math.log(max(ratio, 1e-3)))

    def of(self, axis: int, weight: float) -> Tail:
        """Follow one source to twice its cap, and extrapolate geometrically from there.

        The cost is infinite, which asks for a higher cap, if the time at each age does not fall, or
        if the time that was followed falls short of what the capped chain spends at the cap.
        """
        source, own_shares = self._sources[axis], self._own_shares[axis]
        cap = source.cap
        last_age = min(2 * cap, source.tested_age)
        young, time_at_cap = self._by_age[axis][:-1], self._by_age[axis][-1]
        cost_at_cap = weight * own_shares @ _costs_at_the_cap(source)
        rows = np.flatnonzero((source.ages >= cap) & (source.ages < last_age))
        if self.is_mostly_at_the_cap(axis) or last_age < cap + 2:
            return Tail(math.inf)
        times, cost = self._follow(axis, rows)
        by_age = np.bincount(source.ages[rows], times, last_age)[cap:]
        ratio = _ratio(by_age)
        if ratio >= 1:
            return Tail(math.inf)
        time_left = by_age[-1] * ratio / (1 - ratio)
        unfollowed = 1 - (times.sum() + time_left) / time_at_cap if time_at_cap else 0.0
        if unfollowed > UNFOLLOWED_TIME and unfollowed * cost_at_cap > MINOR_COST * self._width:
            return Tail(math.inf)

        # Past `last_age` the time at each age is extrapolated, and its worst cost is charged.
        worst = np.zeros(source.ages.max() + 1)
        np.maximum.at(worst, source.ages, source.extra_costs.max(axis=1))
        cost_left = _geometric_sum(by_age[-1] * ratio, ratio, worst[last_age:], worst[cap:])
        # For the error, the time is taken to fall only as slowly as in the longest outage.
        slowest = max(ratio, RARELY ** (1 / source.source.longest_service))
        most_cost_left = _geometric_sum(
            by_age[-1] * slowest, slowest, worst[last_age:], worst[cap:]
        )
        growth = max(_ratio(np.diff(worst[cap:last_age], prepend=0.0)), 1.0)
        decay = -math.log(min(max(ratio * growth, 1e-3), 1.0))

        place = source.source.shape.age_places[0]
        capped_ages = source.capped.states[:, place]
        hidden_ages = source.wide.states[rows, place] - capped_ages[source.twins[rows]]
        mean_age = own_shares @ capped_ages + times @ hidden_ages
        age_left = time_left * (last_age - cap + 1 / (1 - ratio))
        most_age_left = by_age[-1] * slowest / (1 - slowest) * (last_age - cap + 1 / (1 - slowest))
        is_known = most_age_left < self._accuracy * mean_age
        return Tail(
            cost=weight * (cost + cost_left),
            error=weight * (ACCURACY * abs(cost) + most_cost_left),
            decay=decay,
            mean_age=float(mean_age + age_left) if is_known else None,
            survival=np.concatenate([young, by_age])[::-1].cumsum()[::-1] + time_left,
        )

    def _follow(self, axis: int, rows: np.ndarray) -> tuple[np.ndarray, float]:
        """The share of time in these rows of a source's wide table, and their extra cost."""
        source = self._sources[axis]
        wide = source.wide.mdp
        is_followed = np.isin(np.arange(wide.size), rows)
        leads_there = (is_followed[wide.targets] & (wide.probabilities > 0)).any(axis=(1, 2))
        entries = np.flatnonzero(leads_there & (source.ages < source.cap))
        if not len(entries):
            return np.zeros(len(rows)), 0.0

        # The table has the entries, then the rows, and last a row for all that leaves them.
        kept = np.concatenate([entries, rows, [0]])
        places = np.full(wide.size, len(kept) - 1, np.int32)
        places[rows] = len(entries) + np.arange(len(rows))
        own = TabularMDP(
            source.extra_costs[kept], places[wide.targets[kept]], wide.probabilities[kept]
        )
        tables = [other.capped.mdp.weighted(0.0) for other in self._sources]
        tables[axis] = own
        outer, inner, order = factors_of(self._layout, tables, first=axis)
        twins = source.twins[kept]
        actions = self._actions.transpose(order)[twins].reshape(outer.size, inner.size)
        pending, visits = np.zeros(actions.shape), np.zeros(actions.shape)
        by_own_row = pending.reshape(len(kept), -1)
        inflow = self._shares.transpose(order)[twins[: len(entries)]]
        by_own_row[: len(entries)] = inflow.reshape(len(entries), -1)

        flow = _flow(outer, inner, actions)
        outer_rows = np.arange(outer.size - outer.size // len(kept))
        cost = 0.0
        times = np.zeros(len(rows))
        for _ in range(MAX_PASSES):
            cost += _push(pending, visits, outer_rows, flow)
            times = visits.reshape(len(kept), -1)[len(entries) : -1].sum(axis=1)
            left = by_own_row[len(entries) : -1].sum(axis=1)
            if (left <= 1e-3 * ACCURACY * times).all():
                break
        return times, cost


def _ratio(series: np.ndarray) -> float:
    """By what factor a series changes in one step, going by its last two quarters."""
    span = max(len(series) // 4, 1)
    earlier, later = series[-2 * span : -span].sum(), series[-span:].sum()
    return float((later / earlier) ** (1 / span)) if earlier > 0 and later > 0 else 0.0


def _geometric_sum(first: float, ratio: float, costs: np.ndarray, all_costs: np.ndarray) -> float:
    """Σ first · ratio^n · costs[n], where the costs go on growing as `all_costs` do at the end."""
    if not first or not len(costs):
        return 0.0
    with np.errstate(divide="ignore"):
        terms = np.exp(math.log(first) + np.arange(len(costs)) * math.log(ratio) + np.log(costs))
    step = ratio * max(_ratio(all_costs), 1.0)
    if step >= 1:
        return math.inf
    return float(terms.sum() + terms[-1] * step / (1 - step))


def _flow(outer: TabularMDP, inner: TabularMDP, actions: np.ndarray) -> tuple[np.ndarray, ...]:
    """The last argument of `_push`, for a product's tables and a policy's `actions` [i, j]."""
    arrays = [np.ascontiguousarray(actions)]
    for table in (outer, inner):
        costs, targets = table.costs.astype(float), table.targets.astype(np.uint32)
        arrays += map(np.ascontiguousarray, (costs, targets, table.probabilities))
    return *arrays, inner.outcome_counts(), inner.targets[0, :, 0] // inner.size


@compiled
def _push(
    pending: np.ndarray, visits: np.ndarray, rows: np.ndarray, flow: tuple[np.ndarray, ...]
) -> float:
    """Move probability mass forward under a policy, and return the cost that it meets.

    For each row i of `rows` in turn, the mass `pending[i, j]` is added to `visits[i, j]`, and goes
    to the next states (i', j') under `actions[i, j]`. Mass that reaches a later row is taken on in
    the same call, and other mass stays pending. The tables are those of a `ProductMDP`: the inner
    outcome gives j' and the outer table's move, and the outer outcome then gives i'.
    """
    actions, costs, targets, probabilities = flow[:4]
    inner_costs, inner_targets, inner_probabilities, inner_counts, move_of_action = flow[4:]
    width = np.uint64(pending.shape[1])
    moves = costs.shape[1]
    moving = np.zeros(moves * pending.shape[1])  # [move, j'], before the outer outcome is drawn
    totals = np.zeros(moves)
    cost = 0.0
    for row in rows:
        for j in range(width):
            mass = pending[row, j]
            if mass > LEAST_MASS:
                pending[row, j] = 0.0
                visits[row, j] += mass
                action = actions[row, j]
                cost += mass * inner_costs[j, action]
                totals[np.uint64(move_of_action[action])] += mass
                for outcome in range(np.uint64(inner_counts[action])):
                    weight = inner_probabilities[j, action, outcome]
                    moving[inner_targets[j, action, outcome]] += mass * weight
        for move in range(moves):
            if totals[move] == 0.0:
                continue
            cost += totals[move] * costs[row, move]
            totals[move] = 0.0
            offset = np.uint64(move) * width
            for outcome in range(targets.shape[2]):
                weight = probabilities[row, move, outcome]
                if weight > 0.0:
                    arriving = pending[targets[row, move, outcome]]
                    for j in range(width):
                        arriving[j] += weight * moving[offset + j]
            for j in range(width):
                moving[offset + j] = 0.0
    return cost


class Uncapped(NamedTuple):
    """A policy's figures on the real problem.

    Attributes:
        upper: `cost` plus the allowance for its error.
        source_ages: None if they are not known yet.
        tails: What each source does past its cap.
        is_deferred: Whether the bound is infinite only because `by_exploring` was not yet worth it.
    """

    cost: float
    upper: float
    source_ages: tuple[float, ...] | None
    tails: list[Tail]
    is_deferred: bool = False


def from_the_capped_chain(
    problem: Problem,
    product: ProductMDP,
    capped: Solved,
    sources: Sequence[OlderAges],
    width: float,
) -> Uncapped | None:
    """The quick way, for independent sources. None where it does not apply."""
    weights = [weight for _, weight in problem.independent_sources]
    can_follow = all(source.is_lumpable and source.rises_by_steps for source in sources)
    accuracy = width if can_follow else max(width, 1e-3 * capped.gain)  # Then it is only a guide.
    shares = capped_shares(product, capped, sources, weights, accuracy)
    if shares is None:
        return None
    followed = Tails(product, capped.actions, shares, sources, width, width / (capped.gain + 1e-6))
    axes = range(len(sources))
    # A source whose cost has stopped rising may be left at its cap for good.
    may_be_left = [
        weight * abs(source.extra_costs).max() <= 0.1 * width
        for source, weight in zip(sources, weights, strict=True)
    ]
    is_too_low = [followed.is_mostly_at_the_cap(axis) and not may_be_left[axis] for axis in axes]
    if any(is_too_low):
        return _unbounded(is_too_low)
    if not can_follow:
        # Exploring takes long, so it waits until the caps are nearly high enough.
        guesses = list(map(followed.guess, axes, weights))
        if all(own.cost <= width or may_be_left[axis] for axis, own in enumerate(guesses)):
            return None
        return Uncapped(math.inf, math.inf, None, guesses, is_deferred=True)
    tails = list(map(followed.of, axes, weights))
    if any(math.isinf(tail.cost) and may_be_left[axis] for axis, tail in enumerate(tails)):
        return None
    cost = capped.gain + sum(tail.cost for tail in tails)
    error = capped.upper - capped.gain + sum(tail.error for tail in tails)
    if error > 0.3 * width >= cost - capped.gain:
        return None  # The caps seem high enough, but a long outage could be hiding past them.
    ages = tuple(tail.mean_age for tail in tails if tail.mean_age is not None)
    known_ages = ages if len(ages) == len(tails) else None
    return Uncapped(cost, cost + error, known_ages, tails, is_deferred=math.isinf(error))


def _unbounded(is_too_low: list[bool]) -> Uncapped:
    """No bound, since some sources' caps are too low."""
    tails = [Tail(math.inf if is_low else 0.0) for is_low in is_too_low]
    return Uncapped(math.inf, math.inf, None, tails)


def by_exploring(policy: TablePolicy, problem: Problem, gain: float, width: float) -> Uncapped:
    """As `evaluate` does it, but no more closely than the `width` between the bounds needs."""
    needed = 0.1 * width / (gain + 1e-6)
    if not policy.numbering.may_starve:
        return _in_stages(policy, problem, gain, width, needed)
    choose = policy.choices
    try:
        search = StarvationSearch(problem, choose).search()
        if search.traps:
            run = starved_run(choose, problem, search)
            tails = [Tail(math.inf)] * len(run.source_ages)
            return Uncapped(run.average_cost, run.average_cost, run.source_ages, tails)
        most_states = min(VISITED_MULTIPLE * policy.numbering.size + 20_000, MAX_EXPLORED_STATES)
        visits = explore(Chain(problem, choose), search.wait(), needed, most_states=most_states)
    except TooLarge as error:  # With caps that are too low, the policy can all but starve a source.
        if isinstance(error, NoLimit) and policy.numbering.last_ages.max() > LEAST_TESTED_AGE:
            raise NoLimit(f"the optimum of {problem} cannot be bounded: {error}") from None
        return _unbounded([True] * problem.layout.source_count)
    return _from_visits(policy, problem, gain, visits)


def _in_stages(
    policy: TablePolicy, problem: Problem, gain: float, width: float, needed: float
) -> Uncapped:
    chain = Chain(problem, policy.choices)
    # A stage is the `tolerance` and the first `threshold` of `explore`.
    stages = [(needed, needed / 10 ** max(6, problem.layout.source_count + 3))]
    has_low_caps = (policy.numbering.last_ages < 0.7 * np.array(problem.usual_max_ages)).any()
    if has_low_caps or policy.numbering.size > STAGED_STATES:
        # A rough look may already show that the caps are too low.
        rough = [stage for stage in ((1e-3, 1e-10), (1e-6, 1e-13)) if stage[0] > needed]
        stages = [*rough, (3 * needed, 1e-7 * needed)]

    for tolerance, threshold in stages:
        visits = explore(chain, tolerance=tolerance, threshold=threshold)
        found = _from_visits(policy, problem, gain, visits)
        if found.cost - gain > width:  # It can only rise as more states are explored.
            break
    return found


def _from_visits(
    policy: TablePolicy, problem: Problem, gain: float, visits: StationaryDistribution
) -> Uncapped:
    """The cost over the capped one is put down to each source by its time past its cap."""
    layout = problem.layout
    batches = steps_of(policy.choices, visits)
    cost = float(mean_of(batches, lambda steps: problem.cost(steps.states, steps.actions)))
    shares, at_caps, decays = [], [], []
    for source, cap in enumerate(policy.numbering.last_ages.tolist()):
        entries = layout.entries_of(source, visits.states)
        ages = entries[:, list(layout.shapes[source].age_places)].max(axis=1)
        own = np.bincount(ages, visits.shares, cap + 1)[::-1].cumsum()[::-1] + 1e-300
        shares.append(own)
        at_caps.append(own[cap])
        decays.append(math.log(own[max(cap - 4, 0)] / own[cap]) / 4)
    excess = max(cost - gain, 0.0)
    tails = [
        Tail(excess * at_cap / max(at_caps), decay=decay, survival=own)
        for at_cap, decay, own in zip(at_caps, decays, shares, strict=True)
    ]
    # The states that were not explored are the old ones, so the policy's figures are a bit low.
    correction = max(gain / cost, 1.0) if cost > 1e-6 else 1.0
    ages = correction * mean_ages(layout, visits.states, visits.shares)
    upper = cost + visits.left_out * (cost + 1e-6)
    return Uncapped(cost, upper, tuple(ages.tolist()), tails)
