"""The first T slots after a reset: any policy's expected cost, and the lowest one.

A policy is evaluated by pushing the distribution of the state forward, with no cap on the ages:

    p₀ = the reset,    pₜ₊₁(s') = Σ over s and a of pₜ(s) π(a | s) P(s' | s, a).

The optimum comes from backward induction on the capped problem, where n slots are left:

    V₀ = 0,    Vₙ(s) = min over a of [c(s, a) + E Vₙ₋₁(s')].

If an older age never helps, V_T at the reset is a lower bound, and its policy gives the upper one.
"""

import math
from dataclasses import replace

import numpy as np

from aoi_gym._utils import progress
from aoi_gym._utils.checks import TooLarge, check_not_below
from aoi_gym._utils.jit import compiled
from aoi_gym._utils.types import MaxAge
from aoi_gym.baselines.solvers.general.capped_values import Sweeper, check_is_never_blocked
from aoi_gym.baselines.solvers.general.chain import (
    BATCH,
    LEAST_THRESHOLD,
    LOOSEST,
    STEEP_THRESHOLD,
    StationaryDistribution,
    warn_if_inaccurate,
)
from aoi_gym.baselines.solvers.general.long_run import Steps, averages
from aoi_gym.baselines.solvers.general.optimum import (
    age_benefits,
    caps_fit,
    older_ages_of,
    table_policy,
    tested_age,
    too_large,
)
from aoi_gym.baselines.solvers.results import (
    LOOSEST_BOUNDS,
    LongRunAverages,
    Optimum,
    allowed_width,
)
from aoi_gym.baselines.solvers.tabular.older_ages import OlderAges
from aoi_gym.core.layout import in_batches, one_or_all
from aoi_gym.core.mdp import certain
from aoi_gym.core.problem import RARELY, Problem
from aoi_gym.core.state_index import StateIndex, lengthened
from aoi_gym.policies.base import Policy
from aoi_gym.policies.episodic import EpisodicPolicy
from aoi_gym.policies.stored import TablePolicy

MAX_EPISODE_STATES = 8_000_000
MAX_TABLE_BYTES = 2 * 10**9  # The tables of the optimal policy may take this much memory.
FIRST_THRESHOLD = 1e-8  # At first, states are left out that are this much rarer than the accuracy.
CAP_GROWTH = 1.4
NARROW = 8  # A smaller inner table leaves the processor's vector lanes idle.
MAX_FLAT_STATES = 2 * 10**6
EDGE = np.dtype([("pair", np.uint32), ("target", np.uint32), ("probability", float)])


def episode_averages(
    policy: Policy, problem: Problem, horizon: int, max_age: MaxAge | None, accuracy: float
) -> LongRunAverages:
    """A policy's expected averages over an episode, to about this relative `accuracy`."""
    threshold = FIRST_THRESHOLD * accuracy
    last_cost = math.inf
    while True:
        episode = _Episode(problem, horizon, max_age, threshold, accuracy)
        for own, slots in policy.phases(horizon):
            episode.follow(own, slots)
        run = episode.averages()
        # The worst case says nothing of an exponential cost, and then two thresholds must agree.
        change = 2 * abs(run.average_cost - last_cost) / (run.average_cost + 1e-6)
        left_out = min(episode.worst_share_lost(run), change)
        if left_out <= accuracy or episode.is_full or threshold < LEAST_THRESHOLD:
            break
        last_cost = run.average_cost
        threshold *= min(1e-5, threshold**0.3)
        if problem.has_steep_cost:
            threshold = min(threshold, STEEP_THRESHOLD)

    if not left_out <= max(accuracy, LOOSEST):
        raise TooLarge(
            f"on the problem {problem}, following {episode.size:,} states leaves the cost of "
            f"{horizon:,} slots open. Give a shorter horizon, or run episodes in the env"
        )
    warn_if_inaccurate(left_out, accuracy)
    return replace(run, left_out=left_out)


