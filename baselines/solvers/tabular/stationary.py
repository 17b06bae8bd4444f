"""The long-run shares of time in a sparse chain that may be periodic or have several classes.

The states are in order of one source's age. A step leads to a later state unless that source is
refreshed, so one sweep in this order follows a whole *cycle* from one refresh to the next. That
leaves a small system, on the states in which cycles begin.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import LinearOperator, gmres, spsolve

from aoi_gym._utils.checks import TooLarge
from aoi_gym._utils.jit import bare

ACCURACY = 1e-13  # The shares of time are found to this accuracy.
MAX_CYCLES = 300  # The probability of each recurrent class is sought for this many cycles.
ALIKE = 1e-6  # Recurrent classes whose figures differ by less than this share count as alike.
STEADY = 1e-10  # A set has mixed once the proportions of its exits change by less.
MAX_FACTORED = 300_000  # A class of this many states is solved directly, where iteration fails.
QUICKLY_FACTORED = 10_000  # For such a class, iteration is given up sooner.
UNSETTLED = "the policy's chain mixes too slowly for its long-run averages to be found"


class RecurrentClass(NamedTuple):
    """A set of states that the chain never leaves, and the probability of ending in it."""

    members: np.ndarray  # their rows
    probability: float
    is_sure: bool = True  # Events on very different scales of rarity can blur the probability.


class Shares(NamedTuple):
    """Each state's share of the time, and the mean length of a cycle."""

    time: np.ndarray
    cycle: float
    is_sure: bool


def long_run_shares(
    matrix: sparse.csr_array, start: int, figures: np.ndarray | None = None
) -> Shares:
    """The long run from the state `start`.

    A state with an empty row ends the chain's known part, and gets the rate of entering it.

    Args:
        figures: [state, figure]. Classes with the same means of these need no sure probabilities,
            like the orders in which equal sources can take turns.
    """
    shares = np.zeros(matrix.shape[0])
    length = 0.0
    unsure_means = []
    for recurrent in recurrent_classes(matrix, start):
        visits = _cycle_visits(matrix, recurrent.members)
        length = max(length, float(visits.sum()))
        visits /= visits.sum()
        shares += recurrent.probability * visits
        if not recurrent.is_sure:
            unsure_means.append(visits if figures is None else visits @ figures)
    are_alike = all(np.allclose(own, unsure_means[0], rtol=ALIKE, atol=0) for own in unsure_means)
    return Shares(shares, length, are_alike)


class Classes(NamedTuple):
    """The sets of states that lead to each other. Each array has an entry for each state."""

    labels: np.ndarray
    is_recurrent: np.ndarray
    is_cyclic: np.ndarray  # whether the chain can come back to it


def classes_of(matrix: sparse.csr_array) -> Classes:
    """A set is recurrent if it has a cycle, and leads to no other set that has one.

    So it may lead to states with empty rows, which end the known part of a chain.
    """
    count, labels = csgraph.connected_components(matrix, connection="strong")
    has_cycle = np.bincount(labels, minlength=count) > 1
    has_cycle[labels[matrix.diagonal() > 0]] = True
    is_cyclic = has_cycle[labels]
    if has_cycle.sum() < 2:
        return Classes(labels, is_cyclic, is_cyclic)
    left = labels[_exits(matrix, labels, is_cyclic).origins]
    return Classes(labels, is_cyclic & ~np.isin(labels, left), is_cyclic)


def recurrent_classes(matrix: sparse.csr_array, start: int) -> list[RecurrentClass]:
    """Those in which the chain can end, from the state `start`."""
    labels, is_recurrent, is_cyclic = classes_of(matrix)
    probabilities = np.minimum(np.bincount(labels, is_recurrent), 1.0)
    is_sure = True
    if probabilities.sum() > 1:
        exits = _exits(matrix, labels, is_cyclic)
        absorbed, is_sure = _absorbed(matrix, start, is_recurrent, exits)
        probabilities = np.bincount(labels, absorbed / absorbed.sum())
    return [
        RecurrentClass(np.flatnonzero(labels == label), float(probabilities[label]), is_sure)
        for label in np.flatnonzero(probabilities)
    ]


class _Exits(NamedTuple):
    """The edges that leave a set with a cycle, toward another such set."""

    origins: np.ndarray
    targets: np.ndarray
    probabilities: np.ndarray
    labels: np.ndarray  # each state's set


def _exits(matrix: sparse.csr_array, labels: np.ndarray, is_cyclic: np.ndarray) -> _Exits:
    edges = matrix.tocoo()
    leaving = (labels[edges.row] != labels[edges.col]) & is_cyclic[edges.row]
    if not np.diff(matrix.indptr).all():  # Some edges may lead only to empty rows.
        roots = np.flatnonzero(is_cyclic)
        steps = csgraph.dijkstra(matrix.T, indices=roots, unweighted=True, min_only=True)
        leaving &= np.isfinite(steps[edges.col])
    return _Exits(edges.row[leaving], edges.col[leaving], edges.data[leaving], labels)


