"""From the sequence numbers in a log to slots. A number that is missing is an erasure."""

import numpy as np

from aoi_gym.traces.request import Request

MAX_SLOTS = 10**8
WRAP_GAP = 4096  # a step across a counter's end that loses more than this may be a reset
NEARBY = 16  # rows within which a frame counts as merely late


def check_length(slots: int) -> None:
    if slots > MAX_SLOTS:
        raise ValueError(f"it implies {slots:,} slots; the limit is {MAX_SLOTS:,}")


def steps_of(numbers: np.ndarray, request: Request) -> np.ndarray:
    """From each row to the next, through the counter's wraps."""
    steps, highest = np.diff(numbers.astype(np.uint64)).view(np.int64), int(numbers.max())
    if (bits := request.counter_bits) and bits < 63:
        if highest >> bits:
            raise ValueError(f"the counter reaches {highest}, so it does not have {bits} bits")
        size = 2**bits
        way = -1 if np.sign((steps + size // 2) % size - size // 2).sum() < 0 else 1
        late = min(NEARBY * (request.counter_step or 1), size // 8)
        return way * ((way * steps + late) % size - late)
    for bits in (16, 32):
        wraps = np.abs(steps) >= 2**bits - WRAP_GAP
        if highest < 2**bits and wraps.any():
            steps[wraps] -= np.sign(steps[wraps]) * 2**bits
            request.assume(f"a {bits}-bit counter that wraps")
            break
    return steps


def in_frames(numbers: np.ndarray, steps: np.ndarray, request: Request) -> np.ndarray:
    """Forward `steps` in frames, with the counter's resets settled as the user asked."""
    size = request.counter_step or 1
    resets = find_resets(steps // size)
    if len(resets):
        if request.on_reset is None:
            raise _goes_back(numbers, steps, resets)
        if request.on_reset == "wrap":
            _check_16_bits(int(numbers.max()))
        steps = steps.copy()
        settled = {"join": size, "wrap": steps[resets] % 2**16, "sort": steps[resets]}
        steps[resets] = settled[request.on_reset]
        request.note(f"counter went back {len(resets):,} times ({request.on_reset})")
    if (odd := np.flatnonzero(steps % size)).size:
        before, after = numbers[odd[0] : odd[0] + 2]
        raise ValueError(f"the counter goes from {before} to {after}, against counter_step={size}")
    return steps // size


def to_trace(
    numbers: np.ndarray, steps: np.ndarray, received: np.ndarray, request: Request
) -> np.ndarray:
    """One Boolean for each frame from the first to the last: whether a row had it received."""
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
    if repeats := np.count_nonzero(received) - np.count_nonzero(trace):
        request.assume(f"duplicates dropped: {repeats:,}")
    if late := np.count_nonzero((steps < 0) & received[1:]):
        request.assume(f"late frames counted as delivered in their own slots: {late:,}")
    if missing := np.count_nonzero(~listed):
        request.note(f"missing numbers taken as erasures: {missing:,}")
    return trace


def find_resets(steps: np.ndarray) -> np.ndarray:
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


def _check_16_bits(highest: int) -> None:
    if not 2**15 <= highest < 2**16:
        raise ValueError(
            f'on_reset="wrap" is for a 16-bit counter, and this one reaches {highest}. Give its '
            f"width, such as counter_bits={max(highest.bit_length(), 2)} (--counter-bits)"
        )


def _goes_back(numbers: np.ndarray, steps: np.ndarray, resets: np.ndarray) -> ValueError:
    """Offers only the readings that the numbers allow."""
    first, bits = resets[0], int(numbers.max()).bit_length()
    before, after = numbers[first : first + 2].tolist()
    said = f"the counter goes back from {before} to {after}"
    for row in (first, first + 1):  # a lone number, between two that fit each other
        if 0 < row < len(steps) and 0 < steps[row - 1] + steps[row] <= min(
            NEARBY, abs(steps[row]) / 50
        ):
            late = ' If it only came late, use on_reset="sort" (--on-reset sort).' * _fills_a_gap(
                numbers, row
            )
            return ValueError(
                f"{said}. The number {numbers[row]} fits neither of its neighbours; if it is "
                f"corrupt, remove its row.{late}"
            )
    remedies = []
    distinct = np.unique(numbers)
    dense = len(distinct) > 0.98 * len(numbers) and np.diff(distinct).max() < 20 * len(numbers)
    if len(resets) < len(steps) / 4 or len(resets) == 1:
        remedies.append(
            'if it was reset, on_reset="join" (--on-reset join) puts the parts end to end'
        )
        if bits >= 4 and (steps[resets] + 2**bits < 2**bits / 4).all():
            remedies.append(f"if it wrapped, give counter_bits={bits} (--counter-bits {bits})")
    if dense and (len(resets) > 1 or np.diff(distinct).max() <= NEARBY):
        remedies.append('if the rows are out of order, use on_reset="sort" (--on-reset sort)')
    otherwise = "It does so too often for a reset: keep one sender's rows, or choose another column"
    text = "; ".join(remedies) or otherwise
    return ValueError(f"{said}. {text[0].upper()}{text[1:]}")


def _fills_a_gap(numbers: np.ndarray, row: int) -> bool:
    others = np.delete(numbers, row)
    return bool(others.min() < numbers[row] < others.max())
