"""The backward pass: the best way to run each epoch, from the oldest starting age down.

An update started at age a has δ = a + d. With V(d, l) its value and S(δ) that of starting anew,

    V(d, l) = min( S(a + d),  c(a + d) − g + p V(d + 1, l + 1) + (1 − p) V(d + 1, l) ),

and S(a) is the second term at d = l = 0. It needs S only at older ages, which are done by then.

At one δ all epochs have the same c and S. So neighbours run side by side in *lanes*, which the
processor computes at once. Each lane starts one slot before the last, and its d is one more.

Beside each `VALUE` runs a `COUNT`, which follows the same decisions: of slots, say, or of exits.
c is the channel's state, and the last one means a delivery.
"""

from typing import NamedTuple

import numpy as np

from aoi_gym._jit import bare, inlined

VALUE, COUNT = 0, 1
LANES = 32
Moves = tuple[tuple[float, ...], ...]  # [c][c']; as tuples, their number is known when compiling
unsigned = np.uint64  # such an index needs no check for a negative one, and so vectorises


class Tables(NamedTuple):
    """What a pass reads and writes. q is `VALUE` or `COUNT`."""

    cost: np.ndarray  # [δ]
    ties: np.ndarray  # [δ]: differences up to this keep an update, or start if there is none
    decoded: np.ndarray  # [q, d], just after a decoding; from the pass before
    start: np.ndarray  # [q, c, δ], S; given past the reach
    rest: np.ndarray  # [q, c, δ], with nothing in flight; given just past the reach
    layer: np.ndarray  # V at one δ, by `_cell`
    dropped: np.ndarray  # [lane]: at that δ, an update with fewer symbols than this is dropped
    progress: np.ndarray  # [c', l], the probability that a slot with this outcome raises l
    remaining: np.ndarray  # [c, l], the mean slots to finish
    band: np.ndarray  # [d], the lowest and highest l to compute; an update below them is dropped


class Slot(NamedTuple):
    """One δ, and the part of the layer that it computes."""

    age: int
    d: int  # of lane 0, and negative before its start
    first_lane: int  # those before it have not started yet
    lanes: int  # those from here on have left the lattice
    low: int  # l
    high: int


