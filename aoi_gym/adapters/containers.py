"""Policies that are no functions: arrays, dicts and torch modules."""

import contextlib
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from numbers import Real
from reprlib import repr as short
from typing import TYPE_CHECKING, Any, TypeGuard

import gymnasium as gym
import numpy as np

from aoi_gym._utils.types import MaxAge
from aoi_gym.adapters.models import check_weights
from aoi_gym.adapters.stacks import Stack
from aoi_gym.core.layout import Layout
from aoi_gym.policies.probing import NoAnswer

if TYPE_CHECKING:
    import torch

MISSING = -1  # the action where a dict has no entry
NAN_VALUES = "the policy's values are NaN, so no action is the best; its training may have diverged"
MODULE_CONTRACT = (
    "a torch module must map a batch of the env's observations to a value for each action. Pass "
    "the env that it was trained on, or wrap it in a function from observations to actions"
)


def is_module(policy: object) -> TypeGuard["torch.nn.Module"]:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(policy, torch.nn.Module)


def from_module(module: "torch.nn.Module", layout: Layout) -> Callable[[Any], Any]:
    """A module gives actions, or a value for each action, of which the largest is taken."""
    import torch

    if type(module).forward is torch.nn.Module.forward and "forward" not in vars(module):
        parts = " or ".join(f"`.{name}`" for name, _ in module.named_children())
        raise ValueError(
            f"{type(module).__name__} has no `forward`. Pass the actor, which is its part that "
            f"maps observations to a value for each action{parts and f', such as {parts}'}"
        )
    check_weights(module)
    # Inputs get the type and the device of the module's own weights.
    floats = (weights for weights in module.parameters() if weights.is_floating_point())
    example = next(floats, torch.zeros(0))
    in_training = [part for part in module.modules() if part.training]

    def act(observations: np.ndarray) -> Any:
        with torch.no_grad(), _evaluating(in_training):
            try:
                answer = module(torch.as_tensor(observations).to(example))
            except Exception as error:
                with contextlib.suppress(Exception):
                    return module(observations)  # It converts its input by itself.
                raise ValueError(f"{MODULE_CONTRACT}; it raised {short(error)}") from error
        if not isinstance(answer, torch.Tensor | np.ndarray | np.generic | int):
            raise ValueError(f"{MODULE_CONTRACT}; it gave {short(answer)}")
        values = torch.as_tensor(answer)
        if values.isnan().any():
            raise ValueError(NAN_VALUES)
        if layout.channels > 1 and values.shape[-1:] == (layout.channels * layout.action_count,):
            values = values.unflatten(-1, (layout.channels, -1))
        # With a value for each action, the last axis of the observations has turned into theirs.
        axes = np.ndim(observations)
        has_that_axis = axes > 0 and values.ndim == axes + len(layout.action_shape)
        has_values = has_that_axis and values.shape[-1] > 1
        return values.argmax(-1) if has_values else values

    return act


@contextlib.contextmanager
def _evaluating(parts: list["torch.nn.Module"]) -> Iterator[None]:
    """Dropout and batch normalisation act as after `.eval()`, and training can then go on."""
    for part in parts:
        vars(part)["training"] = False
    try:
        yield
    finally:
        for part in parts:
            vars(part)["training"] = True


def from_mapping(table: Mapping[Any, Any], layout: Layout) -> Callable[[np.ndarray], np.ndarray]:
    """Keys are observations, as tuples or numbers. Values are actions, or their values."""
    default = table.default_factory if isinstance(table, defaultdict) else None
    absent = _choice(default() if default else {}, layout)
    actions = {key: _choice(value, layout) for key, value in table.items()}

    def act(observations: np.ndarray) -> np.ndarray:
        rows = observations.tolist()
        keys = map(tuple, rows) if observations.ndim > 1 else rows
        return np.array([actions.get(key, absent) for key in keys])

    return act


def check_keys(table: Mapping[Any, Any], stack: Stack) -> None:
    """A dict whose keys are of another kind would match no state, and so never be used."""
    shown = stack.observe(np.array([stack.problem.layout.start]))[0]
    example = shown if isinstance(shown, tuple) else shown.tolist()
    key = next(iter(table), None)
    parts = np.array(key, object)
    has_its_shape = parts.shape == np.array(example, object).shape
    if not (has_its_shape and all(isinstance(part, Real | np.bool_) for part in parts.flat)):
        raise ValueError(
            f"the dict's keys must be the env's observations, such as {short(example)} as a tuple "
            f"or a number, and its values actions or their values; its first key is {short(key)}. "
            "Pass the env that it was learned on, or wrap it in a function"
        )


