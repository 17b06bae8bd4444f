"""One source that learns each slot's outcome some slots late."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from aoi_gym.core.mdp import ProductMDP
from aoi_gym.core.problem import RARELY, Act, Outcomes, Problem
from aoi_gym.model import Model, channel_moves
from aoi_gym.rateless.layout import RatelessLayout
from aoi_gym.rateless.link import Link, LinkLayout, ManySteps, RatelessProblem

MAX_DELAY = 1000  # Each slot of delay adds an entry to the state.
MOST_FAILURES = 400  # A period with more failures in a row cannot be the best.
MOST_PERIODS = 400  # tried at once


@dataclass(frozen=True)
class LateLayout(RatelessLayout):
    """The link's state of `delay` slots ago, and then the actions since, oldest first."""

    link: LinkLayout
    delay: int

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.link.sizes

    @property
    def bits(self) -> dict[str, int]:
        return self.link.bits | {f"a_{slot + 1}": 0 for slot in range(self.delay)}

    @property
    def keywords(self) -> dict[str, Any]:
        return self.link.keywords | {"feedback_delay": self.delay}

    def known(self, states: np.ndarray) -> np.ndarray:
        return states[..., : -self.delay]

    def unreported(self, states: np.ndarray) -> np.ndarray:
        return states[..., -self.delay :]

    def applied(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return states[..., -self.delay]

    def adopt(self, of_link: Act) -> Act:
        """A policy of the plain link, made to start only while no start is still unreported."""

        def act(states: np.ndarray) -> np.ndarray:
            may_start = ~self.unreported(states).any(axis=-1)
            return of_link(self.known(states)) * may_start

        return act

    def fallback(self, states: np.ndarray) -> np.ndarray:
        return self.adopt(self.link.fallback)(states)

    def since_start(self, states: np.ndarray) -> np.ndarray:
        latest_first = self.unreported(states)[..., ::-1]
        reported = self.link.since_start(states) + self.delay
        return np.where(latest_first.any(axis=-1), latest_first.argmax(axis=-1) + 1, reported)


@dataclass(frozen=True)
class LateFeedback(RatelessProblem):
    """A step applies the oldest action to the old state. The cost is that state's too."""

    link: Link
    delay: int

    def __post_init__(self) -> None:
        if self.link.model.energy_price:
            raise ValueError(
                "feedback_delay excludes energy_price: a source that has not yet heard of a "
                "decoding would go on paying"
            )

    @property
    def keywords(self) -> dict[str, Any]:
        return self.link.keywords | {"feedback_delay": self.delay}

    @cached_property
    def layout(self) -> LateLayout:
        return LateLayout(self.link.layout, self.delay)

    @property
    def baselines(self) -> dict[str, Act]:
        of_link = self.link.baselines.items()
        adopted = {f"late-{name}": self.layout.adopt(act) for name, act in of_link}
        return adopted | {"fixed-redundancy": self._ignoring_feedback}

    def _ignoring_feedback(self, states: np.ndarray) -> np.ndarray:
        return (self.layout.since_start(states) >= self._best_period).astype(np.int64)

    @cached_property
    def _best_period(self) -> int:
        return best_period(self.link.model, self.link.service_time(RARELY))

    @property
    def usual_max_ages(self) -> tuple[int, ...]:
        return (self.link.usual_max_ages[0] + 3 * self.delay,)

    @property
    def relaxed(self) -> Problem:
        return self.link

    def cost(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self.link.cost(states, self.layout.applied(states, actions))

    def outcomes(self, states: np.ndarray, actions: np.ndarray) -> Outcomes:
        unreported = self.layout.unreported(states)
        probabilities, known = self.link.outcomes(self.layout.known(states), unreported[:, 0])
        after = np.empty((*probabilities.shape, states.shape[1]), np.int64)
        after[..., : -self.delay] = known
        after[..., -self.delay : -1] = unreported[:, None, 1:]
        after[..., -1] = actions[:, None]
        return Outcomes(probabilities, after)

    def step_many(
        self, columns: np.ndarray, actions: np.ndarray, key: int, clear: np.ndarray | None
    ) -> ManySteps:
        known, unreported = columns[: -self.delay], columns[-self.delay :]
        result = self.link.step_many(known, unreported[0], key, clear)
        unreported[:-1] = unreported[1:]
        unreported[-1] = actions
        return result

    def capped(self, caps: np.ndarray) -> ProductMDP:
        # As bits, oldest first, the actions and the new one are the link's move and the next ones.
        queues = 2**self.delay
        return self.link.with_queue(self.layout, caps, np.arange(2 * queues).reshape(queues, 2))


def best_period(model: Model, longest: int) -> int:
    """The n up to `longest` with the lowest cost, on any channel and for any code and cost."""
    unfinished = _unfinished(model, longest)
    periods = np.arange(model.k, longest + 1)
    while True:
        stride = math.ceil(len(periods) / MOST_PERIODS)
        tried = periods[::stride]
        best = int(tried[np.argmin([_cost(model, unfinished, n) for n in tried])])
        if stride == 1:
            return best
        periods = periods[abs(periods - best) < stride]


def _unfinished(model: Model, slots: int) -> np.ndarray:
    """[t, c, c']: an update begun after outcome c is not in after t slots, which end in c'."""
    moves = channel_moves(model)
    mass = np.zeros((2, 2, model.k))  # [c, c', l]
    mass[:, :, 0] = np.eye(2)
    found = np.empty((slots + 1, 2, 2))
    for t in range(slots + 1):
        found[t] = mass.sum(axis=2)
        mass = moves.T @ mass
        raised = mass[:, 1] * model.novelty
        mass[:, 1] -= raised
        mass[:, 1, 1:] += raised[:, :-1]
    return found


def _cost(model: Model, unfinished: np.ndarray, n: int) -> float:
    """In slot t of a period the age is t if its update is in. If not, each failure adds n."""
    moves = channel_moves(model)
    failing = unfinished[n]
    stationary = np.array([moves[1, 0], moves[0, 1]]) / (moves[1, 0] + moves[0, 1])
    slots = np.arange(n)
    waiting = unfinished[:n].sum(axis=2)  # [t, c]
    total = (1 - waiting @ stationary) @ model.cost(slots)

    last_success = stationary @ (np.linalg.matrix_power(moves, n) - failing)
    unaccounted = stationary
    for periods_ago in range(1, MOST_FAILURES):
        total += (waiting @ last_success) @ model.cost(slots + periods_ago * n)
        last_success = last_success @ failing
        unaccounted = unaccounted @ failing
        if unaccounted.sum() < 1e-16:
            break
    total += (waiting @ unaccounted) @ model.cost(slots + (periods_ago + 1) * n)
    return float(total / n)
