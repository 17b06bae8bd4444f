"""Other ways to show a state: one number for tabular code, and scaled features for networks."""

from typing import Any

import numpy as np
from gymnasium import spaces

from aoi_gym._checks import number_in
from aoi_gym.core.layout import Layout, one_or_all
from aoi_gym.core.numbering import Numbering

FEATURE_RANGE = 4.0  # in units of the age scale


class DiscreteView:
    """The state's row in a table. Older states share the last age's rows."""

    def __init__(self, layout: Layout, max_age: Any = None) -> None:
        if max_age is None:
            max_age = [10 * k + 2 * sum(layout.sizes) for k in layout.sizes]
        self.numbering = Numbering(layout, max_age)
        self.space: spaces.Space[Any] = spaces.Discrete(self.numbering.size)

    def __call__(self, states: np.ndarray) -> Any:
        return self.numbering.index(states)

    def could_show(self, observations: np.ndarray) -> bool:
        return bool((observations % 1 == 0).all())


class ScaledView:
    """For each source, centred δ and d, a flag for d = 0 and l one-hot; then the state's bits."""

    def __init__(self, layout: Layout, age_scale: Any = None) -> None:
        if age_scale is None:
            age_scale = [1.5 * (k + sum(layout.sizes)) for k in layout.sizes]
        scales = layout.for_each_source("age_scale", age_scale)
        self._scales = np.array([number_in("age_scale", scale, "(0, inf)") for scale in scales])
        self._layout, self.age_scale = layout, one_or_all(self._scales.tolist())
        widths = np.array(layout.sizes) + 3
        self._first, self._end = np.cumsum(widths) - widths, int(widths.sum())
        self._owner = np.repeat(np.arange(len(widths)), layout.sizes)  # of each one-hot entry
        self._held = np.concatenate([np.arange(k) for k in layout.sizes])
        self._one_hot = self._first[self._owner] + 3 + self._held
        self.one_hots = np.split(self._one_hot, np.cumsum(layout.sizes)[:-1])  # by source
        self.d_places = self._first + 1
        self.width = self._end + len(layout.bits)
        self.space: spaces.Space[Any] = spaces.Box(
            -2.0, 2 * FEATURE_RANGE, (self.width,), np.float32
        )

    def __call__(self, states: np.ndarray) -> np.ndarray:
        states = np.asarray(states)
        age, d, l = self._layout.sources(states)
        features = np.empty((*states.shape[:-1], self.width), np.float32)
        features[..., self._first] = 2 * np.minimum(age / self._scales, FEATURE_RANGE) - 2
        features[..., self.d_places] = 2 * np.minimum(d / self._scales, FEATURE_RANGE) - 1
        features[..., self._first + 2] = d == 0
        features[..., self._one_hot] = l[..., self._owner] == self._held
        features[..., self._end :] = self._layout.bits_of(states)
        return features

    def could_show(self, observations: np.ndarray) -> bool:
        """Whether these are the features of some states, at this scale."""
        ages = (observations[..., [self._first, self.d_places]] + [[2], [1]]) / 2
        slots = np.where(ages < FEATURE_RANGE, ages * self._scales, 0)
        flags = np.delete(observations, [*self._first, *self.d_places], axis=-1)
        whole = np.allclose(slots, slots.round(), rtol=0, atol=1e-5 * self._scales.max())
        return whole and bool(np.isin(flags, (0, 1)).all())


View = DiscreteView | ScaledView
