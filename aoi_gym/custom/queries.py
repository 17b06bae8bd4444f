"""Asking a user's source about its states, and checking and keeping what it answers."""

import enum
import itertools
import marshal
import math
import operator
from collections.abc import Callable
from functools import partial
from numbers import Real
from reprlib import repr as short
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from aoi_gym._utils.checks import TooLarge
from aoi_gym._utils.display import printable
from aoi_gym.core.layout import FAR, Shape
from aoi_gym.core.problem import Transcript
from aoi_gym.custom.source import Source, overrides

State = tuple[int, ...]
Distribution = dict[State, float]  # each next state's probability
Step = tuple[float, float, Distribution]  # the cost, the resource use and the next states
Options = tuple[tuple[bool, ...], int]  # whether each action is allowed, and the default action
LARGEST_ENTRY = 2**31 - 1  # Tables hold states in 32 bits.
LARGEST_START = 10**8  # of any entry at a reset
MOST_OUTCOMES = 100_000  # of one state and action
ALWAYS_REPEATED = 4000  # the first questions, each of which is asked again
REPEAT_EVERY = 7  # After those, one question in this many is asked again.
SUM_TOLERANCE = 1e-9  # by which the outcomes' probabilities may miss 1
FLOAT32_SUM_TOLERANCE = 1e-6
SAMPLING_REMEDY = (
    "It must not draw random numbers or keep a memory. Give a cost's mean, and yield every outcome "
    "with its probability, as in `for delivered, probability in aoi_gym.coin(p)`"
)


class WrongModel(ValueError):
    """A source breaks its contract."""


class TooManyOutcomes(WrongModel, TooLarge):
    """One state and action have more outcomes than a table can hold."""


class Answer(NamedTuple):
    """What a source says about one state and action.

    A forbidden action has the cost, the distribution and the use of the one that replaces it.
    """

    cost: float
    distribution: Distribution
    is_default: bool
    is_allowed: bool
    resource_use: float


