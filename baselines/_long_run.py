"""What either engine finds out about a policy."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

FAR = 10**9  # an age that stands for all very large ones
NEARLY_STARVES = (
    "the policy's ages have a very long tail, as when it all but starves the monitor; give max_age "
    "to have it finish its updates past that age, or use `simulate`"
)


@dataclass(frozen=True)
class LongRun:
    """Averages per slot.

    Attributes:
        age_distribution: Entry x is the share of slots that start at age x, over all sources.
        visits: Gives the states that the policy visits, and its share of the time in each.
    """

    source_ages: tuple[float, ...]
    average_cost: float
    send_rate: float
    preemption_rate: float
    mean_peak_age: float = math.inf
    age_distribution: np.ndarray = field(default_factory=lambda: np.zeros(0))
    time_past_table: float | None = None
    starves_from: tuple[int, ...] | None = None
    visits: Callable[[], tuple[np.ndarray, np.ndarray]] | None = None

    def entry_rate(self, source: int, age: int) -> float:
        """How often a slot this source is of this age."""
        if len(self.source_ages) == 1 or self.visits is None:
            return float(self.age_distribution[age : age + 1].sum())
        states, shares = self.visits()
        return float(shares @ (states[:, 3 * source] == age))

    @property
    def average_age(self) -> float:
        return sum(self.source_ages) / len(self.source_ages)
