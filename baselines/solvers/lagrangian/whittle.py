"""Whittle's index of a state: the price at which serving and waiting are equally good in it.

The price is raised from 0. Under a fixed policy, what serving saves is linear in the price,
so the next state in which the source stops asking for service can be read off.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from aoi_gym._utils import progress
from aoi_gym.baselines.solvers.lagrangian.index_policy import IndexTable
from aoi_gym.baselines.solvers.tabular.policy_iteration import iterate_policies
from aoi_gym.core.mdp import TabularMDP
from aoi_gym.core.problem import IndependentSource

EXACT_STATES = 600  # A larger table takes the states of nearly equal indices in one step.
NEARLY_EQUAL = (0.03, 0.25)  # Indices within a ratio in this range are nearly equal.
STATES_A_RATIO = 40_000  # A table's size over this is that ratio.
LEAK = 1e-11  # This discount keeps the equations regular when a policy has several classes.
NOISE = 1e-7  # A smaller saving is only rounding.


def whittle_table(
    source: IndependentSource, caps: tuple[int, ...], serve: int, step: float
) -> IndexTable:
    """`serve` is the source's action that serves it. Indices within the ratio `step` go together.

    An index that would be negative is given as 0. So is that of a state that may not be served, and
    one that may not wait has an infinite index.
    """
    _, states, full, *_ = source.tabulate(caps)
    arrays = full.costs, full.targets, full.probabilities, full.mask
    table = TabularMDP(*(array[:, [0, serve]] for array in arrays))
    has_a_choice = table.mask.all(axis=1)
    step = max(step, 1e-9)
    if table.size > EXACT_STATES:
        step = max(step, float(np.clip(table.size / STATES_A_RATIO, *NEARLY_EQUAL)))
    young = states[:, source.shape.age_places[0]] <= caps[0] // 2  # Clipping can upset the others.
    indices = np.zeros(table.size)
    served = _served_for_free(table)
    price = 0.0
    while (served & has_a_choice).any():
        progress.report("Whittle's indices", 1 - served.mean())
        cost, work = _savings(table, served)
        stopping = served & has_a_choice & (work > NOISE)
        if not stopping.any():
            break
        crossings = np.full(table.size, np.inf)
        crossings[stopping] = np.maximum(cost[stopping] / work[stopping], price)
        price = float(crossings.min())
        size = abs(cost) + price * (1 + abs(work))
        asks_again = cost - price * work > (2 * step + 1e-6) * size + NOISE
        returning = young & has_a_choice & ~served & asks_again
        if returning.any() and (served & has_a_choice & young).any():
            row = returning.argmax()
            named = ", ".join(map("{}={}".format, source.shape.entries, states[row].tolist()))
            raise ValueError(
                f"{source} is not indexable: in the state ({named}) it waits at the price "
                f"{indices[row]:.4g}, but asks to be served at the higher price {price:.4g}. Use "
                "`gain_index`, which needs no indexability"
            )
        stopped = crossings <= price * (1 + step)
        indices[stopped] = crossings[stopped]
        served &= ~stopped
    indices[served] = indices.max()
    indices[~table.mask[:, 0]] = np.inf
    return IndexTable(source, caps, states, indices, np.full(table.size, serve))


def _served_for_free(table: TabularMDP) -> np.ndarray:
    """The optimum at the price 0. In a tie the source waits."""
    may_wait, may_be_served = table.mask.T
    best = iterate_policies(table, may_be_served.astype(np.int64)).actions
    noise = NOISE * (table.costs.mean(axis=1) + 1e-3)
    cost, _ = _savings(table, best == 1)
    return np.asarray((cost > noise) | ~may_wait)


def _savings(table: TabularMDP, served: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In each state, serving saves `cost − price · work` over waiting. Returns those two."""
    states = np.arange(table.size)
    taken = states, served.astype(np.int64)
    # The system is I − P, in one construction. State 0 is the reference, with the value 0, so its
    # column is free to stand for the average.
    columns = np.column_stack([states, table.targets[taken], 0 * states])
    entries = np.pad((LEAK - 1) * table.probabilities[taken], [(0, 0), (1, 1)], constant_values=1)
    entries[:, :-1] *= columns[:, :-1] > 0
    used = np.nonzero(entries)
    system = sparse.csc_matrix((entries[used], (used[0], columns[used])), (table.size,) * 2)
    each_slot = np.column_stack([table.costs[taken], served])
    values = splu(system).solve(each_slot)
    values[0] = 0.0  # Its place held the averages.
    q_cost = table.costs + table.expected(values[:, 0])
    q_work = table.expected(values[:, 1])
    return q_cost[:, 0] - q_cost[:, 1], 1 + q_work[:, 1] - q_work[:, 0]
