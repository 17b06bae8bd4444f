"""What each action loses against the best one, from values whose caps lie well past the state."""

import math
from typing import NamedTuple

import numpy as np

from aoi_gym._utils.checks import TooLarge
from aoi_gym.baselines.solvers.general.capped_values import WarmStart, solve_capped
from aoi_gym.baselines.solvers.general.chain import BATCH
from aoi_gym.core.layout import Numbering, in_batches
from aoi_gym.core.problem import Problem

MAX_KEPT_VALUES = 6 * 10**7  # in all the tables together
ROOMY_STATES = 3 * 10**6  # Up to this size, one table serves states of very different ages.
RUNG = 1.5  # The ages that a table serves are rounded up to a power of this.


class ValueTable(NamedTuple):
    """`last_ages` are those up to which the caps leave the values unchanged."""

    last_ages: np.ndarray
    numbering: Numbering
    values: np.ndarray

    def as_warm_start(self) -> WarmStart:
        sizes = [part.size for part in self.numbering.parts]
        return WarmStart(self.numbering, self.values.reshape(sizes), has_the_gain=True)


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
        self._tables: list[ValueTable] = []

    def on(self, problem: Problem) -> "Advantages":
        """For another problem with the same optimum."""
        return Advantages(problem, self._caps, self._gain)

    def __call__(self, states: np.ndarray) -> np.ndarray:
        """[state, distinct action]."""
        layout = self._problem.layout
        losses = np.empty((len(states), len(layout.distinct_actions)))
        left = np.arange(len(states))
        while len(left):
            table = self._table_for(states)
            served = layout.young(states, table.last_ages)
            for rows in in_batches(np.flatnonzero(served), BATCH):
                q = self._q_values(states.take(rows, axis=0), table)
                losses[left[rows]] = (q - q.min(axis=0)).T
            left, states = left[~served], states.compress(~served, axis=0)
        return losses

    def _table_for(self, states: np.ndarray) -> ValueTable:
        """One that serves the oldest of these states, and all of them if that is cheap."""
        layout = self._problem.layout
        for table in self._tables:
            if layout.young(states, table.last_ages).any():
                return table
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
                return self._solved(last_ages)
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

    @property
    def _kept_states(self) -> int:
        return sum(table.values.size for table in self._tables)

    def _solved(self, last_ages: np.ndarray) -> ValueTable:
        if not self._problem.afresh().repeats(self._problem, self._transcripts):
            raise ValueError("a source has changed since this was solved; call `solve` again")
        caps = self._caps_for(last_ages)
        warm_start = self._tables[-1].as_warm_start() if self._tables else None
        while self._tables and self._kept_states + self._size(caps) > MAX_KEPT_VALUES:
            self._tables.pop(0)
        product = self._problem.capped(caps)
        solved = solve_capped(product, self._gain, 1e-11, warm_start)
        self._gain = solved.gain
        table = ValueTable(last_ages, product.numbering, product.in_numbering(solved.values))
        self._tables.append(table)
        return table

    def _q_values(self, states: np.ndarray, table: ValueTable) -> np.ndarray:
        """[distinct action, state]."""
        problem = self._problem
        q = []
        for action in problem.layout.distinct_actions:
            actions = np.repeat(action[None], len(states), axis=0)
            chances, after = problem.outcomes(states, actions)
            rows = table.numbering.rows(after.reshape(chances.size, -1)).reshape(chances.shape)
            ahead = np.einsum("so,so->s", chances, table.values[rows])
            q.append(problem.cost(states, actions) + ahead)
        return np.array(q)
