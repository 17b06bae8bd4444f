"""The optimal values of a capped problem: the g and V of g + V = min over a of [cost + E V′].

The problem is a `ProductMDP`. Its state is a pair (i, j) of rows of two small tables, the outer and
the inner one, so no transition matrix is ever built. `tabular/value_iteration.py` says how one
sweep follows a whole cycle, and which values are *carried* from one sweep to the next.
"""

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np

from aoi_gym._utils import progress
from aoi_gym._utils.checks import TooLarge
from aoi_gym._utils.jit import compiled
from aoi_gym.baselines.solvers.tabular.optimum import Sweepable, solve_table
from aoi_gym.baselines.solvers.tabular.policy_iteration import LEAP
from aoi_gym.baselines.solvers.tabular.value_iteration import Cycles, Solved
from aoi_gym.core.layout import Numbering
from aoi_gym.core.mdp import ProductMDP
from aoi_gym.core.problem import Problem

MAX_FACTORED = 100_000  # states, for policy iteration, whose factors fill in with more sources
PLAIN_WORK = 3 * 10**9  # Plain value iteration is given up after this many updates of a state.
MAX_PLAIN_SWEEPS = 100_000
PLAIN_STEP = 0.7  # A step short of 1 lets a periodic chain converge.

Arrays = tuple[np.ndarray, ...]
Mask = np.ndarray | None


class Sweeper:
    """Applies V ← min over a of [cost − g + E V′] to a product's values."""

    def __init__(self, product: ProductMDP) -> None:
        outer, inner = product.outer, product.inner
        self.actions = np.zeros(product.shape, np.uint16)
        self._sweeps = itertools.count(1)
        self._outer = (
            np.ascontiguousarray(outer.costs, float),
            np.ascontiguousarray(outer.targets, np.uint32),
            np.ascontiguousarray(outer.probabilities),
        )
        self._inner = (
            np.ascontiguousarray(inner.costs.T, float),
            np.ascontiguousarray(inner.targets.transpose(1, 2, 0), np.uint32),
            np.ascontiguousarray(inner.probabilities.transpose(1, 2, 0)),
            inner.outcome_counts(),
        )
        self._masks: tuple[Mask, Mask] = None, None
        if product.forbids_actions:
            self._masks = outer.mask[:, product.moves].copy(), inner.mask.T.copy()

    def sweep(
        self, values: np.ndarray, result: np.ndarray, gain: float, rows: np.ndarray | None = None
    ) -> None:
        """Over these `rows` in turn, or over all. With `result` as `values`, it works in place."""
        progress.report(f"sweep {next(self._sweeps)} over {values.size:,} states")
        rows = np.arange(len(values), dtype=np.uint32) if rows is None else rows
        _sweep(values, result, self.actions, rows, gain, self._outer, self._inner, *self._masks)

    def reachable(self, start: int) -> np.ndarray:
        return _reachable(start, self._outer, self._inner, *self._masks).reshape(self.actions.shape)


def check_is_never_blocked(problem: Problem, product: ProductMDP) -> None:
    """Refuse a problem in which some policy reaches a state with no allowed action."""
    if not product.forbids_actions:
        return
    is_blocked = ~(product.outer.mask[:, product.moves] @ product.inner.mask.T)
    if is_blocked.any():
        is_blocked &= Sweeper(product).reachable(product.start)
    if is_blocked.any():
        problem.check_has_enough_channels(product.state_at(int(is_blocked.argmax()))[None])


class WarmStart(NamedTuple):
    """The same problem's values at other caps, with an axis for each source."""

    numbering: Numbering
    values: np.ndarray
    sweeps: int = 0
    has_the_gain: bool = False  # whether its caps were so high that the optimal cost stays

    def in_rows(self, product: ProductMDP, rows: np.ndarray) -> np.ndarray:
        """[row, j]: the value of each state of a larger product, with its ages clipped to these."""
        states = rows[:, None] * product.inner.size + np.arange(product.inner.size)
        places = dict(zip(product.order, np.unravel_index(states, product.part_sizes), strict=True))
        parts = enumerate(zip(self.numbering.parts, product.numbering.parts, strict=True))
        twins = [earlier.index(later.states)[places[part]] for part, (earlier, later) in parts]
        return np.asarray(self.values[tuple(twins)])


