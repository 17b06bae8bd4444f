"""What the scalar and the vector env share: their keywords, spaces and reset options."""

import os
from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_gym.model import Model, checked_states
from aoi_gym.traces import checked_trace, read_trace

BURSTY_DEFAULTS = {"p_after_success": 0.9, "p_after_erasure": 0.1}
CHANNEL_KEYWORDS = ("p", *BURSTY_DEFAULTS)
UNBOUNDED = 2**62  # an int64 Box with an infinite bound cannot be sampled once batched


def configure(
    trace: Any = None, bursty: bool = False, **keywords: Any
) -> tuple[Model, np.ndarray | None]:
    """Return the model and the trace that an env's arguments describe."""
    if trace is not None:
        for name in CHANNEL_KEYWORDS:
            if keywords.get(name) is not None:
                raise ValueError(f"a trace is the channel, so it excludes {name}={keywords[name]}")
        trace = read_trace(trace) if isinstance(trace, str | os.PathLike) else checked_trace(trace)
    return Model(**(BURSTY_DEFAULTS | keywords if bursty else keywords)), trace


def observation_space(model: Model) -> spaces.Box:
    width = len(model.start)
    # l stays below k, but at k = 1 the checkers warn of bounds that are equal.
    high = [UNBOUNDED, UNBOUNDED, max(model.k - 1, 1), 1]
    return spaces.Box(np.array([model.k, 0, 0, 0][:width]), np.array(high[:width]), dtype=np.int64)


def start_states(model: Model, options: dict[str, Any] | None) -> np.ndarray:
    state = (options or {}).get("state")
    return checked_states(model.start if state is None else state, model.k, model.bursty)
