"""Whether a method hands its action on untouched, also on the paths that a run does not take."""

import ast
import inspect
import textwrap
from collections.abc import Callable
from typing import Any

CONVERSIONS = {"int", "np.array", "np.asarray", "np.copy", "numpy.array", "numpy.asarray"}
ENVS = ("env", "unwrapped", "self", ")")  # how an expression for an env ends, as `super()` does


def may_replace_action(method: Callable[..., Any]) -> bool:
    """Of a `step`, which must call one other `step`, or of an `action`, which returns its action.

    False for a method that has no source, such as one that was typed at a prompt.
    """
    try:
        nodes = list(ast.walk(ast.parse(textwrap.dedent(inspect.getsource(method)))))
    except (OSError, SyntaxError):
        return False
    handed: list[Any] = [node.value for node in nodes if isinstance(node, ast.Return)]
    if method.__name__.startswith("step"):
        steps = _calls(nodes, method.__name__)
        resets = (ast.unparse(call.func).removesuffix(".reset") for call in _calls(nodes, "reset"))
        if len(steps) != 1 or any(env.endswith(ENVS) for env in resets):
            return True
        handed = [*steps[0].args, *steps[0].keywords]
    return not all(_is_action(each, _holders(method, nodes, before=each)) for each in handed)


def _calls(nodes: list[ast.AST], method: str) -> list[ast.Call]:
    calls = (node for node in nodes if isinstance(node, ast.Call))
    return [call for call in calls if getattr(call.func, "attr", None) == method]


def _holders(method: Callable[..., Any], nodes: list[ast.AST], before: Any) -> set[str]:
    """The variables that are sure to hold an argument, when the node `before` is reached."""
    holders, spoilt = set(inspect.signature(method).parameters), set[str]()
    values = {node.targets[0]: node.value for node in nodes if isinstance(node, ast.Assign)}
    targets = (node for node in nodes if isinstance(node, ast.Name | ast.Subscript))
    for target in sorted(targets, key=lambda node: node.lineno):
        if isinstance(target.ctx, ast.Store) and target.lineno <= getattr(before, "lineno", 0):
            name = ast.unparse(getattr(target, "value", target))  # `a[0] = 0` changes `a`.
            (holders if _is_action(values.get(target), holders - spoilt) else spoilt).add(name)
    return holders - spoilt


def _is_action(node: ast.AST | None, holders: set[str]) -> bool:
    """Whether this expression is one of the `holders`, perhaps converted."""
    match node:
        case ast.Starred(inner) | ast.keyword(_, inner):
            return _is_action(inner, holders)
        case ast.Call(ast.Attribute(inner, "item" | "copy"), []):
            return _is_action(inner, holders)
        case ast.Call(function, [inner], []) if ast.unparse(function) in CONVERSIONS:
            return _is_action(inner, holders)
    return isinstance(node, ast.Name) and node.id in holders