class SourceQueries:
    """A source's methods, on plain tuples and with every answer checked.

    Args:
        is_shipped: Whether it is one of ours. Any other is asked twice, in case it samples.
        room: How many answers are kept.

    Attributes:
        transcript: The answers so far, in the order of the questions. They are packed as bytes,
            which take a fifth of the memory, and are equal only if the answers are.
        is_whole: Whether the transcript has had room for every answer.
    """

    def __init__(self, source: Source, is_shipped: bool, room: int) -> None:
        self.source = source
        self.name = printable(type(source).__name__)
        self.shape = _shape_of(source)
        self.transcript: Transcript = {}
        self.is_whole = True
        self.is_shipped = is_shipped
        self._repeats = int(not is_shipped)
        self._room = room
        self.forbids_actions = overrides(source, "is_allowed")
        self.has_own_use = overrides(source, "resource_use")
        self._has_default = overrides(source, "default_action")
        self._named = _state_maker(source.start)
        entries = self.shape.entries
        # For each method, how it is called, and what checks its answer and makes that plain.
        self._methods: dict[str, tuple[Callable[[State, int], Any], Callable[[Any], Any]]] = {
            "outcomes": (partial(_listed_outcomes, source), partial(_as_distribution, entries)),
            "cost": (source.cost, _as_cost),
            "resource_use": (source.resource_use, _as_use),
            "is_allowed": (source.is_allowed, _as_boolean),
        }

    def answer(self, state: State, action: int) -> Answer:
        """From the transcript, if the question has been asked before."""
        question = (*state, action)
        if packed := self.transcript.get(question):
            return Answer(*marshal.loads(packed))
        answer = self.ask(state, action)
        self._keep(question, answer)
        return answer

    def first_difference(self, transcript: Transcript) -> tuple[State, bytes] | None:
        """The first question that this source answers otherwise, with its answer; or None.

        Whatever was computed from that transcript holds for a source that agrees with it.
        """
        for question, expected in transcript.items():
            own = self.transcript.get(question)
            try:
                own = own or self._keep(question, self.ask(question[:-1], question[-1]))
            except Exception:  # A real fault shows again when this source is used.
                own = b""
            if own != expected:
                return question, own
        return None

    def ask(self, state: State, action: int) -> Answer:
        count = len(self.transcript)
        repeats = self._repeats if count < ALWAYS_REPEATED or count % REPEAT_EVERY == 0 else 0
        named = self._named(state)
        taken, default = self._taken_and_default(named, action)
        distribution = self._call("outcomes", named, taken, repeats)
        # A cost may take for ever at an age that only serves to look for starvation.
        cost = self._cost(named, taken, repeats) if max(state) < FAR // 2 else math.nan
        use = self._use(named, taken)
        return Answer(cost, distribution, action == default, taken == action, use)

    def step(self, state: State, action: int) -> Step:
        """What an allowed action brings. One env needs no more."""
        named = self._named(state)
        cost = self._cost(named, action, self._repeats)
        return cost, self._use(named, action), self._call("outcomes", named, action, self._repeats)

    def options(self, state: State) -> Options:
        answers = [self.answer(state, action) for action in range(len(self.shape.actions))]
        default = [answer.is_default for answer in answers].index(True)
        return tuple(answer.is_allowed for answer in answers), default

    def distribution(self, state: State, action: int, repeats: int = 0) -> Distribution:
        """The next states that are possible."""
        named = self._named(state)
        taken = self._taken(named, action)
        return dict(self._call("outcomes", named, taken, repeats or self._repeats))

    def cost(self, state: State, action: int) -> float:
        """Infinite where it overflows."""
        named = self._named(state)
        return self._cost(named, self._taken(named, action), self._repeats)

    def _keep(self, question: State, answer: Answer) -> bytes:
        packed = marshal.dumps(tuple(answer), 2)  # Later versions also pack objects' identities.
        if len(self.transcript) < self._room:
            self.transcript[question] = packed
        else:
            self.is_whole = False
        return packed

    def _call(self, method: str, named: State, action: int, repeats: int) -> Any:
        """A method's answer, checked. Any error says in which state, and under which action."""
        ask, checked = self._methods[method]
        try:
            given = ask(named, action)
            answer = checked(given)
            for _ in range(repeats):
                if (again := ask(named, action)) != given:
                    raise WrongModel(
                        f"gave {short(given)} and then {short(again)}. {SAMPLING_REMEDY}"
                    )
        except WrongModel as fault:
            raise type(fault)(f"{self.where(method, named, action)} {fault}") from None
        except Exception as error:
            error.add_note(self.where(method, named, action))
            raise
        return answer

    def _cost(self, named: State, action: int, repeats: int) -> float:
        try:
            return float(self._call("cost", named, action, repeats))
        except OverflowError:
            return math.inf

    def _use(self, named: State, action: int) -> float:
        if not self.has_own_use:
            return float(action != 0)
        return float(self._call("resource_use", named, action, self._repeats))

    def _taken(self, named: State, action: int) -> int:
        return self._taken_and_default(named, action)[0] if self.forbids_actions else action

    def _taken_and_default(self, named: State, action: int) -> tuple[int, int]:
        """What the source does when it is given this action, and its default. Both are allowed."""
        if not self.forbids_actions:
            return action, self._default_action(named) if self._has_default else 1
        actions = range(len(self.shape.actions))
        allowed = [own for own in actions if self._call("is_allowed", named, own, self._repeats)]
        if not allowed:
            raise WrongModel(
                f"{self.name}.is_allowed forbids every action of {self.shape.actions} in the state "
                f"{named}. Allow at least one"
            )
        # Its own default acts as waiting where it is forbidden.
        preferred = [self._default_action(named)] if self._has_default else actions[1:]
        default = next((own for own in preferred if own in allowed), allowed[0])
        return next(own for own in (action, 0, default) if own in allowed), default

    def _default_action(self, named: State) -> int:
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

    def where(self, method: str, state: State, action: int) -> str:
        taken = f"action {action} ({self.shape.actions[action]!r})"
        return f"{self.name}.{method} in the state {self.named(state)} under {taken}"


def _listed_outcomes(source: Source, named: State, action: int) -> list[Any]:
    outcomes = source.outcomes(named, action)
    return [] if outcomes is None else list(itertools.islice(outcomes, MOST_OUTCOMES + 1))


