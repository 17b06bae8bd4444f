"""What the scalar and the vector env share: their spaces and reset options."""

from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_gym.model import Model, checked_states

UNBOUNDED = 2**62  # an int64 Box with an infinite bound cannot be sampled once batched


def observation_space(model: Model) -> spaces.Box:
    width = len(model.start)
    # l stays below k, but at k = 1 the checkers warn of bounds that are equal.
    high = [UNBOUNDED, UNBOUNDED, max(model.k - 1, 1), 1]
    return spaces.Box(np.array([model.k, 0, 0, 0][:width]), np.array(high[:width]), dtype=np.int64)


def start_states(model: Model, options: dict[str, Any] | None) -> np.ndarray:
    state = (options or {}).get("state")
    return checked_states(model.start if state is None else state, model.k, model.bursty)