def solve_capped(
    product: ProductMDP, gain: float, tolerance: float, warm_start: WarmStart | None = None
) -> Solved:
    """From `gain` as a first guess at the optimal cost. The result's arrays are indexed [i, j]."""
    sweeper = Sweeper(product)
    carried, rows = Cycles.of(product.outer, product.ages)
    values = np.zeros(product.shape)
    costs = product.outer.costs[carried].min(axis=1)[:, None] + product.inner.costs.min(axis=1)
    sweep = partial(sweeper.sweep, values, values, rows=rows)
    table = Sweepable(
        sweep,
        values,
        sweeper.actions,
        carried,
        costs,
        product.start,
        product.as_table,
        MAX_FACTORED,
    )
    first = warm_start.in_rows(product, carried) if warm_start else values[carried]
    solved = solve_table(
        table, first, gain, tolerance, bool(warm_start and warm_start.has_the_gain)
    )
    if solved.sweeps is None:
        return solved
    if not solved.is_near(solved.lower, tolerance):
        return _solve_plainly(product, sweeper, values, tolerance)
    # The count stands for how slowly the problem mixes, which a warm start would hide.
    return solved._replace(sweeps=max(solved.sweeps, warm_start.sweeps if warm_start else 0))


def _solve_plainly(
    product: ProductMDP, sweeper: Sweeper, values: np.ndarray, tolerance: float
) -> Solved:
    """Relative value iteration, one slot at a time, on the states that can be reached.

    It is slow, but converges even where some states have another optimal cost than the start,
    such as two sources with clocks that are out of step.
    """
    start = product.start
    reachable = sweeper.reachable(start)
    if not np.isfinite(values).all():
        values[:] = 0.0
    result = np.empty_like(values)
    before = np.full(int(reachable.sum()), np.inf)
    before_the_leap = before
    for _ in range(min(PLAIN_WORK // values.size, MAX_PLAIN_SWEEPS)):
        sweeper.sweep(values, result, 0.0)
        result -= values
        gain = float(result.flat[start])
        change = result[reachable]
        rounding = 8 * np.spacing(abs(values[reachable]))
        allowed = tolerance * gain + 1e-13
        lower = float((change - rounding).min())
        stands_still = (abs(change - before) <= 1e-3 * allowed + rounding).all()
        has_lasted = stands_still and np.allclose(change, before_the_leap, rtol=1e-6)
        if (abs(change - gain) <= allowed + rounding).all() or has_lasted:
            # An age past a cap may lead to states that are out of reach here, and cheaper.
            gains = np.minimum(result + allowed + 8 * np.spacing(abs(values)), lower)
            return Solved(gain, max(lower, 0.0), np.inf, values, sweeper.actions, gains=gains)
        # A way to cheaper states may pay off only after very long. A leap ahead in time shows it.
        values += (LEAP if stands_still else PLAIN_STEP) * (result - gain)
        before = change
        if stands_still:
            before_the_leap = change
    raise TooLarge(
        f"value iteration over {values.size:,} states does not settle: some source is served, or "
        "changes its state, far more rarely than the others. Use `lower_bound` and `simulate`"
    )


@compiled
def _sweep(
    values: np.ndarray,
    result: np.ndarray,
    actions: np.ndarray,
    rows: np.ndarray,
    gain: float,
    outer: Arrays,
    inner: Arrays,
    allowed: Mask,
    inner_allowed: Mask,
) -> None:
    """One Bellman sweep over the states (i, j), for each i of `rows` in turn.

        ahead[m, j'] = costs[i, m] − g + Σ over o of probabilities[i, m, o] · V[i', j']
        V[i, j] = min over a of (inner_costs[a, j] + Σ over o of inner_probabilities[a, o, j] ·
                  ahead[inner_targets[a, o, j]])

    Here i' = targets[i, m, o], m is a move of the outer table, a is an action, and o is an
    outcome, of which a has `inner_counts[a]`. An inner target names both m and j'. V is read from
    `values` and written to `result`, and the best a goes to `actions`. The inner arrays have j as
    their last index, so that the loops over it vectorise.

    The minimum is over the a with `allowed[i, a]` and `inner_allowed[a, j]`, unless those are None.
    A state with no such a must not be reachable, and takes the action 0.
    """
    costs, targets, probabilities = outer
    inner_costs, inner_targets, inner_probabilities, inner_counts = inner
    width = np.uint64(values.shape[1])
    moves = costs.shape[1]
    ahead = np.empty(moves * values.shape[1])  # [move, j'], the mean over the outer outcomes
    q = np.empty(width)
    best = np.empty(width)
    of_action_0 = np.empty(width)
    chosen = np.empty(width, np.uint16)
    for row in rows:
        for move in range(moves):
            offset = np.uint64(move) * width
            cost = costs[row, move] - gain
            weight = probabilities[row, move, 0]
            target = targets[row, move, 0]
            for j in range(width):
                ahead[offset + j] = cost + weight * values[target, j]
            for outcome in range(1, targets.shape[2]):
                weight = probabilities[row, move, outcome]
                target = targets[row, move, outcome]
                if weight > 0.0:
                    for j in range(width):
                        ahead[offset + j] += weight * values[target, j]
        for action, count in enumerate(inner_counts):
            # Two outcomes at a time, which halves the passes over q.
            for outcome in range(0, count, 2):
                before = q if outcome else inner_costs[action]
                weights = inner_probabilities[action, outcome]
                places = inner_targets[action, outcome]
                if outcome + 1 == count:
                    for j in range(width):
                        q[j] = before[j] + weights[j] * ahead[places[j]]
                else:
                    other_weights = inner_probabilities[action, outcome + 1]
                    other_places = inner_targets[action, outcome + 1]
                    for j in range(width):
                        with_first = before[j] + weights[j] * ahead[places[j]]
                        q[j] = with_first + other_weights[j] * ahead[other_places[j]]
            if allowed is not None and inner_allowed is not None:
                for j in range(width):
                    of_action_0[j] = q[j] if action == 0 else of_action_0[j]
                    q[j] = q[j] if allowed[row, action] & inner_allowed[action, j] else np.inf
            for j in range(width):
                is_better = (action == 0) | (q[j] < best[j])
                chosen[j] = action if is_better else chosen[j]
                best[j] = q[j] if is_better else best[j]
        if allowed is not None:
            for j in range(width):
                best[j] = best[j] if best[j] < np.inf else of_action_0[j]
        for j in range(width):
            result[row, j] = best[j]
            actions[row, j] = chosen[j]


@compiled
def _reachable(
    start: int, outer: Arrays, inner: Arrays, allowed: Mask, inner_allowed: Mask
) -> np.ndarray:
    """Which states some policy can reach, as a flat mask. The arrays are those of `_sweep`."""
    _, targets, probabilities = outer
    _, inner_targets, inner_probabilities, inner_counts = inner
    width = inner_targets.shape[2]
    seen = np.zeros(len(targets) * width, np.bool_)
    stack = np.empty(len(seen), np.int32)
    height = 1
    stack[0] = start
    seen[start] = True
    while height:
        height -= 1
        row, j = divmod(stack[height], width)
        for action, count in enumerate(inner_counts):
            if allowed is not None and inner_allowed is not None:  # noqa: SIM102
                if not (allowed[row, action] and inner_allowed[action, j]):
                    continue
            for own in range(count):
                move, next_j = divmod(np.int64(inner_targets[action, own, j]), width)
                for other in range(targets.shape[2]):
                    state = np.int64(targets[row, move, other]) * width + next_j
                    weight = probabilities[row, move, other] * inner_probabilities[action, own, j]
                    if weight > 0.0 and not seen[state]:
                        stack[height] = state
                        seen[state] = True
                        height += 1
    return seen
