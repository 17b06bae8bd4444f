"""A policy's Markov chain on the uncapped problem, and its stationary distribution.

The chain has infinitely many states. It is grown from the reset, the likeliest states first, until
those that are left out hold a negligible share of the age and of the cost.
"""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from aoi_gym._utils import progress
from aoi_gym._utils.checks import TooLarge
from aoi_gym._utils.jit import compiled
from aoi_gym.baselines.solvers.tabular.stationary import UNSETTLED, long_run_shares
from aoi_gym.core.layout import FAR, Layout, in_batches
from aoi_gym.core.problem import Chooser, Problem
from aoi_gym.core.state_index import UNKNOWN, StateIndex, lengthened, slot_of

OPEN, QUEUED, FOLLOWED = 0, 1, 2  # a state's stages

BATCH = 2**14  # The outcomes of this many states are held at once.
MAX_ROUNDS = 50_000  # One call of `grow` goes at most this many slots past the known states.

TOLERANCE = 1e-11  # This share of the age and of the cost may lie past the explored states.
LOOSEST = 1e-3  # This share may, where there is no room for more states.
FIRST_THRESHOLD = 1e-9  # Rarer states are not explored at first.
LEAST_THRESHOLD = 1e-250  # Only a cost that grows exponentially needs such rare states.
# A user's model is always explored down to this probability, while it has only so many states.
CHEAP_THRESHOLD = 1e-40
CHEAP_STATES = 3000
# With a steep cost it is explored nearly as far as floats reach, up to a larger size.
STEEP_THRESHOLD = 1e-240
STEEP_STATES = 30_000
DOUBLED_STATES = 100_000  # Up to this size, a chain that grows too slowly is doubled.
UNCHECKED = 1e-6  # An estimate of this share of the tolerance needs no second look.
MAX_EXPLORED_STATES = 16_000_000
OUTAGES_IN_AN_OLD_AGE = 12  # An age that is passed once in 10^9 is at most about this many outages.


class Moves(NamedTuple):
    """Every way in which a policy can go on from a batch of states."""

    rows: np.ndarray  # [choice]: its state's place in the batch
    before: np.ndarray  # [choice, entry]
    after: np.ndarray  # [choice, outcome, entry]
    probabilities: np.ndarray  # [choice, outcome], of the two together


def moves_from(states: np.ndarray, choose: Chooser, problem: Problem) -> Moves:
    states = states.astype(np.int64, copy=False)
    rows, actions, chances = choose(states)
    before = states.take(rows, axis=0)  # That is several times as fast as `states[rows]`.
    probabilities, after = problem.outcomes(before, actions)
    return Moves(rows, before, after, probabilities * chances[:, None])