class _Episode:
    """The distribution of the state, slot by slot.

    A state's successors are listed once it is likelier than `threshold`. Until then it is *open*,
    and whatever probability reaches it is *lost*. An episode's policy changes in a few states from
    slot to slot, so each *pair* of a state and an action is listed once, and then kept.
    """

    def __init__(
        self,
        problem: Problem,
        horizon: int,
        max_age: MaxAge | None,
        threshold: float,
        accuracy: float,
    ) -> None:
        self._problem = problem
        self._horizon = horizon
        self._max_age = max_age
        self._threshold = threshold
        self._steady = max(accuracy / horizon, 1e-14)  # A smaller change in a slot counts as none.
        self._index = StateIndex.of(np.array([problem.layout.start]))
        self._pairs = StateIndex(1 + problem.layout.channels)  # a state's row, and an action
        self._chances = np.zeros(0)  # [pair], under the present policy
        self._visits = np.zeros(0)  # [pair]
        self._edges = np.zeros(0, EDGE)
        self._edge_count = 0
        self._distribution = np.ones(1)
        self._slot = 0
        self._open = np.zeros(1, np.int64)
        self._lost_slots = np.zeros(1)  # Lost probability is counted for every slot that is left.
        self._table: TablePolicy | None = None
        self._table_rows = np.zeros(0, np.int64)

    @property
    def size(self) -> int:
        return self._index.size

    @property
    def is_full(self) -> bool:
        return self.size > MAX_EPISODE_STATES

    def follow(self, policy: Policy, slots: int) -> None:
        """Go on for this many slots under a stationary policy."""
        acting = policy.with_fallback(self._problem.layout, self._max_age)
        is_changed = self._changed_by(policy)
        is_changed[self._open] = False
        self._chances[np.flatnonzero(is_changed.take(self._pairs.states[:, 0]))] = 0.0
        self._choose(acting, np.flatnonzero(is_changed))
        end = self._slot + slots
        while self._slot < end:
            progress.report("following the episode", self._slot / self._horizon)
            is_likely = self._distribution[self._open] > self._threshold
            if is_likely.any() and not self.is_full:
                likely, self._open = self._open[is_likely], self._open[~is_likely]
                self._choose(acting, likely)
            before = self._distribution
            self._distribution = after = self._push(before, times=1)
            repeats = end - self._slot
            if repeats > 1 and (abs(after - before) <= self._steady * before).all():
                self._push(before, times=repeats - 1)
            else:
                repeats = 1
            lost = repeats * before[self._open]
            self._lost_slots[self._open] += (self._horizon - self._slot) * lost
            self._slot += repeats

    def _changed_by(self, policy: Policy) -> np.ndarray:
        """For each state, whether it may act otherwise than the last policy."""
        earlier, self._table = self._table, policy if isinstance(policy, TablePolicy) else None
        if not (earlier and self._table and earlier.numbering is self._table.numbering):
            self._table_rows = self._table_rows[:0]
            return np.ones(self.size, bool)
        new_states = self._index.states[len(self._table_rows) :].astype(np.int64)
        self._table_rows = np.append(self._table_rows, earlier.numbering.rows(new_states))
        differs = (earlier.actions != self._table.actions).take(self._table_rows, axis=0)
        return np.asarray(differs if differs.ndim == 1 else differs.any(axis=1))

    def _choose(self, policy: Policy, rows: np.ndarray) -> None:
        known = self.size
        for part in in_batches(rows, BATCH):
            states = self._index.states[part].astype(np.int64)
            places, actions, chances = policy.choices(states)
            listed = self._pairs.size
            pairs = self._pairs.add(np.column_stack([part[places], actions]))
            self._chances = _with_room(self._chances, self._pairs.size)
            self._visits = _with_room(self._visits, self._pairs.size)
            self._chances[pairs] = chances
            if (is_new := pairs >= listed).any():
                self._list(pairs[is_new], states[places[is_new]], actions[is_new])
        if self.size > known:
            self._open = np.append(self._open, np.arange(known, self.size))
            self._distribution = lengthened(self._distribution, self.size)
            self._lost_slots = lengthened(self._lost_slots, self.size)

    def _list(self, pairs: np.ndarray, states: np.ndarray, actions: np.ndarray) -> None:
        outcomes = self._problem.outcomes(states, actions)
        possible = np.nonzero(outcomes.probabilities)
        first, self._edge_count = self._edge_count, self._edge_count + len(possible[0])
        self._edges = _with_room(self._edges, self._edge_count)
        new = self._edges[first : self._edge_count]
        new["pair"] = pairs[possible[0]]
        new["target"] = self._index.add(outcomes.states[possible])
        new["probability"] = outcomes.probabilities[possible]

    def _push(self, distribution: np.ndarray, times: int) -> np.ndarray:
        """The distribution a slot later. That slot's visits are counted this many times."""
        edges = self._edges[: self._edge_count]
        return _push(distribution, self._pairs.states, self._chances, edges, self._visits, times)

    def averages(self) -> LongRunAverages:
        states, pairs = self._index.states, self._pairs.states.astype(np.int64)
        rows, actions = pairs[:, 0], pairs[:, 1:].reshape(-1, *self._problem.layout.action_shape)
        rates = self._visits[: len(pairs)] / self._horizon
        batches = (
            Steps(states[rows[part]].astype(np.int64), actions[part], rates[part])
            for part in in_batches(np.flatnonzero(rates), BATCH)
        )
        shares = np.bincount(rows, rates, self.size)
        visited = StationaryDistribution(states[shares > 0], shares[shares > 0], left_out=0.0)
        return averages(self._problem, batches, visited)

    def worst_share_lost(self, run: LongRunAverages) -> float:
        """Of the cost or the age, if no source is refreshed again once its state is lost."""
        layout = self._problem.layout
        rows = np.flatnonzero(self._lost_slots)
        shares = self._lost_slots[rows] / self._horizon
        later = self._index.states[rows].astype(np.int64)
        later[:, layout.age_columns] += self._horizon
        of_age = shares @ layout.ages(later).mean(axis=1) / (run.average_age + 1e-6)
        idling = layout.idle_actions(len(rows))
        with np.errstate(over="ignore"):
            cost = shares @ self._problem.cost(later, idling) if len(rows) else 0.0
        return float(max(of_age, cost / (run.average_cost + 1e-6)))


