"""Compiled passes over the (d, l) lattice of one update, for many starting ages at once.

δ − d is constant while an update is in flight. So an *epoch*, from one start of an update to
the next, is a walk on the (d, l) lattice, with the starting age a = δ − d as a parameter. The
passes cover a = k … reach and d = 0 … reach. The innermost loops run over a, and vectorise.

A policy is given as `rule[d, c, row, a − k]`: start anew where l < rule. It has one row for
each l, or one for all. The layer d = 0 says whether a source with nothing in flight starts.
c is the channel's state, and (a − k) · channels + c numbers the epochs.
"""

from typing import NamedTuple

import numpy as np

from aoi_gym._jit import compiled, inlined
from aoi_gym.model import Model

NOT_WANTED = np.zeros((0, 0, 0, 0))  # in place of an output array
NEGLIGIBLE = 1e-150  # smaller probabilities are dropped before they turn denormal and slow
SENDING, IDLE, DECODED, PREEMPTED, STARTED = 0, 1, 2, 3, 5  # the last two have a row for each c


class Channel(NamedTuple):
    """A slot in two steps: the channel moves from c to c', and then l may rise."""

    moves: np.ndarray  # [c, c']
    progress: np.ndarray  # [c', l]

    @classmethod
    def of(cls, model: Model) -> "Channel":
        if model.bursty:
            moves = np.column_stack([1 - model._delivery, model._delivery])
            return cls(moves, np.outer([0.0, 1.0], model._novelty))
        return cls(np.ones((1, 1)), model._delivery[:1, None] * model._novelty)


@inlined
def _block_width(k: int) -> int:
    """How many starting ages to take together, for their lattices to stay in the cache."""
    return max(64, min(256, 32768 // k))


@inlined
def _mix(rows: np.ndarray, l: int, weights: np.ndarray) -> None:
    """Replace the two channel states' rows by weighted sums of both."""
    w00, w01, w10, w11 = weights[0, 0], weights[0, 1], weights[1, 0], weights[1, 1]
    for i in range(rows.shape[2]):
        bad, good = rows[0, l, i], rows[1, l, i]
        rows[0, l, i], rows[1, l, i] = w00 * bad + w01 * good, w10 * bad + w11 * good


@inlined
def _load(rows: np.ndarray, row: int, values: np.ndarray) -> None:
    """Copy into a scratch row, which inner loops read faster than a slice."""
    for i in range(rows.shape[1]):
        rows[row, i] = values[i]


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
            _mix(mass, k + 1, moves.T)
        high = min(d, k - 1)
        for l in range(high, low - 1, -1):
            for c in range(channels if d > 0 else 0):  # the first symbol is always sent
                if l == high or rule.shape[2] > 1:
                    _load(limit, c, rule[d, c, min(l, rule.shape[2] - 1), first:])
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
                _mix(mass, l, moves.T)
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
        for first in range(0, ages, _block_width(k)):
            width = min(_block_width(k), ages - first)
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
        for first in range(0, ages, _block_width(k)):
            weights = rates[origin::channels][first : first + _block_width(k)].copy()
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
    tie: float,
    advantage: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Solve each epoch's optimal stopping problem by one backward pass.

    Args:
        remaining: [c, l], the mean time to finish an update.
        costs: [sent, δ], the cost of a slot less the gain.
        start: [c, δ], the value of starting an update, for δ up to twice the reach.
        tie: Differences up to this keep the update in flight, or start if there is none.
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
            rule[0, c, 0, age - k] = start[c, age] <= idle + tie
            if advantage.size:
                advantage[0, c, 0, age - k] = idle - start[c, age]

    for first in range(0, ages, _block_width(k)):
        width = min(_block_width(k), ages - first)
        value = np.empty((channels, k + 1, width))
        cost, anew, drops = (
            np.empty((1, width)),
            np.empty_like(value[:, 0]),
            np.empty_like(value[:, 0]),
        )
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
            _load(cost, 0, costs[1, k + first + d :])
            for c in range(channels):
                _load(anew, c, start[c, k + first + d :])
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
                    _mix(value, l, moves)
                for c in range(channels):
                    chance = progress[c, l] if channels == 1 else 0.0
                    stands_for = lowest + 1.0 if l == lowest else 1.0
                    for i in range(width):
                        go_on = value[c, l, i] + chance * (value[c, l + 1, i] - value[c, l, i])
                        go_on += cost[0, i]
                        drops[c, i] += stands_for if anew[c, i] + tie < go_on else 0.0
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
