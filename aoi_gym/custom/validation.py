"""The checks that need more than one state: of entries that grow, and of ages that never fall."""

import contextlib
import difflib
import inspect
import math
import random
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from aoi_gym._utils import progress
from aoi_gym.core.problem import SourceTable
from aoi_gym.custom.queries import LARGEST_START, SAMPLING_REMEDY, SourceQueries, State, WrongModel
from aoi_gym.custom.source import METHODS, Source
from aoi_gym.custom.tabulation import TooManyStates, tabulate_source

FIRST_SPAN = 8  # of the ages past their start, in the first search
LONGEST_SPAN = 2048  # A source may wait for nearly so long before it can be refreshed.
MAX_SURVEYED = 120_000  # states that the checks look at
REPEATS_AT_START = 200  # The first question is asked so often, to catch a source that samples.
PROBED_AGES = (4096, 8192)  # An entry that differs between these follows the age.
PROBED_STATES = 16  # that are taken to those ages
GROWTH_AGES = (128, 32, 8)  # The first at which the cost does not overflow is used.
DRAWING_TRIALS = 20  # A source is blamed only if it moves a generator in each of this many trials.
OTHER_LIBRARIES_NAMES = {
    "is_allowed": {"action_mask", "action_masks", "legal_actions", "valid_actions"},
    "cost": {"reward"},
    "outcomes": {"step", "transitions"},
}


def survey(queries: SourceQueries) -> SourceTable:
    """A small table of the source, which has passed the checks that an env needs."""
    table = _first_table(queries) if queries.is_shipped else _table_without_draws(queries)
    _check_age_is_not_negative(queries, table)
    with contextlib.suppress(OverflowError):  # A formula need not reach so far.
        _check_bounded(queries, table)
    # A refresh may need an older age. Where that brings none either, the smaller table will do.
    span = FIRST_SPAN
    with contextlib.suppress(TooManyStates):
        while not can_be_refreshed(table).all() and span < LONGEST_SPAN:
            span *= 4
            larger = tabulate_source(queries, _caps(queries, span), MAX_SURVEYED)
            if can_be_refreshed(larger).all() or not can_be_refreshed(table).any():
                table = larger
    return table


def check_spelling(source: Source) -> None:
    """A method under a wrong name would be ignored, and another problem be solved."""
    owner = type(source).__name__
    for meant in METHODS:
        if not callable(getattr(source, meant)):
            raise WrongModel(f"{owner}.{meant} must be a method. Define one, or rename this")
        for members in (getattr(source, "__dict__", {}), *map(vars, type(source).__mro__)):
            if meant in members:
                break
            names = {name.lower(): name for name in members if _is_own_method(source, name)}
            alike = difflib.get_close_matches(meant, names, cutoff=0.8)
            for name in [*alike, *sorted(names.keys() & OTHER_LIBRARIES_NAMES.get(meant, ()))]:
                if not _calls(getattr(source, meant), names[name]):
                    raise WrongModel(
                        f"{owner}.{names[name]} is never called by aoi-gym. Define {meant} in its "
                        "place or, if it is a helper of your own, begin its name with an underscore"
                    )


def _calls(method: object, name: str) -> bool:
    return name in getattr(getattr(method, "__code__", None), "co_names", ())


def _is_own_method(source: Source, name: str) -> bool:
    is_public = not name.startswith("_") and name not in METHODS
    return is_public and callable(inspect.getattr_static(source, name))


def older(queries: SourceQueries, state: State, slots: int) -> State:
    """The same state with a reported age that is so much higher."""
    place = queries.shape.age_places[0]
    return (*state[:place], state[place] + slots, *state[place + 1 :])


def cost_growth(queries: SourceQueries) -> float:
    """The r of a cost that grows as e^(r · age), and 0 for one that grows more slowly."""
    for age in GROWTH_AGES:
        ages = np.array([age, 2 * age, 4 * age])
        try:
            with np.errstate(all="ignore"):
                states = (older(queries, queries.shape.start, own) for own in ages.tolist())
                costs = [queries.cost(state, 0) for state in states]
                rates = np.diff(np.log(costs)) / np.diff(ages)
        except Exception:  # It need not have such states, and only the fallback policy asks.
            continue
        if np.isfinite(rates).all():
            is_steady = rates[0] > 0 and abs(rates[1] / rates[0] - 1) < 0.2
            return float(f"{rates[1]:.3g}") if is_steady else 0.0
    return 0.0


