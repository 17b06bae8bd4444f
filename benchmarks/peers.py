"""General MDP solvers on the capped model. Each builds its model, and returns what to time."""

import tempfile
from collections.abc import Callable
from functools import reduce
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from scipy import sparse

from aoi_gym.baselines import CappedModel

STATES_AT_ONCE = 100_000
Solver = Callable[[], float]


def sparse_value_iteration(mdp: CappedModel, tolerance: float) -> Solver:
    cost = mdp.costs[:, 0].copy()  # in these problems, every action costs the same

    def run() -> float:
        values = np.zeros(len(cost))
        while True:
            updated = cost + reduce(np.minimum, [matrix @ values for matrix in mdp.transitions])
            change = updated - values
            if np.ptp(change) < 2 * tolerance:
                return float(change[mdp.start])
            values = updated - updated[mdp.start]

    return run


def storm(mdp: CappedModel, tolerance: float) -> Solver:
    """It keeps its own precision, a relative 1e-6."""
    import stormpy

    [formula] = stormpy.parse_properties("Rmin=? [LRA]")
    try:
        model = _from_prism(mdp)
    except ValueError:  # only the single link has that export
        model = _from_matrices(mdp)
    return lambda: stormpy.model_checking(model, formula).get_value(model.initial_states[0])


def _from_prism(mdp: CappedModel) -> Any:
    import stormpy

    with tempfile.TemporaryDirectory() as folder:
        mdp.save_prism(Path(folder, "model.prism"))
        program = stormpy.parse_prism_program(f"{folder}/model.prism")
    return stormpy.build_model(program, stormpy.parse_properties("Rmin=? [LRA]", program))


def _from_matrices(mdp: CappedModel) -> Any:
    import stormpy

    # Storm has a row for each state and action, in that order.
    states, actions = mdp.costs.shape
    order = np.arange(states * actions).reshape(actions, states).T.ravel()
    moves = sparse.coo_array(sparse.vstack(mdp.transitions, format="csr")[order].sorted_indices())
    builder = stormpy.datastructures.SparseMatrixBuilder[float](
        has_custom_row_grouping=True, force_dimensions=False
    )
    for first in range(0, states, STATES_AT_ONCE):  # Python's lists take much memory.
        groups = range(first * actions, min(first + STATES_AT_ONCE, states) * actions, actions)
        part = slice(*np.searchsorted(moves.row, [groups.start, groups.stop]))
        entries = (each[part].tolist() for each in (*moves.coords, moves.data))
        builder.add_next_values(*entries, list(groups))
    labels = stormpy.models.StateLabeling(states)
    labels.add_label("init")
    labels.add_label_to_state("init", mdp.start)
    costs = stormpy.models.SparseRewardModel[float](
        optional_state_reward_vector=mdp.costs[:, 0].tolist()
    )
    parts = stormpy.models.SparseModelComponents[float](builder.build(), labels, {"": costs})
    return stormpy.models.SparseMdp[float](parts)


def mdpsolver(mdp: CappedModel, tolerance: float) -> Solver:
    import mdpsolver

    def by_state(field: str) -> list:
        rows = [np.split(getattr(matrix, field), matrix.indptr[1:-1]) for matrix in mdp.transitions]
        return [[keep.tolist(), start.tolist()] for keep, start in zip(*rows, strict=True)]

    model = mdpsolver.model()
    model.mdp(
        rewards=(-mdp.costs).tolist(),
        tranMatProbs=by_state("data"),
        tranMatColumns=by_state("indices"),
    )

    def run() -> float:
        model.solve(criterion="average", tolerance=tolerance)
        values = -np.array(model.getValueVector())
        ahead = min((matrix[mdp.start] @ values).item() for matrix in mdp.transitions)
        return float(mdp.costs[mdp.start, 0] + ahead - values[mdp.start])

    return run


def pymdptoolbox(mdp: CappedModel, tolerance: float) -> Solver:
    from mdptoolbox.mdp import RelativeValueIteration

    with mock.patch("mdptoolbox.util.check"):  # its check of the input makes the matrices dense
        solver = RelativeValueIteration(mdp.transitions, -mdp.costs, tolerance, 10**5)

    def run() -> float:
        solver.run()
        return -solver.average_reward

    return run


PEERS = (sparse_value_iteration, storm, mdpsolver, pymdptoolbox)
