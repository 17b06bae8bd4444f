"""The long-run shares of time in a sparse chain that may be periodic or have several classes.

The states are in order of one source's age. A step leads to a later state unless that source
decodes, so one sweep in this order follows a whole cycle from one decoding to the next. That
leaves a small system, on the states in which cycles begin.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import LinearOperator, gmres

from aoi_gym._jit import compiled

ACCURACY = 1e-13
MAX_CYCLES = 2000
UNSETTLED = "the policy's chain mixes too slowly for its long-run averages to be found"


def long_run_shares(matrix: sparse.csr_array, start: int) -> tuple[np.ndarray, float]:
    """Each state's share of the time, and the mean length of a cycle.

    A state with an empty row ends the chain's known part, and gets the rate of entering it.
    """
    classes = _closed_classes(matrix)
    shares, length = np.zeros(matrix.shape[0]), 0.0
    for members, weight in zip(classes, _absorption(matrix, start, classes), strict=True):
        visits = _cycle_visits(matrix, members)
        shares += weight * visits / visits.sum()
        length = max(length, float(visits.sum()))
    return shares, length


def _closed_classes(matrix: sparse.csr_array) -> list[np.ndarray]:
    """The sets of states that lead to each other, and to no other such set."""
    count, labels = csgraph.connected_components(matrix, connection="strong")
    cyclic = np.bincount(labels, minlength=count) > 1
    cyclic[labels[matrix.diagonal() > 0]] = True
    if cyclic.sum() > 1:
        roots = np.flatnonzero(cyclic[labels])
        steps = csgraph.dijkstra(matrix.T, indices=roots, unweighted=True, min_only=True)
        sources, targets = matrix.nonzero()
        leaving = (labels[sources] != labels[targets]) & np.isfinite(steps[targets])
        cyclic[labels[sources[leaving]]] = False
    return [labels == label for label in np.flatnonzero(cyclic)]


def _absorption(matrix: sparse.csr_array, start: int, classes: list[np.ndarray]) -> np.ndarray:
    """The chance of ending in each class."""
    if len(classes) < 2:
        return np.ones(len(classes))
    passing = ~np.any(classes, axis=0)
    onward = sparse.csr_array(sparse.diags_array(passing.astype(float)) @ matrix)
    arrivals, ended = np.eye(1, len(passing), start)[0], np.zeros(len(passing))
    for _ in range(MAX_CYCLES):
        visits, arrivals = _sweep(onward.indptr, onward.indices, onward.data, arrivals)
        ended += visits
        if arrivals.sum() < ACCURACY:
            return np.array([ended[members].sum() for members in classes])
    raise ValueError(UNSETTLED)


def _cycle_visits(matrix: sparse.csr_array, members: np.ndarray) -> np.ndarray:
    """The mean visits to each state in one cycle of this class."""
    edges = matrix.indptr, matrix.indices, matrix.data
    # Whatever a sweep carries over from the members begins a cycle.
    seeds = _sweep(*edges, members.astype(float))[1] * members
    firsts = np.flatnonzero(seeds)
    guess = seeds[firsts] / seeds.sum()

    def sweep(beginning: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        arrivals = np.zeros(len(members))
        arrivals[firsts] = beginning
        return _sweep(*edges, arrivals)

    def cycle(beginning: np.ndarray) -> np.ndarray:
        return sweep(beginning)[1][firsts]

    guess = cycle(cycle(guess))
    guess /= guess.sum()
    # x = K x with Σ x = 1, as one regular system; what the open states take returns as `guess`.
    system = LinearOperator(
        (len(firsts),) * 2, lambda x: x - cycle(x) + guess * x.sum(), dtype=float
    )
    beginning, failed = gmres(system, guess, guess, rtol=ACCURACY, restart=100, maxiter=20)
    if failed:
        raise ValueError(UNSETTLED)
    # The solver's rounding swamps the rarest entries, which further cycles restore.
    beginning = cycle(cycle(np.maximum(beginning, 0.0)))
    visits, back = sweep(beginning / beginning.sum())
    while (leaving := back * ~members).any():  # on its way to the open states
        more, back = _sweep(*edges, leaving)
        visits += more
    return visits


@compiled
def _sweep(
    starts: np.ndarray, targets: np.ndarray, chances: np.ndarray, arrivals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Push `arrivals` through the states in order. Returns the visits, and what went back."""
    visits, back = arrivals.copy(), np.zeros(len(arrivals))
    for state in range(len(visits)):
        for edge in range(starts[state], starts[state + 1]):
            if targets[edge] > state:
                visits[targets[edge]] += chances[edge] * visits[state]
            else:
                back[targets[edge]] += chances[edge] * visits[state]
    return visits, back
