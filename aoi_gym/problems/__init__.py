"""From the keywords of `gym.make` to a model and, if one is given, a trace."""

from pathlib import Path
from typing import Any

import numpy as np

from aoi_gym.model import Model
from aoi_gym.traces.reader import checked_trace, read_trace

BURSTY_DEFAULTS = {"p_after_success": 0.9, "p_after_erasure": 0.1}
CHANNEL_KEYWORDS = ("p", *BURSTY_DEFAULTS)


def configure(
    trace: Any = None, bursty: bool = False, **keywords: Any
) -> tuple[Model, np.ndarray | None]:
    """With a trace, the model's channel only says whether the last outcome is observed."""
    if trace is not None:
        for name in CHANNEL_KEYWORDS:
            if keywords.get(name) is not None:
                raise ValueError(f"a trace is the channel, so it excludes {name}={keywords[name]}")
        trace = read_trace(trace) if isinstance(trace, str | Path) else checked_trace(trace)
    return Model(**(BURSTY_DEFAULTS | keywords if bursty else keywords)), trace


def without_channel(keywords: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in keywords.items() if name not in CHANNEL_KEYWORDS}
