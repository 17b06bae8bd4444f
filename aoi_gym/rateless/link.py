"""One source with instant feedback: the paper's problem, and its variants."""

import importlib
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from types import ModuleType
from typing import Any, ClassVar

import numpy as np

from aoi_gym._utils.types import Info
from aoi_gym.core.mdp import ProductMDP, certain
from aoi_gym.core.problem import LONGEST_SERVICE, RARELY, Act, Outcomes, Problem, tabulate_problem
from aoi_gym.model import Model, channel_moves
from aoi_gym.rateless.layout import RatelessLayout

EVENTS = ("sent", "delivered", "decoded", "preempted")
ManySteps = tuple[np.ndarray, dict[str, np.ndarray]]  # the rewards and the info

BURSTY_DEFAULTS = {"p_after_success": 0.9, "p_after_erasure": 0.1}
_REPEATING = np.array([0.0, 1.0])  # a channel that is sure to repeat its last outcome


class RatelessProblem(Problem):
    """What the link, late feedback and the network have in common."""

    env_id: ClassVar[str] = "RatelessAoI-v0"

    @property
    @abstractmethod
    def layout(self) -> RatelessLayout: ...

    @abstractmethod
    def step_many(
        self, columns: np.ndarray, actions: np.ndarray, key: int, clear: np.ndarray | None
    ) -> ManySteps:
        """Advance `columns`, a state in each, in place. `clear` is a trace's entries."""

    @property
    def age_never_helps(self) -> bool:
        return True  # The coupling of the paper's Lemmas 1 and 2 holds for every variant.

    def copies(self, count: int) -> "Columns":
        return Columns(self, count)

    def blank_info(self) -> Info:
        return dict.fromkeys(EVENTS, False) | {"resource_use": 0.0}

    def sends(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return np.logical_or(*self._starts_and_in_flight(states, actions))

    def preempts(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return np.logical_and(*self._starts_and_in_flight(states, actions))

    def _starts_and_in_flight(
        self, states: np.ndarray, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of the source that is served."""
        source, action = np.divmod(self.layout.applied(states, actions), 2)
        d = self.layout.sources(states)[1][np.arange(len(states)), source]
        return action == 1, d > 0


class Columns:
    """Copies of a problem with a state in each column, so that compiled loops vectorise."""

    def __init__(self, problem: RatelessProblem, count: int) -> None:
        self._problem = problem
        self._columns = np.zeros((len(problem.layout.start), count), np.int64)

    def put(self, chosen: np.ndarray, states: np.ndarray) -> None:
        self._columns[:, chosen] = states.T

    def states(self) -> np.ndarray:
        return np.asarray(kernels().observe(self._columns))

    def step(self, actions: np.ndarray, key: int, recorded: np.ndarray | None) -> ManySteps:
        return self._problem.step_many(self._columns, actions, key, recorded)


@cache
def kernels() -> ModuleType:
    """Imported late, since one env must not load Numba."""
    return importlib.import_module("aoi_gym.rateless.kernels")


def info_of(flags: np.ndarray) -> dict[str, np.ndarray]:
    """From a row for each of `EVENTS`."""
    info = dict(zip(EVENTS, flags, strict=False))  # An array is slow to tell its end.
    info["resource_use"] = info["sent"].astype(float)
    return info


def stacked(outcomes: Iterable[tuple[np.ndarray, np.ndarray]]) -> Outcomes:
    """From (probabilities, next states) for each outcome in turn."""
    probabilities, states = zip(*outcomes, strict=True)
    return Outcomes(np.stack(probabilities, axis=1), np.stack(states, axis=1))


@dataclass(frozen=True)
class LinkLayout(RatelessLayout):
    """(δ, d, l), and on a Markov channel the last slot's outcome."""

    size: int
    bursty: bool = False

    @property
    def sizes(self) -> tuple[int, ...]:
        return (self.size,)

    @property
    def bits(self) -> dict[str, int]:
        return {"last": 1} if self.bursty else {}

    @property
    def keywords(self) -> dict[str, Any]:
        return {"k": self.size, "bursty": self.bursty}

    def fallback(self, states: np.ndarray) -> np.ndarray:
        return (states[..., 1] == 0).astype(np.int64)


@dataclass(frozen=True)
class Link(RatelessProblem):
    """One source with instant feedback: the paper's problem, and its variants."""

    model: Model

    @classmethod
    def from_keywords(cls, bursty: bool = False, **keywords: Any) -> "Link":
        return cls(Model(**(BURSTY_DEFAULTS | keywords if bursty else keywords)))

    @property
    def keywords(self) -> dict[str, Any]:
        return self.model.keywords

    @cached_property
    def layout(self) -> LinkLayout:
        return LinkLayout(self.model.k, self.model.bursty)

    @property
    def baselines(self) -> dict[str, Act]:
        return {
            "restart": lambda states: (states[..., 2] == 0).astype(np.int64),
            "persistent": self.layout.fallback,
        }

    @property
    def zero_baselines(self) -> list[str]:
        return ["restart"]

    @cached_property
    def usual_max_ages(self) -> tuple[int, ...]:
        model = self.model
        longest = self.service_time(RARELY)
        # With a price on energy, the best policy idles for about so long after a decoding.
        idling = 2 * (model.energy_price * self.service_time(0.4)) ** (1 / (model.age_exponent + 1))
        return (max(2 * longest + int(idling), (model.deadline or 0) + longest),)

    def priced(self, price: float) -> "Link":
        return Link(replace(self.model, energy_price=self.model.energy_price + price))

    def service_time(self, tail: float) -> int:
        """A time t such that an update needs more than t slots with probability `tail` at most."""
        model = self.model
        moves = channel_moves(model)
        unfinished = np.zeros((2, model.k + 1))  # [last outcome, l]
        unfinished[:, :-1] = 1.0
        for slots in range(LONGEST_SERVICE):
            if unfinished[:, 0].max() <= tail:
                return slots
            unfinished[1, :-1] += model.novelty * (unfinished[1, 1:] - unfinished[1, :-1])
            unfinished = moves @ unfinished
        return LONGEST_SERVICE

    def cost(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self.model.cost(states[:, 0], (actions == 1) | (states[:, 1] > 0))

    def outcomes(self, states: np.ndarray, actions: np.ndarray) -> Outcomes:
        useful, useless, erased = self.model.outcomes(states, actions)
        all_differ = self.model.field_size is not None
        return stacked([useful, useless, erased] if all_differ else [useful, erased])

    def capped(self, caps: np.ndarray) -> ProductMDP:
        return self.with_queue(self.layout, caps, np.array([[0, 1]]))

    def with_queue(self, layout: RatelessLayout, caps: np.ndarray, queue: np.ndarray) -> ProductMDP:
        """The capped link, whose actions pass through a queue: the inner table's targets."""
        own, numbering = self.layout.numbering(caps), layout.numbering(caps)
        table, order = tabulate_problem(self, own), tuple(range(len(numbering.parts)))
        return ProductMDP(numbering, table, own.states[:, 0], certain(queue), order)

    def step_many(
        self, columns: np.ndarray, actions: np.ndarray, key: int, clear: np.ndarray | None
    ) -> ManySteps:
        model = self.model
        delivery = model.delivery if clear is None else _REPEATING
        if clear is None:
            clear = columns[3] == 1 if model.bursty else np.zeros(len(actions), bool)
        rewards, flags = kernels().step(
            columns, clear, actions, key, delivery, model.novelty, *model.pricing
        )
        if model.bursty:
            columns[3] = clear
        return rewards, info_of(flags)