def _with_room(array: np.ndarray, length: int) -> np.ndarray:
    return array if length <= len(array) else lengthened(array, 3 * length // 2)


@compiled
def _push(
    distribution: np.ndarray,
    pairs: np.ndarray,
    chances: np.ndarray,
    edges: np.ndarray,
    visits: np.ndarray,
    times: int,
) -> np.ndarray:
    flows = np.empty(len(pairs))
    for pair in range(len(pairs)):
        flows[pair] = distribution[np.uint32(pairs[pair, 0])] * chances[pair]
        visits[pair] += times * flows[pair]
    arrivals = np.zeros(len(distribution))
    for edge in edges:
        arrivals[edge.target] += flows[edge.pair] * edge.probability
    return arrivals


def episode_optimum(problem: Problem, horizon: int, tolerance: float | None) -> Optimum:
    """The caps grow until the bounds meet, or until they hold every age of an episode."""
    layout = problem.layout
    never_passed = layout.least_ages + horizon
    digits = math.log(tolerance or 1e-6) / math.log(RARELY)
    first = (1.1 if problem.age_never_helps else 0.5) * digits * np.array(problem.usual_max_ages)
    caps = np.clip(first.astype(int), layout.least_ages + 1, never_passed)
    if not caps_fit(problem, caps):
        raise too_large(problem, caps)
    while True:
        sources = older_ages_of(problem, caps, OlderAges)
        policy, cost, benefit = _induction(problem, caps, sources, horizon, tolerance)
        width = allowed_width(cost, tolerance)
        accuracy = 0.1 * width / (cost + 1e-6)
        run = episode_averages(policy, problem, horizon, None, accuracy)
        upper = run.average_cost + run.left_out * (run.average_cost + 1e-6)
        holds_every_age = (caps >= never_passed).all() and all(s.rises_by_steps for s in sources)
        lower = max(cost - (0.0 if holds_every_age else benefit), 0.0)
        if upper - lower <= width:
            break
        past_caps = _time_past(problem, run, caps)
        is_too_low = (past_caps >= 0.01 * past_caps.max()) | (benefit > 0.3 * width)
        larger = np.where(is_too_low, np.ceil(CAP_GROWTH * caps).astype(int), caps)
        if not caps_fit(problem, larger):
            if upper - lower > allowed_width(lower, LOOSEST_BOUNDS):
                raise too_large(problem, larger)
            break
        caps = larger

    check_not_below(upper, lower, 1e-12 * horizon * lower, f"on {problem}, the best episode's cost")
    return Optimum(
        average_cost=max(run.average_cost, lower),
        lower_bound=lower,
        upper_bound=max(upper, lower),  # They differ by rounding at most.
        policy=policy,
        max_age=one_or_all(caps.tolist()),
        _known_ages=run.source_ages,
        tested_age=tested_age(sources),
    )


def _time_past(problem: Problem, run: LongRunAverages, caps: np.ndarray) -> np.ndarray:
    """For each source, the share of the slots in which one of its ages is past its cap."""
    layout = problem.layout
    assert run.visits is not None
    states, shares = run.visits()
    sources = layout.column_sources[layout.unbounded_columns]
    return np.bincount(sources, shares @ (states[:, layout.unbounded_columns] > caps[sources]))


def _induction(
    problem: Problem,
    caps: np.ndarray,
    sources: list[OlderAges],
    horizon: int,
    tolerance: float | None,
) -> tuple[EpisodicPolicy, float, float]:
    """The capped optimum's policy, its cost a slot rounded down, and what older ages could save.

    Once a further slot adds the same to every value, so do all the others, and it ends early.
    """
    product = problem.capped(caps)
    check_is_never_blocked(problem, product)
    if product.inner.size < NARROW and math.prod(product.shape) <= MAX_FLAT_STATES:
        # Only the inner table's states are swept side by side, so it takes them all.
        product = replace(product, outer=certain(np.zeros((1, 1), int)), inner=product.as_table())
    sweeper = Sweeper(product)
    values, next_values = np.zeros(product.shape), np.empty(product.shape)
    tables, fewest_slots = [], []
    last_actions = None
    total_benefit = 0.0
    for slots_left in range(1, horizon + 1):
        benefit = sum(own.most for own in age_benefits(problem, product, values, sources, math.inf))
        total_benefit += benefit
        sweeper.sweep(values, next_values, gain=0.0)
        if last_actions is None or not np.array_equal(sweeper.actions, last_actions):
            last_actions = sweeper.actions.copy()
            tables.append(table_policy(problem, product, last_actions))
            fewest_slots.append(slots_left)
            if len(tables) * tables[0].actions.nbytes > MAX_TABLE_BYTES:
                raise TooLarge(
                    f"the best policy for {horizon:,} slots of {problem} does not fit in memory. "
                    "Give a shorter horizon or a looser tolerance"
                )
        added = np.subtract(next_values, values, out=values)
        values, next_values = next_values, values
        least = float(added.min())
        if added.max() - least <= 0.1 * allowed_width(least, tolerance):
            break

    skipped = horizon - slots_left
    total = float(values.flat[product.start]) + skipped * least
    total_benefit += skipped * benefit if skipped else 0.0
    return EpisodicPolicy(tables, fewest_slots), total / horizon, total_benefit / horizon
