"""What one env and the vector env share: their keywords, and the options of `reset`."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec

from aoi_gym._utils.checks import nearest
from aoi_gym.core.problem import Problem
from aoi_gym.envs.observations import DiscreteView, View, scaled_view
from aoi_gym.envs.spaces import ChannelActions
from aoi_gym.envs.specs import Spec
from aoi_gym.problems import ALL_KEYWORDS, CHANNEL_KEYWORDS, as_model, configure

VIEW_SETTINGS = {"scaled": "age_scale", "discrete": "max_age"}


class _Parameter:
    """A keyword of `gym.make` as an attribute. Setting it would change nothing, so that raises."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, env: "ProblemEnv | None", owner: type) -> Any:
        if env is None:
            return self
        if env.trace is not None and self._name in CHANNEL_KEYWORDS:
            return None
        if self._name == "k":
            return getattr(env.layout, "k", None)
        holder = env.view if self._name in VIEW_SETTINGS.values() else as_model(env.problem)
        return env.problem.keywords.get(self._name, getattr(holder, self._name, None))

    def __set__(self, env: "ProblemEnv", value: object) -> None:
        raise AttributeError(_cannot_change(self._name, value))


class ProblemEnv:
    """An env over one problem. The adapters know our envs by this type."""

    trace: np.ndarray | None
    _family = "AoI-v0"  # the id whose keywords it takes, unless the keyword `family` names another
    _spec: EnvSpec | None = None

    @property
    def spec(self) -> EnvSpec | None:
        """How the env was made. Gymnasium sets it."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec and Spec.of(spec)

    def _configure(
        self, observation: str = "state", problem: Problem | None = None, **keywords: Any
    ) -> None:
        """Check the keywords. Our own code passes a `problem` that it has, in place of them."""
        if observation not in ("state", *VIEW_SETTINGS):
            raise ValueError(f"observation must be state, scaled or discrete, got {observation!r}")
        view_setting = keywords.pop(VIEW_SETTINGS.get(observation, ""), None)
        for name, other in VIEW_SETTINGS.items():
            if other in keywords:
                raise ValueError(f"{other} goes with the {name} observation, and so with its id")

        self._follows_edits = problem is None
        if problem is None:
            self.problem, self.trace = configure(**{"family": self._family} | keywords)
            _check_has_its_code(self.problem)
        else:
            self.problem, self.trace = problem, keywords.get("trace")
        self.layout = self.problem.layout

        self.view: View | None = None
        if observation == "scaled":
            self.view = scaled_view(self.layout, view_setting)
        elif observation == "discrete":
            self.view = DiscreteView(self.layout, view_setting)

    def _spaces(self) -> tuple[spaces.Space[Any], spaces.Space[Any]]:
        """Of one env's observations and actions."""
        shown = self.view.space if self.view else self.layout.observation_space()
        actions = self.layout.action_space()
        if isinstance(actions, spaces.MultiDiscrete):
            actions = ChannelActions(actions.nvec)
        return shown, actions

    def _follow_edits(self) -> bool:
        """Forget what a user's sources have answered, which may have changed. False if nothing."""
        before = self.problem
        if self._follows_edits:
            self.problem = before.afresh()
            self.layout = self.problem.layout
        return self.problem is not before

    def _start_states(self, options: dict[str, Any] | None, *other_options: str) -> np.ndarray:
        known = ("state", *other_options)
        for name, value in (options or {}).items():
            if name not in known:
                _point_out_option(str(name), value, known)
        state = (options or {}).get("state")
        return np.array(self.layout.start) if state is None else self.layout.checked(state)

    def run_here(self, function: Callable[["ProblemEnv"], object]) -> object:
        """Call `function` with this env: the way to look at one that lives in a subprocess."""
        return function(self)


for _name in (*ALL_KEYWORDS, *VIEW_SETTINGS.values()):
    setattr(ProblemEnv, _name, _Parameter(_name))


def _check_has_its_code(problem: Problem) -> None:
    """The record of one of our sources has become that source. A user's is still a record."""
    for source in problem.keywords.get("sources", ()):
        if isinstance(source, dict):
            raise ValueError(
                f"this needs the code of the source {source['type']}, which a spec or a file does "
                "not hold, and which is never imported unasked. Pass sources=[...] yourself, as in "
                "gym.make(spec, sources=[MySource()]) or Minari's "
                "recover_environment(sources=[MySource()])"
            )


def _cannot_change(name: str, value: object) -> str:
    return (
        f"{name} cannot be changed once the env is made; make a new one, with "
        f"gym.make(..., {name}={value!r})"
    )


def _point_out_option(name: str, value: object, known: tuple[str, ...]) -> None:
    if name in ALL_KEYWORDS:
        raise ValueError(f"reset takes no option {name!r}: {_cannot_change(name, value)}")
    if guess := nearest(name, known):
        raise ValueError(f"reset takes no option {name!r}; did you mean {guess!r}?")
    # It may be meant for a wrapper.
    warnings.warn(
        f"reset ignores the option {name!r}; it takes {' and '.join(known)}", stacklevel=4
    )