def new_layer(k: int, channels: int) -> np.ndarray:
    """It begins where a line of the processor's cache does."""
    room = np.zeros((k + 1) * channels * 2 * LANES + 8)
    return room[-room.__array_interface__["data"][0] // 8 % 8 :]


@inlined
def _cell(moves: Moves, q: int, c: int, l: int, lane: int) -> np.uint64:
    """A flat index, which lets the compiler see that the lanes do not touch."""
    return unsigned(((l * len(moves) + c) * 2 + q) * LANES + lane)


@inlined
def _leave_the_lattice(
    t: Tables, moves: Moves, s: Slot, gain: float, price: float, leaving: float
) -> None:
    """The last lane does. Then the ages stand still, and a new start finds the better channel."""
    lane, age = s.lanes - 1, s.age + 1
    anew = min(t.start[VALUE, 0, age], t.start[VALUE, -1, age])
    slot, decoded = t.cost[age] + price - gain, t.decoded[VALUE, s.d + lane + 1]
    for c in range(len(moves)):
        for l in range(t.remaining.shape[1]):
            t.layer[_cell(moves, VALUE, c, l, lane)] = min(slot * t.remaining[c, l] + decoded, anew)
            t.layer[_cell(moves, COUNT, c, l, lane)] = leaving


@inlined
def _fill_the_row_above(t: Tables, moves: Moves, s: Slot, q: int, leaving: float) -> None:
    """One more symbol decodes the update, or may be more luck than the band allows."""
    last, l = len(moves) - 1, s.high + 1
    if l == t.progress.shape[1]:
        for lane in range(s.first_lane, s.lanes):
            t.layer[_cell(moves, q, last, l, lane)] = t.decoded[q, unsigned(s.d + lane + 1)]
    elif s.high == t.band[s.d + s.lanes, 1]:
        for lane in range(s.lanes):
            t.layer[_cell(moves, q, last, l, lane)] = leaving if q == COUNT else 0.0


@inlined
def _send_a_symbol(t: Tables, moves: Moves, s: Slot, q: int, slot: float) -> None:
    """The second term of the recursion, in place."""
    last = len(moves) - 1
    for l in range(s.low, s.high + 1):
        probability = t.progress[last, unsigned(l)]
        for lane in range(s.lanes):
            erasure, delivery = _cell(moves, q, 0, l, lane), _cell(moves, q, last, l, lane)
            erased, delivered = t.layer[erasure], t.layer[delivery]
            delivered += probability * (t.layer[_cell(moves, q, last, l + 1, lane)] - delivered)
            if last == 0:
                t.layer[delivery] = slot + delivered
            else:
                t.layer[erasure] = slot + moves[0][0] * erased + moves[0][-1] * delivered
                t.layer[delivery] = slot + moves[-1][0] * erased + moves[-1][-1] * delivered


@inlined
def _start_or_idle(
    t: Tables, moves: Moves, s: Slot, c: int, gain: float, price: float, tick: float
) -> float:
    """With nothing in flight, as in the first lane. Returns what idling costs over starting."""
    age = s.age
    for q in (VALUE, COUNT):
        t.start[q, c, age] = t.layer[_cell(moves, q, c, 0, s.first_lane)]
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


@inlined
def _drop_where_better(t: Tables, moves: Moves, s: Slot, c: int) -> None:
    """The minimum of the recursion. V falls with l, so the rows to drop are those below some τ."""
    start, count, tie = t.start[VALUE, c, s.age], t.start[COUNT, c, s.age], t.ties[s.age]
    # With no symbol held, nothing is lost by starting anew.
    least = max(s.low, t.band[s.d + s.first_lane, 0], 1)
    below = max(s.low - 1, 0)  # it was skipped as dropped, and the next layer may need it
    for lane in range(s.lanes):
        t.dropped[lane] = below
    for l in range(below, s.high + 1):
        limit, drops = -np.inf if l < least else start + tie, 0
        for lane in range(s.lanes):
            own, counted = _cell(moves, VALUE, c, l, lane), _cell(moves, COUNT, c, l, lane)
            drop = t.layer[own] > limit
            t.layer[own] = start if drop else t.layer[own]
            t.layer[counted] = count if drop else t.layer[counted]
            t.dropped[lane] += drop
            drops += drop
        if not drops:
            break


@inlined
def _keep_thresholds(t: Tables, s: Slot, c: int, tau: np.ndarray) -> int:
    """Of the lanes with an update in flight. Returns the lowest."""
    lowest = s.high + 1
    for lane in range(max(1 - s.d, 0), s.lanes):
        d = s.d + lane
        threshold = min(t.dropped[unsigned(lane)], d + 1)
        tau[unsigned(s.age - d), unsigned(d), c], lowest = threshold, min(lowest, threshold)
    return lowest


@inlined
def _keep_differences(t: Tables, moves: Moves, s: Slot, c: int, differences: np.ndarray) -> None:
    for lane in range(max(1 - s.d, 0), s.lanes):
        d = s.d + lane
        for l in range(min(s.high, d) + 1):
            going_on = t.layer[_cell(moves, VALUE, c, l, lane)]
            differences[s.age - d, d, c, l] = going_on - t.start[VALUE, c, s.age]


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
    differences: np.ndarray | None,
) -> None:
    """Fill `start`, `rest` and the thresholds `tau[a, d, c]` for these starting ages.

    Args:
        tables: The fields of `Tables`; Numba takes a plain tuple much the faster.
        tick, leaving: What the count gains in each slot, and on leaving the lattice.
        quantities: 2, or 1 to leave the count out.
        differences: If given, gets Q(action 0) − Q(action 1) as [a, d, c, l].
    """
    t, edge = Tables(*tables), tau.shape[1]
    for first_start in range(oldest, youngest - 1, -LANES):
        epochs, lowest = first_start - max(first_start - LANES, youngest - 1), 1
        for d in range(edge - 1, -epochs, -1):
            age, first_lane, lanes = first_start + d, max(-d, 0), min(edge - d, epochs)
            at_the_edge = d + lanes == edge
            # Two rows that are dropped a slot later make one that is dropped now: skip those.
            low = 0 if at_the_edge or differences is not None else min(lowest - 1, d + first_lane)
            s = Slot(age, d, first_lane, lanes, low, t.band[d + lanes - 1, 1])
            if at_the_edge:
                _leave_the_lattice(t, moves, s, gain, price, leaving)
            for q in range(quantities):
                _fill_the_row_above(t, moves, s, q, leaving)
                _send_a_symbol(t, moves, s, q, tick if q == COUNT else t.cost[age] + price - gain)
            lowest = s.high + 1
            for c in range(len(moves)):
                if d <= 0:
                    excess = _start_or_idle(t, moves, s, c, gain, price, tick)
                    tau[age, 0, c] = excess >= -t.ties[age]
                    if differences is not None:
                        differences[age, 0, c, 0] = excess
                if differences is not None:
                    _keep_differences(t, moves, s, c, differences)
                _drop_where_better(t, moves, s, c)
                lowest = min(lowest, _keep_thresholds(t, s, c, tau))
