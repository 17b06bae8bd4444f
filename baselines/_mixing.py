"""What the sources' own tables tell of a simulation: how slowly they mix, and what it may miss.

A run cannot show a change that it never met. So each source is taken alone, as a Markov chain P
in which it is served as the run served it. Everything comes from R = (I − γP)⁻¹, for a γ so near
to 1 that the start's row of (1 − γ)R is the long-run distribution, even with several recurrent
classes. R times a cost is then the relative value h, plus a constant in each class.
"""

import contextlib
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import SuperLU, splu

from aoi_gym import progress
from aoi_gym.core.problem import LoneTable, Problem
from aoi_gym.custom.checked import CheckedSource
from aoi_gym.model import Model
from aoi_gym.rateless.late import LateFeedback
from aoi_gym.rateless.link import Link

HORIZON = 1e9  # 1 / (1 − γ), in slots
TABLE_STATES = 5000  # of all the different sources together, unless their overviews have more
MISSED_EVENTS = 3  # One run in twenty meets none of the events that it should meet so often.


class Chain(NamedTuple):
    """One source under a random policy."""

    choices: np.ndarray  # [state, action]: the policy's probabilities
    outcomes: list[sparse.csr_array]  # for each action, [state, next state]
    start: int
    figures: np.ndarray  # [state, 2]: the age and the cost

    def moves(self) -> sparse.csr_array:
        """P: [state, next state]."""
        each = zip(self.choices.T, self.outcomes, strict=True)
        moves = sparse.csr_array(sum(sparse.diags_array(chance) @ own for chance, own in each))
        moves.eliminate_zeros()
        return moves


class Events(NamedTuple):
    """Random events, and by how much each changes the sums of the age and of the cost."""

    rates: np.ndarray
    effects: np.ndarray  # [event, 2]


class Noise(NamedTuple):
    """Of a simulated mean, from its largest rare events and from all the others."""

    missed: float  # by how much the mean is off if the run meets none of the former
    error: float  # the standard error from the latter


class Mixing(NamedTuple):
    """Of all the sources together."""

    relaxation_time: float  # the slots in which the slowest one's memory of its start falls by e
    transitions: Events  # with rates a slot
    modes: Events  # the recurrent classes where there are several, with rates an env

    def noise(self, figure: int, envs: float, window: int) -> Noise:
        """For the age (0) or the cost (1), over `window` slots of each of `envs` envs."""
        slots = envs * window
        counts = np.concatenate([self.transitions.rates * slots, self.modes.rates * envs])
        effects = np.concatenate([self.transitions.effects / slots, self.modes.effects / envs])
        sizes = abs(effects[:, figure])
        order = np.argsort(-sizes)
        counts, sizes = counts[order], sizes[order]
        rare = np.diff(np.minimum(np.cumsum(counts), MISSED_EVENTS), prepend=0)
        others = np.sqrt(np.maximum(counts - rare, 0)) * sizes
        return Noise(float(rare @ sizes), float(np.hypot.reduce(others, initial=0)))


def mixing_of(problem: Problem, states: np.ndarray, actions: np.ndarray) -> Mixing:
    """`states` and `actions` are a sample of what the policy did."""
    slowest = 0.0
    transitions = [Events(np.zeros(0), np.zeros((0, 2)))]
    modes = transitions.copy()
    for chain, weights in _chains(problem, states, actions):
        own = _mixing(_reachable(chain))
        slowest = max(slowest, own.relaxation_time)
        for weight, copies in Counter(weights).items():
            scale = np.array([1 / problem.layout.source_count, weight])
            for found, events in [(transitions, own.transitions), (modes, own.modes)]:
                found.append(Events(copies * events.rates, scale * events.effects))
    return Mixing(slowest, _joined(transitions), _joined(modes))


def _joined(parts: list[Events]) -> Events:
    return Events(*map(np.concatenate, zip(*parts, strict=True)))


def _mixing(chain: Chain) -> Mixing:
    size = len(chain.figures)
    moves = chain.moves()
    system = sparse.csc_matrix(sparse.identity(size) - (1 - 1 / HORIZON) * moves)
    # Without pivoting, even the smallest probabilities keep their relative accuracy.
    resolvent = splu(system, diag_pivot_thresh=0)
    start = np.eye(1, size, chain.start)[0]
    shares = resolvent.solve(start, "T") / HORIZON
    values = resolvent.solve(chain.figures)

    edges = moves.tocoo()
    _, classes = csgraph.connected_components(moves, connection="strong")
    is_leaving = classes[edges.row] != classes[edges.col]
    is_recurrent = ~np.isin(classes, classes[edges.row[is_leaving]])

    # An outcome's effect is h(next state), less what the action made one expect of that. The
    # choice of the action is no event, since it only looks random without the other sources.
    transitions = []
    for chances, outcomes in zip(chain.choices.T, chain.outcomes, strict=True):
        own = outcomes.tocoo()
        rates = (shares * is_recurrent * chances)[own.row] * own.data
        effects = values[own.col] - (outcomes @ values)[own.row]
        transitions.append(Events(rates[rates > 0], effects[rates > 0]))

    members = np.flatnonzero(is_recurrent)
    _, firsts, numbers = np.unique(classes[members], return_index=True, return_inverse=True)
    chances = np.bincount(numbers, shares[members])
    gains = values[members[firsts]] / HORIZON
    modes = Events(chances, gains - chances @ gains / chances.sum())
    if len(chances) == 1:
        modes = Events(chances[:0], gains[:0])
    return Mixing(_relaxation_time(resolvent, start), _joined(transitions), modes)


