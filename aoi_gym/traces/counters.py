"""From the sequence numbers in a log to slots. A number that is missing is an erasure."""

import numpy as np

MAX_SLOTS = 10**8
RESET_CHOICES = ("join", "wrap", "sort")
WRAP_GAP = 4096  # a step across a counter's end that loses more than this may be a reset
NEARBY = 16  # rows within which a frame counts as merely late


def check_length(slots: int) -> None:
    if slots > MAX_SLOTS:
        raise ValueError(f"it implies {slots:,} slots; the limit is {MAX_SLOTS:,}")


def to_trace(
    numbers: np.ndarray, received: np.ndarray, on_reset: str | None, notes: list[str]
) -> np.ndarray:
    """One Boolean for each number from the first to the last: whether a row had it received."""
    steps = np.diff(numbers)
    for bits in (16, 32):
        wraps = np.abs(steps) >= 2**bits - WRAP_GAP
        if numbers.max() < 2**bits and wraps.any():
            steps[wraps] -= np.sign(steps[wraps]) * 2**bits
            notes.append(f"a {bits}-bit counter that wraps")
            break
    if np.sign(steps).sum() < 0:
        numbers, received, steps = numbers[::-1], received[::-1], -steps[::-1]
        notes.append("newest first")

    resets = _resets(steps)
    if len(resets):
        before, after = numbers[resets[0]], numbers[resets[0] + 1]
        if on_reset is None:
            raise ValueError(
                f"the counter goes back from {before} to {after}. If it was reset, "
                'on_reset="join" (--on-reset join) puts the parts end to end; if a 16-bit counter '
                'wrapped in an outage, use "wrap"; if the rows are out of order, use "sort"'
            )
        if on_reset == "wrap" and numbers.max() >= 2**16:
            raise ValueError(f"the counter reaches {numbers.max()}, so it does not have 16 bits")
        steps[resets] = {"join": 1, "wrap": steps[resets] % 2**16, "sort": steps[resets]}[on_reset]
        notes.append(f"counter went back {len(resets):,} times ({on_reset})")

    if np.abs(steps).max(initial=0) >= MAX_SLOTS:
        jump = np.abs(steps).argmax()
        raise ValueError(
            f"the counter jumps from {numbers[jump]} to {numbers[jump + 1]}, which implies more "
            f"than the limit of {MAX_SLOTS:,} slots"
        )
    slots = np.concatenate([[0], np.cumsum(steps)])
    slots -= slots.min()
    check_length(int(slots.max()) + 1)
    trace, listed = np.zeros((2, slots.max() + 1), bool)
    trace[slots[received]], listed[slots] = True, True
    counts = {
        "duplicates dropped": len(slots) - np.count_nonzero(listed),
        "rows out of order": np.count_nonzero(steps < 0),
        "missing numbers taken as erasures": np.count_nonzero(~listed),
    }
    notes += [f"{what}: {count:,}" for what, count in counts.items() if count]
    return trace


def _resets(steps: np.ndarray) -> np.ndarray:
    """The backward steps that a late or repeated frame does not explain."""
    moves = np.flatnonzero(steps)
    values = np.concatenate([[0], np.cumsum(steps[moves])])
    back, last = np.flatnonzero(steps[moves] < 0), len(values) - 1
    lowest, resumes = values[back], back + NEARBY > last
    seen = np.zeros((3, len(back)), bool)
    following = values[np.minimum(back + np.arange(1, 4)[:, None], last)]
    for offset in range(NEARBY):
        earlier = values[np.maximum(back - offset, 0)]
        lowest = np.minimum(lowest, earlier)
        seen |= following == earlier
        resumes |= values[np.minimum(back + 1 + offset, last)] > values[back]
    starts_over = seen.all(axis=0) & (back + 2 <= last)
    return moves[back[~resumes | starts_over | (values[back + 1] < lowest - 2)]]
