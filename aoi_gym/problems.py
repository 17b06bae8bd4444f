"""From the keywords of `gym.make` to a problem. Only this file knows all the kinds."""

from dataclasses import fields
from pathlib import Path
from reprlib import repr as short
from typing import Any, NamedTuple

import numpy as np

from aoi_gym._utils.checks import nearest, whole_number
from aoi_gym._utils.types import Keywords
from aoi_gym.core.problem import Problem
from aoi_gym.core.trace import checked_trace
from aoi_gym.custom.problem import Sources
from aoi_gym.keywords import ProblemKeywords
from aoi_gym.model import Model
from aoi_gym.rateless.late import MAX_DELAY, LateFeedback
from aoi_gym.rateless.link import Link
from aoi_gym.rateless.network import Network

CHANNEL_KEYWORDS = ("p", "p_after_success", "p_after_erasure")
LINK_KEYWORDS = (*(field.name for field in fields(Model)), "bursty", "feedback_delay")
NUMBER_KEYWORDS = tuple(name for name in LINK_KEYWORDS if name != "bursty")  # Each has a flag.
KEYWORDS = {
    Link.env_id: LINK_KEYWORDS,
    Network.env_id: (*LINK_KEYWORDS, "weights"),  # It refuses most of the link's by name.
    Sources.env_id: ("sources", "weights", "channels"),
}
ALL_KEYWORDS = tuple(ProblemKeywords.__annotations__)


class Configured(NamedTuple):
    """With a trace, the problem's channel only says whether the last outcome is observed."""

    problem: Problem
    trace: np.ndarray | None


def configure(trace: Any = None, family: str | None = None, **keywords: Any) -> Configured:
    """Check the keywords of `gym.make`. `family` is an env id; without one, the keywords decide."""
    family = _family(keywords) if family is None else family
    if not (isinstance(family, str) and family in KEYWORDS):
        raise ValueError(
            f"family must be one of {', '.join(KEYWORDS)}, got {short(family)}; leave it out, and "
            "the other keywords decide"
        )
    for name in keywords.keys() - KEYWORDS[family]:
        raise TypeError(_unknown(name, family))
    if trace is not None:
        _check_trace_is_the_only_channel(family, keywords)
        from aoi_gym.traces.reader import read_trace  # Most programs read no log.

        trace = read_trace(trace) if isinstance(trace, str | Path) else checked_trace(trace)
    if family == Sources.env_id:
        return Configured(Sources.from_keywords(**keywords), trace)
    if family == Network.env_id:
        return Configured(Network.from_keywords(**keywords), trace)
    delay = whole_number("feedback_delay", keywords.pop("feedback_delay", 0), 0, MAX_DELAY)
    link = Link.from_keywords(**keywords)
    return Configured(LateFeedback(link, delay) if delay else link, trace)


def _check_trace_is_the_only_channel(family: str, keywords: Keywords) -> None:
    if family != Link.env_id:
        raise ValueError(f"a trace is one link's channel, so {family} excludes trace")
    for name in CHANNEL_KEYWORDS:
        if keywords.get(name) is not None:
            raise ValueError(f"a trace is the channel, so it excludes {name}={keywords[name]}")


def _family(keywords: Keywords) -> str:
    if "sources" in keywords:
        return Sources.env_id
    lists = (keywords.get(name) for name in ("k", "p", "age_exponent"))
    several = "weights" in keywords or any(isinstance(v, list | tuple | np.ndarray) for v in lists)
    return Network.env_id if several else Link.env_id


def _unknown(name: str, family: str) -> str:
    # In Python's own words, by which TorchRL learns that it must not pass `frameskip`.
    fault = f"{family} got an unexpected keyword argument {name!r}"
    if owners := [other for other, names in KEYWORDS.items() if name in names]:
        needs = " and sources=[...]" if owners[0] == Sources.env_id else ""
        return f"{fault}; that goes with {owners[0]}{needs}"
    guess = nearest(name, ALL_KEYWORDS)
    remedy = f"did you mean {guess!r}?" if guess else f"it has {', '.join(KEYWORDS[family])}"
    return f"{fault}; {remedy}"


def as_problem(model: Model | Problem) -> Problem:
    """The link goes by its `Model` in results and policies. Any other problem goes by itself."""
    return Link(model) if isinstance(model, Model) else model


def as_model(problem: Problem) -> Model | Problem:
    """The inverse of `as_problem`: what the attribute `model` of a result or a policy holds."""
    return problem.model if isinstance(problem, Link) else problem


def without_channel(keywords: Keywords) -> dict[str, Any]:
    """The keywords without those that tell how likely a delivery is."""
    hidden = (*CHANNEL_KEYWORDS, "sources")
    return {name: value for name, value in keywords.items() if name not in hidden}


def trace_keywords(problem: Problem) -> dict[str, Any]:
    """The keywords that give `problem` with a trace for its channel."""
    return without_channel(problem.keywords) | problem.layout.keywords
