"""General methods for a finite MDP, on the matrices of a `CappedModel`."""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
from scipy import optimize, sparse

from aoi_gym.baselines import CappedModel

ACCURACY = 1e-6  # Relative. It is also Storm's own.


def agree(found: float, ours: float, accuracy: float = 3 * ACCURACY) -> None:
    """A peer counts only if it finds what we do."""
    assert abs(found / ours - 1) < accuracy, f"the peer found {found}, and we {ours}"


def value_iteration(mdp: CappedModel, accuracy: float = ACCURACY, alpha: float = 1) -> float:
    """Relative value iteration, with the discount α. Every action must cost the same."""
    cost = mdp.costs[:, 0].copy()
    matrices = mdp.transitions if alpha == 1 else [alpha * each for each in mdp.transitions]
    values = np.zeros(len(cost))
    while True:
        updated = cost + reduce(np.minimum, [matrix @ values for matrix in matrices])
        change = updated - values
        if np.ptp(change) < 2 * accuracy * change[mdp.start]:
            return float(change[mdp.start])
        values = updated - updated[mdp.start]


def power_iteration(mdp: CappedModel, actions: np.ndarray) -> float:
    """The average cost of a policy, given as its action in each state."""
    rows = np.asarray(actions, int) * len(actions) + np.arange(len(actions))
    moves = sparse.vstack(mdp.transitions, format="csr")[rows].T.tocsr()
    shares = np.eye(1, len(actions), mdp.start)[0]
    while True:
        shares, before = moves @ shares, shares
        if np.abs(shares - before).sum() < ACCURACY:
            return float(shares @ mdp.costs[:, 0])


def linear_programme(mdps: Sequence[CappedModel], budget: float) -> float:
    """The least total cost of sources that take action 1 at most `budget` times a slot, by HiGHS.

    The unknowns are the shares of the slots in which a source is in a state and takes an action.
    """
    blocks, totals, costs, uses = [], [], [], []
    for mdp in mdps:
        states = len(mdp.states)
        flows = sparse.hstack([matrix.T - sparse.eye(states) for matrix in mdp.transitions])
        blocks.append(sparse.vstack([flows, np.ones(2 * states)]))
        totals += [0] * states + [1]
        costs += mdp.costs.T.ravel().tolist()
        uses += [0] * states + [1] * states
    return optimize.linprog(costs, [uses], [budget], sparse.block_diag(blocks), totals).fun


def storm(mdp: CappedModel) -> Callable[[], float]:
    """Build Storm's model of the link, and return what solves it."""
    import stormpy

    mdp.save_prism("model.prism")
    program = stormpy.parse_prism_program("model.prism")
    [formula] = stormpy.parse_properties("Rmin=? [LRA]", program)
    model = stormpy.build_model(program, [formula])
    return lambda: stormpy.model_checking(model, formula).get_value(model.initial_states[0])
