"""The optimum of one table: by sweeps over cycles, or by policy iteration where those stall."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aoi_gym.baselines.solvers.tabular.policy_iteration import iterate_policies
from aoi_gym.baselines.solvers.tabular.value_iteration import MAX_SWEEPS, Solved, iterate_values
from aoi_gym.core.mdp import TabularMDP

SMALL_TABLE = 20_000  # Up to this many states, policy iteration is quick, so it takes over soon.
FEW_SWEEPS = 200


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
    swept = iterate_values(
        sweep, first, table.carried_costs, gain, tolerance, most_sweeps, trusts_gain
    )
    # Both bounds count: a costly state that is never left can stall the sweeps on a policy that
    # risks it, with a good lower bound.
    has_settled = swept.is_near(swept.lower, tolerance) and swept.is_near(swept.upper, tolerance)
    if has_settled or values.size > table.most_factored:
        return swept._replace(values=values, actions=table.actions)
    return iterate_policies(table.as_table(), table.actions, table.start)
