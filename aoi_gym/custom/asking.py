"""Asking a user's source about one state, and checking what it answers."""

import math
import operator
from collections.abc import Callable
from numbers import Real
from reprlib import repr as short
from typing import Any, TypeGuard

from aoi_gym.core.layout import Shape
from aoi_gym.custom.source import Source

State = tuple[int, ...]
Law = dict[State, float]  # each next state's probability
LARGEST_ENTRY = 2**31 - 1  # tables hold states in 32 bits
LARGEST_START = 10**8  # of an entry at a reset
SUM_TOLERANCE = 1e-9  # by which the outcomes' probabilities may miss 1
SAMPLING_REMEDY = (
    "It must not draw random numbers or keep a memory: yield every outcome with its probability, "
    "as in `for delivered, probability in aoi_gym.coin(p)`"
)


class WrongModel(ValueError):
    """A source breaks its contract."""


class Asker:
    """A source's methods, on plain tuples and with every answer checked.

    Args:
        repeats: How often each question is asked again, to catch a source that samples.
    """

    def __init__(self, source: Source, repeats: int) -> None:
        self.source = source
        self.name = type(source).__name__
        self._repeats = repeats
        self.shape = _shape_of(source)
        self._named: Callable[[State], State] = type(source.start)._make
        self._width = len(self.shape.entries)

    def law(self, state: State, action: int, repeats: int = 0) -> Law:
        """The next states that are possible."""
        named = self._named(state)
        outcomes = self._outcomes(named, action)
        law = self._as_law(outcomes, named, action)
        for _ in range(repeats or self._repeats):
            again = self._outcomes(named, action)
            if again != outcomes:
                fault = f"gave {short(outcomes)} and then {short(again)}. {SAMPLING_REMEDY}"
                raise self.error("outcomes", state, action, fault)
        return law

    def cost(self, state: State, action: int) -> float:
        """Infinite where it overflows."""
        named = self._named(state)
        try:
            cost = self.source.cost(named, action)
            valid = (type(cost) in (int, float) or _is_real(cost)) and float(cost) >= 0
            again = self.source.cost(named, action) if self._repeats else cost
        except OverflowError:
            return math.inf
        except Exception as error:
            error.add_note(self._where("cost", state, action))
            raise
        if not valid:
            fault = (
                f"is {short(cost)}. A cost must be a number that is not negative or NaN; if it is "
                "a reward, subtract it from a constant"
            )
            raise self.error("cost", state, action, fault)
        if again != cost:
            fault = f"was {cost!r} and then {again!r}. It must not be random: return its mean"
            raise self.error("cost", state, action, fault)
        return float(cost)

    def default_action(self, state: State) -> int:
        named = self._named(state)
        action = self.source.default_action(named)
        if action not in range(len(self.shape.actions)):
            raise WrongModel(
                f"{self.name}.default_action in the state {named} is {short(action)}; return a "
                f"position in actions = {self.shape.actions}"
            )
        return int(action)

    def named(self, state: State) -> str:
        """As the user would write it, such as `State(age=3)`."""
        return repr(self._named(state))

    def error(self, method: str, state: State, action: int, fault: str) -> WrongModel:
        return WrongModel(f"{self._where(method, state, action)} {fault}")

    def _where(self, method: str, state: State, action: int) -> str:
        taken = f"action {action} ({self.shape.actions[action]!r})"
        return f"{self.name}.{method} in the state {self.named(state)} under {taken}"

    def _outcomes(self, named: State, action: int) -> list[Any]:
        try:
            outcomes = self.source.outcomes(named, action)
            return [] if outcomes is None else list(outcomes)
        except Exception as error:
            error.add_note(self._where("outcomes", named, action))
            raise

    def _as_law(self, outcomes: list[Any], state: State, action: int) -> Law:
        law: Law = {}
        for outcome in outcomes:
            try:
                probability, after = outcome
                if probability == 0:
                    continue
                # A sum is a plain int only if all the entries are, which is quick to see.
                usual = probability > 0 and len(after) == self._width and type(sum(after)) is int
            except (TypeError, ValueError):
                usual = False
            if usual and isinstance(after, tuple):
                after = tuple(after)
            else:
                probability, after = self._unusual(outcome, state, action)
            if max(after) > LARGEST_ENTRY or min(after) < -LARGEST_ENTRY:
                fault = (
                    f"leads to {self.named(after)}. Entries must stay below 2^31: bound them, and "
                    "let an age rise by small steps"
                )
                raise self.error("outcomes", state, action, fault)
            law[after] = law.get(after, 0.0) + float(probability)
        total = sum(law.values())
        if total == 1:
            return law
        if not abs(total - 1) <= SUM_TOLERANCE:
            fault = (
                f"has probabilities that add up to {total:.10g}, and not to 1. Yield every "
                "outcome, failures too, and multiply the probabilities of independent events"
            )
            raise self.error("outcomes", state, action, fault)
        return {after: probability / total for after, probability in law.items()}

    def _unusual(self, outcome: Any, state: State, action: int) -> tuple[float, State]:
        """Take NumPy's integers, and explain anything else."""

        def error(fault: str) -> WrongModel:
            return self.error("outcomes", state, action, fault)

        is_pair = isinstance(outcome, tuple | list) and len(outcome) == 2
        if not (is_pair and _is_real(outcome[0]) and isinstance(outcome[1], tuple)):
            raise error(f"gave {short(outcome)}. Yield pairs of a probability and then a state")
        probability, after = outcome
        if not probability > 0:
            raise error(f"gave the probability {probability!r}. Each must be from 0 to 1")
        if len(after) != self._width:
            raise error(f"leads to {after!r}. Give a state with the entries {self.shape.entries}")
        for name, entry in zip(self.shape.entries, after, strict=True):
            if not _is_integer(entry):
                raise error(
                    f"leads to {name} = {short(entry)}, which is no integer. Count in whole units, "
                    "and use // or round()"
                )
        return probability, tuple(map(int, after))


