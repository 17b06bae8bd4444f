"""The forward pass: where a policy leads from each starting age. `grid` has the layout."""

import numpy as np

from aoi_gym._jit import compiled, inlined
from aoi_gym.baselines._lattice.grid import block_width, load, mix

NEGLIGIBLE = 1e-150  # smaller probabilities are dropped before they turn denormal and slow
SENDING, IDLE, DECODED, PREEMPTED, STARTED = 0, 1, 2, 3, 5  # the last two have a row for each c


@inlined
def _is_empty(mass: np.ndarray, l: int) -> bool:
    filled = False
    for i in range(mass.shape[2]):
        filled |= mass[0, l, i] + mass[-1, l, i] > 0.0
    return not filled


@compiled
def _walk(
    rule: np.ndarray,
    moves: np.ndarray,
    progress: np.ndarray,
    first: int,
    origin: int,
    weights: np.ndarray,
    occupancy: np.ndarray,
) -> np.ndarray:
    """Follow the epochs that start at ages k + first, …, in channel state `origin`.

    Returns the probability of each event, as [event, d, epoch]; the last layer's SENDING and
    IDLE are what is still under way there. Adds the time in each state to `occupancy`, laid out
    like a rule, unless that is empty.
    """
    channels, k = progress.shape
    reach, width = len(rule) - 1, len(weights)
    events = np.zeros((STARTED + channels, reach + 1, width))
    mass = np.zeros((channels, k + 2, width))  # then a row just decoded, and one waiting
    mass[origin, 0] = weights
    limit = np.zeros((channels, width))
    low = 0  # rows below this are empty
    for d in range(reach + 1):
        for c in range(channels):
            waiting = STARTED + c if d >= k and rule[0, c, 0, d - k] > 0 else IDLE
            if d >= k and occupancy.size:
                occupancy[0, c, 0, d - k] += mass[c, k + 1].sum()
            for i in range(width):
                events[waiting, d, i] += mass[c, k + 1, i]
                mass[c, k + 1, i] *= waiting == IDLE
        if channels == 2:
            mix(mass, k + 1, moves.T)
        high = min(d, k - 1)
        for l in range(high, low - 1, -1):
            for c in range(channels if d > 0 else 0):  # the first symbol is always sent
                if l == high or rule.shape[2] > 1:
                    load(limit, c, rule[d, c, min(l, rule.shape[2] - 1), first:])
                if occupancy.size:
                    occupancy[d, c, l, first : first + width] += mass[c, l]
            for c in range(channels):
                # An i.i.d. channel needs no mixing, so it makes progress in the same loop.
                chance = progress[c, l] if channels == 1 else 0.0
                for i in range(width):
                    present = mass[c, l, i] if mass[c, l, i] > NEGLIGIBLE else 0.0
                    kept = present if l >= limit[c, i] else 0.0
                    events[PREEMPTED + c, d, i] += present - kept
                    events[SENDING, d, i] += kept
                    mass[c, l + 1, i] += chance * kept
                    mass[c, l, i] = (1.0 - chance) * kept
            if channels == 2:
                mix(mass, l, moves.T)
                chance = progress[1, l]
                for i in range(width):
                    mass[1, l + 1, i] += chance * mass[1, l, i]
                    mass[1, l, i] *= 1.0 - chance
        for i in range(width):
            events[DECODED, d, i], mass[-1, k, i] = mass[-1, k, i], 0.0
            mass[-1, k + 1, i] += events[DECODED, d, i]
        while low < high and _is_empty(mass, low):
            low += 1
    return events


@compiled
def epochs(
    rule: np.ndarray, moves: np.ndarray, progress: np.ndarray, costs: np.ndarray, tolls: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The chain of epochs under a policy. What passes the reach restarts at the reach.

    Args:
        costs: [sent, δ], the cost of a slot.
        tolls: [c, δ], an extra cost of starting an update.

    Returns:
        flow[next epoch, epoch], and for each epoch four totals: its duration, its cost, the
        chance that it is preempted past the reach, and the chance that it outlasts the lattice.
    """
    channels, k = progress.shape
    reach, ages = len(rule) - 1, rule.shape[3]
    flow = np.zeros((ages * channels, ages * channels))
    totals = np.zeros((4, ages * channels))
    no_occupancy = np.zeros((0, 0, 0, 0))
    best_channel = int(moves[-1, -1] > moves[0, -1])
    for origin in range(channels):
        for first in range(0, ages, block_width(k)):
            width = min(block_width(k), ages - first)
            events = _walk(rule, moves, progress, first, origin, np.ones(width), no_occupancy)
            epoch = first * channels + origin  # the block's first
            sums = np.zeros((4 + channels, width))  # the totals, and the third by channel state
            for d in range(reach + 1):
                sending, idle = events[SENDING, d], events[IDLE, d]
                cost = costs[1, k + first + d :]
                for i in range(width):
                    sums[0, i] += sending[i] + idle[i]
                    sums[1, i] += sending[i] * cost[i] + idle[i] * costs[0, d]
                inside = max(0, min(width, ages - first - d))
                for c in range(channels):
                    preempted, toll = events[PREEMPTED + c, d], tolls[c, k + first + d :]
                    if d >= k:
                        row = flow[(d - k) * channels + c]
                        for i in range(width):
                            row[epoch + i * channels] += events[STARTED + c, d, i]
                    for i in range(inside):
                        source = epoch + i * channels
                        flow[source + d * channels + c - origin, source] += preempted[i]
                    for i in range(width):
                        past = preempted[i] if i >= inside else 0.0
                        sums[1, i] += past * toll[i]
                        sums[4 + c, i] += past
            for i in range(width):
                source = epoch + i * channels
                sums[3, i] = events[SENDING, reach, i] + events[IDLE, reach, i]
                flow[(ages - 1) * channels + best_channel, source] += sums[3, i]
                for c in range(channels):
                    flow[(ages - 1) * channels + c, source] += sums[4 + c, i]
                    sums[2, i] += sums[4 + c, i]
                for total in range(4):
                    totals[total, source] = sums[total, i]
    return flow, totals


@compiled
def profile(
    rule: np.ndarray,
    moves: np.ndarray,
    progress: np.ndarray,
    rates: np.ndarray,
    occupancy: np.ndarray,
) -> np.ndarray:
    """The rate of SENDING, IDLE, DECODED and PREEMPTED at each δ, given each epoch's rate."""
    channels, k = progress.shape
    reach, ages = len(rule) - 1, rule.shape[3]
    by_age = np.zeros((PREEMPTED + 1, 2 * reach + 1))
    for origin in range(channels):
        for first in range(0, ages, block_width(k)):
            weights = rates[origin::channels][first : first + block_width(k)].copy()
            events = _walk(rule, moves, progress, first, origin, weights, occupancy)
            for d in range(reach + 1):
                for i in range(len(weights)):
                    age = k + first + i + d
                    by_age[SENDING, age] += events[SENDING, d, i]
                    by_age[IDLE, d] += events[IDLE, d, i]
                    by_age[DECODED, age] += events[DECODED, d, i]
                    for c in range(channels):
                        by_age[PREEMPTED, age] += events[PREEMPTED + c, d, i]
    return by_age
