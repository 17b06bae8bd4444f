"""Finding the states that a policy is likely to visit, by following probability from the start."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from aoi_gym import progress
from aoi_gym._jit import compiled, inlined
from aoi_gym.core.numbering import in_batches
from aoi_gym.core.problem import Problem

OPEN, QUEUED = -1, -2  # in place of a state's first edge
Chances = Callable[[np.ndarray], np.ndarray]  # from states to [state, action]


class Chain:
    """A growing part of a policy's Markov chain. An *open* state has been met but not followed.

    Args:
        simplify: Maps states to ones that stand for them.

    Attributes:
        inflow: For each state, about how often a slot it is entered.
    """

    def __init__(
        self,
        problem: Problem,
        chances: Chances,
        start: np.ndarray,
        simplify: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        self._problem, self._chances, self._simplify = problem, chances, simplify
        self._states = np.array([start], np.int32)
        self._spans = np.full((1, 2), OPEN)  # of each state's edges
        self.inflow = np.ones(1)
        self._targets, self._weights = np.zeros(0, np.int32), np.zeros(0)
        self._slots = np.zeros(0, np.int32)  # a hash table of the states' rows
        self.size, self._edges = 1, 0

    @property
    def states(self) -> np.ndarray:
        return self._states[: self.size]

    @property
    def open(self) -> np.ndarray:
        return self._spans[: self.size, 0] < 0

    def grow(self, threshold: float, most_states: int, most_rounds: int) -> bool:
        """Follow every state entered more often than `threshold`. False if a limit stops that."""
        rows = np.flatnonzero(self.open & (self.inflow[: self.size] > threshold))
        self._spans[rows, 0] = QUEUED
        for _ in range(most_rounds):
            if not len(rows) or self.size > most_states:
                break
            progress.report(f"following the policy, states so far: {self.size:,}")
            rows = np.concatenate([self._follow(part, threshold) for part in in_batches(rows)])
        self._spans[rows, 0] = OPEN
        return not len(rows)

    def matrix(self, order: np.ndarray) -> sparse.csr_array:
        """The transitions between the states in this order. An open state's row is empty."""
        arrays = _gather(order, self._spans, self._targets[: self._edges], self._weights)
        matrix = sparse.csr_array(arrays, shape=(self.size, self.size))
        matrix.sum_duplicates()  # SciPy's search for strong components never ends with any
        return matrix

    def _follow(self, rows: np.ndarray, threshold: float) -> np.ndarray:
        states = self._states[rows].astype(np.int64)
        chances = self._chances(states)
        which, actions = np.nonzero(chances)
        odds, afters = map(
            np.array, zip(*self._problem.outcomes(states[which], actions), strict=True)
        )
        if self._simplify:
            afters = self._simplify(afters)
        self._make_room(odds.size)
        known = self._states, self._slots, self._spans, self.inflow, self._targets, self._weights
        self.size, self._edges, queue = _add_edges(
            *known,
            self.size,
            self._edges,
            rows[which],
            odds * chances[which, actions],
            afters,
            threshold,
        )
        return queue

    def _make_room(self, edges: int) -> None:
        if self._edges + edges > len(self._targets):
            room = max(3 * (self._edges + edges) // 2, 2**15)
            self._targets, self._weights = (
                _longer(self._targets, room),
                _longer(self._weights, room),
            )
        if self.size + edges > len(self._states):
            room = 1 << max(self.size + edges, 2**14).bit_length()
            self._states, self._spans = _longer(self._states, room), _longer(self._spans, room)
            self.inflow = _longer(self.inflow, room)
            self._slots = _hash_table(self.states, 2 * room)


def _longer(array: np.ndarray, length: int) -> np.ndarray:
    longer = np.empty((length, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer


@inlined
def _slot_of(states: np.ndarray, slots: np.ndarray, state: np.ndarray) -> np.int64:
    """The slot that holds this state's row, or the empty one that should."""
    mixed = np.uint64(0)
    for entry in state:
        mixed = (mixed + np.uint64(entry) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(32)
    slot = np.int64(mixed >> np.uint64(1)) & (len(slots) - 1)
    while slots[slot] >= 0:
        differences = 0
        for i in range(len(state)):
            differences |= states[slots[slot], i] ^ state[i]
        if differences == 0:
            break
        slot = (slot + 1) & (len(slots) - 1)
    return slot


@compiled
def _hash_table(states: np.ndarray, size: int) -> np.ndarray:
    slots = np.full(size, -1, np.int32)
    for row in range(len(states)):
        slots[_slot_of(states, slots, states[row])] = row
    return slots


@compiled
def _add_edges(
    states: np.ndarray,
    slots: np.ndarray,
    spans: np.ndarray,
    inflow: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    size: int,
    edges: int,
    sources: np.ndarray,
    odds: np.ndarray,
    afters: np.ndarray,
    threshold: float,
) -> tuple[int, int, np.ndarray]:
    """Returns the new counts of states and edges, and the states to follow next."""
    queue, queued = np.empty(odds.size, np.int64), 0
    for move, source in enumerate(sources):
        if spans[source, 0] < 0:
            spans[source, 0] = edges
        for outcome in range(len(odds)):
            if odds[outcome, move] == 0.0:
                continue
            slot = _slot_of(states, slots, afters[outcome, move])
            if slots[slot] < 0:
                slots[slot], spans[size, 0], inflow[size] = size, OPEN, 0.0
                for i in range(states.shape[1]):
                    states[size, i] = afters[outcome, move, i]
                size += 1
            target = slots[slot]
            targets[edges], weights[edges] = target, odds[outcome, move]
            edges += 1
            if spans[target, 0] < 0:
                inflow[target] += inflow[source] * odds[outcome, move]
            if spans[target, 0] == OPEN and inflow[target] > threshold:
                spans[target, 0], queue[queued] = QUEUED, target
                queued += 1
        spans[source, 1] = edges
    return size, edges, queue[:queued]


@compiled
def _gather(
    order: np.ndarray, spans: np.ndarray, targets: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    places = np.empty(len(order), np.int32)
    for place, row in enumerate(order):
        places[row] = place
    data, indices = np.empty(len(targets)), np.empty(len(targets), np.int32)
    starts, filled = np.zeros(len(order) + 1, np.int32), 0
    for place, row in enumerate(order):
        if spans[row, 0] >= 0:
            for edge in range(spans[row, 0], spans[row, 1]):
                data[filled], indices[filled] = weights[edge], places[targets[edge]]
                filled += 1
        starts[place + 1] = filled
    return data, indices, starts
