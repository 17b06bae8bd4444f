"""Q-learning by least squares, with Q(s, a) = φ(s) · w[a]. It has no model, and gets no help.

Each round acts, and then repeats a ridge regression on the transitions (s, a, r, s′) so far:

    target = r − ρ + γ max Q(s′, ·),        ρ = mean of (r + γ max Q(s′, ·)),
    w[a] = argmin of Σ u (target − φ(s) · w)² + Σ λ[g] |w[g]|²,   u = 1 / (1 + (age / usual age)²).

This is fitted Q-iteration. The first rounds are discounted, and the rest have γ = 1, so that ρ is
the reward per slot. φ has polynomials of the state's entries, which need few samples, and tiles,
which mend what those get wrong. Each group g of features has its own penalty, which follows the
data: λ[g] = (mean squared error) × (the degrees of freedom that g uses) / |w[g]|².
"""

import math
from collections.abc import Iterator
from itertools import combinations, combinations_with_replacement

import numpy as np
from numpy.random import Generator
from scipy import linalg
from scipy.sparse import csr_array

from aoi_gym._utils.jit import compiled
from aoi_gym.agents._experience import Batch, Checkpoints, finite, transitions
from aoi_gym.agents.settings import LinearSettings
from aoi_gym.agents.task import Task
from aoi_gym.core.layout import Layout
from aoi_gym.core.state_index import StateIndex, lengthened
from aoi_gym.policies.base import FunctionPolicy, Policy

FIRST_ROUND = 4000  # steps that the first round has beyond its share
MOST_ENVS, SAMPLED_ENVS = 1024, 32
DISCOUNTED_SHARE = 0.67  # of the rounds
USUAL_AGES = 0.999  # Features end at this quantile, since polynomials extrapolate badly.
FINE, COARSE = 24, 6  # the most tiles along an entry, and along each of a pair
ROOM = 600  # about the most tiles for all the pairs, and for all the cells
CELLS = 127  # All the bounded entries together are hashed into this many.
MOST_CUBICS = 130
DAMPING = 0.9  # Full steps could cycle on a periodic problem.
MOST_STATES = 40_000  # in a regression, which bounds its time and memory
BLOCK = 2**14  # states whose features a policy holds at once


