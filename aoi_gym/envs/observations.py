"""Other ways to show a state: one number for tabular code, and scaled features for networks."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_gym._utils.checks import number_in
from aoi_gym._utils.types import AgeScale, MaxAge
from aoi_gym.core.layout import Layout, for_each, one_or_all
from aoi_gym.custom.layout import SourcesLayout
from aoi_gym.rateless.layout import RatelessLayout

FEATURE_RANGE = 4.0  # Ages are clipped at this multiple of the age scale.
MOST_ONE_HOT = 16  # An entry with more values is shown as one number.
REMEMBERED_BYTES = 2**23  # of states and their observations


class View(ABC):
    """What an env shows in place of its states."""

    def __init__(self, space: spaces.Space[Any]) -> None:
        self.space = space
        self._remembered: dict[tuple[int, ...], Any] = {}
        state_bytes = 300 + 4 * math.prod(space.shape or ())  # about, with Python's overhead
        self._room = REMEMBERED_BYTES // state_bytes

    @abstractmethod
    def __call__(self, states: np.ndarray) -> Any:
        """The observations of states (..., entries)."""

    @abstractmethod
    def could_show(self, observations: np.ndarray) -> bool:
        """Whether these are the observations of some states, with this view's settings."""

    def of_one(self, state: tuple[int, ...]) -> Any:
        """One env's states recur, and copying an observation is faster than computing it."""
        shown = self._remembered.get(state)
        if shown is None:
            if len(self._remembered) > self._room:
                self._remembered.clear()
            shown = self._remembered[state] = self(np.array(state))
        return shown.copy() if shown.ndim else shown  # A number cannot be written to.

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_remembered": {}}


class DiscreteView(View):
    """The state's row in a table. Older states share the last age's rows."""

    def __init__(self, layout: Layout, max_age: MaxAge | None = None) -> None:
        self.numbering = layout.numbering(layout.discrete_ages if max_age is None else max_age)
        self.max_age = self.numbering.max_age
        super().__init__(spaces.Discrete(self.numbering.size))

    def __call__(self, states: np.ndarray) -> Any:
        return self.numbering.rows(states) if np.ndim(states) == 2 else self.numbering.index(states)

    def could_show(self, observations: np.ndarray) -> bool:
        return bool((observations % 1 == 0).all())


class ScaledView(View):
    """A state as float32 features of about unit size. `scaled_view` makes one.

    Attributes:
        width: How many features there are.
        one_hots: For each entry that is shown one-hot, its features in order.
        log_places: Features that begin at −1, and whose small values differ the most in effect.
        entry_ranges: [entry]: the lowest and highest value of a user's sources' entries.
    """

    one_hots: list[np.ndarray]
    log_places: np.ndarray
    entry_ranges = np.zeros((0, 2), int)

    def __init__(self, layout: Layout, age_scale: AgeScale, width: int) -> None:
        scales = for_each(layout.source_count, "age_scale", age_scale)
        self.scales = np.array([number_in("age_scale", scale, "(0, inf)") for scale in scales])
        self.age_scale = one_or_all(self.scales.tolist())
        self.width = width
        super().__init__(spaces.Box(-2.0, 2 * FEATURE_RANGE, (width,), np.float32))
        vars(self.space)["aoi_gym_age_scale"] = self.age_scale  # SB3 saves the space with a model.

    def _are_whole(self, shares: np.ndarray, scales: np.ndarray, flags: np.ndarray) -> bool:
        """Whether the shares of `scales` are whole slots or clipped, and the flags are 0 or 1."""
        slots = np.where(shares < FEATURE_RANGE, shares * scales, 0)
        are_ages = np.allclose(slots, slots.round(), rtol=0, atol=1e-5 * self.scales.max())
        return are_ages and bool(np.isin(flags, (0, 1)).all())


