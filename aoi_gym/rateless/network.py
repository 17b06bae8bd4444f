"""Several sources that share one channel, one a slot."""

from dataclasses import dataclass, fields
from functools import cached_property, partial
from reprlib import repr as short
from typing import Any, ClassVar, NamedTuple

import numpy as np

from aoi_gym._utils.checks import number_in
from aoi_gym._utils.types import Info, Keywords
from aoi_gym.core.layout import in_batches
from aoi_gym.core.mdp import ProductMDP, product_of
from aoi_gym.core.problem import (
    MAX_SOURCES,
    Act,
    Choices,
    Chooser,
    IndependentSource,
    Lumping,
    NotLumpable,
    Outcomes,
)
from aoi_gym.model import Model, advance
from aoi_gym.rateless.layout import CONTINUE, START, RatelessLayout
from aoi_gym.rateless.link import LinkLayout, ManySteps, RatelessProblem, info_of, kernels, stacked
from aoi_gym.rateless.network_source import NetworkSource

DEFAULTS: dict[str, object] = {"k": (1, 5), "p": (0.8, 0.5), "weights": (5.0, 1.0)}


@dataclass(frozen=True)
class NetworkLayout(RatelessLayout):
    all_sizes: tuple[int, ...]

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.all_sizes

    @property
    def keywords(self) -> dict[str, Any]:
        return {"k": self.k, "p": (1.0,) * len(self.k)}  # A network must name some probabilities.

    def fallback(self, states: np.ndarray) -> np.ndarray:
        return by_index(self, states, self.ages(states))

    def channel(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return actions // 2

    def channel_keywords(self, probabilities: list[float]) -> dict[str, Any]:
        return {"p": tuple(probabilities[: len(self.k)])}


def by_index(
    layout: RatelessLayout, states: np.ndarray, index: np.ndarray, interrupt: bool = False
) -> np.ndarray:
    """Serve the source with the largest index, and start anew if it has no symbol through.

    Without `interrupt`, an update that has a symbol through is finished first.
    """
    holding = np.greater(layout.sources(states)[2], 0, order="F")  # NumPy is slow on short rows.
    eligible = interrupt | holding | ~holding.any(axis=-1, keepdims=True)
    return layout.serving(np.where(eligible, index, -np.inf), np.where(holding, CONTINUE, START))


class Parameters(NamedTuple):
    """Arrays with an entry a source."""

    k: np.ndarray
    p: np.ndarray
    weights: np.ndarray
    exponents: np.ndarray


@dataclass(frozen=True)
class Network(RatelessProblem):
    """The served source follows the link's rule. For the others, a slot is like an erased one."""

    env_id: ClassVar[str] = "RatelessAoINetwork-v0"
    k: tuple[int, ...]
    p: tuple[float, ...]
    weights: tuple[float, ...]
    age_exponent: tuple[float, ...]

    @classmethod
    def from_keywords(cls, **keywords: Any) -> "Network":
        others = {name: value for name, value in keywords.items() if value is not None}
        given = {own.name: others.pop(own.name) for own in fields(cls) if own.name in others}
        for name, value in others.items():
            if value:
                raise ValueError(f"a network of sources excludes {name}={short(value)}")
        defaults = DEFAULTS | {"age_exponent": 1.0}
        if given.keys() & {"k", "p"}:  # The default weights belong to the default sources.
            defaults["weights"] = 1.0
        lists = _of_one_length(defaults | given, given)
        each_source = zip(lists["k"], lists["p"], lists["age_exponent"], strict=True)
        sources = [Model(k, p, age_exponent=exponent) for k, p, exponent in each_source]
        return cls(
            k=tuple(source.k for source in sources),
            p=tuple(float(source.delivery[0]) for source in sources),
            weights=tuple(number_in("a weight", each, "(0, 1e12]") for each in lists["weights"]),
            age_exponent=tuple(source.age_exponent for source in sources),
        )

    @property
    def keywords(self) -> dict[str, Any]:
        linear = set(self.age_exponent) == {1}
        keywords = {"k": self.k, "p": self.p, "weights": self.weights}
        return keywords if linear else keywords | {"age_exponent": self.age_exponent}

    @cached_property
    def layout(self) -> RatelessLayout:
        return NetworkLayout(self.k) if len(self.k) > 1 else LinkLayout(self.k[0])

    @cached_property
    def arrays(self) -> Parameters:
        return Parameters(*map(np.array, (self.k, self.p, self.weights, self.age_exponent)))

    @property
    def shares(self) -> np.ndarray:
        """The best fixed probabilities of serving each source, for a linear cost."""
        own = self.arrays
        roots = np.sqrt(own.weights * (3 * own.k - 1) / own.p)
        return np.asarray(roots / roots.sum())

    @property
    def ages_at_random(self) -> np.ndarray:
        """Each source's mean age, when it is served with its probability in `shares`."""
        own = self.arrays
        return np.asarray((3 * own.k - 1) / (2 * own.p * self.shares))

    @property
    def baselines(self) -> dict[str, Act]:
        layout, own = self.layout, self.arrays
        rates = np.sqrt(own.weights * own.p / own.k)

        def max_age_first(states: np.ndarray) -> np.ndarray:
            return by_index(layout, states, layout.ages(states))

        def max_weight(states: np.ndarray, interrupt: bool = False) -> np.ndarray:
            return by_index(layout, states, rates * layout.ages(states), interrupt)

        return {
            "max-age-first": max_age_first,
            "max-weight": max_weight,
            "max-weight-interrupt": partial(max_weight, interrupt=True),
        }

    @cached_property
    def independent_sources(self) -> list[tuple[IndependentSource, float]]:
        sources = map(NetworkSource, self.k, self.p, self.age_exponent)
        return list(zip(sources, self.weights, strict=True))

    @cached_property
    def usual_max_ages(self) -> tuple[int, ...]:
        outages = np.array([source.longest_service for source, _ in self.independent_sources])
        ages = np.maximum(2 * self.ages_at_random + 1.3 * outages, self.layout.least_ages + 2)
        return tuple(np.ceil(ages).astype(int).tolist())

    def cost(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        ages = self.layout.ages(states)
        exponents = self.arrays.exponents
        costs = ages if (exponents == 1).all() else ages**exponents
        return np.asarray(costs @ self.arrays.weights)

    def outcomes(self, states: np.ndarray, actions: np.ndarray) -> Outcomes:
        k, p = self.arrays.k, self.arrays.p
        source = actions // 2
        # A row for each source, since NumPy is slow on short rows.
        age, d, l = (own.T.copy() for own in self.layout.sources(states))
        served = source == np.arange(len(k))[:, None]
        starts = served * (actions % 2)

        def after(useful: np.ndarray | bool) -> np.ndarray:
            entries = advance(k[:, None], age, d, l, starts, useful)[:3]
            return np.stack(entries, axis=1).reshape(states.shape[::-1]).T.copy()

        return stacked([(p[source], after(served)), (1 - p[source], after(False))])

    def capped(self, caps: np.ndarray) -> ProductMDP:
        """For the optimum, an update with no symbol through is as good as none."""
        numbering = self.layout.numbering(caps, merged=True)
        sources = map(NetworkSource, self.k, self.p, self.age_exponent)
        each = zip(sources, numbering.spaces, self.weights, strict=True)
        tables = [source.table_over(space).weighted(weight) for source, space, weight in each]
        return product_of(numbering, tables, slowest=int(caps.argmax()))

    def log_capped_size(self, caps: np.ndarray) -> float:
        k = np.array(self.k)
        depths = caps - k + 1.0
        return float(np.log(depths + (k - 1) * depths**2 / 2).sum())

    def lumping(self, choose: Chooser, likely_states: np.ndarray) -> Lumping:
        return lumping_empty_updates(self.layout, choose, likely_states)

    def blank_info(self) -> Info:
        costs = {"source_costs": np.zeros(len(self.k))} if len(self.k) > 1 else {}
        return super().blank_info() | costs

    def step_many(
        self, columns: np.ndarray, actions: np.ndarray, key: int, clear: np.ndarray | None
    ) -> ManySteps:
        rewards, flags, costs = kernels().step_network(columns, actions, key, *self.arrays)
        info = info_of(flags)
        if len(costs) > 1:
            info["source_costs"] = costs.T
        return rewards, info


def _of_one_length(values: Keywords, given: Keywords) -> dict[str, list[Any]]:
    """Each keyword as a list. One number stands for all sources."""
    lists = {
        name: list(value)
        for name, value in values.items()
        if isinstance(value, list | tuple | np.ndarray)
    }
    lengths = {len(items) for items in lists.values()}
    if len(lengths) > 1:
        found = ", ".join(
            f"{name} has {len(items)}" + ("" if name in given else " by default")
            for name, items in lists.items()
        )
        raise ValueError(f"the lists must be of equal length, with an entry a source; but {found}")
    count = lengths.pop() if lengths else 1
    if not 1 <= count <= MAX_SOURCES:
        raise ValueError(f"a network has from 1 to {MAX_SOURCES:,} sources, got {count:,}")
    return {name: lists.get(name, [value] * count) for name, value in values.items()}


def forget_empty_ages(layout: RatelessLayout, states: np.ndarray) -> np.ndarray:
    """Such a d becomes 1, which still tells that a start would preempt."""
    states = states.copy()
    _, d, l = layout.sources(states)
    np.minimum(d, 1, out=d, where=l == 0)
    return states


def lumping_empty_updates(layout: RatelessLayout, choose: Chooser, likely: np.ndarray) -> Lumping:
    """Treat as one the states that differ only in the d of updates with no symbol through.

    That loses nothing if the policy neither reads such a d nor continues such an update. It is
    checked on the likeliest states, and again on every state that is visited.
    """
    random = np.random.default_rng(0)

    def same(states: np.ndarray, twins: np.ndarray) -> Choices:
        """The policy's choices in `states`, which must be those in their `twins` too."""
        choices = choose(states)
        _, d, l = layout.sources(states)
        source, action = np.divmod(choices.actions, 2)
        continues_empty = ((d > 0) & (l == 0))[choices.rows, source] & (action == 0)
        if continues_empty.any() or not all(map(np.array_equal, choices, choose(twins))):
            raise NotLumpable
        return choices

    def with_other_ages(states: np.ndarray) -> Choices:
        twins = states.copy()
        ages, d, l = layout.sources(twins)
        other = 1 + random.random(d.shape) * (ages - layout.sizes)
        np.copyto(d, other.astype(np.int64), where=(d > 0) & (l == 0))
        return same(states, twins)

    for part in in_batches(likely):
        batch = part.astype(np.int64)
        same(batch, forget_empty_ages(layout, batch))
    return Lumping(with_other_ages, partial(forget_empty_ages, layout))
