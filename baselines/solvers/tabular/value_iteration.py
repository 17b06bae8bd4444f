"""Value iteration by whole cycles, for the average cost.

A sweep from the oldest ages down follows a whole cycle to the next refresh, and needs only a few
values that are *carried* over from the sweep before. With g charged for each slot, let ε be the
largest fall of a carried value, as a share of g plus its state's cost. Summing over the cycles of
any policy shows that its average cost is at least g (1 − 2ε), settled or not.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from aoi_gym.core.mdp import TabularMDP

MAX_SWEEPS = 3000  # After this many, another method takes over.
TRUSTING_SWEEPS = 7  # that keep a trusted gain; the spans are then measured in the eighth
UNDAMPED_SWEEPS = 40  # After that a periodic chain is the likely cause.
PATIENCE = 100  # The iteration is given up after this many sweeps without progress.
ROUNDING = 64 * 2.0**-52  # Rounding can change a probability, a cost or a value by this share.
SMALLEST_COST = 1e-4  # added to the scale of errors, since a deadline can cost next to nothing
TOP_SHARE = 0.2  # of a sweep, for repeating the last age, whose states lead to each other


class Cycles(NamedTuple):
    """How to sweep a table whose states are in order of their age.

    Attributes:
        carried: The rows that some row reads before the sweep has reached them.
        rows: In the order of a sweep: those of the last age several times, and then all.
    """

    carried: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, table: TabularMDP, ages: np.ndarray) -> "Cycles":
        rows = np.arange(table.size)[:, None, None]
        goes_back = (table.targets <= rows) & (table.probabilities > 0)
        carried = np.flatnonzero(np.bincount(table.targets[goes_back]))
        top = int(np.searchsorted(ages, ages[-1]))
        repeats = max(int(TOP_SHARE * table.size / (table.size - top)), 3)
        backwards = np.arange(table.size, dtype=np.uint32)[::-1]
        return cls(carried, np.append(np.tile(backwards[: table.size - top], repeats), backwards))


class Solved(NamedTuple):
    """The g and V of g + V = min over a of [cost + E V′], and a policy that attains the minimum.

    Attributes:
        gain: The optimal cost from the start, which is proved to be at least `lower`.
        upper: The policy of `actions` costs no more.
        sweeps: How many value iteration took, or None if another method was needed.
        carried: The values from which further sweeps can go on.
        gains: Where the states may differ in their gains, a lower bound on each one's.
    """

    gain: float
    lower: float
    upper: float
    values: np.ndarray = np.zeros(0)
    actions: np.ndarray = np.zeros(0)
    sweeps: int | None = None
    carried: np.ndarray = np.zeros(0)
    gains: np.ndarray | None = None

    def is_near(self, bound: float, tolerance: float) -> bool:
        """Whether the gain came near one of its bounds, for an iteration with this `tolerance`."""
        return abs(self.gain - bound) <= 100 * max(tolerance, 1e-9) * (self.lower + SMALLEST_COST)


def iterate_values(
    sweep: Callable[[np.ndarray, float], np.ndarray],
    carried: np.ndarray,
    costs: np.ndarray,
    gain: float,
    tolerance: float,
    most_sweeps: int = MAX_SWEEPS,
    trusts_gain: bool = False,
) -> Solved:
    """Find the gain g and the carried values x that solve x = T(x, g).

    T is one `sweep` of V(s) = min over a of [c(s, a) − g + E V(s')]. A value falls by 1 for each
    slot that it spans when g rises by 1, so T(x, g + Δ) ≈ T(x, g) − Δ · spans. Each round takes the
    Δ that makes a weighted mean of T(x, g + Δ) − x zero, and then sets x to T(x, g + Δ).

    The bounds hold in every round. The last call of `sweep` is at the carried values that are
    returned, and the caller has the other values and the actions from it.

    Args:
        sweep: From the carried values and g to the new carried values.
        carried: A first guess at x, in any shape.
        costs: The least cost of a slot in each of those states. A change in x counts as its share
            of that cost plus g.
        gain: A first guess at g.
        tolerance: The iteration ends when no change is a larger share than this.
        trusts_gain: Whether that guess may well be right. Steps on g would then only disturb the
            values that have settled, so the first sweeps take none.
    """
    lower = 0.0
    least_error = np.inf
    stalled = 0
    spans = weights = np.zeros(carried.shape)
    first_step = TRUSTING_SWEEPS if trusts_gain else 0
    for count in range(most_sweeps):
        measures_spans = (count + 1).bit_count() == 1 and count >= first_step
        if measures_spans:  # A value's slope in g is the number of slots that it spans.
            nudge = 1e-3 * abs(gain) + 1e-9
            nudged = sweep(carried, gain - nudge)
        new = sweep(carried, gain)
        scale = abs(gain) + costs + SMALLEST_COST
        if measures_spans:
            spans = np.maximum((nudged - new) / nudge, 1.0)
            # The step on g goes by the usual cycles, which are long and begin at a low cost. A
            # step that is taken from a short one can overshoot for all the others.
            weights = spans * np.square(np.square(scale.min() / scale))
            weights /= np.vdot(weights, spans)

        change = new - carried
        rounding = ROUNDING * abs(new)
        fall = max(((rounding - change) / scale).max(), 0.0)
        lower = max(lower, gain - fall * (2 * abs(gain) + SMALLEST_COST))
        rise = max(((rounding + change) / scale).max(), 0.0)
        upper = gain + rise * (2 * abs(gain) + SMALLEST_COST) / (1 - rise) if rise < 1 else np.inf
        error = float(((abs(change) - rounding) / scale).max())
        if error < 0.99 * least_error:
            least_error = error
            stalled = 0
        else:
            stalled += 1
        if error <= tolerance or stalled > PATIENCE:
            break

        step = float(np.vdot(weights, change))  # Newton's
        damping = 1.0 if count < UNDAMPED_SWEEPS else 0.5
        gain += damping * step
        carried = carried + damping * (change - step * spans)
    return Solved(gain, float(lower), float(upper), sweeps=count + 1, carried=carried)
