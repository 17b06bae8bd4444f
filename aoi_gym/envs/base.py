"""What the scalar and the vector env share."""

from typing import Any

import numpy as np

from aoi_gym.problems import configure
from aoi_gym.problems.layout import one_or_all


class ProblemEnv:
    """An env over one problem. The adapters know our envs by this type."""

    def _configure(self, trace: Any, keywords: dict[str, Any]) -> None:
        self.problem, self.trace = configure(trace, **keywords)
        self.layout = self.problem.layout
        self.k = one_or_all(self.layout.sizes)

    def _start_states(self, options: dict[str, Any] | None) -> np.ndarray:
        state = (options or {}).get("state")
        return np.array(self.layout.start) if state is None else self.layout.checked(state)
