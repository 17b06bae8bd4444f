"""Variants: agents with their settings, under the labels by which every table and figure goes."""

import inspect
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from aoi_gym._utils.checks import nearest
from aoi_gym._utils.files import plain
from aoi_gym._utils.types import Json
from aoi_gym.agents import catalogue
from aoi_gym.agents.values import Values
from aoi_gym.core.layout import Layout
from aoi_gym.core.problem import Problem
from aoi_gym.experiments.results import Run, read_run
from aoi_gym.experiments.statistics import labelled

AgentLike = str | Callable[..., object]
"""One of ours by name, a user's as "module:name", or the function itself."""

MAX_LABEL = 200  # characters


class Start(NamedTuple):
    """A run whose learned values another goes on from."""

    run: Run
    folder: str | None

    @classmethod
    def of(cls, run: Run | str | Path) -> "Start":
        start = cls(run, None) if isinstance(run, Run) else cls(read_run(Path(run)), str(run))
        start.run._learned()  # This refuses a run without values.
        return start

    @property
    def record(self) -> Json:
        """`steps` are those of all the runs that led to it."""
        result = self.run.result
        earlier = (result.get("started_from") or {}).get("steps", 0)
        own = {name: result[name] for name in ("label", "problem", "seed", "values_digest")}
        return {"folder": self.folder, "steps": earlier + result["steps_taken"], **own}

    def settings_for(self, agent: str) -> Json:
        """Those of its own agent, as defaults. A user's agent may go on from any run."""
        made_by = self.run.result["agent"]
        if agent in catalogue.AGENTS and agent != made_by:
            raise ValueError(f"{agent} cannot go on from a run of {made_by}")
        return dict(self.run.result["asked"]["settings"]) if agent == made_by else {}

    def values_for(self, problem: Problem, trace: np.ndarray | None) -> Values:
        values = self.run._learned()
        values.check_suits(problem.layout)
        is_same = trace is None and plain(problem.record) == plain(self.run.result["problem"])
        return values if is_same else values.faded()


class Varied(list[object]):
    """The values of a setting that is varied."""


@dataclass(frozen=True)
class Variant:
    """`settings` are those that were given, and may have `steps`. Any may be `Varied`."""

    label: str
    agent: AgentLike
    settings: Json = field(default_factory=dict)
    start: Start | None = None
    seeds: Sequence[int] = (0,)

    def __post_init__(self) -> None:
        if not (isinstance(self.label, str) and 0 < len(self.label.strip()) <= MAX_LABEL):
            raise ValueError(
                f"a label is a text of 1 to {MAX_LABEL} characters, got {self.label!r}"
            )

    @property
    def varied(self) -> dict[str, Varied]:
        return {name: own for name, own in self.settings.items() if isinstance(own, Varied)}

    def grid(self) -> Iterator["Variant"]:
        """One for each combination of the varied values."""
        for values in itertools.product(*self.varied.values()):
            own = dict(zip(self.varied, values, strict=True))
            yield replace(self, label=labelled(self.label, own), settings=self.settings | own)


def function_of(agent: AgentLike) -> Callable[..., object]:
    return catalogue.load_agent(agent) if isinstance(agent, str) else agent


def name_of(agent: AgentLike) -> str:
    """As "module:name" for a function, a `partial` of one, or a callable object."""
    if isinstance(agent, str):
        return agent
    if not callable(agent):
        raise TypeError(f"an agent is a name, or a function that takes a task; got {agent!r}")
    function = getattr(agent, "func", agent)
    return f"{function.__module__}:{getattr(function, '__name__', type(function).__name__)}"


def defaults_of(agent: AgentLike) -> Json:
    """A user's agent has those of its keywords that are plain values."""
    if isinstance(agent, str) and agent in catalogue.AGENTS:
        return catalogue.full_settings(agent, {})
    defaults = {each.name: each.default for each in _parameters(agent)}
    return {name: v for name, v in defaults.items() if isinstance(v, int | float | str | None)}


def takes(agent: AgentLike, name: str) -> bool:
    if name == "steps" or name in defaults_of(agent):
        return True
    is_own = agent not in list(catalogue.AGENTS)
    return is_own and any(p.name == name or p.kind == p.VAR_KEYWORD for p in _parameters(agent))


def full_settings(agent: AgentLike, given: Json, layout: Layout) -> Json:
    """Check `given`, and add the defaults."""
    if isinstance(agent, str) and agent in catalogue.AGENTS:
        return catalogue.full_settings(agent, given, layout)
    try:
        inspect.signature(function_of(agent)).bind("a task", **given)
    except TypeError as error:
        names = [each.name for each in _parameters(agent)]
        guesses = [nearest(name, names) for name in given if name not in names]
        hint = "".join(f". Did you mean {guess!r}?" for guess in guesses[:1] if guess)
        raise TypeError(f"{name_of(agent)} cannot be called: {error}{hint}") from None
    numbers = {
        each.name: _like_its_default(each, given[each.name])
        for each in _parameters(agent)
        if each.name in given and isinstance(each.default, int | float)
    }
    return defaults_of(agent) | given | numbers


def _like_its_default(parameter: inspect.Parameter, value: object) -> object:
    """A number is no text, unless it is annotated so. A count may be written as 1e3."""
    if isinstance(value, str) and "str" not in str(parameter.annotation):
        raise TypeError(
            f"{parameter.name} must be like its default, {parameter.default!r}; got {value!r}"
        )
    if type(parameter.default) is int and isinstance(value, float) and value.is_integer():
        return int(value)
    return value


def _parameters(agent: AgentLike) -> list[inspect.Parameter]:
    """Those after the task."""
    parameters = list(inspect.signature(function_of(agent)).parameters.values())
    return parameters[1:]
