"""Several sources that share one channel, one a slot."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from reprlib import repr as short
from typing import Any, ClassVar

import numpy as np

from aoi_gym._checks import number_in
from aoi_gym.core.layout import Layout
from aoi_gym.core.numbering import Numbering
from aoi_gym.core.problem import Problem, Step
from aoi_gym.core.tables import Factor, Product
from aoi_gym.model import Model, advance
from aoi_gym.rateless.link import Link, LinkLayout
from aoi_gym.rateless.state_space import StateSpace

MAX_SOURCES = 1000
DEFAULTS = {"k": (1, 5), "p": (0.8, 0.5), "weights": (5.0, 1.0)}
CONTINUE, START, WAIT = 0, 1, 2  # a source's moves


@dataclass(frozen=True)
class NetworkLayout(Layout):
    k: tuple[int, ...]

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.k

    @property
    def keywords(self) -> dict[str, Any]:
        return {"k": self.k, "p": (1.0,) * len(self.k)}  # a network must name some chances

    def describe(self) -> str:
        return f"(δ, d, l) for each of {len(self.k):,} sources"

    def finish(self, states: np.ndarray) -> np.ndarray:
        return by_index(self, states, self.ages(states))

    def channel(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return actions // 2

    def channel_keywords(self, chances: list[float]) -> dict[str, Any]:
        return {"p": tuple(chances[: len(self.k)])}


def by_index(layout: Layout, states: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Finish an update that has a symbol through; or else start one, for the largest index."""
    holding = layout.sources(states)[2] > 0
    busy = np.asarray(holding.any(axis=-1))
    source = np.where(holding | ~busy[..., None], index, -np.inf).argmax(axis=-1)
    return np.asarray(2 * source + ~busy)