def _as_distribution(entries: tuple[str, ...], outcomes: list[Any]) -> Distribution:
    if len(outcomes) > MOST_OUTCOMES:
        raise TooManyOutcomes(
            f"yields more than {MOST_OUTCOMES:,} outcomes. Cut the distribution off, and give "
            "the last outcome the probability that is left"
        )
    distribution: Distribution = {}
    for outcome in outcomes:
        try:
            probability, given = outcome
            if probability == 0:
                continue
            after = tuple(map(operator.index, given))
            usual = probability > 0 and len(after) == len(entries) and isinstance(given, tuple)
        except (TypeError, ValueError):
            usual = False
        if not usual:
            probability, after = _unusual(entries, outcome)
        for entry in after:
            if abs(entry) > LARGEST_ENTRY:
                raise WrongModel(
                    f"leads to {given}. Entries must stay below 2^31: bound them, "
                    "and let an age rise by small steps"
                )
        distribution[after] = distribution.get(after, 0.0) + float(probability)
    total = sum(distribution.values())
    if total == 1:
        return distribution
    if not (abs(total - 1) <= SUM_TOLERANCE or _is_float32_rounding(outcomes, total)):
        raise WrongModel(
            f"has probabilities that add up to {total:.10g}, and not to 1. Yield every "
            "outcome, failures too, and multiply the probabilities of independent events"
        )
    return {after: probability / total for after, probability in distribution.items()}


def _unusual(entries: tuple[str, ...], outcome: Any) -> tuple[float, State]:
    """Take NumPy's Booleans, and explain anything else."""
    is_pair = isinstance(outcome, tuple | list) and len(outcome) == 2
    if not (is_pair and _is_real(outcome[0]) and isinstance(outcome[1], tuple)):
        raise WrongModel(f"gave {short(outcome)}. Yield pairs of a probability and then a state")
    probability, after = outcome
    if not probability > 0:
        raise WrongModel(f"gave the probability {probability!r}. Each must be from 0 to 1")
    if len(after) != len(entries):
        raise WrongModel(f"leads to {after!r}. Give a state with the entries {entries}")
    for name, entry in zip(entries, after, strict=True):
        if not _is_integer(entry):
            raise WrongModel(
                f"leads to {name} = {short(entry)}, which is no integer. Count in whole units, "
                "and use // or round()"
            )
    return probability, tuple(map(int, after))


def _as_cost(cost: Any) -> float:
    if _is_real(cost) and float(cost) >= 0:
        return float(cost)
    raise WrongModel(
        f"is {short(cost)}. A cost must be a number that is not negative or NaN; if it is a "
        "reward, subtract it from a constant"
    )


def _as_use(use: Any) -> float:
    if _is_real(use) and 0 <= float(use) < math.inf:
        return float(use)
    raise WrongModel(f"is {short(use)}. It must be a finite number that is not negative")


def _as_boolean(answer: Any) -> bool:
    if _is_integer(answer):  # A forgotten `return` would forbid the action.
        return bool(answer)
    raise WrongModel(f"is {short(answer)}. Return a Boolean")


def _state_maker(start: Any) -> Callable[[State], State]:
    """From plain integers to a state whose entries have the types that they have in `start`."""
    make: Callable[[Any], State] = type(start)._make
    named_values = [_named_values(entry) for entry in start]
    if not any(named_values):
        return make
    return lambda state: make(map(dict.get, named_values, state, state))


def _named_values(entry: object) -> dict[int, object]:
    """The values of a Boolean's or an enum's type, by their numbers."""
    if isinstance(entry, bool | np.bool_):
        return {0: False, 1: True}
    if isinstance(entry, enum.IntFlag):
        every_bit = sum(type(entry))
        return {number: type(entry)(number) for number in range(min(every_bit + 1, 2**12))}
    if isinstance(entry, enum.Enum):
        return {member.value: member for member in type(entry)}
    return {}


def _is_float32_rounding(outcomes: list[Any], total: float) -> bool:
    has_float32 = any("float32" in str(getattr(each, "dtype", "")) for each, _ in outcomes)
    return has_float32 and abs(total - 1) <= FLOAT32_SUM_TOLERANCE


def _unwrapped(value: Any) -> object:
    """A scalar of NumPy or torch as a plain number."""
    return value.item() if getattr(value, "shape", None) == () else value


def _is_real(value: object) -> bool:
    return type(value) in (int, float) or isinstance(_unwrapped(value), Real)  # The first is quick.


def _is_integer(value: Any) -> bool:
    try:
        operator.index(value)
    except TypeError:
        return isinstance(_unwrapped(value), bool)
    return True


def _shape_of(source: Source) -> Shape:
    name = printable(type(source).__name__)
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
