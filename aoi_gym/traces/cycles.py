"""A counter that skips the same numbers in every cycle, which no outage would do."""

from typing import NamedTuple

import numpy as np

from aoi_gym.traces.advice import OddCounter
from aoi_gym.traces.request import Request

LONG_GAP = 16  # frames; a shorter gap that repeats is only warned of
CHANCE = 0.05  # gaps that would coincide more often than this are taken for outages
GAPS_TRIED = 3  # the widest ones


class Gap(NamedTuple):
    after: int  # the last number before it
    frames: int
    cycles: int


def check_no_numbers_skipped(
    numbers: np.ndarray, steps: np.ndarray, timed: bool, request: Request
) -> None:
    """`steps` are in frames, with resets settled. If the log is `timed`, its clock has checked."""
    gap = repeated_gap(numbers, steps, request.counter_step or 1)
    if gap is None:
        return
    cause = (
        f"the counter skips {gap.frames:,} numbers after {gap.after} in each of {gap.cycles:,} "
        "cycles"
    )
    if timed or gap.frames < LONG_GAP:
        request.assume(f"{cause}, and they are taken as losses, though it may never use them")
    else:
        raise OddCounter(
            f"{cause}, so that seems to be how it counts and no outage. Number the frames without "
            "that gap, or take one cycle at a time, and call aoi_gym.trace_from_counters"
        )


def repeated_gap(numbers: np.ndarray, steps: np.ndarray, counter_step: int) -> Gap | None:
    """Numbers that no cycle has, where the log's other gaps are too few to explain that."""
    starts = numbers[:-1]
    turns = np.count_nonzero((numbers[1:] < starts) & (steps > 0))
    if not turns:
        return None
    seen = np.unique(numbers)
    holes = np.diff(seen) // counter_step
    widest = [place for place in np.argsort(holes)[-GAPS_TRIED:][::-1] if holes[place] > 1]
    forward = np.maximum(steps, 0).astype(np.uint64)
    for edge in [*seen[widest], seen[-1]]:  # the gap after the highest number is at the wrap
        crosses = (starts <= edge) & ((edge - starts) // counter_step < forward)
        if edge != seen[-1]:
            crosses &= steps > 1  # a run that ends here does not cross it
        missing = steps[crosses] - 1
        if len(missing) < 2 or not missing.all():
            continue
        frames = int(missing.min() if edge == seen[-1] else holes[seen[:-1] == edge][0] - 1)
        # Any gap of about this length might meet another, to within the slack at their ends.
        rivals = 1 + np.count_nonzero(~crosses & (steps - 1 >= frames / 2))
        slack = 1 + missing.mean() - frames
        chance_a_cycle = min(rivals * slack / len(seen), 1.0)
        is_unlikely = rivals * chance_a_cycle ** (len(missing) - 1) < CHANCE
        if is_unlikely and slack <= 2 + frames / 4:
            return Gap(int(edge), frames, len(missing))
    return None