@dataclass(frozen=True)
class Network(Problem):
    """The served source follows the link's rule. For the others, a slot is like an erased one."""

    env_id: ClassVar[str] = "RatelessAoINetwork-v0"
    takes_trace: ClassVar[bool] = False
    k: tuple[int, ...]
    p: tuple[float, ...]
    weights: tuple[float, ...]
    age_exponent: tuple[float, ...]

    @classmethod
    def claims(cls, keywords: dict[str, Any]) -> bool:
        lists = (keywords.get(name) for name in ("k", "p", "age_exponent"))
        return "weights" in keywords or any(isinstance(v, list | tuple | np.ndarray) for v in lists)

    @classmethod
    def from_keywords(cls, **keywords: Any) -> "Network":
        given = {name: value for name, value in keywords.items() if value is not None}
        own = {f.name: given.pop(f.name) for f in fields(cls) if f.name in given}
        for name, value in given.items():
            if name not in ("bursty", "feedback_delay", *(f.name for f in fields(Model))):
                raise TypeError(f"a network has no keyword {name!r}")
            if value:
                raise ValueError(f"a network of sources excludes {name}={short(value)}")
        defaults = DEFAULTS | ({"weights": 1.0} if own.keys() & {"k", "p"} else {})
        lists = _of_one_length(defaults | {"age_exponent": 1.0} | own, own)
        sources = [Model(k, p, age_exponent=m) for k, p, _, m in zip(*lists.values(), strict=True)]
        return cls(
            tuple(source.k for source in sources),
            tuple(float(source.delivery[0]) for source in sources),
            tuple(number_in("a weight", weight, "(0, 1e12]") for weight in lists["weights"]),
            tuple(source.age_exponent for source in sources),
        )

    @property
    def keywords(self) -> dict[str, Any]:
        linear = set(self.age_exponent) == {1}
        keywords = {"k": self.k, "p": self.p, "weights": self.weights}
        return keywords if linear else keywords | {"age_exponent": self.age_exponent}

    @cached_property
    def layout(self) -> Layout:
        return NetworkLayout(self.k) if len(self.k) > 1 else LinkLayout(self.k[0])

    @cached_property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """k, p, the weights and the exponents."""
        return tuple(map(np.array, (self.k, self.p, self.weights, self.age_exponent)))

    @property
    def shares(self) -> np.ndarray:
        """The best fixed chances of serving each source, for a linear cost."""
        k, p, weights, _ = self.arrays
        roots = np.sqrt(weights * (3 * k - 1) / p)
        return np.asarray(roots / roots.sum())

    @property
    def rules(self) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
        (k, p, weights, _), layout = self.arrays, self.layout
        rates = np.sqrt(weights * p / k)
        return {
            "max-age-first": lambda states: by_index(layout, states, layout.ages(states)),
            "max-weight": lambda states: by_index(layout, states, rates * layout.ages(states)),
        }

    @cached_property
    def old_ages(self) -> tuple[int, ...]:
        k, p, *_ = self.arrays
        tails = {
            own: Link(Model(*own)).service_time(1e-9)
            for own in set(zip(self.k, self.p, strict=True))
        }
        tail = np.array([tails[own] for own in zip(self.k, self.p, strict=True)])
        usual = (3 * k - 1) / (2 * p * self.shares)  # the mean age when served at random
        return tuple(np.ceil(np.maximum(2 * usual + 1.3 * tail, 2 * k + 2)).astype(int).tolist())

    def cost(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        (_, _, weights, exponents), ages = self.arrays, self.layout.ages(states)
        return np.asarray((ages if (exponents == 1).all() else ages**exponents) @ weights)

    def outcomes(
        self, states: np.ndarray, actions: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        (k, p, *_), source = self.arrays, actions // 2
        served = source[:, None] == np.arange(len(k))
        own_actions = served * (actions % 2)[:, None]
        for chance, useful in [(p[source], served), (1 - p[source], False)]:
            after = advance(k, *self.layout.sources(states), own_actions, useful)[:3]
            yield chance, np.stack(after, axis=-1).reshape(states.shape)

    def step(self, state: tuple[int, ...], action: int, draw: float, clear: bool | None) -> Step:
        served, action = divmod(action, 2)
        after: list[int] = []
        cost, clear = 0.0, draw < self.p[served]
        for source, k in enumerate(self.k):
            age, d, l = state[3 * source : 3 * source + 3]
            own = source == served
            *moved, sent, decoded = advance(k, age, d, l, action * own, clear and own)
            after += moved
            cost += self.weights[source] * age ** self.age_exponent[source]
            if own:
                events = {"sent": sent, "delivered": sent and clear, "decoded": decoded}
                events["preempted"] = action == 1 and d > 0
        return tuple(after), cost, events

    def step_many(
        self, columns: np.ndarray, actions: np.ndarray, key: int, clear: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        from aoi_gym.rateless import kernels  # one env must not load Numba

        return kernels.step_network(columns, actions, key, *self.arrays)

    def capped(self, caps: Any) -> Product:
        """For the optimum, an update with no symbol through is as good as none."""
        numbering = Numbering(self.layout, caps, merged=True)
        factors = [self._source(i, part) for i, part in enumerate(numbering.parts)]
        k, p, *_ = self.arrays
        slowest = int((k / p / self.shares).argmax())
        others = factors[:slowest] + factors[slowest + 1 :]
        sizes = [len(factor.costs) for factor in others]
        places = np.indices(sizes).reshape(len(sizes), -1) if others else np.zeros((0, 1), int)
        count = places.shape[1]
        targets, chances = (
            np.zeros((count, 2 * len(k), 2), np.int32),
            np.zeros((count, 2 * len(k), 2)),
        )
        for action in range(2 * len(k)):
            served, move = divmod(action, 2)
            moves = [move if source == served else WAIT for source in range(len(k))]
            targets[:, action], chances[:, action] = moves.pop(slowest), (1.0, 0.0)
            for factor, place, own in zip(others, places, moves, strict=True):
                targets[:, action] = (
                    targets[:, action] * len(factor.costs) + factor.targets[place, own]
                )
                if own != WAIT:
                    chances[:, action] = factor.chances[place, own]
        costs = sum(
            (f.costs[place, :1] for f, place in zip(others, places, strict=True)),
            np.zeros((count, 1)),
        )
        ages, stride = numbering.parts[slowest].states[:, 0], int(np.prod(sizes[slowest:]))
        return Product(numbering, factors[slowest], ages, Factor(costs, targets, chances), stride)

    def _source(self, source: int, space: StateSpace) -> Factor:
        age, d, l = space.states.T
        targets = np.empty((space.size, 3, 2), np.int32)
        for move, outcome in np.ndindex(3, 2):
            useful = move != WAIT and outcome == 0
            after = advance(space.k, age, d, l, int(move == START), useful)[:3]
            targets[:, move, outcome] = space.index(np.column_stack(after))
        p = self.p[source]
        chances = np.tile([(p, 1 - p), (p, 1 - p), (1.0, 0.0)], (space.size, 1, 1))
        costs = self.weights[source] * age.astype(float) ** self.age_exponent[source]
        return Factor(np.repeat(costs[:, None], 3, axis=1), targets, chances)


def _of_one_length(values: dict[str, Any], given: dict[str, Any]) -> dict[str, list[Any]]:
    """Each keyword as a list. One number stands for all sources."""
    lists = {
        name: list(v) for name, v in values.items() if isinstance(v, list | tuple | np.ndarray)
    }
    if len(lengths := {len(items) for items in lists.values()}) > 1:
        found = ", ".join(
            f"{name} has {len(items)}" + ("" if name in given else " by default")
            for name, items in lists.items()
        )
        raise ValueError(f"the lists must be of equal length, with an entry a source; but {found}")
    count = lengths.pop() if lengths else 1
    if not 1 <= count <= MAX_SOURCES:
        raise ValueError(f"a network has from 1 to {MAX_SOURCES:,} sources, got {count:,}")
    return {name: lists.get(name, [value] * count) for name, value in values.items()}
