"""A counter that jumps forward: an outage, or the start of another run?"""

import numpy as np

from aoi_gym.traces import counters, names
from aoi_gym.traces.advice import Refusal, Remedy, keep_one
from aoi_gym.traces.columns import Column
from aoi_gym.traces.request import Request

LONG_JUMP = 32  # frames; shorter ones are not held against the clock
TOO_SOON = 10  # a jump contradicts the clock if it takes this many times less than it should
DAY = 86_400  # seconds


def settle_jumps(
    numbers: np.ndarray,
    steps: np.ndarray,
    way: int,
    times: np.ndarray | None,
    others: list[Column],
    request: Request,
) -> np.ndarray:
    """The steps, with the jumps between runs joined if the user asked. `way` orders the rows."""
    usual = np.median(steps) if len(steps) else 0
    jumps = steps >= max(counters.NEARBY // 2, 5 * usual)
    long = steps >= max(LONG_JUMP, 10 * usual)
    if jumps.any():
        steps = _between_runs(numbers, steps, jumps, long, way, times, others, request)
        long &= steps > 1
    if not long.any() and not request.counter_bits:
        return steps
    if times is None or np.sum((steps > 0) & ~long) < 3:
        counters.warn_of_a_long_outage(numbers, steps, request)
        return steps
    return _against_the_clock(numbers, steps, long, abs(np.diff(times[::way])), request)


def _between_runs(
    numbers: np.ndarray,
    steps: np.ndarray,
    jumps: np.ndarray,
    long: np.ndarray,
    way: int,
    times: np.ndarray | None,
    others: list[Column],
    request: Request,
) -> np.ndarray:
    """A new run shows as a clock that starts again, or a label that changes only at breaks."""
    restarts = np.zeros(len(steps), bool)
    for column in others:
        restarts |= _restarts(column, way)
    new_run = restarts & long
    label = None
    for column in filter(_may_name_runs, others):
        assert column.labels is not None
        changes = np.diff(column.labels.codes[::way]) != 0
        if column.is_named(names.RUN):
            breaks = changes & (long | (jumps & restarts))
        elif times is None and (long | (steps < 0))[changes].all():
            breaks = changes & long
        else:
            breaks = changes & jumps & restarts
        if breaks.any():
            new_run |= breaks
            label = label or column
    if not new_run.any():
        return steps
    if request.on_reset == "join":
        request.note(f"jumps between runs, joined: {new_run.sum():,}")
        return np.where(new_run, 1, steps)
    row = int(new_run.argmax())
    signs = [f"{label} changes"] if label else []
    if restarts[row]:
        signs.append("the clock starts again")
    raise Refusal(
        f"the counter jumps from {numbers[row]} to {numbers[row + 1]} where {' and '.join(signs)}, "
        "so that seems to be another run and no outage",
        [
            *(keep_one(label.key, label.values) if label else []),
            Remedy("they are runs of one link, to be put end to end", {"on_reset": "join"}),
        ],
    )


def _restarts(column: Column, way: int) -> np.ndarray:
    """Where a column of times goes back, other than at midnight or for a late frame."""
    if column.is_named(names.DELAY) or column.times is None:
        return np.zeros(len(column) - 1, bool)
    waits = np.diff(column.times[::way])
    goes_back = np.asarray(waits < -3 * np.nanmedian(abs(waits)))
    if column.is_numeric:
        return goes_back
    at_midnight = (waits > -DAY) & (waits < -0.9 * DAY)
    return goes_back & ~at_midnight


def _may_name_runs(column: Column) -> bool:
    stays = 1 < len(column.values) <= len(column) / 3
    other_kinds = names.SETTING, names.REPEATS, names.TIME, names.SIGNAL, names.DELAY
    return stays and not column.is_named(*other_kinds)


def _against_the_clock(
    numbers: np.ndarray, steps: np.ndarray, long: np.ndarray, waits: np.ndarray, request: Request
) -> np.ndarray:
    """A long outage takes its time. `waits` are the times from each row to the next."""
    ordinary = (steps > 0) & ~long
    mean = waits[~long].sum() / steps[ordinary].sum()
    period = min(mean, np.median(waits[ordinary] / steps[ordinary]) or mean)
    if request.counter_bits and (waits > period * (steps + 2.0**request.counter_bits / 2)).any():
        request.assume("the counter did not wrap unseen in the long pauses that the times show")
    tick = waits[waits > 0].min()  # a coarse clock may hide this much
    too_soon = long & ((waits + tick) * TOO_SOON < steps * period)
    if not too_soon.any():
        return steps
    if request.on_reset == "join":
        request.note(f"jumps that the times contradict, joined: {too_soon.sum():,}")
        return np.where(too_soon, 1, steps)
    row = int(too_soon.argmax())
    raise Refusal(
        f"the counter jumps from {numbers[row]} to {numbers[row + 1]}, but by the times it should "
        f"rise by about {waits[row] / period:,.0f}. If that number is corrupt, remove its row",
        [Remedy("the counter was restarted", {"on_reset": "join"})],
    )
