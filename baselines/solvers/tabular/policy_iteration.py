"""Policy iteration, for tables that mix too slowly for value iteration, or never mix.

A policy's *gain* g(s) is its long-run average cost from the state s, and its *bias* h(s) is what
starting there costs beyond that. They solve

    g = P g    and    g + h = c + P h.

The policy is improved on the gain where that is possible, and otherwise on the bias. This is the
multichain algorithm of Puterman, Markov Decision Processes (1994), section 9.2.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from aoi_gym._utils import progress
from aoi_gym.baselines.solvers.tabular.stationary import classes_of
from aoi_gym.baselines.solvers.tabular.value_iteration import ROUNDING, Solved
from aoi_gym.core.mdp import TabularMDP

MAX_IMPROVEMENTS = 200
TIE = 1e-11  # A share of a gain, or of a slot's cost, that is too small to change an action for.
TINY_COST = 1e-12  # added to a cost that serves as a scale, since that may be 0
LEAK = 1e-14
LEAP = 10**5  # slots that are skipped at once, where the values change at a steady rate


def iterate_policies(table: TabularMDP, first: np.ndarray, start: int = 0) -> Solved:
    """Improve the policy `first` until no state has a better action. The arrays get its shape."""
    actions: np.ndarray = first.ravel()
    rows = np.arange(table.size)
    for _ in range(MAX_IMPROVEMENTS):
        progress.report(f"policy iteration over {table.size:,} states")
        gains, biases = _evaluate(table.matrix(actions), table.costs[rows, actions])
        keeps_gain = _leads_to_the_least_gain(table, gains)
        q = np.where(keeps_gain, table.costs + table.expected(biases), np.inf)
        rounding = ROUNDING * table.expected(abs(biases)).max(axis=1)
        improves = ~keeps_gain[rows, actions]
        if not improves.any():
            improves = q.min(axis=1) < q[rows, actions] - TIE * abs(gains) - rounding
        if not improves.any():
            break
        actions = np.where(improves, q.argmin(axis=1), actions)

    # If c + P h − h − g ≥ −ε (g + c) for every action, no policy costs less than g (1 − 2ε).
    slack = q - (biases + gains + rounding)[:, None]
    scale = table.costs + abs(gains)[:, None] + TINY_COST
    error = max(float((-slack / scale).max()), 0.0) if keeps_gain[rows, actions].all() else 1.0
    gain = float(gains[start])
    values = biases + LEAP * (gains - gain)  # A difference in the gains outweighs any bias.
    values, actions, gains = (own.reshape(first.shape) for own in (values, actions, gains))
    lower = max(gain * (1 - 2 * error), 0.0)
    return Solved(gain, lower, gain, values, actions.astype(first.dtype), gains=gains)


def _leads_to_the_least_gain(table: TabularMDP, gains: np.ndarray) -> np.ndarray:
    """[state, action]: whether the action minimises E g(s′), up to the error in the gains.

    Only the outcomes that change the gain carry an error. So a rare way to a lower gain is seen,
    and a huge gain elsewhere in the table hides nothing.
    """
    here = gains[:, None, None]
    ahead = gains[table.targets]
    errors = np.where(ahead == here, 0.0, TIE * (np.maximum(abs(ahead), abs(here)) + TINY_COST))
    change = table.masked((table.probabilities * (ahead - here)).sum(axis=2))
    error = (table.probabilities * errors).sum(axis=2)
    return np.asarray(change - error <= (change + error).min(axis=1, keepdims=True))


def _evaluate(matrix: sparse.csr_array, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gains and the biases. The first state of each recurrent class has the bias 0."""
    classes, is_recurrent, _ = classes_of(matrix)
    recurrent, transient = np.flatnonzero(is_recurrent), np.flatnonzero(~is_recurrent)
    balance = sparse.csr_array(sparse.eye_array(len(costs)) - matrix)
    gains, biases = np.zeros(len(costs)), np.zeros(len(costs))

    # The column of a first state is free, so it stands for the gain of that state's class.
    _, firsts, own_class = np.unique(classes[recurrent], return_index=True, return_inverse=True)
    size = len(recurrent)
    has_bias = np.ones(size)
    has_bias[firsts] = 0.0
    of_gains = sparse.coo_array((np.ones(size), (np.arange(size), firsts[own_class])), (size, size))
    system = balance[recurrent][:, recurrent] @ sparse.diags_array(has_bias) + of_gains
    unknowns = _Solver(system)(costs[recurrent])
    gains[recurrent] = unknowns[firsts[own_class]]
    biases[recurrent] = unknowns * has_bias

    if len(transient):
        solve = _Solver(balance[transient][:, transient])
        leaving = matrix[transient][:, recurrent]
        least = gains[recurrent].min()  # With one class, this leaves nothing to round.
        gains[transient] = least + solve(leaving @ (gains[recurrent] - least))
        biases[transient] = solve(costs[transient] - gains[transient] + leaving @ biases[recurrent])
    return gains, biases


class _Solver:
    """Solves sparse equations, and then again for what is left over.

    A set of states that is left once in 10^20 slots makes them singular in floating point. So the
    factors are those of a chain that leaks a little, and the further rounds take that back.
    """

    def __init__(self, system: sparse.csr_array) -> None:
        self._system = system
        self._factors = splu(sparse.csc_matrix(system + LEAK * sparse.eye_array(system.shape[0])))

    def __call__(self, right: np.ndarray) -> np.ndarray:
        solution = self._factors.solve(right)
        for _ in range(2):
            solution += self._factors.solve(right - self._system @ solution)
        return np.asarray(solution)
