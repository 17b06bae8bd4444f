"""A simulation's means over blocks of slots, and the tests of whether they have settled."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy  # It loads `special`, which takes long, only on first use.

from aoi_gym._utils import progress
from aoi_gym.adapters.loop import Trajectory
from aoi_gym.core.layout import Layout
from aoi_gym.policies.base import Policy

BLOCKS = 16  # in each sample
MOST_SLOTS = 1000  # A path is held in memory for this many slots, between reports of progress.
PATH_ENTRIES = 2**17  # With this many entries, that path stays in the processor's cache.
KEPT_STATES = 50_000  # This many states of all the sources are kept, to show how each is served.
CONSTANT_SPREAD = 1e-9  # A series whose relative spread is below this counts as constant.
CORRELATED = 0.4  # Neighbouring blocks are about so alike if a block is one relaxation time long.
FALSE_ALARM = 1e-4  # A settled run fails the test for a trend with this probability.
GROWTH = 1.25  # A series that rises this much from its first quarter to its last is growing.
HANDFUL = 8  # blocks
NEARLY_ALL = 0.9  # of the variance

Run = Callable[[int], Trajectory]
"""Takes this many more slots in every env."""


class BlockRecord(NamedTuple):
    """What is kept of a run. A series is an entry of the state, the mean age, or the cost."""

    sums: np.ndarray  # [env, block, series]
    slots: np.ndarray  # [env, block]
    extremes: np.ndarray  # [row, entry]: the lowest and highest values in the counted slots
    states: np.ndarray  # [row, entry]: a thinned sample of the counted slots
    actions: np.ndarray  # what the policy did in those states
    left_to_fallback: np.ndarray  # [env]: of the counted slots

    @property
    def block_means(self) -> np.ndarray:
        return np.asarray(self.sums / self.slots[..., None])

    def fallback_share(self, policy: Policy) -> float | None:
        share = float(self.left_to_fallback.sum() / self.slots.sum())
        return share if policy.has_fallback else None

    def means(self, parts: int = 1) -> np.ndarray:
        """[env, part, series], with each env's window cut into this many parts."""
        count, _, width = self.sums.shape
        sums = self.sums.reshape(count, parts, -1, width).sum(axis=2)
        return np.asarray(sums / self.slots.reshape(count, parts, -1, 1).sum(axis=2))


AGE, COST = -2, -1  # the last two series


