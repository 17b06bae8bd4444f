"""What the link, late feedback and the network have in common: states of (δ, d, l) and bits."""

import math
from abc import abstractmethod
from functools import cached_property
from reprlib import repr as short
from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_gym._utils.types import MaxAge
from aoi_gym.core.layout import UNBOUNDED, Layout, Shape, one_or_all
from aoi_gym.model import MAX_START_AGE
from aoi_gym.rateless.numbering import RatelessNumbering

WAIT, CONTINUE, START = 0, 1, 2  # a source's own actions


def source_shape(k: int, bits: dict[str, int] | None = None) -> Shape:
    bits = bits or {}
    entries = ("age", "d", "l", *bits)
    start = (k, 0, 0, *bits.values())
    return Shape(entries, start, ages=("age", "d"), actions=("wait", "continue", "start"))


class RatelessLayout(Layout):
    """A state is (δ, d, l) for each source, then some bits.

    Some source is always served, so action 2i continues source i's update and 2i + 1 starts one.
    """

    may_idle = False

    @property
    @abstractmethod
    def sizes(self) -> tuple[int, ...]:
        """Each source's k."""

    @property
    def bits(self) -> dict[str, int]:
        """The entries after the sources' by name, as a reset leaves them."""
        return {}

    def applied(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """The actions that take effect in this step."""
        return actions

    def channel(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Which of the channel's probabilities a step's symbol meets."""
        return states[:, 3] if "last" in self.bits else np.zeros_like(actions)

    def channel_keywords(self, probabilities: list[float]) -> dict[str, Any]:
        """The keywords for those probabilities."""
        names = ("p_after_erasure", "p_after_success") if "last" in self.bits else ("p",)
        return dict(zip(names, probabilities, strict=False))

    def since_start(self, states: np.ndarray) -> np.ndarray:
        """The slots since the last update was started."""
        if len(self.sizes) > 1:
            raise ValueError("fixed_redundancy is a policy for one source, and not for a network")
        age, d = states[..., 0], states[..., 1]
        return np.where(d == 0, age, d)  # After a decoding, δ is that update's age.

    @property
    def k(self) -> Any:
        """As `gym.make` takes it: one number, or for a network a tuple."""
        return one_or_all(self.sizes)

    @cached_property
    def shapes(self) -> tuple[Shape, ...]:
        *others, last = self.sizes
        return (*map(source_shape, others), source_shape(last, self.bits))

    def sources(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Views of δ, d and l, each as (..., sources)."""
        end = 3 * len(self.sizes)
        return states[..., 0:end:3], states[..., 1:end:3], states[..., 2:end:3]

    def ages(self, states: np.ndarray) -> np.ndarray:
        return self.sources(states)[0]

    def young(self, states: np.ndarray, last_ages: np.ndarray) -> np.ndarray:
        # The entry d is always below δ. NumPy is slow along short rows, so this goes by columns.
        return np.logical_and.reduce(np.less_equal(self.ages(states), last_ages, order="F"), -1)

    def canonical(self, states: np.ndarray) -> np.ndarray:
        """An update with no symbol through is as good as none."""
        states = states.copy()
        _, d, l = self.sources(states)
        d *= l > 0
        return states

    @property
    def starving_columns(self) -> np.ndarray:
        return self.age_columns  # An update is never older than the monitor's.

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest value of each entry."""
        low = [entry for k in self.sizes for entry in (k, 0, 0)] + [0] * len(self.bits)
        # l stays below k, but at k = 1 the checkers warn of bounds that are equal.
        high = [entry for k in self.sizes for entry in (UNBOUNDED, UNBOUNDED, max(k - 1, 1))]
        return np.array(low), np.array(high + [1] * len(self.bits))

    def observation_space(self) -> spaces.Box:
        return spaces.Box(*self.bounds, dtype=np.int64)

    def valid(self, values: np.ndarray) -> np.ndarray:
        age, d, l = self.sources(values)
        k = np.array(self.sizes)
        possible = (age >= d + k) & (age < MAX_START_AGE) & (l >= 0) & (l <= d) & (l < k)
        bits = values[..., 3 * len(k) :]
        return possible.all(axis=-1) & np.isin(bits, (0, 1)).all(axis=-1)

    def describe(self) -> str:
        each = f" for each of {len(self.sizes):,} sources" if len(self.sizes) > 1 else ""
        bits = f", and then 0 or 1 for each of {short([*self.bits])}" if self.bits else ""
        return f"(δ, d, l){each} with δ ≥ d + k, 0 ≤ l ≤ d and l < k = {short(self.k)}{bits}"

    def describe_actions(self) -> str:
        if len(self.sizes) == 1:
            return "0 (continue) or 1 (start)"
        return (
            f"{super().describe_actions()}: 2i continues source i's update, and 2i + 1 starts one"
        )

    @property
    def disruptive_actions(self) -> slice:
        return slice(1, None, 2)  # the starts

    @cached_property
    def least_ages(self) -> np.ndarray:
        return 2 * np.array(self.sizes)  # Below that, a clipped state could have l > d.

    @property
    def discrete_ages(self) -> np.ndarray:
        return 10 * np.array(self.sizes) + 2 * sum(self.sizes)

    def numbering(self, max_age: MaxAge, merged: bool = False) -> RatelessNumbering:
        return RatelessNumbering(self, self.sizes, max_age, merged)

    def log_table_size(self, last_ages: np.ndarray) -> float:
        k = np.array(self.sizes)
        depths = last_ages - k + 1.0  # At the last age, d takes this many values.
        # The sum, over each δ and d, of the min(d + 1, k) values that l can take.
        counts = k * (depths * (depths + 1) - depths * (k - 1) + (k - 1) * (k - 2) / 3) / 2
        return float(np.log(counts).sum() + len(self.bits) * math.log(2))