def _absorbed(
    matrix: sparse.csr_array, start: int, closed: np.ndarray, exits: _Exits
) -> tuple[np.ndarray, bool]:
    """For each `closed` state, the probability that it is the first such to be entered.

    A set may hold the chain for 10^12 cycles. Once it has mixed, its exits keep their
    proportions, so all that is still inside is sent out by them at once. Also returns whether
    every set has mixed.
    """
    onward = sparse.csr_array(sparse.diags_array((~closed).astype(float)) @ matrix)
    size = len(closed)
    sets = exits.labels[exits.origins]
    arrivals = np.eye(1, size, start)[0]
    absorbed, visits = np.zeros((2, size))
    proportions = np.zeros(len(sets))
    for _ in range(MAX_CYCLES):
        moving = arrivals / 2  # Only half moves on, so that a periodic set mixes too.
        _sweep(onward.indptr, onward.indices, onward.data, moving, visits)
        absorbed += visits * closed
        arrivals = arrivals / 2 + moving
        if arrivals.sum() < ACCURACY * absorbed.sum():
            return absorbed, True

        flows = visits[exits.origins] * exits.probabilities
        outflows = np.bincount(sets, flows, size)
        before = proportions
        proportions = flows / np.maximum(outflows[sets], 1e-300)
        mixed = (outflows > 1e-300) & (np.bincount(sets, abs(proportions - before), size) < STEADY)
        held = np.bincount(exits.labels, arrivals, size) * mixed
        arrivals *= ~mixed[exits.labels]
        arrivals += np.bincount(exits.targets, held[sets] * proportions, size)
    # What is left goes to every closed state alike, so that each class gets followed.
    return absorbed + arrivals.sum() * closed / closed.sum(), False


def _cycle_visits(matrix: sparse.csr_array, members: np.ndarray) -> np.ndarray:
    """The mean visits to each state in one cycle of this class."""
    inside = np.zeros(matrix.shape[0], bool)
    inside[members] = True
    pending, visits = inside.astype(float), np.empty(len(inside))
    sweep = partial(_sweep, matrix.indptr, matrix.indices, matrix.data, pending)
    sweep(visits)
    firsts = np.flatnonzero(inside & (pending > 0))  # What a sweep leaves pending begins a cycle.

    def cycle(beginning: np.ndarray) -> np.ndarray:
        pending[:] = 0.0
        pending[firsts] = beginning
        sweep(visits)
        return pending[firsts]

    guess = cycle(cycle(pending[firsts] / pending[firsts].sum()))
    guess /= guess.sum()
    # x = K x with Σ x = 1, as one regular system; what the open states take returns as `guess`.
    shape = len(firsts), len(firsts)
    system = LinearOperator(shape, lambda x: x - cycle(x) + guess * x.sum(), dtype=float)
    # In a queue nearly every state begins a cycle, so the sweeps are of little help.
    is_queue = len(firsts) > 0.9 * len(members) and matrix.nnz < 12 * matrix.shape[0]
    most_factored = MAX_FACTORED if is_queue else QUICKLY_FACTORED
    steps, restarts = (40, 1) if len(members) <= most_factored else (100, 10)
    beginning, failed = gmres(system, guess, guess, rtol=ACCURACY, restart=steps, maxiter=restarts)
    if failed and not abs(system @ beginning - guess).sum() < 100 * ACCURACY:
        beginning = _solved_directly(matrix, members, firsts, guess)
    # The solver's rounding swamps the rarest entries, which further cycles restore.
    beginning = cycle(cycle(np.maximum(beginning, 0.0)))
    cycle(beginning / beginning.sum())
    more = np.empty(len(inside))
    while np.multiply(pending, ~inside, out=pending).any():  # It is on its way to the open states.
        sweep(more)
        visits += more
    return visits


def _solved_directly(
    matrix: sparse.csr_array, members: np.ndarray, firsts: np.ndarray, guess: np.ndarray
) -> np.ndarray:
    """How often cycles begin in each of `firsts`, for a chain with a long period."""
    if len(members) > MAX_FACTORED:
        raise TooLarge(UNSETTLED)
    within = matrix[members][:, members]
    anchor = int(np.searchsorted(members, firsts[guess.argmax()]))
    others = np.arange(len(members)) != anchor
    system = sparse.identity(len(members) - 1) - within[others][:, others].T
    visits = np.ones(len(members))  # between two visits to the anchor
    visits[others] = spsolve(sparse.csc_matrix(system), within[[anchor]].toarray()[0, others])
    going_back = sparse.tril(within).T @ visits
    return np.asarray(going_back[np.searchsorted(members, firsts)])


@bare
def _sweep(
    starts: np.ndarray,
    targets: np.ndarray,
    probabilities: np.ndarray,
    pending: np.ndarray,
    visits: np.ndarray,
) -> None:
    """Push the `pending` mass through the states in order. What goes back stays pending."""
    for state in range(len(visits)):
        visits[state] = mass = pending[state]
        pending[state] = 0.0
        # An unsigned index needs no check for a negative one.
        for edge in range(np.uint64(starts[state]), np.uint64(starts[state + 1])):
            pending[np.uint64(targets[edge])] += probabilities[edge] * mass