def oldest_states(queries: SourceQueries, table: SourceTable, most: int) -> list[State]:
    """Up to this many of the states with the highest reported age, evenly spread."""
    ages = table.states[:, queries.shape.age_places[0]]
    oldest = table.states[ages == ages.max()]
    stride = math.ceil(len(oldest) / most)
    return list(map(tuple, oldest[::stride].tolist()))


def _caps(queries: SourceQueries, span: int) -> tuple[int, ...]:
    """The reported age goes a little further, so that it can fall to any of the others."""
    first, *others = (max(queries.shape.start[place], 0) for place in queries.shape.age_places)
    return max([first, *others]) + span + 2, *(start + span for start in others)


def _first_table(queries: SourceQueries) -> SourceTable:
    try:
        return tabulate_source(queries, _caps(queries, FIRST_SPAN), MAX_SURVEYED)
    except TooManyStates as error:
        # Blame the entry whose range grew the most in the second half of the search.
        states = np.array(error.states)
        growth = np.ptp(states, axis=0) - np.ptp(states[: len(states) // 2], axis=0)
        if not growth.any():
            raise
        place = int(growth.argmax())
        latest = error.states[abs(states[:, place] - states[0, place]).argmax()]
        if _has_an_end(queries, place, latest):
            raise
        raise _growing(queries, place, latest) from None


def _has_an_end(queries: SourceQueries, place: int, state: State) -> bool:
    """Whether the source stops an entry somewhere, so that it is only a large one."""
    extreme = LARGEST_START if state[place] > 0 else -LARGEST_START
    far_out = (*state[:place], extreme, *state[place + 1 :])
    actions = range(len(queries.shape.actions))
    try:
        reached = [after for action in actions for after in queries.distribution(far_out, action)]
    except (LookupError, ValueError, ArithmeticError):  # It has no such state.
        return True
    return all(abs(after[place]) <= LARGEST_START for after in reached)


def _growing(queries: SourceQueries, place: int, state: State) -> WrongModel:
    name = queries.shape.entries[place]
    remedy = f"List it in `ages` if it has no upper end, or else bound it, as with min({name}, 10)"
    if state[place] < 0:
        remedy = f"Every entry needs a lower end, as with max({name}, 0)"
    way = _way_to(queries, state, place)
    return WrongModel(f"in {queries.name}, the entry {name!r} keeps growing: {way}. {remedy}")


def _way_to(queries: SourceQueries, state: State, place: int) -> str:
    for action, name in enumerate(queries.shape.actions):
        for after in queries.distribution(state, action):
            if abs(after[place]) > abs(state[place]):
                return (
                    f"from the state {queries.named(state)}, action {action} ({name!r}) leads to "
                    f"{queries.named(after)}"
                )
    return f"it reaches the state {queries.named(state)}"


def _check_age_is_not_negative(queries: SourceQueries, table: SourceTable) -> None:
    if table.states[0, queries.shape.age_places[0]] < 0:
        raise WrongModel(
            f"{queries.name} reaches the state {queries.named(table.states[0].tolist())}, but the "
            "first of `ages` is the age that is reported, and must not be negative"
        )


def _check_bounded(queries: SourceQueries, table: SourceTable) -> None:
    """An entry that copies an age has no upper end either, though clipping hides that."""
    shape = queries.shape
    others = [place for place in range(len(shape.entries)) if place not in shape.age_places]
    if not others:
        return
    for state in oldest_states(queries, table, PROBED_STATES):
        for action in range(len(shape.actions)):
            near, far = (
                queries.distribution(older(queries, state, age), action) for age in PROBED_AGES
            )
            for place in others:
                highest = max(far, key=lambda after: abs(after[place]))  # noqa: B023
                before = max(abs(after[place]) for after in near)
                if abs(highest[place]) > max(before, abs(table.states[:, place]).max()):
                    raise _growing(queries, place, highest)


def check_can_be_refreshed(queries: SourceQueries, table: SourceTable) -> None:
    """Refuse a source with a state from which its age never falls again."""
    shape = queries.shape
    for row in np.flatnonzero(~can_be_refreshed(table, by_default=False))[:1]:
        raise WrongModel(
            f"{queries.name} can never be refreshed from the state "
            f"{queries.named(table.states[row].tolist())}: under every action of {shape.actions}, "
            f"{shape.ages[0]!r} only rises. An episode (`horizon=`) allows that, but the long run "
            "does not. Give some allowed action an outcome that lowers it, and keep a schedule "
            "such as `age % 25` in an entry of its own. For a device that has failed for good, "
            "hold the age at 1 and charge a fixed cost"
        )
    for row in np.flatnonzero(~can_be_refreshed(table))[:1]:
        action = table.default_actions[row]
        raise WrongModel(
            f"{queries.name} is never refreshed from the state "
            f"{queries.named(table.states[row].tolist())} if it always takes its default action, "
            f"there {action} ({shape.actions[action]!r}). Define `default_action(self, state)`, "
            "so that serving the source by it delivers an update in the end"
        )


def can_be_refreshed(table: SourceTable, by_default: bool = True) -> np.ndarray:
    """[state]: whether its default actions, or else any, can lead to a refresh."""
    possible = table.mdp.probabilities > 0
    if by_default:
        possible &= (table.default_actions[:, None] == np.arange(possible.shape[1]))[..., None]
    found = (possible & table.refreshes).any(axis=(1, 2))
    while (more := ~found & (possible & found[table.mdp.targets]).any(axis=(1, 2))).any():
        found |= more
    return np.asarray(found)


def _table_without_draws(queries: SourceQueries) -> SourceTable:
    """A draw that nearly always comes out the same still moves its generator."""
    generators = _generators_near(queries)
    before = list(map(_position, generators))
    for action in range(len(queries.shape.actions)):
        for _ in range(REPEATS_AT_START // 10):
            progress.report(f"checking {queries.name}")
            queries.distribution(queries.shape.start, action, repeats=10)
    table = _first_table(queries)
    for generator, position in zip(generators, before, strict=True):
        if _position(generator) != position:
            _refuse_draws(queries, table, generator)
    return table


def _generators_near(queries: SourceQueries) -> list[object]:
    source = queries.source
    names = getattr(type(source).outcomes, "__globals__", {})
    nearby = [*getattr(source, "__dict__", {}).values(), *vars(type(source)).values()]
    kinds = np.random.Generator | np.random.RandomState | random.Random
    own = [each for each in [*nearby, *names.values()] if isinstance(each, kinds)]
    return [random, np.random, *own]


def _refuse_draws(queries: SourceQueries, table: SourceTable, generator: object) -> None:
    """Another thread may be drawing. The source is to blame only if every question moves it."""

    def moves(work: Callable[[], object]) -> bool:
        before = _position(generator)
        work()
        return _position(generator) != before

    trials = range(DRAWING_TRIALS)
    for state in map(tuple, table.states.tolist()):
        for action in range(len(queries.shape.actions)):
            if not all(moves(partial(queries.ask, state, action)) for _ in trials):
                continue
            if all(moves(partial(time.sleep, 0.001)) for _ in trials):
                return  # It moves all the time, so it tells nothing about the source.
            raise WrongModel(
                f"{queries.name} draws random numbers in the state {queries.named(state)} under "
                f"action {action} ({queries.shape.actions[action]!r}). {SAMPLING_REMEDY}"
            )


def _position(generator: Any) -> object:
    if isinstance(generator, np.random.Generator):
        return repr(generator.bit_generator.state)
    if hasattr(generator, "get_state"):
        _, key, *rest = generator.get_state()
        return key.tobytes(), rest
    return None if isinstance(generator, random.SystemRandom) else generator.getstate()
