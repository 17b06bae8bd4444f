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


class Refusal(ValueError):
    def __init__(self, cause: str, remedies: Iterable[Remedy] = ()) -> None:
        super().__init__(cause)
        self.remedies = list(remedies)


class NoCounter(Refusal):
    """What was taken for the frame counter is something else."""


def read_or_advise(read: Reader, request: Request, otherwise: str = "") -> np.ndarray:
    """`read(request)`. If that fails, the error has the remedies that work, or else `otherwise`."""
    try:
        return read(request)
    except ValueError as error:
        advice = [
            f"If {remedy.condition}, give {_as_typed(remedy.keywords)}"
            for remedy, _ in _Trials(read).working(error, request, MAX_STEPS)
        ]
        raise ValueError(". ".join(filter(None, [str(error), *(advice or [otherwise])]))) from None


def keep_one(name: str, values: list[str]) -> list[Remedy]:
    """The remedy for several senders in one log."""
    condition = "you want one of them (or a list, if they are one link)"
    return [Remedy(condition, {"where": {name: value}}) for value in values[:3]]


def several(what: str, name: str, values: list[str]) -> Refusal:
    return Refusal(f"{what}: {listing(values)}", keep_one(name, values))


class _Trials:
    def __init__(self, read: Reader) -> None:
        self._read, self._left = read, MAX_TRIALS

    def working(
        self, error: ValueError, request: Request, steps: int
    ) -> Iterator[tuple[Remedy, bool]]:
        """The remedies that give a trace, each with whether that trace has a loss."""
        remedies = error.remedies if isinstance(error, Refusal) and steps else []
        for _, alternatives in groupby(remedies, key=lambda remedy: remedy.condition):
            best: list[tuple[Remedy, bool]] = []
            for remedy in alternatives:
                found = list(self._tried(remedy, request, steps))
                if any(has_losses for _, has_losses in found):
                    best = found
                    break
                best = best or found
            yield from best

    def _tried(self, remedy: Remedy, request: Request, steps: int) -> Iterator[tuple[Remedy, bool]]:
        if not self._left:
            return
        self._left -= 1
        keywords = dict(remedy.keywords)
        if isinstance(where := keywords.get("where"), dict):
            keywords["where"] = {**request.where, **where}
        try:
            request = replace(request, **keywords)  # type: ignore[arg-type]
            results = [(remedy._replace(keywords=keywords), not self._read(request).all())]
        except ValueError as error:
            results = [
                (Remedy(f"{remedy.condition} and {more.condition}", keywords | more.keywords), loss)
                for more, loss in self.working(error, request, steps - 1)
                if "column" not in keywords.keys() & more.keywords.keys()
            ]
        yield from (result for result in results if result[1] or not remedy.must_show_a_loss)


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