class Features:
    """φ, scaled to a sample of states. `groups` has each feature's g."""

    def __init__(self, sample: np.ndarray, ages: np.ndarray) -> None:
        n = sample.shape[1]
        self.low, self.high, self.middle = np.quantile(sample, [0, 1, 0.5], axis=0).round()
        self.high[ages] = np.quantile(sample[:, ages], USUAL_AGES, axis=0).round()
        self.span = np.maximum(self.high - self.low, 1)
        varying = np.flatnonzero(self.high > self.low).tolist()
        bounded = np.setdiff1d(varying, ages).astype(int)
        self.strides = np.zeros(n)
        *strides, combined = np.cumprod([1, *(self.span[bounded] + 1)])
        self.strides[bounded], cells = np.mod(strides, CELLS), int(min(combined, CELLS))

        # A monomial is a product of three entries, where entry n is the constant 1.
        monomials = np.array([*combinations_with_replacement([*varying, n], 3)])
        degrees = (monomials < n).sum(axis=1)
        kept = (degrees < 3) | ((degrees == 3).sum() <= MOST_CUBICS)
        self.monomials, groups = monomials[kept], degrees[kept].tolist()

        # A grid of tiles has two axes: an entry at one of three resolutions, the cell, or nothing.
        in_pairs = min(math.isqrt(ROOM // math.comb(n + 1, 2)), COARSE)
        by_cell = min(max(ROOM // (cells * len(ages)), 1), FINE)
        self.tiles = np.minimum(self.span, [[FINE], [in_pairs], [by_cell]])
        knots = [*(self.tiles.ravel() + 1).astype(int), cells, 1]
        cell, nothing = 3 * n, 3 * n + 1
        axes = [(i, nothing) for i in [*varying, cell]] + [(cell, 2 * n + i) for i in ages]
        axes += combinations([*(n + i for i in varying), nothing], 2)
        grids = []
        for x, y in axes:
            grids.append((x, y, knots[y], len(groups)))
            groups += [4 + x * len(knots) + y] * (knots[x] * knots[y])
        self.grids, self.groups = np.array(grids, int).reshape(-1, 4), np.array(groups)

    def __call__(self, states: np.ndarray) -> csr_array:
        states = states.clip(self.low, self.high)
        scaled = np.column_stack([2 * (states - self.middle) / self.span, np.ones(len(states))])
        above = states - self.low
        # Tiles are narrow at low values, but never narrower than 1.
        roots = np.sqrt(above / self.span)
        along = [np.where(tiles < self.span, tiles * roots, above) for tiles in self.tiles]
        places = np.column_stack([*along, above @ self.strides % CELLS, np.zeros(len(states))])
        rows = _sparse_rows(scaled, self.monomials, places, self.grids)
        return csr_array(rows, shape=(len(states), len(self.groups)))


@compiled
def _sparse_rows(
    scaled: np.ndarray, monomials: np.ndarray, places: np.ndarray, grids: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The monomials, and then in each grid the weights that interpolate between four corners."""
    room = len(scaled) * (len(monomials) + 4 * len(grids))
    values, columns = np.empty(room), np.empty(room, np.int32)
    ends = np.zeros(len(scaled) + 1, np.int32)
    at = 0
    for row in range(len(scaled)):
        for column in range(len(monomials)):
            i, j, k = monomials[column, 0], monomials[column, 1], monomials[column, 2]
            values[at], columns[at] = scaled[row, i] * scaled[row, j] * scaled[row, k], column
            at += values[at] != 0
        for grid in range(len(grids)):
            x, y = places[row, grids[grid, 0]], places[row, grids[grid, 1]]
            for i in range(int(x), int(x) + 2):
                for j in range(int(y), int(y) + 2):
                    values[at] = (1 - abs(x - i)) * (1 - abs(y - j))
                    columns[at] = grids[grid, 3] + i * grids[grid, 2] + j
                    at += values[at] != 0
        ends[row + 1] = at
    return values[:at], columns[:at], ends


@compiled
def _gram(phi: tuple[np.ndarray, ...], u: np.ndarray, size: int) -> np.ndarray:
    """The lower triangle of Σ u φ φᵀ. SciPy's sparse product takes five times as long."""
    (values, columns, ends), gram = phi, np.zeros((size, size))
    for row in range(len(u)):
        for i in range(ends[row], ends[row + 1]):
            line, factor = gram[columns[i]], u[row] * values[i]
            for j in range(ends[row], i + 1):
                line[columns[j]] += factor * values[j]
    return gram


class Replay:
    """Equal transitions are kept once, as the numbers of (s, a, s′), with their count and Σ r."""

    def __init__(self, width: int) -> None:
        self.states, self.moves = StateIndex(width), StateIndex(3)
        self.sums = np.zeros((0, 2))

    def add(self, batch: Batch) -> None:
        now, after = self.states.add(batch.states), self.states.add(batch.next_states)
        rows = self.moves.add(np.column_stack([now, batch.actions, after]))
        if self.moves.size > len(self.sums):
            self.sums = lengthened(self.sums, 2 * self.moves.size)
        np.add.at(self.sums, rows, np.column_stack([np.ones(len(rows)), finite(batch.rewards)]))

    def commonest(self) -> tuple[np.ndarray, ...]:
        """Some states; and s, a, s′, the count and r of each transition out of the most visited."""
        moves, sums = self.moves.states, self.sums[: self.moves.size]
        by_visits = np.bincount(moves[:, 0], sums[:, 0]).argsort(kind="stable")
        kept = np.isin(moves[:, 0], by_visits[-MOST_STATES:])
        (now, actions, after), (counts, rewards) = moves[kept].T, sums[kept].T
        needed, rows = np.unique(np.concatenate([now, after]), return_inverse=True)
        now, after = np.split(rows, 2)
        return self.states.states[needed], now, actions, after, counts, rewards / counts


class Ridge:
    """One action's regression. Its transitions have these `rows` of φ, and the weights u."""

    def __init__(
        self, phi: csr_array, rows: np.ndarray, u: np.ndarray, penalty: np.ndarray
    ) -> None:
        distinct, self.rows = np.unique(rows, return_inverse=True)
        phi = phi[distinct]
        gram = _gram((phi.data, phi.indices, phi.indptr), np.bincount(self.rows, u), len(penalty))
        self.inverse = linalg.inv(gram + np.tril(gram, -1).T + np.diag(penalty))
        self.freedom = 1 - penalty * self.inverse.diagonal()  # each feature's degrees of freedom
        self.transposed, self.u = phi.T, u

    def solve(self, targets: np.ndarray) -> np.ndarray:
        return self.inverse @ (self.transposed @ np.bincount(self.rows, self.u * targets))


class LinearQ:
    """Called on states, it gives Q [state, action]."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.features = Features(np.array([layout.start]), layout.unbounded_columns)
        self.weights = np.zeros((len(self.features.groups), layout.action_count))
        self.penalties = np.full((layout.action_count, (3 * len(layout.start) + 3) ** 2), 30.0)
        self.penalties[:, :4] = 1e-3, 1e-2, 0.1, 1.0  # At first, low degrees are trusted most.
        self.error = 0.0  # the root of the mean squared TD error

    def __call__(self, states: np.ndarray) -> np.ndarray:
        distinct = StateIndex(states.shape[1])  # Most old states clip to the same features.
        rows = distinct.add(states.clip(self.features.low, self.features.high))
        blocks = np.array_split(distinct.states, 1 + distinct.size // BLOCK)
        return np.concatenate([self.features(block) @ self.weights for block in blocks])[rows]

    def best(self, states: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """The allowed action with the highest Q, or else with the highest of these values."""
        values = finite(self(states)) if values is None else values
        return np.where(self.layout.action_masks(states), values, -np.inf).argmax(axis=1)

    def fit(self, replay: Replay, features: Features, gamma: float, age: float, n: int) -> None:
        """Take n steps of Q-iteration with new features, from the values of the old ones."""
        states, now, actions, after, counts, rewards = replay.commonest()
        oldest = states[:, self.layout.unbounded_columns].max(axis=1)
        u = counts / (1 + (oldest[now] / age) ** 2)  # Targets are noisier at high ages.
        barred = np.where(self.layout.action_masks(states), 0, -np.inf).T.copy()
        values = (self(states).T + barred).max(axis=0)
        phi, groups = features(states), features.groups
        own = {a: np.flatnonzero(actions == a) for a in np.unique(actions)}
        ridges = {a: Ridge(phi, now[i], u[i], self.penalties[a, groups]) for a, i in own.items()}
        weights = np.zeros((len(groups), len(barred)))
        for _ in range(n):
            targets = rewards + gamma * values[after]
            targets -= np.average(targets, weights=u)
            for a, ridge in ridges.items():
                weights[:, a] = ridge.solve(targets[own[a]])
            q = phi @ weights
            # Far from its data a fit can pass all its targets, and the max would feed on that.
            best = np.add(q.T, barred, order="C").max(axis=0).clip(targets.min(), targets.max())
            values += DAMPING * (best - values)

        squares = u * (targets - q[now, actions]) ** 2
        for a, ridge in ridges.items():
            # One more error, the largest, keeps a seldom tried action from being fitted exactly.
            noise = (squares[own[a]].sum() + (squares / counts).max()) / counts[own[a]].sum()
            freedom, sizes = (np.bincount(groups, x) for x in (ridge.freedom, weights[:, a] ** 2))
            used = np.flatnonzero(sizes[1:]) + 1  # The constant keeps its small penalty.
            self.penalties[a, used] = (noise * freedom[used] / sizes[used]).clip(1e-3, 1e4)
        self.features, self.weights = features, weights
        self.error = np.sqrt(squares.sum() / u.sum())


def play(
    task: Task, steps: int, q: LinearQ, epsilon: float | None, noise: float, random: Generator
) -> Iterator[Batch]:
    """One round, in new envs. With no ε, each env holds random actions for a time of its own."""
    envs = min(math.ceil(steps / min(4 * steps**0.5, 1000)), MOST_ENVS)
    shape = envs, q.layout.action_count
    chances = np.geomspace(1 / 300, 0.5, envs) if epsilon is None else epsilon
    held = random.random(shape)

    def act(states: np.ndarray) -> np.ndarray:
        values = held if epsilon is None else q(states) + noise * random.gumbel(size=shape)
        explores = random.random(envs) < chances
        values[explores] = random.random(shape)[explores]
        return q.best(states, values)

    return transitions(task, steps, envs, act, int(random.integers(2**31)))


def train(task: Task, settings: LinearSettings) -> Policy:
    layout, ages = task.layout, task.layout.unbounded_columns
    random = np.random.default_rng(task.seed)
    q, replay, epsilon = LinearQ(layout), Replay(len(layout.start)), None
    first, rounds = min(FIRST_ROUND, task.steps / 4), settings.rounds
    sizes = np.geomspace(1, max(task.steps / first / 5, 1), rounds).cumsum()
    history = []  # from each round, a sample of rows [*s, r]
    checkpoints = Checkpoints(task, first=0.01, points=7)
    for number, end in enumerate(first + (task.steps - first) * sizes / sizes[-1], start=1):
        if (steps := round(end) - task.steps_taken) < 1:
            continue
        sample = []
        for batch in play(task, steps, q, epsilon, settings.temperature * q.error, random):
            replay.add(batch)
            sample.append(np.column_stack([batch.states, batch.rewards])[:SAMPLED_ENVS].copy())
        history.append(np.concatenate(sample))

        # The best third of the rounds sets the scales, so that a bad policy cannot spoil them.
        history.sort(key=lambda rows: -rows[:, -1].mean())
        usual = np.concatenate(history[: math.ceil(len(history) / 3)])[:, :-1]
        age = max(np.median(usual[:, ages], axis=0).max(), 1)
        gamma = 1 - 1 / (1 + number * age) if number <= DISCOUNTED_SHARE * rounds else 1.0
        q.fit(replay, Features(usual, ages), gamma, age, settings.iterations)
        epsilon = min(settings.explorations / age, 0.5)
        if checkpoints.due():
            task.report(FunctionPolicy(q.best, layout))
    task.derived |= {"epsilon": epsilon, "features": len(q.weights)}
    return FunctionPolicy(q.best, layout)
