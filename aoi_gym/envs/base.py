"""What the scalar and the vector env share."""

from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_gym.core.layout import one_or_all
from aoi_gym.core.problem import Problem
from aoi_gym.core.views import DiscreteView, ScaledView, View
from aoi_gym.problems import configure


class ProblemEnv:
    """An env over one problem. The adapters know our envs by this type."""

    def _configure(
        self, observation: str = "state", family: str = Problem.env_id, **keywords: Any
    ) -> tuple[spaces.Space[Any], spaces.Space[Any]]:
        """Set up the problem, and return the spaces of one link's observations and actions."""
        views: dict[str, Any] = {
            "scaled": (ScaledView, "age_scale"),
            "discrete": (DiscreteView, "max_age"),
        }
        if observation not in ("state", *views):
            raise ValueError(f"observation must be state, scaled or discrete, got {observation!r}")
        kind, setting = views.get(observation, (None, ""))
        value = keywords.pop(setting, None)
        for name, (_, other) in views.items():
            if other in keywords:
                raise ValueError(f"{other} goes with the {name} observation, and so with its id")
        self.problem, self.trace = configure(family=family, **keywords)
        self.layout = self.problem.layout
        self.k = one_or_all(self.layout.sizes)
        self.view: View | None = kind(self.layout, value) if kind else None
        shown = self.view.space if self.view else self.layout.observation_space()
        return shown, spaces.Discrete(self.layout.action_count)

    def _start_states(self, options: dict[str, Any] | None) -> np.ndarray:
        state = (options or {}).get("state")
        return np.array(self.layout.start) if state is None else self.layout.checked(state)

    def run_here(self, function: Any) -> Any:
        """Call `function` with this env: the way to look at one that lives in a subprocess."""
        return function(self)