class RatelessFeatures(ScaledView):
    """For each source, centred δ and d, a flag for d = 0 and l one-hot; then the state's bits."""

    def __init__(self, layout: RatelessLayout, age_scale: AgeScale | None = None) -> None:
        if age_scale is None:
            age_scale = [1.5 * (k + sum(layout.sizes)) for k in layout.sizes]

        # Each feature reads one entry. A flag is 1 where that entry has the feature's value.
        features: list[tuple[int, int]] = []
        firsts = []
        self.one_hots = []
        for source, k in enumerate(layout.sizes):
            age, d, l = range(3 * source, 3 * source + 3)
            firsts.append(len(features))
            self.one_hots.append(len(features) + 3 + np.arange(k))
            features += [(age, 0), (d, 0), (d, 0), *((l, value) for value in range(k))]
        features += [(bit, 1) for bit in range(3 * len(firsts), len(layout.start))]
        self._columns, self._values = np.array(features).T.copy()
        super().__init__(layout, age_scale, width=len(features))
        self.log_places = np.add(firsts, 1)  # of d: the close decisions come early in an update

        # The features of δ and d are no flags. They are 2 min(entry / scale, 4) − centre.
        self._age_places = np.concatenate([firsts, self.log_places])
        self._age_columns = self._columns[self._age_places]
        self._half_scales = np.tile(self.scales, 2) / 2
        self._highest = np.full(2 * len(firsts), 2 * FEATURE_RANGE)
        self._centres = np.repeat([2.0, 1.0], len(firsts))

    def __call__(self, states: np.ndarray) -> np.ndarray:
        entries = np.asarray(states).T  # Indexing the first axis is the fastest.
        features = np.ascontiguousarray(self._values == entries[self._columns].T).astype(np.float32)
        ages = entries[self._age_columns].T / self._half_scales
        features.T[self._age_places] = (np.minimum(ages, self._highest) - self._centres).T
        return features

    def could_show(self, observations: np.ndarray) -> bool:
        shares = (observations[..., self._age_places] + self._centres) / 2
        flags = np.delete(observations, self._age_places, axis=-1)
        return self._are_whole(shares, 2 * self._half_scales, flags)


class SourceFeatures(ScaledView):
    """The features come in four groups, each in the order of the state's entries.

    1. Each age over its source's `age_scale`, centred, and clipped at four times that.
    2. The logarithm of each age, which still tells old ages apart.
    3. Each other entry with many values, scaled to lie from −1 to 1.
    4. Each other entry with few values, one-hot. Then a flag for each age that can be negative,
       since such a value usually stands for "none".
    """

    def __init__(
        self, layout: SourcesLayout, age_scale: AgeScale | None, entry_ranges: np.ndarray | None
    ) -> None:
        if age_scale is None:
            age_scale = 6 + 2 * layout.source_count / layout.channels
        self._ages = layout.unbounded_columns
        self.entry_ranges = layout.entry_ranges if entry_ranges is None else entry_ranges
        self._lowest, highest = self.entry_ranges.T
        self._spans = highest - self._lowest
        others = np.setdiff1d(np.arange(len(layout.start)), self._ages)
        self._wide = others[self._spans[others] >= MOST_ONE_HOT]
        narrow = others[self._spans[others] < MOST_ONE_HOT]
        self._signed = self._ages[self._lowest[self._ages] < 0]

        values = [np.arange(self._lowest[column], highest[column] + 1) for column in narrow]
        self._hot_columns = np.repeat(narrow, self._spans[narrow] + 1)
        self._hot_values = np.concatenate([np.zeros(0, int), *values])
        self._first_flag = 2 * len(self._ages) + len(self._wide)
        hot_places = self._first_flag + np.arange(len(self._hot_values))
        self.one_hots = [hot_places[self._hot_columns == column] for column in narrow]
        self.log_places = np.zeros(0, int)
        width = self._first_flag + len(self._hot_values) + len(self._signed)
        super().__init__(layout, age_scale, width)
        self._age_scales = self.scales[layout.column_sources[self._ages]]

    def __call__(self, states: np.ndarray) -> np.ndarray:
        states = np.asarray(states)
        ages = np.maximum(states.take(self._ages, -1), 0)
        shares = (states.take(self._wide, -1) - self._lowest[self._wide]) / self._spans[self._wide]
        groups = [
            2 * np.minimum(ages / self._age_scales, FEATURE_RANGE) - 2,
            np.log((1 + ages) / (1 + self._age_scales)).clip(-2.0, 2 * FEATURE_RANGE),
            (2 * shares - 1).clip(-2.0, 2.0),
            states[..., self._hot_columns] == self._hot_values,
            states.take(self._signed, -1) < 0,
        ]
        return np.concatenate(groups, axis=-1, dtype=np.float32)

    def could_show(self, observations: np.ndarray) -> bool:
        shares = (observations[..., : len(self._ages)] + 2) / 2
        return self._are_whole(shares, self._age_scales, observations[..., self._first_flag :])


def scaled_view(
    layout: Layout, age_scale: AgeScale | None = None, entry_ranges: np.ndarray | None = None
) -> ScaledView:
    """The features that suit this layout. With `entry_ranges`, the sources' code is not needed."""
    if isinstance(layout, RatelessLayout):
        return RatelessFeatures(layout, age_scale)
    assert isinstance(layout, SourcesLayout)
    return SourceFeatures(layout, age_scale, entry_ranges)
