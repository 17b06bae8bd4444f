"""The optimum of one table: by sweeps over cycles, or by policy iteration where those stall."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aoi_gym.baselines.solvers.tabular.policy_iteration import iterate_policies
from aoi_gym.baselines.solvers.tabular.value_iteration import (
    MAX_SWEEPS,
    SMALLEST_COST,
    iterate_values,
)
from aoi_gym.core.mdp import TabularMDP

SMALL_TABLE = 20_000  # Up to this many states, policy iteration is quick, so it takes over soon.
FEW_SWEEPS = 200
LEAP = 10**5  # slots that are skipped at once, where the values change at a steady rate


class Sweepable(NamedTuple):
    """A table with a compiled sweep that suits its shape."""

    sweep: Callable[[float], None]  # Given g, it updates `values` and `actions` in place.
    values: np.ndarray
    actions: np.ndarray
    carried: np.ndarray  # the rows of `Cycles`
    carried_costs: np.ndarray  # the least cost of a slot in each of their states
    start: int  # a flat index
    as_table: Callable[[], TabularMDP]
    most_factored: int  # A table with more states keeps what the sweeps gave, settled or not.


class Solved(NamedTuple):
    """The g and V of g + V = min over a of [cost + E V′], and a policy that attains the minimum.

    Attributes:
        gain: The optimal cost from the start, which is proved to be at least `lower`.
        upper: The policy of `actions` costs no more.
        sweeps: How many value iteration took, or None if another method was needed.
        carried: The values from which further sweeps can go on.
        gains: Where the states may differ in their gains, a lower bound on each one's.
    """

    gain: float
    lower: float
    upper: float
    values: np.ndarray
    actions: np.ndarray
    sweeps: int | None = None
    carried: np.ndarray = np.zeros(0)
    gains: np.ndarray | None = None

    def is_near(self, bound: float, tolerance: float) -> bool:
        """Whether the gain came near one of its bounds, for an iteration with this `tolerance`."""
        return abs(self.gain - bound) <= 100 * max(tolerance, 1e-9) * (self.lower + SMALLEST_COST)


def solve_table(
    table: Sweepable, first: np.ndarray, gain: float, tolerance: float, trusts_gain: bool = False
) -> Solved:
    """From `first` as a guess at the carried values, and `gain` at the optimal cost."""
    values = table.values

    def sweep(carried: np.ndarray, gain: float) -> np.ndarray:
        values[table.carried] = carried
        table.sweep(gain)
        return values[table.carried]

    most_sweeps = FEW_SWEEPS if values.size <= SMALL_TABLE else MAX_SWEEPS
    gain, lower, carried, upper, sweeps = iterate_values(
        sweep, first, table.carried_costs, gain, tolerance, most_sweeps, trusts_gain
    )
    swept = Solved(gain, lower, upper, values, table.actions, sweeps, carried)
    # Both bounds count: a costly state that is never left can stall the sweeps on a policy that
    # risks it, with a good lower bound.
    has_settled = swept.is_near(lower, tolerance) and swept.is_near(upper, tolerance)
    if has_settled or values.size > table.most_factored:
        return swept
    return solve_by_policies(table.as_table(), table.actions, table.start)


def solve_by_policies(table: TabularMDP, actions: np.ndarray, start: int) -> Solved:
    """By policy iteration from `actions`, whose shape the result's arrays get."""
    best, gains, biases, lower = (
        own.reshape(actions.shape) for own in iterate_policies(table, actions.ravel())
    )
    gain = float(gains.flat[start])
    values = biases + LEAP * (gains - gain)  # A difference in the gains outweighs any bias.
    return Solved(
        gain, float(lower.flat[start]), gain, values, best.astype(actions.dtype), gains=gains
    )
