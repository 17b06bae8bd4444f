"""The backward pass: the best way to run each epoch, from the oldest starting age down.

An update started at age a has δ = a + d. With V(d, l) its value and S(δ) that of starting anew,

    V(d, l) = min( S(a + d),  c(a + d) − g + p V(d + 1, l + 1) + (1 − p) V(d + 1, l) ),

and S(a) is the second term at d = l = 0. It needs S only at older ages, which are done by then.

Beside each `VALUE` runs a `COUNT`, which follows the same decisions: of slots, say, or of exits.
c is the channel's state, and the last one means a delivery.
"""

from typing import NamedTuple

import numpy as np

from aoi_gym._jit import bare, inlined

VALUE, COUNT = 0, 1
Moves = tuple[tuple[float, ...], ...]  # [c][c']; as tuples, their number is known when compiling
_ONE = np.uint64(1)  # unsigned indices need no check for a negative one, and so vectorise


class Tables(NamedTuple):
    """What a pass reads and writes. q is `VALUE` or `COUNT`."""

    cost: np.ndarray  # [δ]
    ties: np.ndarray  # [δ]: differences up to this keep an update, or start if there is none
    decoded: np.ndarray  # [q, d], just after a decoding; from the pass before
    start: np.ndarray  # [q, c, δ], S; given past the reach
    rest: np.ndarray  # [q, c, δ], with nothing in flight; given just past the reach
    layer: np.ndarray  # [q, c, l], V at one d
    progress: np.ndarray  # [c', l], the chance that a slot with this outcome raises l
    remaining: np.ndarray  # [c, l], the mean slots to finish
    band: np.ndarray  # [d], the lowest and highest l to compute; an update below them is dropped


@inlined
def _leave_the_lattice(
    t: Tables, age: np.uint64, d: np.uint64, slot: float, leaving: float
) -> None:
    """Past the last layer the ages stand still, and a new start finds the better channel."""
    anew = min(t.start[VALUE, 0, age], t.start[VALUE, -1, age])
    for c in range(len(t.remaining)):
        for l in range(t.remaining.shape[1]):
            t.layer[VALUE, c, l] = min(slot * t.remaining[c, l] + t.decoded[VALUE, d], anew)
            t.layer[COUNT, c, l] = leaving


@inlined
def _send_a_symbol(t: Tables, moves: Moves, q: int, slot: float, l: int) -> None:
    """The second term of the recursion, in place."""
    last = len(moves) - 1
    erased, delivered = t.layer[q, 0, l], t.layer[q, last, l]
    delivered += t.progress[last, l] * (t.layer[q, last, l + _ONE] - delivered)
    if last == 0:
        t.layer[q, 0, l] = slot + delivered
    else:
        for c in range(len(moves)):
            t.layer[q, c, l] = slot + moves[c][0] * erased + moves[c][-1] * delivered


@inlined
def _drop(t: Tables, c: int, l: np.uint64, age: np.uint64) -> None:
    t.layer[VALUE, c, l], t.layer[COUNT, c, l] = t.start[VALUE, c, age], t.start[COUNT, c, age]


@inlined
def _drop_where_better(
    t: Tables, c: int, age: np.uint64, d: np.uint64, low: np.uint64
) -> np.uint64:
    """The minimum of the recursion. V falls with l, so the rows to drop are those below some τ."""
    tau, limit = low, t.start[VALUE, c, age] + t.ties[age]
    least = max(t.band[d, 0], _ONE)  # with no symbol held, nothing is lost by starting anew
    while tau <= t.band[d, 1] and (tau < least or t.layer[VALUE, c, tau] > limit):
        _drop(t, c, tau, age)
        tau += _ONE
    if low:  # it was skipped as dropped, and the next layer may need it
        _drop(t, c, low - _ONE, age)
    return tau


@inlined
def _start_or_idle(
    t: Tables, moves: Moves, c: int, age: int, gain: float, price: float, tick: float
) -> float:
    """With nothing in flight. Returns what idling costs over starting."""
    value, count = t.cost[age] - gain, tick
    for after in range(len(moves)):
        value += moves[c][after] * t.rest[VALUE, after, age + 1]
        count += moves[c][after] * t.rest[COUNT, after, age + 1]
    excess = value - t.start[VALUE, c, age]
    if price == 0:  # then idling cannot be better
        excess = max(excess, 0.0)
    idles = excess < -t.ties[age]
    t.rest[VALUE, c, age] = value if idles else t.start[VALUE, c, age]
    t.rest[COUNT, c, age] = count if idles else t.start[COUNT, c, age]
    return excess


@bare
def run_epochs(
    oldest: int,
    youngest: int,
    tables: tuple[np.ndarray, ...],
    moves: Moves,
    gain: float,
    price: float,
    tick: float,
    leaving: float,
    quantities: int,
    tau: np.ndarray,
    differences: np.ndarray,
) -> None:
    """Fill `start`, `rest` and the thresholds `tau[a, d, c]` for these starting ages.

    Args:
        tables: The fields of `Tables`; Numba takes a plain tuple much the faster.
        tick, leaving: What the count gains in each slot, and on leaving the lattice.
        quantities: 2, or 1 to leave the count out.
        differences: Unless empty, gets Q(action 0) − Q(action 1) as [a, d, c, l].
    """
    t = Tables(*tables)
    k, edge, last = np.uint64(t.progress.shape[1]), np.uint64(len(t.band) - 1), len(moves) - 1
    for a in range(oldest, youngest - 1, -1):
        d, age, lowest = edge, np.uint64(a) + edge, _ONE
        _leave_the_lattice(t, age, d, t.cost[age] + price - gain, leaving)
        while True:
            d, age = d - _ONE, age - _ONE
            high = t.band[d, 1]
            # Two rows that are dropped a slot later make one that is dropped now: skip those.
            low = np.uint64(0) if differences.size else min(lowest - _ONE, high)
            if high + _ONE == k:
                t.layer[VALUE, last, k] = t.decoded[VALUE, d + _ONE]
                t.layer[COUNT, last, k] = t.decoded[COUNT, d + _ONE]
            elif high == t.band[d + _ONE, 1]:  # more luck than the band allows
                t.layer[VALUE, last, high + _ONE], t.layer[COUNT, last, high + _ONE] = 0.0, leaving
            slot = t.cost[age] + price - gain
            for q in range(quantities):
                for l in range(low, high + _ONE):
                    _send_a_symbol(t, moves, q, tick if q == COUNT else slot, l)
            if d == 0:
                break  # the first symbol is always sent
            lowest = k
            for c in range(len(moves)):
                if differences.size:
                    for l in range(high + _ONE):
                        differences[a, d, c, l] = t.layer[VALUE, c, l] - t.start[VALUE, c, age]
                threshold = _drop_where_better(t, c, age, d, low)
                tau[np.uint64(a), d, c], lowest = threshold, min(lowest, threshold)

        for c in range(len(moves)):
            t.start[VALUE, c, a], t.start[COUNT, c, a] = t.layer[VALUE, c, 0], t.layer[COUNT, c, 0]
            excess = _start_or_idle(t, moves, c, a, gain, price, tick)
            tau[a, 0, c] = excess >= -t.ties[a]
            if differences.size:
                differences[a, 0, c, 0] = excess
