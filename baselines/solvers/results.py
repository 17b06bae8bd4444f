"""What either solver finds out: about a policy, and about the optimum."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from aoi_gym._utils.checks import number_in, whole_number
from aoi_gym.policies.stored import StoredPolicy

# The bounds are this far apart: absolutely for costs from 1 to 100, else relatively.
DEFAULT_WIDTH = 1e-6
LOOSEST_BOUNDS = 0.01  # A problem is refused if its bounds are relatively further apart.
MAX_HORIZON = 10**6
NEARLY_STARVES = (
    "the policy's ages have a very long tail, as when it all but starves the monitor; give max_age "
    "to have the fallback policy take over past that age, or use `simulate`"
)


class Criterion(NamedTuple):
    """What is minimised: by default, the long-run average cost with no constraint."""

    budget: float | None = None
    horizon: int | None = None

    @classmethod
    def checked(cls, budget: object, horizon: object) -> "Criterion":
        if budget is not None and horizon is not None:
            raise ValueError(
                "a budget limits the long-run mean use, so it excludes a horizon. Give one of the "
                "two, or put a price on the use in the cost"
            )
        return cls(
            None if budget is None else number_in("budget", budget, "[0, inf)"),
            None if horizon is None else whole_number("horizon", horizon, 1, MAX_HORIZON),
        )


LONG_RUN = Criterion()


def checked_tolerance(tolerance: object) -> float | None:
    """None stands for the default."""
    return None if tolerance is None else number_in("tolerance", tolerance, "[1e-8, 0.1]")


def allowed_width(cost: float, tolerance: float | None) -> float:
    """How far apart the general solver's bounds on this cost may be."""
    if tolerance is None:
        return DEFAULT_WIDTH * max(min(cost, 1.0), cost / 100) + 1e-12
    return tolerance * cost + 1e-12


@dataclass(frozen=True)
class LongRunAverages:
    """Averages per slot.

    Attributes:
        age_distribution: Entry x is the share of slots that start at age x, over all sources.
        visits: Gives the states that the policy visits, and its share of the time in each.
        starved_columns: The entries that grow for good, if the general solver found that.
        left_out: About the share of the cost that lies in states that were not explored, at most.
        resource_use: None if it equals `send_rate`, as it does in the link's solver.
    """

    source_ages: tuple[float, ...]
    average_cost: float
    send_rate: float
    preemption_rate: float | None
    mean_peak_age: float = math.inf
    age_distribution: np.ndarray = field(default_factory=lambda: np.zeros(0))
    time_past_table: float | None = None
    starves_from: tuple[int, ...] | None = None
    visits: Callable[[], tuple[np.ndarray, np.ndarray]] | None = None
    left_out: float = 0.0
    starved_columns: tuple[int, ...] = ()
    resource_use: float | None = None

    @property
    def mean_use(self) -> float:
        return self.send_rate if self.resource_use is None else self.resource_use

    def entry_rate(self, column: int, age: int) -> float:
        """The share of slots in which this column of the state, which is an age, equals `age`."""
        if len(self.source_ages) == 1 or self.visits is None:
            return float(self.age_distribution[age : age + 1].sum())
        states, shares = self.visits()
        return float(shares @ (states[:, column] == age))

    @property
    def average_age(self) -> float:
        if math.inf in self.source_ages:  # Then the others may be NaN.
            return math.inf
        return sum(self.source_ages) / len(self.source_ages)


@dataclass(frozen=True, repr=False)
class Optimum:
    """What a solver finds. `Solution` adds what it was asked, and describes the fields."""

    average_cost: float
    lower_bound: float
    upper_bound: float
    policy: StoredPolicy | Any
    max_age: int | tuple[int, ...]
    advantages: Callable[[np.ndarray], np.ndarray] | None = field(default=None, compare=False)
    caveat: str | None = None
    tested_age: float = math.inf
    price: float | None = None
    resource_use: float | None = None
    # The policy's mean ages, if the solver has them already, and ages that it hardly ever passes
    _known_ages: tuple[float, ...] | None = field(default=None, compare=False)
    _old_ages: tuple[int, ...] | None = field(default=None, compare=False)
