"""What each action loses against the best one, from values whose caps lie well past the state."""

import math

import numpy as np

from aoi_gym._utils.checks import TooLarge
from aoi_gym.baselines.solvers.general.capped_values import WarmStart, solve_capped
from aoi_gym.baselines.solvers.general.chain import BATCH
from aoi_gym.core.layout import in_batches
from aoi_gym.core.problem import Problem

MAX_KEPT_VALUES = 6 * 10**7  # in all the tables together
ROOMY_STATES = 3 * 10**6  # Up to this size, one table serves states of very different ages.
RUNG = 1.5  # The ages that a table serves are rounded up to a power of this.


class Advantages:
    """Solves the problem again with larger caps, whenever older states are asked about.

    Args:
        caps: Those that were enough for the optimum.
    """

    def __init__(self, problem: Problem, caps: np.ndarray, gain: float) -> None:
        self._problem = problem
        self._caps = caps
        self._gain = gain
        self._transcripts = [transcript or {} for transcript in problem.transcripts()]
        # Each table's key is the last ages up to which its caps leave the values unchanged.
        self._tables: dict[tuple[int, ...], WarmStart] = {}

    def on(self, problem: Problem) -> "Advantages":
        """For another problem with the same optimum."""
        return Advantages(problem, self._caps, self._gain)

    def __call__(self, states: np.ndarray) -> np.ndarray:
        """[state, distinct action]."""
        layout = self._problem.layout
        losses = np.empty((len(states), len(layout.distinct_actions)))
        left = np.arange(len(states))
        while len(left):
            last_ages = self._last_ages_for(states)
            table = self._table(last_ages)
            served = layout.young(states, last_ages)
            for rows in in_batches(np.flatnonzero(served), BATCH):
                q = self._q_values(states.take(rows, axis=0), table)
                losses[left[rows]] = (q - q.min(axis=0)).T
            left, states = left[~served], states.compress(~served, axis=0)
        return losses

    def _last_ages_for(self, states: np.ndarray) -> np.ndarray:
        """Of a table that serves the oldest of these states, and all of them if that is cheap."""
        layout = self._problem.layout
        for last_ages in map(np.array, self._tables):
            if layout.young(states, last_ages).any():
                return last_ages
        columns = layout.unbounded_columns
        firsts = np.searchsorted(layout.column_sources[columns], np.arange(layout.source_count))
        ages = np.maximum.reduceat(states[:, columns], firsts, axis=1)  # each source's highest
        log_sizes = np.log(np.maximum(ages, self._caps // 4) + self._caps).sum(axis=1)
        oldest = ages[log_sizes.argmax()]
        # Last ages, each with the most states that it is worth; from the most generous down.
        options = [
            (self._rounded_up(np.maximum(ages.max(axis=0), self._caps)), ROOMY_STATES),
            (self._rounded_up(ages.max(axis=0)), 4 * ROOMY_STATES),
            (self._rounded_up(oldest), MAX_KEPT_VALUES),
            (np.maximum(oldest, self._caps // 4), max(MAX_KEPT_VALUES, self._size(self._caps) + 1)),
        ]
        for last_ages, most in options:
            if self._size(self._caps_for(last_ages)) <= most:
                return last_ages
        raise TooLarge(
            f"the advantages at the ages {tuple(oldest.tolist())} need a table of "
            f"{self._size(self._caps_for(oldest)):.1e} states; the limit is {MAX_KEPT_VALUES:.0e}"
        )

    def _rounded_up(self, ages: np.ndarray) -> np.ndarray:
        rungs = np.ceil(np.log(np.maximum(2 * ages / self._caps, 1)) / math.log(RUNG))
        return np.asarray(np.ceil(self._caps / 2 * RUNG**rungs).astype(int))

    def _caps_for(self, last_ages: np.ndarray) -> np.ndarray:
        """A source that is far older than usual keeps the others waiting until it is refreshed."""
        margins = self._caps - self._caps // 4
        longest = margins[last_ages > 2 * self._caps].max(initial=0)
        return np.asarray(last_ages + np.maximum(margins, longest))

    def _size(self, caps: np.ndarray) -> float:
        return math.exp(min(self._problem.log_capped_size(caps), 700))  # More would overflow.

    def _table(self, last_ages: np.ndarray) -> WarmStart:
        key, tables = tuple(last_ages.tolist()), self._tables
        if key in tables:
            return tables[key]
        if not self._problem.afresh().repeats(self._problem, self._transcripts):
            raise ValueError("a source has changed since this was solved; call `solve` again")
        caps = self._caps_for(last_ages)
        warm_start = next(reversed(tables.values()), None)
        room = MAX_KEPT_VALUES - self._size(caps)
        while tables and sum(table.values.size for table in tables.values()) > room:
            del tables[next(iter(tables))]
        product = self._problem.capped(caps)
        solved = solve_capped(product, self._gain, 1e-11, warm_start)
        self._gain = solved.gain
        values = np.ascontiguousarray(product.by_part(solved.values))
        tables[key] = WarmStart(product.numbering, values, has_the_gain=True)
        return tables[key]

    def _q_values(self, states: np.ndarray, table: WarmStart) -> np.ndarray:
        """[distinct action, state]."""
        problem = self._problem
        q = []
        for action in problem.layout.distinct_actions:
            actions = np.repeat(action[None], len(states), axis=0)
            chances, after = problem.outcomes(states, actions)
            rows = table.numbering.rows(after.reshape(chances.size, -1)).reshape(chances.shape)
            ahead = np.einsum("so,so->s", chances, table.values.take(rows))
            q.append(problem.cost(states, actions) + ahead)
        return np.array(q)
