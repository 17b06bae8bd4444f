"""Whether a policy starves a source: from some state on, one of its ages grows for good.

1. Search every state that the policy can reach, however unlikely, up to an age or a size.
2. A starved age passes every bound, so each trap leads to the search's *frontier*. Run on from
   every state there, and from its twin with the old ages moved far out. A run in which every age
   falls proves that none of them is kept from falling; luck never hides that.
3. Take the other states through a long outage, to see which entries rise for good. Move those far
   out, and follow every outcome, to tell never from rarely.

A policy that starves no one may still *stall*: keep an age from falling for very long, from an age
that it hardly ever reaches. So the search also times the runs from the frontier, and from older
twins. The longest wait says how rare a state must be before the averages may leave it out.

An age that falls only step by step, such as a queue's length, can grow for good though it often
falls, and can wait for very long while another queue drains. Where a problem may have such ages,
step 3 asks instead whether all the far ages drift upward.

Masks of ages run over the layout's `starving_columns`.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from aoi_gym._utils.checks import TooLarge
from aoi_gym.baselines.solvers.general.chain import (
    BATCH,
    Chain,
    explore,
    in_order_of_age,
    moves_from,
)
from aoi_gym.baselines.solvers.tabular.stationary import recurrent_classes
from aoi_gym.core.layout import FAR, in_batches
from aoi_gym.core.problem import Chooser, Problem
from aoi_gym.custom.queries import TooManyOutcomes
from aoi_gym.policies.base import draw

SEARCHED_STATES = 600_000  # The search lists this many states, divided by the number of sources.
LEAST_HORIZON = 64  # The search goes to this age, or to twice the problem's old ages.
OLDER_MULTIPLES = (1, 4, 32)  # Stalls are looked for at these multiples of the search's last age.
LONG_OUTAGE = 512  # An outage that is imposed lasts at least this many slots.
MOST_SUSPECTS = 128  # This many states are run on for long, for each set of unrefreshed sources.
TRIES = 4  # This many states of one kind are followed along every outcome.
BEAM = 512  # This many of the likeliest states are followed in each slot.
DRIFT_RUNS = 256  # This many runs are sampled, to see whether a queue grows.
DRIFT_STATES = 10_000  # The chain that confirms it may have this many states.
PERIOD = 12  # A far entry keeps its remainder by this, in case the policy reads that.
UNKNOWN_SHARE = (
    "the policy starves a source on some of its paths, and reaches too many states to tell on what "
    "share of them; use `simulate`"
)


class Trap(NamedTuple):
    """`entry` is reachable, and `far` is a state of the trap with the rising entries past FAR."""

    entry: tuple[int, ...]
    far: np.ndarray
    starved: np.ndarray  # a mask of ages


class Ending(NamedTuple):
    """A state of one of the policy's recurrent classes, and the probability of ending there."""

    state: np.ndarray
    probability: float


@dataclass(frozen=True)
class SearchResult:
    """What the search found.

    Attributes:
        wait: Gives about the most slots that an old source waits for a refresh, outside a trap.
        unrefreshed: [frontier state, age]: which did not fall when the policy ran on. None if
            that does not tell which states lead to the traps.
        complete: Whether the search ended at its age, and not at its size.
    """

    traps: list[Trap]
    wait: Callable[[], float]
    chain: Chain
    unrefreshed: np.ndarray | None
    complete: bool

    def endings(self) -> list[Ending]:
        """The traps that the policy can end in, and the closed sets that starve no one."""
        if self.unrefreshed is None:
            raise TooLarge(UNKNOWN_SHARE)
        chain = self.chain
        count = len(self.traps)
        order = in_order_of_age(chain)
        frontier = np.argsort(order)[chain.open]
        trap_of = np.full(len(frontier), -1)
        for number in np.argsort([trap.starved.sum() for trap in self.traps]):
            trap_of[self.unrefreshed[:, self.traps[number].starved].all(axis=1)] = number
        doomed = trap_of >= 0
        places = frontier[doomed], trap_of[doomed]
        entries = sparse.coo_array((np.ones(doomed.sum()), places), (chain.size, count))
        # The chain so far, and one more state for each trap, which it never leaves.
        blocks = [[chain.matrix(order), entries], [None, sparse.eye_array(count)]]
        found = recurrent_classes(sparse.csr_array(sparse.block_array(blocks)), int(order.argmin()))
        if len(found) > 1 and not (self.complete and found[0].is_sure):
            raise TooLarge(UNKNOWN_SHARE)
        states = np.concatenate([chain.states[order], [trap.far for trap in self.traps]])
        return [Ending(states[recurrent.members[0]], recurrent.probability) for recurrent in found]