def _relaxation_time(resolvent: SuperLU, start: np.ndarray) -> float:
    """The largest 1 / |1 − λ| over the eigenvalues λ ≠ 1 of P, by power iteration."""
    deviation = start
    growth = 0.0
    for _ in range(5):
        summed = resolvent.solve(deviation, "T")
        for _ in range(2):  # The second pass removes what rounding left of the long-run part.
            summed -= resolvent.solve(summed, "T") / HORIZON
        growth = float(abs(summed).sum())
        if growth < 0.1:  # No eigenvalue gives less than 1/2, so only rounding is left.
            break
        deviation = summed / growth
    return growth


def _reachable(chain: Chain) -> Chain:
    rows = csgraph.breadth_first_order(chain.moves(), chain.start, return_predecessors=False)
    outcomes = [own[rows][:, rows] for own in chain.outcomes]
    return Chain(chain.choices[rows], outcomes, 0, chain.figures[rows])


def _chains(
    problem: Problem, states: np.ndarray, actions: np.ndarray
) -> Iterator[tuple[Chain, list[float]]]:
    """A chain for each different source, with the weights of its copies."""
    link = problem.link if isinstance(problem, LateFeedback) else problem
    if isinstance(link, Link):
        yield _outages(link.model, max(link.old_ages)), [1.0]
        return

    layout = problem.layout
    sources = problem.lone_sources
    copies: dict[CheckedSource, list[int]] = defaultdict(list)
    for number, (source, _) in enumerate(sources):
        if isinstance(source, CheckedSource):  # The rateless network's channels have no memory.
            copies[source].append(number)
    own_actions = layout.own_actions(actions)
    for source, numbers in copies.items():
        progress.report("finding how slowly the sources mix")
        old_age = max(problem.old_ages[number] for number in numbers)
        lone = _table(source, old_age, TABLE_STATES / len(copies))
        seen = np.concatenate([layout.entries_of(number, states) for number in numbers])
        chain = _as_served(source, lone, seen, own_actions[:, numbers].T.ravel())
        yield chain, [sources[number][1] for number in numbers]


def _outages(model: Model, old_age: int) -> Chain:
    """The link's erasures in a row. Its age is at least k more than those, under any policy."""
    erasures = np.arange(min(old_age, TABLE_STATES) + 1, dtype=np.int32)
    delivery = model.delivery[(erasures == 0).astype(int)]
    targets = np.concatenate([0 * erasures, np.minimum(erasures + 1, erasures[-1])])
    entries = np.concatenate([delivery, 1 - delivery]), (np.tile(erasures, 2), targets)
    moves = sparse.coo_array(entries, shape=(len(erasures),) * 2).tocsr()
    ages = model.k + erasures.astype(float)
    return Chain(np.ones((len(ages), 1)), [moves], 0, np.column_stack([ages, model.cost(ages)]))


def _table(source: CheckedSource, old_age: int, most_states: float) -> LoneTable:
    """Up to `old_age`, or as far as about `most_states` reach."""
    overview = source.overview
    places = list(source.shape.age_places)
    least = int(overview.states[:, places].max())
    cap = min(int(least * (most_states / len(overview.states)) ** (1 / len(places))), old_age)
    if cap > least:
        # The source need not have an answer at ages that a run does not reach.
        with contextlib.suppress(ValueError, OverflowError):
            return source.tabulate((cap,) * len(places))
    return LoneTable(overview.caps, overview.states, overview.table)


def _as_served(
    source: CheckedSource, lone: LoneTable, seen: np.ndarray, actions: np.ndarray
) -> Chain:
    """In each state the source takes each action as often as it was seen to.

    Where it was not seen it takes its default action, at the lowest cost of any action, since the
    policy may well avoid a fine. So it does once at a cap where it was only seen to wait, since
    that must not become a trap.
    """
    _, states, table = lone
    places = list(source.shape.age_places)
    rows = _rows(states, seen, places)
    counts = np.zeros(table.costs.shape)
    np.add.at(counts, (rows[rows >= 0], actions[rows >= 0]), 1)
    ages = states[:, places]
    waits_at_cap = (ages == ages.max()).any(axis=1) & ~counts[:, 1:].any(axis=1)
    is_guessed = ~counts.any(axis=1) | waits_at_cap
    costs = (counts * table.costs).sum(axis=1) + is_guessed * table.costs.min(axis=1)

    overview = source.overview
    defaults = overview.default_actions[_rows(overview.states, states, places)]
    counts[np.arange(table.size), defaults] += is_guessed
    visits = counts.sum(axis=1)
    outcomes = [table.matrix(action) for action in range(len(source.shape.actions))]
    start = int(_rows(states, np.array([source.shape.start]), places)[0])
    figures = np.column_stack([ages[:, 0], costs / visits])
    return Chain(counts / visits[:, None], outcomes, start, figures)


def _rows(listed: np.ndarray, states: np.ndarray, age_places: list[int]) -> np.ndarray:
    """Where `states` are among `listed` once their ages are clipped, or −1."""
    clipped = states.copy()
    clipped[:, age_places] = np.minimum(states[:, age_places], listed[:, age_places].max(axis=0))
    rows = {state: row for row, state in enumerate(map(tuple, listed.tolist()))}
    return np.array([rows.get(state, -1) for state in map(tuple, clipped.tolist())], int)
