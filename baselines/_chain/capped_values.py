"""The optimal values of a capped problem, given as a product of two factors."""

import itertools
from dataclasses import dataclass

import numpy as np

from aoi_gym import progress
from aoi_gym._jit import compiled
from aoi_gym.baselines._chain.renewal import settle_values
from aoi_gym.core.tables import Product

TOP_SHARE = 0.2  # of a sweep's work goes to repeating the last age, whose states lead to each other


@dataclass(frozen=True)
class CappedValues:
    """`values` and `actions` have a row for each state of the product's numbering."""

    gain: float
    lower: float
    values: np.ndarray
    actions: np.ndarray


def solve_capped(product: Product, gain: float, tolerance: float) -> CappedValues:
    outer, inner, (rows, width) = product.outer, product.inner, product.shape
    top = int(np.searchsorted(product.ages, product.ages[-1]))
    # Carried are the rows that some row reads before its own sweep has reached them.
    backward = (outer.targets <= np.arange(rows)[:, None, None]) & (outer.chances > 0)
    carried = np.unique(outer.targets[backward])
    values, actions = np.zeros((rows, width)), np.zeros((rows, width), np.uint8)
    factors = (
        outer.costs,
        np.ascontiguousarray(outer.targets, np.uint32),
        outer.chances,
        np.ascontiguousarray(inner.costs[:, 0]),
        *_as_pairs(inner.targets, inner.chances),
    )
    repeats = int(np.clip(TOP_SHARE * rows / (rows - top), 3, 100))

    sweeps = itertools.count(1)

    def sweep(old: np.ndarray, gain: float) -> np.ndarray:
        progress.report(f"sweep {next(sweeps)} over {rows * width:,} states")
        values[carried] = old
        for first in [top] * repeats + [0]:
            _sweep(values, actions, first, gain, *factors)
        return values[carried]

    costs = outer.costs[carried].min(axis=1, keepdims=True) + inner.costs[:, 0]
    settled = settle_values(sweep, values[carried], costs, gain, tolerance)
    if not abs(settled.gain - settled.lower) <= 1e-4 * (settled.lower + 1e-2):
        raise RuntimeError(f"value iteration over {rows * width:,} states does not come to an end")
    in_order = product.in_numbering
    return CappedValues(settled.gain, settled.lower, in_order(values), in_order(actions))


def _as_pairs(targets: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, ...]:
    """[action, state]: the two targets and the first one's chance; and which actions have one."""
    first, second = (np.ascontiguousarray(targets[:, :, i].T, np.uint32) for i in (0, -1))
    chance = np.ascontiguousarray(chances[:, :, 0].T)
    return first, second, chance, (chance == 1).all(axis=1)


@compiled
def _sweep(
    values: np.ndarray,
    actions: np.ndarray,
    first_row: int,
    gain: float,
    costs: np.ndarray,
    targets: np.ndarray,
    chances: np.ndarray,
    inner_costs: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    chance: np.ndarray,
    certain: np.ndarray,
) -> None:
    """V = cost − g + min E[V'], in place, from the last row down to `first_row`."""
    width, moves = values.shape[1], costs.shape[1]
    ahead = np.empty(moves * width)  # [outer move, j'], the mean over the outer outcomes
    best, chosen = np.empty(width), np.empty(width, np.uint8)
    for row in range(len(values) - 1, first_row - 1, -1):
        for move in range(moves):
            offset, cost = np.uint64(move * width), costs[row, move] - gain
            for j in range(np.uint64(width)):
                ahead[offset + j] = cost
            for outcome in range(targets.shape[2]):
                weight, target = chances[row, move, outcome], targets[row, move, outcome]
                if weight > 0.0:
                    for j in range(np.uint64(width)):
                        ahead[offset + j] += weight * values[target, j]
        best[:] = np.inf
        for action in range(len(certain)):
            for j in range(width):
                q = ahead[first[action, j]]
                if not certain[action]:
                    q = chance[action, j] * q + (1.0 - chance[action, j]) * ahead[second[action, j]]
                chosen[j] = action if q < best[j] else chosen[j]
                best[j] = min(q, best[j])
        for j in range(width):
            values[row, j], actions[row, j] = best[j] + inner_costs[j], chosen[j]
