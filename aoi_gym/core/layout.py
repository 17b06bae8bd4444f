"""What states and actions look like. A layout holds no chance and no cost, so agents may see it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from reprlib import repr as short
from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_gym._checks import whole_number
from aoi_gym.model import MAX_START_AGE

UNBOUNDED = 2**62  # an int64 Box with an infinite bound cannot be sampled once batched


class Layout(ABC):
    """A state is (δ, d, l) for each source, then some bits. Action 2i + a has source i take a."""

    @property
    @abstractmethod
    def sizes(self) -> tuple[int, ...]:
        """Each source's k."""

    @property
    def bits(self) -> tuple[int, ...]:
        """The entries after the sources', as a reset leaves them."""
        return ()

    @property
    @abstractmethod
    def keywords(self) -> dict[str, Any]:
        """The keywords that any problem with this layout has."""

    @abstractmethod
    def finish(self, states: np.ndarray) -> np.ndarray:
        """The rule for old ages: finish an update, or else start one. It starves no source."""

    @abstractmethod
    def describe(self) -> str:
        """The entries of a state, in words."""

    def applied(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """The actions that take effect in this step."""
        return actions

    def adopt(self, rule: Callable[[np.ndarray], Any]) -> Callable[[np.ndarray], Any] | None:
        """A rule of the plain link as one for these states, if there is such a thing."""
        return None

    def channel(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Which of the channel's chances a step's symbol meets."""
        return np.zeros_like(actions)

    def channel_keywords(self, chances: list[float]) -> dict[str, Any]:
        """The keywords for those chances."""
        return {"p": chances[0]}

    def since_start(self, states: np.ndarray) -> np.ndarray:
        """The slots since the last update was started."""
        if len(self.sizes) > 1:
            raise ValueError("fixed_redundancy is a rule for one source, and not for a network")
        return np.where(states[..., 1] == 0, states[..., 0], states[..., 1])

    @cached_property
    def start(self) -> tuple[int, ...]:
        """The state after a reset: a fresh update has just been decoded."""
        return (*(entry for k in self.sizes for entry in (k, 0, 0)), *self.bits)

    @cached_property
    def action_count(self) -> int:
        return 2 * len(self.sizes)

    def observation_space(self) -> spaces.Box:
        low = [entry for k in self.sizes for entry in (k, 0, 0)] + [0] * len(self.bits)
        # l stays below k, but at k = 1 the checkers warn of bounds that are equal.
        high = [entry for k in self.sizes for entry in (UNBOUNDED, UNBOUNDED, max(k - 1, 1))]
        return spaces.Box(np.array(low), np.array(high + [1] * len(self.bits)), dtype=np.int64)

    def sources(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Views of δ, d and l, each as (..., sources)."""
        end = 3 * len(self.sizes)
        return states[..., 0:end:3], states[..., 1:end:3], states[..., 2:end:3]

    def ages(self, states: np.ndarray) -> np.ndarray:
        return self.sources(states)[0]

    def bits_of(self, states: np.ndarray) -> np.ndarray:
        return states[..., 3 * len(self.sizes) :]

    def served(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, ...]:
        """For rows of states: the source that is served, its action, and its δ, d and l."""
        source, action = np.divmod(self.applied(states, actions), 2)
        rows = np.arange(len(states))
        return source, action, *(column[rows, source] for column in self.sources(states))

    def valid(self, values: np.ndarray) -> np.ndarray:
        (age, d, l), k = self.sources(values), np.array(self.sizes)
        possible = (age >= d + k) & (age < MAX_START_AGE) & (l >= 0) & (l <= d) & (l < k)
        whole = (values == np.floor(values)).all(axis=-1)
        return whole & possible.all(axis=-1) & np.isin(self.bits_of(values), (0, 1)).all(axis=-1)

    def checked(self, states: Any) -> np.ndarray:
        """Return `states` as integers, or raise an error that names the first invalid one."""
        k = self.sizes[0] if len(self.sizes) == 1 else short(self.sizes)
        rule = (
            f"a state is whole numbers {self.describe()} with δ ≥ d + k, 0 ≤ l ≤ d and l < k = {k}"
        )
        try:
            values = np.asarray(states, dtype=float)
        except (TypeError, ValueError, OverflowError):
            values = np.empty(0)
        if values.shape[-1:] != (len(self.start),):
            raise ValueError(f"invalid state {short(states)}: {rule}")
        if not (valid := self.valid(values)).all():
            first = tuple(np.asarray(states)[~valid][0].tolist())
            raise ValueError(f"invalid state {first}: {rule}")
        return values.astype(np.int64)

    def for_each_source(self, name: str, value: Any) -> tuple[Any, ...]:
        """One value for all sources, or one for each."""
        values = tuple(value) if np.ndim(value) else (value,) * len(self.sizes)
        if len(values) != len(self.sizes):
            raise ValueError(
                f"{name} must be one number, or one for each of the {len(self.sizes)} sources; "
                f"got {short(value)}"
            )
        return values

    def last_ages(self, max_age: Any) -> np.ndarray:
        """`max_age` for each source. Below 2k, a capped state could have l > d."""
        ages = zip(self.sizes, self.for_each_source("max_age", max_age), strict=True)
        return np.array([whole_number(f"the last age for k = {k}", a, 2 * k) for k, a in ages])


def one_or_all(values: Any) -> Any:
    """A figure for each source, as users see it: a plain number where there is one source."""
    return values[0] if len(values) == 1 else tuple(values)
