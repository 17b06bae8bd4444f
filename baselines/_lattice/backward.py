"""The backward pass: the best way to run one epoch. `grid` has the layout."""

import numpy as np

from aoi_gym._jit import compiled, inlined
from aoi_gym.baselines._lattice.grid import block_width, load, mix


@inlined
def _are_equal(value: np.ndarray, l: int, other: int) -> bool:
    differ = False
    for i in range(value.shape[2]):
        differ |= (value[0, l, i] != value[0, other, i]) | (value[-1, l, i] != value[-1, other, i])
    return not differ


@compiled
def best_response(
    moves: np.ndarray,
    progress: np.ndarray,
    remaining: np.ndarray,
    costs: np.ndarray,
    start: np.ndarray,
    ties: np.ndarray,
    advantage: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Solve each epoch's optimal stopping problem by one backward pass.

    Args:
        remaining: [c, l], the mean time to finish an update.
        costs: [sent, δ], the cost of a slot less the gain.
        start: [c, δ], the value of starting an update, for δ up to twice the reach.
        ties: [δ], differences up to this keep the update in flight, or start if there is none.
        advantage: Unless empty, gets Q(action 0) − Q(action 1), laid out like a rule.

    Returns:
        The best rule, and the value [c, a − k] of an epoch under it.
    """
    channels, k = progress.shape
    reach = (start.shape[1] - 1) // 2
    ages = reach - k + 1
    rule = np.empty((reach + 1, channels, 1, ages), np.int16)
    improved = np.empty((channels, ages))

    # With nothing in flight: start now, or idle. Past the reach, waiting is taken as free.
    rest = np.full((channels, reach + 2), start[:, reach].min())
    for age in range(reach, k - 1, -1):
        for c in range(channels):
            idle = costs[0, age]
            for after in range(channels):
                idle += moves[c, after] * rest[after, age + 1]
            if costs[1, age] == costs[0, age]:  # sending is free, so idling cannot be better
                idle = max(idle, start[c, age])
            rest[c, age] = min(start[c, age], idle)
            rule[0, c, 0, age - k] = start[c, age] <= idle + ties[age]
            if advantage.size:
                advantage[0, c, 0, age - k] = idle - start[c, age]

    for first in range(0, ages, block_width(k)):
        width = min(block_width(k), ages - first)
        value = np.empty((channels, k + 1, width))
        cost = np.empty((2, width))
        anew, drops = np.empty((channels, width)), np.empty((channels, width))
        # Past the lattice, take the ages to stand still: a lower bound on the true value.
        for i in range(width):
            age = k + first + i + reach
            restart = min(start[0, age], start[channels - 1, age])
            for c in range(channels):
                for l in range(k):
                    finish = costs[1, age] * remaining[c, l] + rest[0, reach + 1]
                    value[c, l, i] = min(restart, finish)
        alike = 0  # rows below this hold the same values, so only the highest is kept up
        for d in range(reach, -1, -1):
            load(cost, 0, costs[1, k + first + d :])
            load(cost, 1, ties[k + first + d :])
            for c in range(channels):
                load(anew, c, start[c, k + first + d :])
                if d == 0:
                    anew[c] = np.inf  # the first symbol is always sent
                value[c, k] = rest[channels - 1, max(d + 1, k)]
            # Two equal rows make an equal row, so the lowest one computed stands for all below.
            lowest = 0 if advantage.size else max(min(alike - 2, d), 0)
            for c in range(channels if lowest < alike - 1 else 0):
                for l in range(lowest, alike - 1):
                    for i in range(width):
                        value[c, l, i] = value[c, alike - 1, i]
            drops[:] = 0.0
            for l in range(lowest, min(d, k - 1) + 1):
                if channels == 2:
                    chance = progress[1, l]
                    for i in range(width):
                        value[1, l, i] += chance * (value[1, l + 1, i] - value[1, l, i])
                    mix(value, l, moves)
                for c in range(channels):
                    chance = progress[c, l] if channels == 1 else 0.0
                    stands_for = lowest + 1.0 if l == lowest else 1.0
                    for i in range(width):
                        go_on = value[c, l, i] + chance * (value[c, l + 1, i] - value[c, l, i])
                        go_on += cost[0, i]
                        drops[c, i] += stands_for if anew[c, i] + cost[1, i] < go_on else 0.0
                        value[c, l, i] = anew[c, i] if anew[c, i] < go_on else go_on
                        if advantage.size and d > 0:
                            advantage[d, c, l, first + i] = go_on - anew[c, i]
            alike = lowest + 1
            while alike <= min(d, k - 1) and _are_equal(value, alike, lowest):
                alike += 1
            for c in range(channels if d > 0 else 0):
                limit = rule[d, c, 0, first : first + width]
                for i in range(width):
                    limit[i] = max(drops[c, i], 1.0)  # with no symbol held, nothing is lost
        for c in range(channels):
            for i in range(width):
                improved[c, first + i] = value[c, 0, i]
    return rule, improved