def _is_real(value: Any) -> bool:
    is_numpy_scalar = getattr(value, "shape", None) == () and value.dtype.kind in "biuf"
    return isinstance(value, Real) or is_numpy_scalar


def _is_integer(value: Any) -> bool:
    try:
        operator.index(value)
    except TypeError:
        return getattr(value, "shape", None) == () and value.dtype.kind == "b"
    return True


def _shape_of(source: Source) -> Shape:
    name = type(source).__name__
    start, actions, ages = (getattr(source, each, None) for each in ("start", "actions", "ages"))
    if not (isinstance(start, tuple) and hasattr(start, "_fields")):
        raise WrongModel(
            f"{name}.start must be a named tuple of integers, such as State(age=1) for a "
            f"`class State(NamedTuple)`; got {short(start)}"
        )
    for entry, value in zip(start._fields, start, strict=True):
        if not _is_integer(value) or abs(value) > LARGEST_START:
            raise WrongModel(f"{name}.start has {entry} = {value!r}; give an integer up to 10^8")
    if not _are_names(actions) or len(actions) < 2:
        raise WrongModel(
            f'{name}.actions must be two or more names, such as ("wait", "send"), of which the '
            f"first is for a source that is not served; got {short(actions)}"
        )
    if not _are_names(ages) or not set(ages) <= set(start._fields):
        raise WrongModel(
            f"{name}.ages must be a tuple that names the entries with no upper end, from "
            f'{start._fields}, such as ("age",) with its comma; got {short(ages)}'
        )
    return Shape(start._fields, tuple(map(int, start)), tuple(ages), tuple(actions))


def _are_names(names: object) -> TypeGuard[tuple[str, ...]]:
    if not (isinstance(names, tuple | list) and names):
        return False
    return all(isinstance(name, str) for name in names) and len(set(names)) == len(names)