def record(
    run: Run,
    layout: Layout,
    count: int,
    warm_up: int,
    window: int,
    blocks: int,
    seed: int,
    policy: Policy | None = None,
) -> BlockRecord:
    """Run `count` envs, and cut a window of each into blocks. `policy` is the one that is run."""
    random = np.random.default_rng([seed, 2])  # This stream is neither the envs' nor the policy's.
    # Envs may keep in step through a cycle, so each window begins at its own random slot. A sum of
    # three draws spreads those evenly over any cycle that is no longer than one of them.
    delays = random.uniform(0, 4 * warm_up / 3, (count, 3)).sum(axis=1, keepdims=True)
    begins = warm_up + delays.astype(int)
    # The blocks differ in length, so that they do not keep in step with a cycle either.
    shifts = np.pad(random.uniform(-0.25, 0.25, (count, blocks - 1)), [(0, 0), (1, 1)])
    edges = begins + np.rint((np.arange(blocks + 1) + shifts) * window / blocks).astype(int)

    width = len(layout.start)
    kept_share = KEPT_STATES / (count * window * layout.source_count)
    totals = np.zeros((count, width + 2))
    at_edges = np.zeros((*edges.shape, width + 2))
    extremes, states, actions = [], [], []
    left_to_fallback = np.zeros(count, int)
    end = int(edges.max())
    at_once = int(np.clip(PATH_ENTRIES // (count * width), 1, MOST_SLOTS))
    for first in range(0, end, at_once):
        progress.report("simulating", first / end)
        elapsed = min(first + at_once, end)
        path = run(elapsed - first)
        if elapsed < warm_up:
            continue
        envs, places = np.nonzero((first < edges) & (edges <= elapsed))
        slots = np.arange(first, elapsed)[:, None]
        is_before = slots < edges[envs, places]  # [slot, edge]
        entries = np.einsum("se,sew->ew", is_before, path.states[:, envs])
        costs = np.where(is_before, path.costs[:, envs], 0).sum(axis=0)
        at_edges[envs, places] = totals[envs] + _series(layout, entries, costs)
        totals += _series(layout, path.states.sum(axis=0), path.costs.sum(axis=0))
        is_counted = (edges[:, 0] <= slots) & (slots < edges[:, -1])
        counted = path.states[is_counted]
        if len(counted):
            extremes.append(np.stack([counted.min(axis=0), counted.max(axis=0)]))
            if policy and policy.has_fallback:
                left_envs = np.nonzero(is_counted)[1][policy.falls_back(counted)]
                left_to_fallback += np.bincount(left_envs, minlength=count)

        kept = np.nonzero(random.random(path.costs.shape) < kept_share)
        states.append(path.states[kept])
        actions.append(path.actions[kept])
    sums, lengths = np.diff(at_edges, axis=1), np.diff(edges)
    ends, met, taken = map(np.concatenate, [extremes, states, actions])
    return BlockRecord(sums, lengths, ends, met, taken, left_to_fallback)


def _series(layout: Layout, entries: np.ndarray, costs: np.ndarray) -> np.ndarray:
    return np.column_stack([entries, layout.ages(entries).mean(axis=1), costs])


def unsettled_series(found: BlockRecord) -> np.ndarray:
    """For each series, whether it changes too slowly for this run, or still has a trend."""
    count, blocks, _ = found.sums.shape
    is_slow = _correlation(found.block_means) > CORRELATED
    if count == 1:
        # Batches of one run must also be independent, which a faint but very slow change spoils.
        return np.asarray(is_slow | (_correlation(found.means(blocks // 4)) > CORRELATED))
    return np.asarray(is_slow | _has_trend(found.means(4)))


def _correlation(means: np.ndarray) -> np.ndarray:
    """Of neighbouring blocks, about each env's own mean, since envs may differ for good."""
    deviations = _scaled(means - means.mean(axis=1, keepdims=True), means)
    products = (deviations[:, 1:] * deviations[:, :-1]).mean(axis=(0, 1))
    return np.asarray(products / ((deviations**2).mean(axis=(0, 1)) + CONSTANT_SPREAD**2))


def _has_trend(quarters: np.ndarray) -> np.ndarray:
    """Student's test of the first quarter against the second half, paired in each env."""
    count, _, width = quarters.shape
    changes = _scaled(quarters[:, 2:].mean(axis=1) - quarters[:, 0], quarters)
    error = changes.std(axis=0, ddof=1) / count**0.5
    limit = scipy.special.stdtrit(count - 1, 1 - FALSE_ALARM / (2 * width))
    return np.asarray(abs(changes.mean(axis=0)) > limit * error + CONSTANT_SPREAD)


def growing_series(found: BlockRecord) -> np.ndarray:
    """For each series, whether it rose from each quarter of the run to the next, and by much."""
    quarters = found.means(4).mean(axis=0)
    rises = (np.diff(quarters, axis=0) > 0).all(axis=0)
    return np.asarray(rises & (quarters[-1] > GROWTH * quarters[0]))


def rests_on_a_handful(found: BlockRecord) -> np.ndarray:
    """For each series, whether a few blocks hold nearly all of its variance."""
    means = found.block_means
    deviations = _scaled(means - np.median(means, axis=(0, 1)), means)
    squares = np.sort(deviations.reshape(-1, means.shape[-1]) ** 2, axis=0)
    largest = squares[-HANDFUL:].sum(axis=0)
    return np.asarray(largest > NEARLY_ALL * squares.sum(axis=0) + CONSTANT_SPREAD**2)


def _scaled(differences: np.ndarray, means: np.ndarray) -> np.ndarray:
    """As shares of each series' largest mean, so that squares cannot overflow."""
    largest = abs(means).max(axis=(0, 1))
    return np.asarray(differences / np.where(largest > 0, largest, 1))
