"""The forward pass: where a policy leads from each starting age.

`_walk` follows an epoch through the lattice. That gives a semi-Markov chain, whose state is the age
and the channel's state at the start of an epoch. Once the rate of each epoch is known, a second
walk adds up the time that is spent at each age.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from aoi_gym._utils import progress
from aoi_gym._utils.jit import bare, compiled, inlined
from aoi_gym.baselines.solvers.link.service import NOT_WANTED, Channel
from aoi_gym.baselines.solvers.results import LongRunAverages

NEGLIGIBLE = 1e-150  # Smaller probabilities are dropped before they turn denormal and slow.
CACHED_CELLS = 2**15  # in one layer of the lattices that are walked side by side
MAX_WORK = 10**9  # This limits ages times depths for the tail's distribution, but not its means.
MAX_AGES = 2**23  # That distribution has at most this many entries.

# The events of a slot. The last two have a row for each of the channel's states.
SENDING, IDLE, DECODED, PREEMPTED, STARTED = 0, 1, 2, 3, 5


class Skipping(NamedTuple):
    """What the passes leave out: the first this many starting ages, and cells this unlikely."""

    ages: int = 0
    negligible: float = NEGLIGIBLE


class EpochChain(NamedTuple):
    """The epochs, in order of a and then of c. One that would start past the cap starts at it."""

    flow: np.ndarray  # [next epoch, epoch] is the transition probability.
    duration: np.ndarray
    late_starts: np.ndarray  # [epoch] is the probability that the next one starts past the cap.
    unfinished: np.ndarray  # [epoch] is the probability that it outlasts the lattice.


@dataclass(frozen=True)
class ForwardPass:
    """A policy on the lattice, up to one cap.

    Attributes:
        thresholds: [d, c, row, a − k]; the policy starts anew where l is below this. There is one
            row for each l, or one for all. At d = 0 it says whether an idle source starts.
    """

    thresholds: np.ndarray
    channel: Channel
    skipping: Skipping

    def chain(self) -> EpochChain:
        skipped = self.skipping.ages
        count = (self.thresholds.shape[3] - skipped) * len(self.channel.moves)
        chain = EpochChain(np.zeros((count, count)), *np.zeros((3, count)))
        youngest = self.channel.p_useful.shape[1] + skipped
        for origin, first, events in self._walks("evaluating the policy", np.ones(count)):
            _link_epochs(events, self.channel.moves, youngest, first - skipped, origin, *chain)
        return chain

    def first_epoch(self) -> np.ndarray:
        """The distribution of the first epoch after a reset."""
        starts = self.thresholds[0, :, 0].T > 0
        first = np.zeros(starts.shape)
        waiting = np.eye(len(self.channel.moves))[-1]
        for age, start in enumerate(starts):
            first[age] = waiting * start
            waiting = (waiting * ~start) @ self.channel.moves
            if not waiting.any():
                break
        first[-1] += waiting
        skipped = self.skipping.ages
        first[skipped] += first[:skipped].sum(axis=0)
        return first[skipped:].ravel()

    def by_age(self, rates: np.ndarray, occupancy: np.ndarray = NOT_WANTED) -> np.ndarray:
        """[event, δ]: the rate of each event before STARTED, given each epoch's rate."""
        k = self.channel.p_useful.shape[1]
        by_age = np.zeros((STARTED, 2 * len(self.thresholds) - 1))
        for _, first, events in self._walks("adding up its ages", rates, occupancy):
            _add_by_age(events, k + first, by_age)
        return by_age

    def _walks(
        self, what: str, rates: np.ndarray, occupancy: np.ndarray = NOT_WANTED
    ) -> Iterator[tuple[int, int, np.ndarray]]:
        """Walk the epochs in blocks. Yields each block's c, its first a − k, and its events."""
        channels, k = self.channel.p_useful.shape
        skipped = self.skipping.ages
        ages = self.thresholds.shape[3]
        width = max(64, min(256, CACHED_CELLS // k))
        for first in range(skipped, ages, width):
            progress.report(what, (first - skipped) / (ages - skipped))
            for c in range(channels):
                weights = rates[c::channels][first - skipped :][:width]
                yield c, first, self._events(first, c, weights, occupancy)

    def _events(self, first: int, c: int, weights: np.ndarray, occupancy: np.ndarray) -> np.ndarray:
        """[event, d, i]: its probability times weights[i], if the epoch starts at k + first + i."""
        channels, k = self.channel.p_useful.shape
        events = np.zeros((STARTED + channels, len(self.thresholds), len(weights)))
        mass = np.zeros((channels, k + 2, len(weights)))
        mass[c, 0] = weights
        # The threshold is 0 at first, so the first symbol is always sent.
        working = mass, np.zeros((channels, len(weights))), events, occupancy
        _walk(self.thresholds, *self.channel, first, self.skipping.negligible, *working)
        return events

    def with_tail(self, run: LongRunAverages, rates: np.ndarray) -> LongRunAverages:
        """Correct the ages of a run, for thresholds that no longer change past the cap.

        Under a deadline that is hardly ever met, the optimum drops update after update, and the
        age can reach millions. Every epoch past the cap is like the one at the cap, so the chain
        is exact as it stands. Only those epochs' ages are too low, by their *excess* over the cap.
        """
        channels, k = self.channel.p_useful.shape
        cap = len(self.thresholds) - 1
        cap_rates = rates[-channels:]
        younger = self.by_age(np.append(rates[:-channels], np.zeros(channels)))
        inflow = younger[PREEMPTED : PREEMPTED + channels, cap:]  # [c, excess]

        walks = [self._events(cap - k, c, np.ones(1), NOT_WANTED) for c in range(channels)]
        events = np.array(walks)[..., 0]  # [c, event, d] is for the epoch that starts at the cap.
        drops = events[:, PREEMPTED : PREEMPTED + channels]  # [c, c', d]
        sending = events[:, SENDING]
        decoding = events[:, DECODED].sum(axis=1)
        depths = np.arange(cap + 1)
        added = inflow @ depths + cap_rates @ (drops @ depths)
        excess = _total_excess(drops.sum(axis=2), decoding, added)

        extra_age = float(excess @ sending.sum(axis=1))
        decodings = younger[DECODED].sum() + cap_rates @ decoding

        # The distribution of the age is followed as far as there is time for.
        depth = int(np.flatnonzero(sending.max(axis=0) > 1e-40)[-1]) + 2
        length = int(min(40 * (run.average_age + extra_age) + 2 * cap, MAX_WORK // depth, MAX_AGES))
        shares = np.zeros(cap + max(length, cap + 1))
        shares[: 2 * cap + 1] = younger[SENDING] + younger[IDLE]
        shares[: cap + 1] += cap_rates @ events[:, IDLE]
        _add_shares(
            shares[cap:], inflow.copy(), drops[..., :depth].copy(), sending[:, :depth].copy()
        )
        return replace(
            run,
            source_ages=(run.average_age + extra_age,),
            mean_peak_age=run.mean_peak_age + float(excess @ decoding / decodings),
            age_distribution=shares,
        )


def _total_excess(returning: np.ndarray, decoding: np.ndarray, added: np.ndarray) -> np.ndarray:
    """Solve x = x · returning + added. It never subtracts, since `decoding` can be tiny."""
    if len(added) == 1:
        return np.asarray(added / decoding)
    across, back = returning[0, 1], returning[1, 0]
    adjugate = np.array([[decoding[1] + back, across], [back, decoding[0] + across]])
    determinant = decoding[0] * decoding[1] + decoding[0] * back + decoding[1] * across
    return np.asarray(added @ adjugate / determinant)


@bare
def _walk(
    thresholds: np.ndarray,
    moves: np.ndarray,
    p_useful: np.ndarray,
    first: int,
    negligible: float,
    mass: np.ndarray,
    threshold: np.ndarray,
    events: np.ndarray,
    occupancy: np.ndarray,
) -> None:
    """Follow the epochs that start at the ages k + first + i.

    mass[c, l, i] is a weight times the probability that epoch i holds l symbols after d slots.
    The row l = k is what has just been decoded, and the row k + 1 is what idles since. Each slot
    takes out the mass in which the policy starts anew, and moves the rest on:

        mass'[c', l] = Σ_c moves[c, c'] ( (1 − p_useful[c', l]) mass[c, l]
                                          + p_useful[c', l − 1] mass[c, l − 1] ).

    At the last d, the `events` SENDING and IDLE are what is still under way. Unless `occupancy` is
    empty, the time in each state is added to it, as [d, c, l, a − k].
    """
    channels, k = p_useful.shape
    width = mass.shape[2]
    low = high = 0  # The rows outside these are empty.
    for d in range(len(thresholds)):
        if d >= k:
            _start_or_idle(thresholds, mass, d, events, occupancy)
        if channels == 2:
            _move_the_channel(mass, k + 1, moves)
        for l in range(high, low - 1, -1):
            for c in range(channels):
                if d > 0 and (l == high or thresholds.shape[2] > 1):
                    own = thresholds[d, c, min(l, thresholds.shape[2] - 1), first:]
                    for i in range(width):
                        threshold[c, i] = own[i]
                if d > 0 and occupancy.size:
                    for i in range(width):
                        occupancy[d, c, l, first + i] += mass[c, l, i]
                # An i.i.d. channel has no move to make first, so it gains symbols at once.
                probability = p_useful[c, l] if channels == 1 else 0.0
                _drop_or_send(mass, c, l, threshold, probability, d, negligible, events)
            if channels == 2:
                _move_the_channel(mass, l, moves)
                _gain_a_symbol(mass, l, p_useful[1, l])
        for i in range(width):
            events[DECODED, d, i] = mass[-1, k, i]
            mass[-1, k, i] = 0.0
            mass[-1, k + 1, i] += events[DECODED, d, i]
        while low < high and _is_empty(mass, low):
            low += 1
        if high < k - 1 and not _is_empty(mass, high + 1):
            high += 1


@bare
def _move_the_channel(mass: np.ndarray, l: int, moves: np.ndarray) -> None:
    to_erased, stays_erased = moves[1, 0], moves[0, 0]
    to_delivered, stays_delivered = moves[0, 1], moves[1, 1]
    for i in range(mass.shape[2]):
        bad, good = mass[0, l, i], mass[1, l, i]
        mass[0, l, i] = stays_erased * bad + to_erased * good
        mass[1, l, i] = to_delivered * bad + stays_delivered * good


@inlined
def _start_or_idle(
    thresholds: np.ndarray, mass: np.ndarray, age: int, events: np.ndarray, occupancy: np.ndarray
) -> None:
    """Let an idle source start or wait on. Its age is d, whatever the epoch's starting age."""
    k = mass.shape[1] - 2
    for c in range(len(mass)):
        event = STARTED + c if thresholds[0, c, 0, age - k] > 0 else IDLE
        for i in range(mass.shape[2] if occupancy.size else 0):
            occupancy[0, c, 0, age - k] += mass[c, k + 1, i]
        for i in range(mass.shape[2]):
            events[event, age, i] += mass[c, k + 1, i]
            mass[c, k + 1, i] *= event == IDLE


@inlined
def _drop_or_send(
    mass: np.ndarray,
    c: int,
    l: int,
    threshold: np.ndarray,
    probability: float,
    d: int,
    negligible: float,
    events: np.ndarray,
) -> None:
    """An update with l below its threshold is dropped. Others gain a symbol with `probability`."""
    for i in range(mass.shape[2]):
        present = mass[c, l, i] if mass[c, l, i] > negligible else 0.0
        kept = present if l >= threshold[c, i] else 0.0
        events[PREEMPTED + c, d, i] += present - kept
        events[SENDING, d, i] += kept
        mass[c, l + 1, i] += probability * kept
        mass[c, l, i] = (1.0 - probability) * kept


@inlined
def _gain_a_symbol(mass: np.ndarray, l: int, probability: float) -> None:
    """On a Markov channel, raise l for the mass that has just moved to a delivery."""
    for i in range(mass.shape[2]):
        mass[1, l + 1, i] += probability * mass[1, l, i]
        mass[1, l, i] *= 1.0 - probability


@bare
def _is_empty(mass: np.ndarray, l: int) -> bool:
    filled = False
    for i in range(mass.shape[2]):
        filled |= mass[0, l, i] + mass[-1, l, i] > 0.0
    return not filled


@bare
def _link_epochs(
    events: np.ndarray,
    moves: np.ndarray,
    youngest: int,
    first: int,
    origin: int,
    flow: np.ndarray,
    duration: np.ndarray,
    late_starts: np.ndarray,
    unfinished: np.ndarray,
) -> None:
    """Add a block's events to the chain, whose first epoch starts at the age `youngest`.

    A start after a decoding at d has the age d, and one that preempts has the age a + d.
    """
    channels = len(moves)
    cap = events.shape[1] - 1
    last = len(flow) // channels - 1
    best_channel = int(moves[-1, -1] > moves[0, -1])
    for d in range(cap + 1):
        for i in range(events.shape[2]):
            epoch = (first + i) * channels + origin
            under_way = events[SENDING, d, i] + events[IDLE, d, i]
            duration[epoch] += under_way
            for c in range(channels):
                if d >= youngest:
                    flow[(d - youngest) * channels + c, epoch] += events[STARTED + c, d, i]
                preempted = events[PREEMPTED + c, d, i]
                flow[min(first + i + d, last) * channels + c, epoch] += preempted
                late_starts[epoch] += preempted if first + i + d > last else 0.0
            if d == cap:
                flow[last * channels + best_channel, epoch] += under_way
                unfinished[epoch] += under_way


@bare
def _add_by_age(events: np.ndarray, first_age: int, by_age: np.ndarray) -> None:
    for d in range(events.shape[1]):
        for i in range(events.shape[2]):
            age = first_age + i + d
            by_age[SENDING, age] += events[SENDING, d, i]
            by_age[IDLE, d] += events[IDLE, d, i]
            by_age[DECODED, age] += events[DECODED, d, i]
            by_age[PREEMPTED, age] += events[PREEMPTED, d, i]
            by_age[PREEMPTED + 1, age] += events[PREEMPTED + 1, d, i]


@compiled
def _add_shares(
    shares: np.ndarray, inflow: np.ndarray, drops: np.ndarray, sending: np.ndarray
) -> None:
    """Add the time at each excess to `shares`, following the epochs one excess at a time."""
    channels, depth = sending.shape
    starts = np.zeros((channels, len(shares) + depth))
    for excess in range(len(shares)):
        for c in range(channels):
            rate = starts[c, excess] + (inflow[c, excess] if excess < inflow.shape[1] else 0.0)
            for d in range(min(depth, len(shares) - excess)):
                shares[excess + d] += rate * sending[c, d]
                for after in range(channels):
                    starts[after, excess + d] += rate * drops[c, after, d]
