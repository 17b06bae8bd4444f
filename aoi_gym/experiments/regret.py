"""A run's regret: the sum of the optimal advantage over every training step.

Its mean is the usual regret up to a constant for each reset, with far less noise than the rewards.
"""

import numpy as np

from aoi_gym._jit import compiled
from aoi_gym.baselines.solver import optimum
from aoi_gym.core.numbering import BATCH, Numbering, affordable
from aoi_gym.core.problem import Problem
from aoi_gym.rateless.kernels import table_rows

COUNTED_STATES = 2_000_000


class RegretMeter:
    """Counts how often each action is taken in each young state, and values them only when read.

    Attributes:
        extrapolated: The part of the regret from ages past those with exact advantages.
        obstacle: Why there is no regret, if so.
    """

    def __init__(self, problem: Problem) -> None:
        layout = problem.layout
        self._best = optimum(problem)
        self._numbering = Numbering(layout, affordable(layout, problem.old_ages, COUNTED_STATES))
        self._counts = np.zeros((self._numbering.size, layout.action_count), np.int64)
        self._older: list[np.ndarray] = []
        self._waiting = 0
        self._total: float | None = 0.0
        self.extrapolated = 0.0
        self.obstacle: str | None = None

    def add(self, states: np.ndarray, actions: np.ndarray) -> None:
        numbering = self._numbering
        rows = table_rows(*numbering.arrays, states)
        older = _count(self._counts, rows, states, actions, numbering.last_ages)
        if len(older):
            self._older.append(np.column_stack([states[older], actions[older]]))
            self._waiting += len(older)
            if self._waiting >= BATCH:
                self._value_older()

    def read(self) -> float | None:
        """None if some step's advantage is out of reach."""
        self._value_older()
        places = np.flatnonzero(self._counts)
        rows, actions = np.divmod(places, self._counts.shape[1])
        self._value(self._numbering.states_at(rows), actions, self._counts.flat[places])
        self._counts.flat[places] = 0
        return self._total

    def _value_older(self) -> None:
        if self._older:
            steps = np.concatenate(self._older)
            self._value(steps[:, :-1], steps[:, -1], np.ones(len(steps)))
        self._older, self._waiting = [], 0

    def _value(self, states: np.ndarray, actions: np.ndarray, counts: np.ndarray) -> None:
        if self._total is None or not len(states):
            return
        try:
            losses = counts * self._best.advantage(states)[np.arange(len(states)), actions]
        except ValueError as error:
            self._total, self.obstacle = None, f"the run has no regret, since {error}"
            return
        self._total += float(losses.sum())
        ages = self._numbering.layout.ages(states)
        self.extrapolated += float(losses @ (ages > self._best.advantages.exact_ages).any(axis=1))


@compiled
def _count(
    counts: np.ndarray,
    rows: np.ndarray,
    states: np.ndarray,
    actions: np.ndarray,
    last_ages: np.ndarray,
) -> np.ndarray:
    """Returns the steps in states that are too old to be counted. A negative action is no step."""
    older, found = np.empty(len(rows), np.int64), 0
    for i in range(len(rows)):
        young = True
        for source in range(len(last_ages)):
            young &= states[i, 3 * source] <= last_ages[source]
        if actions[i] >= 0 and young:
            counts[rows[i], actions[i]] += 1
        elif actions[i] >= 0:
            older[found] = i
            found += 1
    return older[:found]
