"""The vector env's compiled step: several plain loops and not one, so that each vectorises."""

import numpy as np

from aoi_gym._utils.jit import compiled, inlined
from aoi_gym.core.kernels import DRAWS, STRIDE, draw
from aoi_gym.model import advance, slot_cost

_advance, _slot_cost = inlined(advance), inlined(slot_cost)

EVENT_COUNT = 4


@inlined
def _bits(sent: bool, clear: bool, decoded: bool, preempted: bool) -> int:
    """A slot's `link.EVENTS` as one number, since a loop with one output vectorises."""
    return sent + 2 * (sent & clear) + 4 * decoded + 8 * preempted


@inlined
def _flags(events: np.ndarray) -> np.ndarray:
    """From those numbers to Booleans [event, copy]."""
    flags = np.empty((EVENT_COUNT, len(events)), np.bool_)
    for event in range(EVENT_COUNT):
        for i in range(len(events)):
            flags[event, i] = events[i] & (1 << event)
    return flags


@compiled
def step(
    states: np.ndarray,
    clear: np.ndarray,
    actions: np.ndarray,
    key: int,
    delivery: np.ndarray,
    novelty: np.ndarray,
    price: float,
    exponent: float,
    deadline: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Advance `states` and `clear` in place. Returns the rewards, and the flags [event, copy].

    Args:
        states: [entry, copy].
        clear: For each copy, whether the channel delivered in the last slot.
    """
    count, k = len(actions), len(novelty)
    ages, ds, ls = states[0], states[1], states[2]

    # The same draws whatever the actions, so the erasures do not depend on the policy.
    counter = np.uint64(key)
    after_erasure = np.int64(delivery[0] * DRAWS)
    after_success = np.int64(delivery[1] * DRAWS)
    for i in range(count):
        counter += STRIDE
        clear[i] = draw(counter) < (after_success if clear[i] else after_erasure)
    useful = clear.copy()
    if novelty[-1] < 1.0:
        for i in range(count):
            counter += STRIDE
            useful[i] &= draw(counter) < novelty[ls[i] * (1 - actions[i])] * DRAWS

    before = ages.copy()
    events = np.empty(count, np.uint8)
    for i in range(count):
        action = actions[i] & 1  # This tells the compiler that it is 0 or 1.
        preempted = (action == 1) & (ds[i] > 0)
        ages[i], ds[i], ls[i], sent, decoded = _advance(k, ages[i], ds[i], ls[i], action, useful[i])
        events[i] = _bits(sent, clear[i], decoded, preempted)

    rewards = np.empty(count)
    for i in range(count):
        rewards[i] = 0.0 - _slot_cost(before[i], events[i] & 1, price, exponent, deadline)
    return rewards, _flags(events)


@compiled
def step_network(
    columns: np.ndarray,
    actions: np.ndarray,
    key: int,
    sizes: np.ndarray,
    delivery: np.ndarray,
    weights: np.ndarray,
    exponents: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `step`, and also returns the costs [source, copy].

    One draw a slot serves all the sources, since only one of them is heard.
    """
    count = len(actions)
    counter = np.uint64(key)
    draws = np.empty(count, np.int64)
    for i in range(count):
        counter += STRIDE
        draws[i] = draw(counter)

    rewards, events = np.zeros(count), np.zeros(count, np.uint8)
    costs = np.empty((len(sizes), count))
    for source, k in enumerate(sizes):
        ages, ds, ls = columns[3 * source], columns[3 * source + 1], columns[3 * source + 2]
        weight = weights[source]
        exponent = exponents[source]
        level = np.int64(delivery[source] * DRAWS)
        for i in range(count):
            costs[source, i] = weight * _slot_cost(ages[i], False, 0.0, exponent, 0)
            rewards[i] -= costs[source, i]
        for i in range(count):
            served = actions[i] >> 1 == source  # Action 2i + 1 starts an update of source i.
            action = actions[i] & served
            clear = served & (draws[i] < level)
            preempted = (action == 1) & (ds[i] > 0)
            ages[i], ds[i], ls[i], sent, decoded = _advance(k, ages[i], ds[i], ls[i], action, clear)
            events[i] |= _bits(served & sent, clear, decoded, preempted)
    return rewards, _flags(events), costs


@compiled
def observe(columns: np.ndarray) -> np.ndarray:
    """The states as rows."""
    width, count = columns.shape
    flat = np.empty(count * width, np.int64)
    if width == 3:  # A constant stride is much faster.
        for i in range(count):
            flat[3 * i] = columns[0, i]
            flat[3 * i + 1] = columns[1, i]
            flat[3 * i + 2] = columns[2, i]
    elif width == 6:
        for i in range(count):
            for entry in range(6):
                flat[6 * i + entry] = columns[entry, i]
    else:
        for entry in range(width):
            for i in range(count):
                flat[np.uint64(width * i + entry)] = columns[entry, i]
    return flat.reshape(count, width)


@compiled
def table_rows(
    offsets: np.ndarray, sizes: np.ndarray, merged: bool, states: np.ndarray
) -> np.ndarray:
    """`Numbering.index`, from each source's count of the states before an age, and before a d."""
    rows = np.zeros(len(states), np.int64)
    last = offsets.shape[2] - 1
    for source in range(len(sizes)):
        before_age, before_d = offsets[source, 0], offsets[source, 1]
        for i in range(len(states)):
            age, d, l = states[i, 3 * source], states[i, 3 * source + 1], states[i, 3 * source + 2]
            if merged:
                d = d * (l > 0)
                l = l - (l > 0)
            place = before_age[min(max(age, 0), last)] + before_d[min(max(d, 0), last)] + l
            rows[i] = rows[i] * sizes[source] + place
    for bit in range(3 * len(sizes), states.shape[1]):
        for i in range(len(states)):
            rows[i] = 2 * rows[i] + states[i, bit]
    return rows
