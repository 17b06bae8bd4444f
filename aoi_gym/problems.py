"""The kinds of problem, and the way from the keywords of `gym.make` to one of them."""

from pathlib import Path
from typing import Any

import numpy as np

from aoi_gym.core.problem import Problem
from aoi_gym.model import Model
from aoi_gym.rateless.late import LateFeedback
from aoi_gym.rateless.link import Link
from aoi_gym.rateless.network import Network
from aoi_gym.traces.reader import checked_trace, read_trace

KINDS: list[type[Problem]] = [Network, LateFeedback, Link]  # the first to claim keywords wins
CHANNEL_KEYWORDS = ("p", "p_after_success", "p_after_erasure")


def configure(
    trace: Any = None, family: str | None = None, **keywords: Any
) -> tuple[Problem, np.ndarray | None]:
    """With a trace, the problem's channel only says whether the last outcome is observed.

    `family` is an env id, and leaves only the kinds of problem that it serves.
    """
    kinds = [kind for kind in KINDS if family in (None, kind.env_id)]
    kind = next((kind for kind in kinds if kind.claims(keywords)), kinds[-1])
    if trace is not None:
        if not kind.takes_trace:
            raise ValueError(f"a trace is one link's channel, so {kind.env_id} excludes trace")
        for name in CHANNEL_KEYWORDS:
            if keywords.get(name) is not None:
                raise ValueError(f"a trace is the channel, so it excludes {name}={keywords[name]}")
        trace = read_trace(trace) if isinstance(trace, str | Path) else checked_trace(trace)
    return kind.from_keywords(**keywords), trace


def as_problem(model: Model | Problem) -> Problem:
    return Link(model) if isinstance(model, Model) else model


def without_channel(keywords: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in keywords.items() if name not in CHANNEL_KEYWORDS}


def trace_keywords(problem: Problem) -> dict[str, Any]:
    """The keywords that give `problem` with a trace for its channel."""
    return without_channel(problem.keywords) | problem.layout.keywords
