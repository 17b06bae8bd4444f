"""Whether a policy starves a source: from some state on, nothing of it is ever decoded.

A starved source's age passes every bound, and an outage can make any age as large. So a crowd
of links goes through outages, the ages that kept rising are moved far out, and the links then run
on. Those that stay far are followed along every outcome, to tell never from rarely.
"""

import math
from typing import NamedTuple

import numpy as np

from aoi_gym.baselines._chain.exploration import Chances
from aoi_gym.baselines._long_run import FAR
from aoi_gym.core.problem import Problem
from aoi_gym.policies import draw

CROWD = 96
SHORT_OUTAGE, LONG_OUTAGE = 32, 512
BEAM = 512  # the likeliest states that are followed in each slot


class Trap(NamedTuple):
    """`entry` is reachable, and `far` is a state of the trap with the starved entries at FAR."""

    entry: tuple[int, ...]
    far: np.ndarray
    starved: np.ndarray  # by source


class Prober:
    def __init__(self, problem: Problem, chances: Chances) -> None:
        self._problem, self._layout, self._chances = problem, problem.layout, chances
        self._patience = int(max(256, 3 * max(problem.old_ages)))
        self._random = np.random.default_rng(0)

    def recovery_time(self) -> float:
        """About how many slots a very old source waits for a decoding; inf if it may for good."""
        crowd = self._through_outages(np.full(CROWD, SHORT_OUTAGE), SHORT_OUTAGE)[-1]
        # Half have one source old alone, in case the outage does not reach it.
        alone = np.eye(len(self._layout.sizes), dtype=bool)[
            np.arange(CROWD) % len(self._layout.sizes)
        ]
        ages, d, _ = self._layout.sources(crowd)
        old = np.where(np.arange(CROWD)[:, None] < CROWD // 2, alone, ages > SHORT_OUTAGE)
        ages += FAR * old
        d += FAR * (old & (d >= SHORT_OUTAGE))
        crowd, slots = self._run_on(crowd)
        waits = [self.wait(state) for state in self._kinds(crowd[self._is_far(crowd)])]
        return max(waits, default=slots)

    def trap(self) -> Trap | None:
        """A trap that can be reached from a reset, by a way however unlikely."""
        longest = max(LONG_OUTAGE, 2 * self._patience)
        outages = np.geomspace(1, 3 * longest // 2, CROWD).round() - 1
        path = self._through_outages(outages, longest)
        crowd = path[-1].copy()
        ages, d, _ = self._layout.sources(crowd)
        ages += FAR * (ages > longest // 2)
        d += FAR * (d > longest // 2)
        crowd = self._run_on(crowd)[0]
        for far in self._kinds(crowd[self._is_far(crowd)]):
            if math.isinf(self.wait(far)):
                link = (crowd == far).all(axis=1).argmax()
                starved = self._layout.ages(far) >= FAR
                entry = self._first_doomed(path[:, link], int(starved.argmax()))
                d = self._layout.sources(far := far.copy())[1]
                d += FAR * (starved & (d >= self._patience) & (d < FAR))
                return Trap(tuple((far if entry is None else entry).tolist()), far, starved)
        return None

    def decode_chance(self, state: np.ndarray, source: int, enough: float = 0.5) -> float:
        """The chance that this source decodes soon, or any figure above `enough`."""
        states, weights, total = state[None], np.ones(1), 0.0
        for _ in range(self._patience):
            chances = self._chances(states)
            which, actions = np.nonzero(chances)
            weights = weights[which] * chances[which, actions]
            odds, afters = zip(*self._problem.outcomes(states[which], actions), strict=True)
            before = np.tile(self._layout.ages(states)[which, source], len(odds))
            states, weights = np.concatenate(afters), np.ravel(odds * weights)
            decoded = self._layout.ages(states)[:, source] <= before
            total += weights[decoded].sum()
            states, weights = _likeliest(states, weights * ~decoded)
            if total > enough or not len(states):
                break
        return float(total)

    def wait(self, state: np.ndarray) -> float:
        """About the slots until the far sources of this state decode."""
        far = np.flatnonzero(self._layout.ages(state) >= FAR)
        chance = min(self.decode_chance(state, source) for source in far.tolist())
        return self._patience / chance if chance else math.inf

    def _first_doomed(self, path: np.ndarray, source: int) -> np.ndarray | None:
        """An early state of this path from which the source never decodes."""
        ages = self._layout.ages(path)[:, source]
        slot = int(np.flatnonzero(np.diff(ages, prepend=FAR) <= 0)[-1])  # its last decoding
        while slot < len(path):
            if self.decode_chance(path[slot], source, enough=0.0) == 0:
                return np.array(path[slot])
            slot += 1 + ages[slot] // 32
        return None

    def _through_outages(self, lengths: np.ndarray, slots: int) -> np.ndarray:
        """[slot, link]: an ordinary while, and then `slots` that begin with each link's outage."""
        path = [np.tile(self._layout.start, (CROWD, 1))]
        for slot in range(-self._patience // 8, slots):
            path.append(self._step(path[-1], (slot >= 0) & (slot < lengths)))
        return np.array(path)

    def _run_on(self, crowd: np.ndarray) -> tuple[np.ndarray, int]:
        for slot in range(self._patience):
            if not (far := self._is_far(crowd)).any():
                return crowd, slot
            crowd[far] = self._step(crowd[far], False)
        return crowd, self._patience

    def _step(self, states: np.ndarray, jammed: np.ndarray | bool) -> np.ndarray:
        actions = draw(self._chances(states), self._random)
        odds, afters = map(np.array, zip(*self._problem.outcomes(states, actions), strict=True))
        outcome = np.where(jammed & (odds[-1] > 0), -1, draw(odds.T, self._random))
        return afters[outcome, np.arange(len(states))]

    def _is_far(self, states: np.ndarray) -> np.ndarray:
        return np.asarray((self._layout.ages(states) >= FAR).any(axis=1))

    def _kinds(self, stuck: np.ndarray) -> np.ndarray:
        """The first of each kind: by who is far, and whose update is."""
        ages, d, _ = self._layout.sources(stuck)
        kinds = (ages >= FAR) * (1 + (d >= FAR))
        return stuck[np.sort(np.unique(kinds, axis=0, return_index=True)[1])]


def _likeliest(states: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Join equal states, and keep the likeliest that are possible."""
    order = np.lexsort(states.T)
    states = states[order]
    firsts = np.flatnonzero(np.append(True, (states[1:] != states[:-1]).any(axis=1)))
    weights = np.add.reduceat(weights[order], firsts)
    kept = np.argsort(-weights)[: min(BEAM, np.count_nonzero(weights))]
    return states[firsts[kept]], weights[kept]