def search_horizon(problem: Problem) -> int:
    """The age up to which the search lists the states."""
    return max(LEAST_HORIZON, 2 * max(problem.usual_max_ages))


class StarvationSearch:
    """Asks a policy about the states in which it might starve a source."""

    def __init__(self, problem: Problem, choose: Chooser) -> None:
        self._problem = problem
        self._layout = problem.layout
        self._choose = choose
        self._columns = self._layout.starving_columns
        # An age that stays at this level or below, such as an empty queue, is being refreshed.
        self._levels = self._layout.least_ages[self._layout.column_sources[self._columns]]
        self._patience = int(max(256, 3 * max(problem.usual_max_ages)))  # counts as for ever
        self._random = np.random.default_rng(0)

    def search(self, most_states: int = SEARCHED_STATES) -> SearchResult:
        layout = self._layout
        chain = Chain(self._problem, self._choose)
        last_ages = self._problem.listed_ages(search_horizon(self._problem))
        complete = chain.grow(-math.inf, most_states // layout.source_count, last_ages)
        frontier = chain.states[chain.open].astype(np.int64)

        twins = self._moved_far(frontier, past=self._ages(frontier).max(initial=0) // 2)
        multiples: tuple[int, ...] = OLDER_MULTIPLES
        try:
            stuck, still_far, usual_wait = self._run_on(twins, self._is_far(twins))
        except TooManyOutcomes:  # Such a source can be served only at the ages that it reaches.
            stuck, still_far, usual_wait = twins, np.zeros_like(self._is_far(twins)), 0
            multiples = (1,)
        if self._problem.fallback_may_starve:
            traps, is_clear = self._drifting_traps(chain, frontier, stuck, still_far)
            unrefreshed = still_far if is_clear else None

            def wait() -> float:  # An older twin would only wait for a longer queue to drain.
                return max(usual_wait, self._longest_stall(frontier, still_far, multiples=(1,)))
        else:
            _, near, _ = self._run_on(frontier, np.ones_like(still_far))
            traps = self._traps(chain, np.vstack([frontier] * 2), np.vstack([near, still_far]))
            unrefreshed = near | still_far

            def wait() -> float:
                stall = self._longest_stall(frontier, near, multiples)
                return max(usual_wait, stall, self._longest_wait(stuck, still_far))

        return SearchResult(traps, wait, chain, unrefreshed, complete)

    def wait(self, state: np.ndarray, ages: np.ndarray) -> float:
        """About the slots until the `ages` of a mask fall. A long stall is crossed in leaps."""
        waiting = np.flatnonzero(ages).tolist()
        past = self._ages(state)[ages].min() // 2
        for leap in (0, *(self._patience * 16**power for power in range(7))):
            later = self._moved_far(state[None], past, by=min(leap, FAR))[0]
            if probability := min(self._refresh_probability(later, age) for age in waiting):
                return leap + self._patience / probability
            if self._is_far(later)[ages].all():
                break
        return math.inf

    def _longest_wait(self, states: np.ndarray, waiting: np.ndarray) -> float:
        """Of a few of the states in which some ages are `waiting`."""
        waits = (
            self.wait(states[row], waiting[row]) for row in self._of_each_kind(states, waiting)
        )
        return max(filter(math.isfinite, waits), default=0.0)  # An endless one is out of reach.

    def _longest_stall(
        self, frontier: np.ndarray, patterns: np.ndarray, multiples: tuple[int, ...]
    ) -> float:
        """From some states of each pattern, and from their twins that are several times as old."""
        states = frontier[_some_of_each(patterns, MOST_SUSPECTS)]
        oldest = self._ages(states).max(initial=0)
        longest = 0.0
        for multiple in multiples:
            twins = self._moved_far(states, past=oldest // 2, by=(multiple - 1) * oldest)
            with contextlib.suppress(TooManyOutcomes):
                stuck, waiting, _ = self._run_on(twins, self._ages(twins) > oldest // 2)
                longest = max(longest, self._longest_wait(stuck, waiting))
        return longest

    def _ages(self, states: np.ndarray) -> np.ndarray:
        return states[..., self._columns]

    def _is_far(self, states: np.ndarray) -> np.ndarray:
        return self._ages(states) >= FAR // 2

    def _are_refreshed(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """For each age, from the states before and after a slot."""
        before, after = self._ages(before), self._ages(after)
        return np.asarray((after < before) | ((after == before) & (after <= self._levels)))

    def _traps(self, chain: Chain, states: np.ndarray, unrefreshed: np.ndarray) -> list[Trap]:
        """Step 3: one trap for each set A of ages that never fall again from some state s.

        That is, P(an age of A falls within `_patience` slots | s) = 0, where s has those ages far
        out. A sampled run only suggests this, so each candidate is confirmed over every outcome.

        Args:
            chain: The search of step 1, in which an early entry to the trap is looked for.
            states: The suspects, one a row.
            unrefreshed: [suspect, age]: which ages did not fall in its run of step 2.
        """
        traps: dict[bytes, Trap] = {}
        rows = np.flatnonzero(unrefreshed.any(axis=1))
        rows = rows[_some_of_each(unrefreshed[rows], MOST_SUSPECTS)]
        for suspected in np.unique(unrefreshed[rows], axis=0):
            suspects = states[rows[(unrefreshed[rows] == suspected).all(axis=1)]]
            # The entries that rise all through a long outage are those to move far out.
            path = self._through_an_outage(suspects, suspected)
            far = self._moved_far(path[-1], past=len(path) // 2, also=self._keeps_rising(path))
            try:
                far, starving, _ = self._run_on(far, self._is_far(far))
            except TooManyOutcomes:  # It is being served.
                continue
            # What still has not fallen is now followed along every outcome.
            for row in self._of_each_kind(far, starving):
                if starving[row].tobytes() in traps:
                    continue
                starved = self._never_refreshed(far[row], starving[row])
                if starved.any() and starved.tobytes() not in traps:
                    entry = self._entry(chain, path[:, row], int(starved.argmax()))
                    entry = far[row] if entry is None else entry
                    resting = self._at_rest(far[row], starved)
                    traps[starved.tobytes()] = Trap(tuple(entry.tolist()), resting, starved)
        return list(traps.values())

    def _keeps_rising(self, path: np.ndarray) -> np.ndarray:
        """[state, entry]: whether it never falls in a path's second half, and rises to its end."""
        steps = np.diff(path[len(path) // 2 :], axis=0)
        return np.asarray((steps >= 0).all(axis=0) & steps[len(steps) // 2 :].any(axis=0))

    def _drifting_traps(
        self, chain: Chain, frontier: np.ndarray, far: np.ndarray, still_far: np.ndarray
    ) -> tuple[list[Trap], bool]:
        """One for each set of ages that drift upward; and whether those always do once far."""
        traps: dict[bytes, Trap] = {}
        harmless = []
        for row in self._of_each_kind(far, still_far):
            ages = still_far[row]
            if not self._drifts_upward(far[row], ages):
                harmless.append(ages)
            elif ages.tobytes() not in traps:
                entry = self._entry(chain, frontier[row, None], int(ages.argmax()))
                entry = frontier[row] if entry is None else entry
                traps[ages.tobytes()] = Trap(tuple(entry.tolist()), _clear_of_far(far[row]), ages)
        is_clear = not any(own[trap.starved].all() for own in harmless for trap in traps.values())
        return list(traps.values()), is_clear

    def _drifts_upward(self, state: np.ndarray, ages: np.ndarray) -> bool:
        """Whether these far `ages` rise by more than they fall, in the long run.

        They are held still, and their mean step is taken under the stationary distribution of the
        other entries. A policy that compares several of them could mislead that, so then each must
        also rise in sampled runs. One alone must only not be seen to fall.
        """
        states = np.repeat(state[None], DRIFT_RUNS, axis=0)
        for _ in range(self._patience):
            states = self._step(states)
        rises = (self._ages(states) - self._ages(state))[:, ages]
        noise = 4 * rises.std(axis=0) / DRIFT_RUNS**0.5
        if not (rises.mean(axis=0) > (noise if ages.sum() > 1 else -noise)).all():
            return False
        columns = self._columns[ages]
        resting = _clear_of_far(state)

        def freeze(states: np.ndarray) -> np.ndarray:
            is_far = (resting >= FAR) & (states >= FAR)
            return np.where(is_far, resting + (states - resting) % PERIOD, states)

        chain = Chain(self._problem, self._choose, resting, simplify=freeze)
        try:
            visits = explore(chain, tolerance=1e-7, most_states=DRIFT_STATES)
        except TooLarge:
            return False
        rows, before, after, chances = moves_from(visits.states, self._choose, self._problem)
        steps = (after - before[:, None])[..., columns].sum(axis=-1)
        return bool(visits.shares[rows] @ (chances * steps).sum(axis=1) > 1e-6)

    def _never_refreshed(self, state: np.ndarray, ages: np.ndarray) -> np.ndarray:
        never = ages.copy()
        for age in np.flatnonzero(ages).tolist():
            never[age] = self._refresh_probability(state, age, enough=0.0) == 0
        return never

    def _at_rest(self, state: np.ndarray, starved: np.ndarray) -> np.ndarray:
        """The starved sources' entries that have risen for so long are moved far too."""
        sources = self._layout.column_sources
        moved = self._moved_far(state[None], past=self._patience // 2)[0]
        return np.where(np.isin(sources, sources[self._columns[starved]]), moved, state)

    def _entry(self, chain: Chain, path: np.ndarray, age: int) -> np.ndarray | None:
        """An early state from which this age never falls: in the search, or on a path."""
        edges = chain.matrix(np.arange(chain.size)).tocoo()
        refreshes = self._are_refreshed(chain.states[edges.row], chain.states[edges.col])[:, age]
        refreshing = np.unique(edges.row[refreshes])
        hopeless = np.arange(chain.size)
        if len(refreshing):
            steps = csgraph.dijkstra(edges.T, indices=refreshing, unweighted=True, min_only=True)
            hopeless = np.flatnonzero(np.isinf(steps))
        slots = np.unique(np.geomspace(1, len(path), 60).astype(int)) - 1
        for state in [*chain.states[hopeless[:TRIES]].astype(np.int64), *path[slots]]:
            if self._refresh_probability(state, age, enough=0.0) == 0:
                return np.array(state)
        return None

    def _refresh_probability(self, state: np.ndarray, age: int, enough: float = 0.5) -> float:
        """The probability that this age falls soon, or any figure above `enough`."""
        states = state[None]
        weights = np.ones(1)
        total = 0.0
        for _ in range(self._patience):
            rows, before, after, chances = moves_from(states, self._choose, self._problem)
            weights = weights[rows, None] * chances
            refreshed = self._are_refreshed(before[:, None], after)[..., age]
            total += weights[refreshed].sum()
            states, weights = _likeliest(after[~refreshed], weights[~refreshed])
            if total > enough or not len(states):
                break
        return float(total)

    def _run_on(
        self, states: np.ndarray, watched: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Sample a run from each state, until its `watched` ages have fallen.

        Returns the last states, which have not, and the slots that nearly all the runs took.
        """
        states = states.copy()
        waiting = watched.copy()
        running = np.flatnonzero(waiting.any(axis=1))
        few = len(running) // 100
        usual_slots = 0
        for slot in range(self._patience):
            # The others stay suspects as they are.
            if slot == max(self._problem.usual_max_ages) // 2:
                running = running[_some_of_each(waiting[running], MOST_SUSPECTS)]
            if not len(running):
                break
            before = states[running]
            after = np.concatenate([self._step(part) for part in in_batches(before, BATCH)])
            states[running] = after
            # An update that is itself far too old does not end the wait.
            waiting[running] &= ~self._are_refreshed(before, after) | self._is_far(after)
            usual_slots += len(running) > few
            running = running[waiting[running].any(axis=1)]
        return states, waiting, usual_slots

    def _step(self, states: np.ndarray, jammed: np.ndarray | None = None) -> np.ndarray:
        """A random successor of each state; if possible, one in which `jammed` ages rise."""
        rows, before, after, weights = moves_from(states, self._choose, self._problem)
        if jammed is not None:
            steps = (self._ages(after) - self._ages(before)[:, None])[..., jammed]
            odds = np.select(
                [(steps < 0).any(axis=-1), (steps == 0).any(axis=-1)], [1e-100, 1e-50], 1
            )
            weights = (weights > 0) * odds
        chosen = np.arange(len(states))
        if len(before) > len(states):  # The choice with the earliest of some random alarms wins.
            alarms = self._random.exponential(size=len(before)) / weights.sum(axis=1)
            chosen = np.lexsort([alarms, rows])[np.searchsorted(rows, chosen)]
        return after[chosen, draw(weights[chosen], self._random)]

    def _through_an_outage(self, states: np.ndarray, jammed: np.ndarray) -> np.ndarray:
        """[slot, state]: possible paths on which the `jammed` ages rise as far as they can."""
        path = [states]
        for _ in range(max(LONG_OUTAGE, 2 * self._patience)):
            path.append(self._step(path[-1], jammed))
        return np.array(path)

    def _moved_far(
        self, states: np.ndarray, past: int, also: np.ndarray | bool = False, by: int = FAR
    ) -> np.ndarray:
        """All the old entries move alike, so that their differences stay. `also` masks others."""
        moved = states.copy()
        columns = self._layout.unbounded_columns
        moves = ((states > past) | also) & (states < FAR // 2)
        moved[:, columns] += by * moves[:, columns]
        return moved

    def _of_each_kind(self, states: np.ndarray, waiting: np.ndarray) -> list[int]:
        """A few rows for each pattern of ages that have not fallen, and of entries that are far."""
        rows = np.flatnonzero(waiting.any(axis=1))
        patterns = np.hstack([waiting[rows], states[rows] >= FAR // 2])
        return list(rows[_some_of_each(patterns, TRIES)].tolist())


def _clear_of_far(state: np.ndarray) -> np.ndarray:
    """A far entry may have fallen a little below FAR. This moves each well past it."""
    return np.asarray(state + FAR // 10 * (state >= FAR // 2))


def _some_of_each(patterns: np.ndarray, most: int) -> np.ndarray:
    """Up to this many rows of each distinct pattern, evenly spread."""
    kinds = np.unique(np.packbits(patterns, axis=1), axis=0, return_inverse=True)[1].ravel()
    chosen = np.zeros(len(patterns), bool)
    for kind in np.unique(kinds):
        own = np.flatnonzero(kinds == kind)
        chosen[own[np.linspace(0, len(own) - 1, most).astype(int)]] = True
    return np.flatnonzero(chosen)


def _likeliest(states: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Join equal states, and keep the likeliest that are possible."""
    if not len(states):
        return states, weights
    order = np.lexsort(states.T)
    states = states[order]
    firsts = np.flatnonzero(np.append(True, (states[1:] != states[:-1]).any(axis=1)))
    weights = np.add.reduceat(weights[order], firsts)
    kept = np.argsort(-weights)[: min(BEAM, np.count_nonzero(weights))]
    return states[firsts[kept]], weights[kept]
