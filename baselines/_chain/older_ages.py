"""Whether an older age ever helps. If it never does, clipping the ages can only lower the cost."""

import numpy as np

from aoi_gym._jit import compiled
from aoi_gym.core.layout import Shape
from aoi_gym.core.state_index import UNKNOWN, StateIndex

NOISE = 1e-6  # of a slot's cost; a smaller fall in a value is left over from the iteration


def falling_value(shape: Shape, states: np.ndarray, values: np.ndarray, gain: float) -> str | None:
    """Names a state whose value falls when one of its ages rises by 1, if there is one.

    Ages below 1 are left out, since they often stand for "none".

    Args:
        states: One source's.
        values: [other sources' states, this source's state, further sources' states].
    """
    index = StateIndex.of(states)
    for name, place in zip(shape.ages, shape.age_places, strict=True):
        older = index.find(states + (np.arange(states.shape[1]) == place))
        older[states[:, place] < 1] = UNKNOWN
        row = _first_fall(values, older, NOISE * (gain + 1e-3))
        if row != UNKNOWN:
            entries = zip(shape.entries, states[row].tolist(), strict=True)
            state = ", ".join(f"{entry}={value}" for entry, value in entries)
            return f"a higher {name!r} lowers the cost to go in the state ({state})"
    return None


@compiled
def _first_fall(values: np.ndarray, older: np.ndarray, noise: float) -> int:
    """A row whose `older` twin has a lower value, or `UNKNOWN`."""
    for before in range(values.shape[0]):
        for row in range(len(older)):
            if older[row] == UNKNOWN:
                continue
            falls = False
            for after in range(values.shape[2]):
                own = values[before, row, after]
                falls |= values[before, older[row], after] < own - noise - 1e-8 * abs(own)
            if falls:
                return row
    return UNKNOWN
