"""Value iteration by whole cycles, for the average cost.

A sweep from the oldest ages down follows a whole cycle to the next decoding, and needs only a few
values that are *carried* over from the sweep before. With g charged for each slot, let ε be the
largest fall of a carried value, as a share of g plus its state's cost. Summing over the cycles of
any policy shows that its average cost is at least g (1 − 2ε), settled or not.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

MAX_SWEEPS = 3000
UNDAMPED = 40  # sweeps; after that a periodic chain is the likely cause
ROUNDING = 64 * 2.0**-52
SMALLEST_COST = 1e-4  # added to the scale of errors, since a deadline can cost next to nothing


class Settled(NamedTuple):
    gain: float
    lower: float
    carried: np.ndarray


def settle_values(
    sweep: Callable[[np.ndarray, float], np.ndarray],
    carried: np.ndarray,
    costs: np.ndarray,
    gain: float,
    tolerance: float,
) -> Settled:
    """Iterate until the carried values stand still. The last call of `sweep` is for the result.

    Args:
        sweep: From the carried values and g to the new carried values.
        costs: Of the carried states.
    """
    lower, least, stalled = 0.0, np.inf, 0
    for count in range(MAX_SWEEPS):
        if count & (count + 1) == 0:  # now and then, find how many slots each value spans
            nudge = 1e-3 * gain + 1e-9
            nudged = sweep(carried, gain - nudge)
        new = sweep(carried, gain)
        if count & (count + 1) == 0:
            spans = np.maximum((nudged - new) / nudge, 1.0)
        scale = abs(gain) + costs + SMALLEST_COST
        change = (new - carried) / scale
        fall = max((ROUNDING * abs(new) / scale - change).max(), 0.0)
        lower = max(lower, gain - fall * (2 * abs(gain) + SMALLEST_COST))
        error = float(abs(change).max())
        least, stalled = (error, 0) if error < 0.99 * least else (least, stalled + 1)
        if error <= tolerance or (stalled > 200 and count > UNDAMPED):
            break
        # A Newton step on g. It goes by the usual cycles, which are long and begin at a low cost:
        # a step taken from a short one can overshoot for all the others.
        weights = spans * (scale.min() / scale) ** 4
        step = float((weights * (new - carried)).sum() / (weights * spans).sum())
        damping = 1.0 if count < UNDAMPED else 0.5
        gain += damping * step
        carried = carried + damping * (new - step * spans - carried)
    return Settled(gain, float(lower), carried)