def _choice(value: Any, layout: Layout) -> Any:
    """An action itself, or the best of a dict of action values, or of an axis for each channel."""
    if np.isnan(np.asarray(list(value.values()) if isinstance(value, Mapping) else value)).any():
        raise ValueError(NAN_VALUES)
    if isinstance(value, Mapping):
        if not value:
            return np.full(layout.action_shape, MISSING).tolist()
        best = layout.checked_actions(max(value, key=value.__getitem__))
        return best.reshape(layout.action_shape)
    if layout.channels == 1:
        return np.argmax(value) if np.ndim(value) else value
    if np.shape(value) == (layout.action_count,) * layout.channels:
        return np.unravel_index(np.argmax(value), np.shape(value))
    return layout.checked_actions(value)


def from_array(
    array: np.ndarray, stack: Stack, max_age: MaxAge | None
) -> Callable[[np.ndarray], np.ndarray]:
    """Indexed by observation, and then perhaps by action, in which case the largest is taken."""
    layout = stack.problem.layout
    if stack.view or any(stage.observe for stage in stack.stages):
        grid = _grid_of(stack.space)
        if grid is None or (table := _chosen(array, grid[1], layout)) is None:
            raise ValueError(
                f"an array of shape {array.shape} does not have an action, or a value for each "
                f"action, for each observation of {stack.space}; wrap it in a function of the "
                "observation"
            )
        return lambda shown: _within(table, np.reshape(shown.tolist(), (len(shown), -1)) - grid[0])
    sizes = array.shape[: len(layout.start)]
    if len(sizes) < len(layout.start) or (actions := _chosen(array, sizes, layout)) is None:
        raise ValueError(
            f"cannot tell which states an array of shape {array.shape} is for. Pass what numbers "
            "its rows: the RatelessAoIDiscrete-v0 env that it was learned on, or for a toolbox's "
            "vector of actions the `CappedModel`. An array indexed [δ, d, l] or [δ, d, l, action] "
            "takes max_age="
        )
    if max_age is None:
        oldest = layout.ages(np.array(sizes) - 1).min()
        raise ValueError(
            f"read as indexed by the state, the array ends at age {oldest}; give max_age={oldest} "
            "or less, past which the fallback policy acts. If it is indexed by a wrapper's "
            "observations, pass the env with that wrapper"
        )
    return partial(_within, actions)


def _grid_of(space: gym.Space) -> tuple[np.ndarray, tuple[int, ...]] | None:
    """The lowest value of each entry and the number of its values, if those are few."""
    if isinstance(space, gym.spaces.Discrete):
        return np.array([space.start]), (int(space.n),)
    if isinstance(space, gym.spaces.MultiDiscrete):
        return space.start.ravel(), tuple(space.nvec.ravel().tolist())
    if isinstance(space, gym.spaces.Box) and space.dtype.kind in "iu":
        return space.low.ravel(), tuple((space.high - space.low + 1).ravel().tolist())
    if isinstance(space, gym.spaces.Tuple) and all(hasattr(part, "n") for part in space):
        return np.array([part.start for part in space]), tuple(int(part.n) for part in space)
    return None


def _chosen(array: np.ndarray, states: tuple[int, ...], layout: Layout) -> np.ndarray | None:
    """The actions in an array of actions or of their values, if its first axes are `states`.

    A state with a NaN gets NaN, since an array may have those in the cells that are no states.
    """
    if array.shape == (*states, *layout.action_shape):
        return array
    each_channel = (layout.action_count,) * layout.channels
    if array.shape != (*states, *each_channel):
        return None
    values = array.reshape(*states, -1)
    best = np.stack(np.unravel_index(values.argmax(axis=-1), each_channel), axis=-1)
    if (is_nan := np.isnan(values).any(axis=-1, keepdims=True)).any():
        best = np.where(is_nan, np.nan, best)
    return best.reshape(*states, *layout.action_shape)


def _within(actions: np.ndarray, places: np.ndarray) -> np.ndarray:
    outside = ((places < 0) | (places >= actions.shape[: places.shape[1]])).any(axis=1)
    if outside.any():
        raise NoAnswer(
            f"an array of shape {actions.shape} has no entry for the state "
            f"{tuple(places[outside][0].tolist())}; give a lower max_age"
        )
    found = actions[tuple(places.T)]
    if np.isnan(found).any():
        raise ValueError(NAN_VALUES)
    return np.asarray(found)