class Chain:
    """A growing part of a policy's Markov chain. An *open* state has been met but not followed.

    Args:
        start: By default, the state after a reset. Further rows may name states that it is likely
            to pass in that order, which are then followed all at once.
        simplify: Maps states to ones that stand for them.

    Attributes:
        inflow: For each state, about how often it is entered, per slot.
    """

    def __init__(
        self,
        problem: Problem,
        choose: Chooser,
        start: np.ndarray | None = None,
        simplify: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        self.problem = problem
        self._choose = choose
        self._simplify = simplify
        self._index = StateIndex.of(np.atleast_2d(problem.layout.start if start is None else start))
        self._stages = np.full(self.size, QUEUED, np.int8)
        self.inflow = np.eye(1, self.size)[0]
        self._ends = np.zeros((0, 2), np.int32)  # each edge's origin and target
        self._weights = np.zeros(0)
        self._edges = 0

    @property
    def size(self) -> int:
        return self._index.size

    @property
    def states(self) -> np.ndarray:
        """In the order in which they were met."""
        return self._index.states

    @property
    def open(self) -> np.ndarray:
        return self._stages[: self.size] != FOLLOWED

    def grow(
        self,
        threshold: float,
        most_states: int,
        last_ages: np.ndarray | None = None,
        rounds: int = MAX_ROUNDS,
    ) -> bool:
        """Follow every state that is entered more often than `threshold`, and is not too old.

        Returns False if a limit on the size, or on the slots past the known states, stops that.
        """
        self._stages[: self.size][self.open & (self.inflow[: self.size] > threshold)] = QUEUED
        rows = np.flatnonzero(self._stages == QUEUED)
        for _ in range(rounds):
            if last_ages is not None:
                rows = rows[self.problem.layout.young(self.states[rows], last_ages)]
            if not len(rows) or self.size > most_states:
                break
            progress.report(f"evaluating the policy, states so far: {self.size:,}")
            queues = [self._follow(part, threshold) for part in in_batches(rows, BATCH)]
            rows = np.concatenate(queues)
        self._stages[rows] = OPEN
        return not len(rows)

    def matrix(self, order: np.ndarray) -> sparse.csr_array:
        """The transitions between the states in this order. An open state's row is empty."""
        places = np.empty(self.size, np.int32)
        places[order] = np.arange(self.size)
        ends = tuple(map(places.take, self._ends[: self._edges].T))
        return sparse.coo_array((self._weights[: self._edges], ends), (self.size,) * 2).tocsr()

    def _follow(self, rows: np.ndarray, threshold: float) -> np.ndarray:
        """Add the edges that leave these states. Returns the states to follow next."""
        moves = moves_from(self.states.take(rows, axis=0), self._choose, self.problem)
        successors = self._simplify(moves.after) if self._simplify else moves.after
        self._make_room(int(np.count_nonzero(moves.probabilities)))
        index = self._index
        index.size, self._edges, queue = _add_edges(
            index.rows,
            index.slots,
            self._stages,
            self.inflow,
            self._ends,
            self._weights,
            index.size,
            self._edges,
            rows[moves.rows],
            moves.probabilities,
            successors,
            threshold,
        )
        return queue

    def _make_room(self, edges: int) -> None:
        if self._edges + edges > len(self._ends):
            room = max(3 * (self._edges + edges) // 2, 2**15)
            self._ends = lengthened(self._ends, room)
            self._weights = lengthened(self._weights, room)
        self._index.reserve(max(edges, 2**12))
        room = len(self._index.rows)
        if room > len(self.inflow):
            self._stages = lengthened(self._stages, room)
            self.inflow = lengthened(self.inflow, room)


@compiled
def _add_edges(
    states: np.ndarray,
    slots: np.ndarray,
    stages: np.ndarray,
    inflow: np.ndarray,
    ends: np.ndarray,
    weights: np.ndarray,
    size: int,
    edges: int,
    origins: np.ndarray,
    probabilities: np.ndarray,
    successors: np.ndarray,
    threshold: float,
) -> tuple[int, int, np.ndarray]:
    """Add an edge for each outcome of each choice, and number the states that are new.

    Choice c leaves the state `origins[c]`, and reaches `successors[c, o]` with the probability
    `probabilities[c, o]`. `states` and `slots` are the `StateIndex`. An open state gathers `inflow`
    from its origins, and is queued once that passes `threshold`.

    Returns the new counts of states and edges, and the queue.
    """
    queue = np.empty(probabilities.size, np.int64)
    queued = 0
    for choice, origin in enumerate(origins):
        stages[origin] = FOLLOWED
        for outcome in range(probabilities.shape[1]):
            probability = probabilities[choice, outcome]
            if probability == 0.0:
                continue
            slot = slot_of(states, slots, successors[choice, outcome])
            if slots[slot] == UNKNOWN:
                slots[slot] = size
                for entry in range(states.shape[1]):
                    states[size, entry] = successors[choice, outcome, entry]
                size += 1
            target = slots[slot]
            ends[edges, 0], ends[edges, 1] = origin, target
            weights[edges] = probability
            edges += 1
            if stages[target] != FOLLOWED:
                inflow[target] += inflow[origin] * probability
            if stages[target] == OPEN and inflow[target] > threshold:
                stages[target] = QUEUED
                queue[queued] = target
                queued += 1
    return size, edges, queue[:queued]


class NotConverged(TooLarge):
    """A policy's chain has not given its averages. The remedy depends on who has asked for them."""


class StationaryDistribution(NamedTuple):
    states: np.ndarray
    shares: np.ndarray  # of the time
    left_out: float  # At most about this share of the result lies in rarer states.


def explore(
    chain: Chain,
    wait: float = 0.0,
    tolerance: float = TOLERANCE,
    threshold: float = FIRST_THRESHOLD,
    most_states: int = MAX_EXPLORED_STATES,
) -> StationaryDistribution:
    """Grow the chain until its *open* states, whose successors are not yet known, do not matter.

    Each round follows the states that are likelier than a threshold, solves for the stationary
    distribution, and estimates the share of the cost that lies past the open states.

    Args:
        wait: How long an old source may wait for a refresh, if that is known to be long.
        threshold: At first, the states that are entered more often than this are followed.
    """
    problem = chain.problem
    # On a sticky channel, a rare outage lasts far longer than the mean cycle.
    wait = max(wait, max(problem.usual_max_ages) / OUTAGES_IN_AN_OLD_AGE)
    has_users_source = not all(source.is_shipped for source, _ in problem.independent_sources)
    if has_users_source:  # A very rare state may have a very high cost.
        chain.grow(CHEAP_THRESHOLD, CHEAP_STATES)
    if problem.has_steep_cost:
        chain.grow(STEEP_THRESHOLD, STEEP_STATES)
    rounds = MAX_ROUNDS
    if wait > 4 * MAX_ROUNDS:  # A stall so long cannot be followed to its end, so give up early.
        rounds = min(rounds, 32 * max(problem.usual_max_ages))
    earlier = None
    while True:
        size_before = chain.size
        complete = chain.grow(threshold, most_states, rounds=rounds)
        order = in_order_of_age(chain)
        ages = problem.layout.ages(chain.states).take(order, axis=0)
        in_order, cycle, is_sure = long_run_shares(chain.matrix(order), int(order.argmin()), ages)
        shares = np.empty(chain.size)
        shares[order] = in_order
        left_out = _left_out(chain, shares, stay=max(cycle, wait)) if cycle else math.inf
        if cycle:
            chain.inflow[: chain.size] = shares
        if cycle and has_users_source:
            now = _Look(left_out, _means(chain, shares))
            left_out = _checked_against(earlier, now, tolerance)
            earlier = now
        if left_out <= tolerance or not complete or threshold < LEAST_THRESHOLD:
            break
        # Too much is left out. Lower the threshold by about the factor that is still missing.
        likeliest_open = shares[chain.open].max(initial=0.0)
        if not cycle or likeliest_open < 1e4 * threshold:
            threshold = min(threshold, likeliest_open) if cycle and has_users_source else threshold
            longest_step = min(1e-5, left_out)  # The less is left out, the surer its estimate is.
            threshold *= min(max(tolerance / left_out / 5, longest_step), 0.1)
        elif chain.size < min(DOUBLED_STATES, most_states / 2, 1.2 * size_before):
            # The open states hold far more time than the ways to them suggest, as in a queue.
            chain.grow(0.0, 2 * chain.size)
    if not is_sure:
        raise TooLarge(UNSETTLED)
    if not left_out <= max(tolerance, LOOSEST if most_states == MAX_EXPLORED_STATES else 0.0):
        cause = "its ages have a very long tail, or it is past the size of an exact answer"
        if rounds < MAX_ROUNDS:
            cause = f"at some high ages it stalls for up to {wait:.0e} slots"
        elif complete:
            cause = "ever rarer states add to its cost, which may be infinite"
        raise NotConverged(
            f"on the problem {problem}, following {chain.size:,} states leaves a policy's cost "
            f"open: {cause}"
        )
    warn_if_inaccurate(left_out, tolerance)
    followed = ~chain.open & (shares > 0)
    states, shares = chain.states.compress(followed, axis=0), shares[followed]
    return StationaryDistribution(states, shares / shares.sum(), left_out)


def warn_if_inaccurate(left_out: float, tolerance: float) -> None:
    """Say so if the states that did not fit hold more of a result than was allowed."""
    if left_out > max(tolerance, 1e-8):
        warnings.warn(
            f"the policy visits too many states for a relative accuracy better than {left_out:.0e}",
            stacklevel=3,
        )


class _Look(NamedTuple):
    """What the chain gave at one size."""

    left_out: float  # as `_left_out` estimates it
    means: np.ndarray


def _means(chain: Chain, shares: np.ndarray) -> np.ndarray:
    """Of each entry that has no upper end, and of the cost of waiting."""
    states, shares = chain.states[~chain.open], shares[~chain.open]
    entries = states[:, chain.problem.layout.unbounded_columns]
    is_far = entries >= FAR // 2
    cost = 0.0 if is_far.any() else _total_cost(chain.problem, states, shares)
    return np.append(shares @ (entries * ~is_far), cost) / shares.sum()


def _checked_against(earlier: _Look | None, now: _Look, tolerance: float) -> float:
    """`now.left_out`, scaled by how far the earlier estimate fell short of what was then found.

    The estimate assumes that an old age soon falls all the way. A queue takes far longer.
    """
    if now.left_out < UNCHECKED * tolerance:
        return now.left_out
    if earlier is None or not now.left_out < earlier.left_out / 2:
        return max(now.left_out, 10 * tolerance)
    found = (abs(now.means - earlier.means) / (abs(now.means) + 1e-6)).max()
    return now.left_out * max(2 * float(found) / (earlier.left_out - now.left_out), 1.0)


def in_order_of_age(chain: Chain) -> np.ndarray:
    """The chain's rows, by the age of the source that is usually the oldest."""
    ages = (own * (own < FAR) for own in chain.problem.layout.ages(chain.states).T)
    own = max(ages, key=lambda own: np.einsum("s,s", chain.inflow[: chain.size], own))
    if own.max() < 2**15:
        own = own.astype(np.int16)  # NumPy sorts these by radix, in linear time.
    return np.argsort(own, kind="stable")


def _left_out(chain: Chain, shares: np.ndarray, stay: float) -> float:
    """The share of an age or of the cost that lies past the open states.

    Each entry into one is taken to begin a stay of this many slots, in which the ages rise.
    """
    layout = chain.problem.layout
    later = chain.states.compress(chain.open, axis=0).astype(np.int64)
    later[:, layout.age_columns] += int(min(stay, FAR // 4))
    time_outside = stay * shares[chain.open]

    starved = layout.ages(chain.states[0]) >= FAR
    of_ages = time_outside @ layout.ages(later) / (mean_ages(layout, chain.states, shares) + 1e-6)
    if (chain.states[0] >= FAR).any():
        return float(max(time_outside.sum(), *of_ages[~starved], 0.0))
    likely = shares > 1e-9  # Leaving out the others can only overstate the share.
    cost = _total_cost(chain.problem, chain.states[likely], shares[likely])
    return float(max(*of_ages, _total_cost(chain.problem, later, time_outside) / (cost + 1e-6)))


def mean_ages(layout: Layout, states: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """A source at a time, which needs no copy of the ages and is the fastest."""
    return np.array([np.einsum("s,s", shares, own) for own in layout.ages(states).T])


def _total_cost(problem: Problem, states: np.ndarray, times: np.ndarray) -> float:
    total = 0.0
    visited = times > 0
    for part, time in zip(in_batches(states[visited]), in_batches(times[visited]), strict=True):
        total += time @ problem.cost(part.astype(np.int64), problem.layout.idle_actions(len(part)))
    return total
