"""Whether a policy starves a source: from some state on, that source is never refreshed.

1. Search every state that the policy can reach, however unlikely, up to an age or a size.
2. A starved source's age passes every bound, so each trap leads to the search's *frontier*. Run on
   from every state there, and from its twin with the old ages moved far out. A run that refreshes
   every source proves that its state is in no trap; luck never hides one.
3. Take the other states through a long outage, to see which entries rise for good. Move those far
   out, and follow every outcome, to tell never from rarely.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from aoi_gym._checks import TooLarge
from aoi_gym.baselines._chain.exploration import BATCH, Chain
from aoi_gym.baselines._chain.stationary import fates
from aoi_gym.baselines._chain.visits import in_order_of_age
from aoi_gym.core.layout import FAR
from aoi_gym.core.numbering import in_batches
from aoi_gym.core.problem import Chooser, Problem
from aoi_gym.policies import draw

SEARCHED_STATES = 600_000  # divided by the number of sources
LEAST_HORIZON = 64  # the search goes to this age, or to twice the problem's old ages
LONG_OUTAGE = 512  # slots, at least
MOST_SUSPECTS = 128  # that are run on for long, for each set of unrefreshed sources
TRIES = 4  # states of one kind that are followed along every outcome
BEAM = 512  # the likeliest states that are followed in each slot


class Trap(NamedTuple):
    """`entry` is reachable, and `far` is a state of the trap with the rising entries past FAR."""

    entry: tuple[int, ...]
    far: np.ndarray
    starved: np.ndarray  # by source


class Ending(NamedTuple):
    """A state of one of the policy's fates, and the probability of that fate."""

    state: np.ndarray
    probability: float


@dataclass(frozen=True)
class Search:
    """What the search found.

    Attributes:
        wait: About how many slots a very old source waits for a refresh, outside the traps.
        unrefreshed: [frontier state, source]: who was not refreshed when the policy ran on.
        complete: Whether the search ended at its age, and not at its size.
    """

    traps: list[Trap]
    wait: float
    chain: Chain
    unrefreshed: np.ndarray
    complete: bool

    def endings(self) -> list[Ending]:
        """The traps that the policy can end in, and the closed sets that starve no one."""
        chain = self.chain
        count = len(self.traps)
        order = in_order_of_age(chain)
        frontier = np.argsort(order)[chain.open]
        trap_of = np.full(len(frontier), -1)
        for number in np.argsort([trap.starved.sum() for trap in self.traps]):
            trap_of[self.unrefreshed[:, self.traps[number].starved].all(axis=1)] = number
        doomed = trap_of >= 0
        places = frontier[doomed], trap_of[doomed]
        entries = sparse.coo_array((np.ones(doomed.sum()), places), (chain.size, count))
        # The chain so far, and one more state for each trap, which it never leaves.
        blocks = [[chain.matrix(order), entries], [None, sparse.eye_array(count)]]
        found = fates(sparse.csr_array(sparse.block_array(blocks)), int(order.argmin()))
        if len(found) > 1 and not (self.complete and found[0].is_sure):
            raise TooLarge(
                "the policy starves a source on some of its paths, and reaches too many states to "
                "tell on what share of them; give max_age"
            )
        states = np.concatenate([chain.states[order], [trap.far for trap in self.traps]])
        return [Ending(states[fate.members[0]], fate.probability) for fate in found]


