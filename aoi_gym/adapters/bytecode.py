"""Whether a method hands its action on untouched, on every path through it.

No run can show that, since it takes only some of the paths. This reads bytecode and not source,
which a class that was typed at a prompt lacks.
"""

import dis
import inspect
import itertools
from collections.abc import Callable, Iterator
from typing import Any

CONVERSIONS = {"int", "item", "array", "asarray", "copy"}  # calls that keep an action's value
STATEMENT_ENDS = ("STORE", "POP_TOP", "RETURN", "UNPACK", "RAISE")
Code = list[dis.Instruction]


def passes_action_on(method: Callable[..., Any]) -> bool:
    """Whether it calls a method of its own name once, with the action given, and never `reset`."""
    name = method.__name__
    calls = [
        _is_plain(_arguments(statement[place + 1 :]), holders)
        for statement, holders in _statements(method)
        for place, each in enumerate(statement)
        if each.argval == name and each.opname.endswith(("ATTR", "METHOD"))
    ]
    code = list(dis.get_instructions(inspect.unwrap(method)))
    resets = any(
        after.argval == "reset"
        and (before.argval in ("env", "unwrapped", "self") or "CALL" in before.opname)
        for before, after in itertools.pairwise(code)
    )
    return calls == [True] and not resets


def returns_action(method: Callable[..., Any]) -> bool:
    """Whether all that it ever returns is the action that it was given."""
    statements = _statements(method)
    return all(_is_plain(*each) for each in statements if each[0][-1].opname.startswith("RETURN"))


def _statements(method: Callable[..., Any]) -> Iterator[tuple[Code, set[str]]]:
    """Each statement, with the variables that are sure to hold the action when it begins."""
    method = inspect.unwrap(method)
    holders = set(inspect.signature(method).parameters)
    spoilt: set[str] = set()
    statement: Code = []
    for each in dis.get_instructions(method):
        is_in_a_choice = statement and statement[-1].opname.startswith(("POP_JUMP", "NOT_TAKEN"))
        statement.append(each)
        if each.opname.startswith(STATEMENT_ENDS) and not (is_in_a_choice and each.arg is None):
            yield statement, holders - spoilt
            if each.opname.startswith(("STORE_FAST", "STORE_DEREF")):
                is_copy = len(statement) > 1 and _is_plain(_value(statement[:-1]), holders - spoilt)
                (holders if is_copy else spoilt).update(_names(each))
            elif each.opname == "STORE_SUBSCR":  # `a[0] = 0` changes `a`.
                spoilt |= _names(statement[-3])
            statement = []


def _value(code: Code) -> Code:
    """What an assignment computes, without the test of an `if` that it is the first line of."""
    names = [each.opname for each in code]
    if any(name in ("JUMP_FORWARD", "COPY") for name in names):  # The value itself is a choice.
        return code
    tests = [place for place, name in enumerate(names) if name.startswith("POP_JUMP")]
    return code[max(tests, default=-1) + 1 :]


def _arguments(code: Code) -> Code:
    """Up to the end of the call that was begun just before."""
    open_calls = 1
    for place, each in enumerate(code):
        open_calls += (each.argval in CONVERSIONS) - each.opname.startswith("CALL")
        if not open_calls:
            return code[:place]
    return code


def _names(instruction: dis.Instruction) -> set[Any]:
    """Since Python 3.13, one may name two variables, and a constant lists a call's keywords."""
    if not isinstance(instruction.argval, tuple):
        return {instruction.argval}
    is_keywords = instruction.opname == "LOAD_CONST" and set(map(type, instruction.argval)) == {str}
    return set() if is_keywords else set(instruction.argval)


def _is_plain(code: Code, holders: set[str]) -> bool:
    """Whether it only loads the action, and converts it."""
    known = {*holders, *CONVERSIONS, "np", "numpy"}
    return not any(
        each.opname.startswith(("BINARY", "UNARY", "COMPARE", "RETURN_CONST"))
        or "JUMP" in each.opname
        or (each.opname.startswith("LOAD") and not _names(each) <= known)
        for each in code
    )
