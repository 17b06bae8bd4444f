"""Refusing a log, with advice that was tried on it first."""

import shlex
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from aoi_gym.traces.request import Request, listing

MAX_TRIALS = 16  # each reads the log again
MAX_STEPS = 3  # a remedy may lead to another refusal, which has a remedy too
OTHER_WAYS = (
    "Two ways work for any log with a frame counter: give a regular expression for the lines of "
    r"delivered frames, as in pattern=r'seq=(\d+)' (--pattern), or load the counters yourself and "
    "call aoi_gym.trace_from_counters"
)

Reader = Callable[[Request], np.ndarray]


class Remedy(NamedTuple):
    """Keywords that would read the log, and what the user must know to be true of it.

    Neighbours with the same condition are alternatives, of which one is offered.
    """

    condition: str
    keywords: dict[str, object]
    must_show_a_loss: bool = False  # a column of row numbers would pass any other test


class Tried(NamedTuple):
    """A remedy with which the log could be read."""

    remedy: Remedy
    has_losses: bool


class Refusal(ValueError):
    """A log cannot be read as it is. The `remedies` might help, and have not been tried yet."""

    def __init__(self, cause: str, remedies: Iterable[Remedy] = ()) -> None:
        super().__init__(cause)
        self.remedies = list(remedies)


class NoCounter(Refusal):
    """What was taken for the frame counter is something else."""


class OddCounter(Refusal):
    """The counter is one, but some of its numbers are corrupt or never used."""


def read_or_advise(read: Reader, request: Request, otherwise: str = "") -> np.ndarray:
    """`read(request)`. If that fails, the error has the remedies that work, or else `otherwise`."""
    try:
        return read(request)
    except ValueError as error:
        trials = _Trials(read)
        advice = [
            f"If {remedy.condition}, give {_as_typed(remedy.keywords)}"
            for remedy, _ in trials.working(error, request, MAX_STEPS)
        ]
        if not advice and trials.obstacle:
            advice = [trials.obstacle]
        if not advice and otherwise and not isinstance(error, OddCounter):
            advice = [otherwise]
        raise ValueError(". ".join([str(error), *advice])) from None


def keep_one(name: str, values: list[str]) -> list[Remedy]:
    """The remedy for several senders in one log."""
    condition = "you want one of them (or a list, if they are one link)"
    return [Remedy(condition, {"where": {name: value}}) for value in values[:3]]


def several(what: str, name: str, values: list[str]) -> Refusal:
    return Refusal(f"{what}: {listing(values)}", keep_one(name, values))


class _Trials:
    """Reads a log again with each remedy, up to `MAX_TRIALS` times in all."""

    def __init__(self, read: Reader) -> None:
        self._read = read
        self._left = MAX_TRIALS
        self.obstacle = ""  # why a remedy failed, where the user can do something about that

    def working(self, error: ValueError, request: Request, steps: int) -> Iterator[Tried]:
        """The remedies that give a trace. Of alternatives, the first that shows a loss is best."""
        remedies = error.remedies if isinstance(error, Refusal) and steps else []
        for _, alternatives in groupby(remedies, key=lambda remedy: remedy.condition):
            best: list[Tried] = []
            for remedy in alternatives:
                found = list(self._tried(remedy, request, steps))
                if any(each.has_losses for each in found):
                    best = found
                    break
                best = best or found
            yield from best

    def _tried(self, remedy: Remedy, request: Request, steps: int) -> Iterator[Tried]:
        if not self._left:
            return
        self._left -= 1
        keywords = dict(remedy.keywords)
        where = keywords.get("where")
        if isinstance(where, dict):
            keywords["where"] = {**request.where, **where}
        try:
            request = replace(request, **keywords)  # type: ignore[arg-type]
            trace = self._read(request)
            results = [Tried(remedy._replace(keywords=keywords), has_losses=not trace.all())]
        except ValueError as error:
            if isinstance(error, OddCounter) and not self.obstacle:
                self.obstacle = f"Even if {remedy.condition}, {error}"
            results = []
            for further, has_losses in self.working(error, request, steps - 1):
                if (keywords.keys() & further.keywords.keys()) - {"where"}:
                    continue  # a keyword has one value, so the second remedy would undo the first
                condition = f"{remedy.condition} and {further.condition}"
                results.append(Tried(Remedy(condition, keywords | further.keywords), has_losses))
        yield from (each for each in results if each.has_losses or not remedy.must_show_a_loss)


def _as_typed(keywords: dict[str, object]) -> str:
    """In Python, and on the command line."""
    flags: list[str] = []
    for name, value in keywords.items():
        flag = "--" + name.replace("_", "-")
        if isinstance(value, dict):
            for column, wanted in value.items():
                for each in wanted if isinstance(wanted, list) else [wanted]:
                    flags += [flag, f"{column}={each}"]
        else:
            flags += [flag, *map(str, value if isinstance(value, list) else [value])]
    in_python = ", ".join(f"{name}={value!r}" for name, value in keywords.items())
    return f"{in_python} ({shlex.join(flags)})"