class Prober:
    """Asks a policy about the states in which it might starve a source."""

    def __init__(self, problem: Problem, choose: Chooser) -> None:
        self._problem = problem
        self._layout = problem.layout
        self._choose = choose
        self._patience = int(max(256, 3 * max(problem.old_ages)))  # slots that count as for good
        self._random = np.random.default_rng(0)

    def search(self, most_states: int = SEARCHED_STATES) -> Search:
        layout = self._layout
        chain = Chain(self._problem, self._choose)
        horizon = max(LEAST_HORIZON, 2 * max(self._problem.old_ages))
        last_ages = np.full(layout.source_count, horizon)
        complete = chain.grow(-math.inf, most_states // layout.source_count, last_ages)
        frontier = chain.states[chain.open].astype(np.int64)

        everyone = np.ones((len(frontier), layout.source_count), bool)
        _, unrefreshed, _ = self._run_on(frontier, everyone)
        twins = self._moved_far(frontier, past=layout.ages(frontier).max(initial=0) // 2)
        stuck, unrefreshed_far, wait = self._run_on(twins, layout.ages(twins) >= FAR)
        suspects = np.vstack([frontier, frontier])
        traps = self._traps(chain, suspects, np.vstack([unrefreshed, unrefreshed_far]))
        if not traps:
            slow = self._of_each_kind(stuck, unrefreshed_far)
            waits = (self.wait(stuck[row], unrefreshed_far[row]) for row in slow)
            wait = max([wait, *filter(math.isfinite, waits)])  # an endless one is out of reach
        return Search(traps, wait, chain, unrefreshed | unrefreshed_far, complete)

    def wait(self, state: np.ndarray, sources: np.ndarray) -> float:
        """About the slots until the `sources` of a mask are refreshed."""
        waiting = np.flatnonzero(sources).tolist()
        probability = min(self._refresh_probability(state, source) for source in waiting)
        return self._patience / probability if probability else math.inf

    def _traps(self, chain: Chain, states: np.ndarray, unrefreshed: np.ndarray) -> list[Trap]:
        """One for each set of sources that some of these states starve."""
        traps: dict[bytes, Trap] = {}
        rows = np.flatnonzero(unrefreshed.any(axis=1))
        rows = rows[_some_of_each(unrefreshed[rows], MOST_SUSPECTS)]
        for suspected in np.unique(unrefreshed[rows], axis=0):
            suspects = states[rows[(unrefreshed[rows] == suspected).all(axis=1)]]
            path = self._through_an_outage(suspects, suspected)
            far = self._moved_far(path[-1], past=len(path) // 2)
            far, starving, _ = self._run_on(far, self._layout.ages(far) >= FAR)
            for row in self._of_each_kind(far, starving):
                starved = self._never_refreshed(far[row], starving[row])
                if starved.any() and starved.tobytes() not in traps:
                    entry = self._entry(chain, path[:, row], int(starved.argmax()))
                    entry = far[row] if entry is None else entry
                    resting = self._at_rest(far[row], starved)
                    traps[starved.tobytes()] = Trap(tuple(entry.tolist()), resting, starved)
        return list(traps.values())

    def _never_refreshed(self, state: np.ndarray, sources: np.ndarray) -> np.ndarray:
        never = sources.copy()
        for source in np.flatnonzero(sources).tolist():
            never[source] = self._refresh_probability(state, source, enough=0.0) == 0
        return never

    def _at_rest(self, state: np.ndarray, starved: np.ndarray) -> np.ndarray:
        """The starved sources' entries that have risen for so long are moved far too."""
        moved = self._moved_far(state[None], past=self._patience // 2)[0]
        return np.where(starved[self._layout.column_sources], moved, state)

    def _entry(self, chain: Chain, path: np.ndarray, source: int) -> np.ndarray | None:
        """An early state from which the source is never refreshed: in the search, or on a path."""
        ages = self._layout.ages(chain.states)[:, source]
        edges = chain.matrix(np.arange(chain.size)).tocoo()
        refreshing = np.unique(edges.row[ages[edges.col] <= ages[edges.row]])
        hopeless = np.arange(chain.size)
        if len(refreshing):
            steps = csgraph.dijkstra(edges.T, indices=refreshing, unweighted=True, min_only=True)
            hopeless = np.flatnonzero(np.isinf(steps))
        slots = np.unique(np.geomspace(1, len(path), 60).astype(int)) - 1
        for state in [*chain.states[hopeless[:TRIES]].astype(np.int64), *path[slots]]:
            if self._refresh_probability(state, source, enough=0.0) == 0:
                return np.array(state)
        return None

    def _refresh_probability(self, state: np.ndarray, source: int, enough: float = 0.5) -> float:
        """The probability that this source is refreshed soon, or any figure above `enough`."""
        column = self._layout.age_columns[source]
        states = state[None]
        weights = np.ones(1)
        total = 0.0
        for _ in range(self._patience):
            choices = self._choose(states)
            before = states[choices.rows]
            outcomes = self._problem.outcomes(before, choices.actions)
            of_choices = weights[choices.rows] * choices.probabilities
            weights = of_choices[:, None] * outcomes.probabilities
            refreshed = outcomes.states[..., column] <= before[:, None, column]
            total += weights[refreshed].sum()
            states, weights = _likeliest(outcomes.states[~refreshed], weights[~refreshed])
            if total > enough or not len(states):
                break
        return float(total)

    def _run_on(
        self, states: np.ndarray, watched: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Sample a run from each state, until its `watched` sources have been refreshed.

        Returns the last states, who is still waiting, and the slots that nearly all the runs took.
        """
        states = states.copy()
        waiting = watched.copy()
        running = np.flatnonzero(waiting.any(axis=1))
        few = len(running) // 100
        usual_slots = 0
        for slot in range(self._patience):
            if slot == max(self._problem.old_ages) // 2:  # the others stay suspects as they are
                running = running[_some_of_each(waiting[running], MOST_SUSPECTS)]
            if not len(running):
                break
            before = states[running]
            after = np.concatenate([self._step(part) for part in in_batches(before, BATCH)])
            states[running] = after
            ages = self._layout.ages(after)
            # An update that is itself far too old does not end the wait.
            waiting[running] &= (ages > self._layout.ages(before)) | (ages >= FAR)
            usual_slots += len(running) > few
            running = running[waiting[running].any(axis=1)]
        return states, waiting, usual_slots

    def _step(self, states: np.ndarray, jammed: np.ndarray | None = None) -> np.ndarray:
        """A random successor of each state; if possible, one that refreshes no `jammed` source."""
        choices = self._choose(states)
        before = states[choices.rows]
        outcomes = self._problem.outcomes(before, choices.actions)
        weights = outcomes.probabilities * choices.probabilities[:, None]
        if jammed is not None:
            refreshed = self._layout.ages(outcomes.states) <= self._layout.ages(before)[:, None]
            weights = (weights > 0) * np.where(refreshed[..., jammed].any(axis=-1), 1e-100, 1.0)
        chosen = np.arange(len(states))
        if len(before) > len(states):  # the choice with the earliest of some random alarms wins
            alarms = self._random.exponential(size=len(before)) / weights.sum(axis=1)
            chosen = np.lexsort([alarms, choices.rows])[np.searchsorted(choices.rows, chosen)]
        return outcomes.states[chosen, draw(weights[chosen], self._random)]

    def _through_an_outage(self, states: np.ndarray, jammed: np.ndarray) -> np.ndarray:
        """[slot, state]: possible paths on which the `jammed` sources grow as old as they can."""
        path = [states]
        for _ in range(max(LONG_OUTAGE, 2 * self._patience)):
            path.append(self._step(path[-1], jammed))
        return np.array(path)

    def _moved_far(self, states: np.ndarray, past: int) -> np.ndarray:
        """All the old entries move alike, so that their differences stay."""
        moved = states.copy()
        columns = self._layout.unbounded_columns
        moved[:, columns] += FAR * ((states[:, columns] > past) & (states[:, columns] < FAR))
        return moved

    def _of_each_kind(self, states: np.ndarray, waiting: np.ndarray) -> list[int]:
        """A few rows for each pattern of sources that wait, and of entries that are far."""
        rows = np.flatnonzero(waiting.any(axis=1))
        patterns = np.hstack([waiting[rows], states[rows] >= FAR])
        return list(rows[_some_of_each(patterns, TRIES)].tolist())


def _some_of_each(patterns: np.ndarray, most: int) -> np.ndarray:
    """Up to so many rows of each distinct pattern, evenly spread."""
    kinds = np.unique(np.packbits(patterns, axis=1), axis=0, return_inverse=True)[1].ravel()
    chosen = np.zeros(len(patterns), bool)
    for kind in np.unique(kinds):
        own = np.flatnonzero(kinds == kind)
        chosen[own[np.linspace(0, len(own) - 1, most).astype(int)]] = True
    return np.flatnonzero(chosen)


def _likeliest(states: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Join equal states, and keep the likeliest that are possible."""
    if not len(states):
        return states, weights
    order = np.lexsort(states.T)
    states = states[order]
    firsts = np.flatnonzero(np.append(True, (states[1:] != states[:-1]).any(axis=1)))
    weights = np.add.reduceat(weights[order], firsts)
    kept = np.argsort(-weights)[: min(BEAM, np.count_nonzero(weights))]
    return states[firsts[kept]], weights[kept]
