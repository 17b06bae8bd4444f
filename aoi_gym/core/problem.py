"""What a problem is. Envs, the general engine, agents, runs and reports use only this."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from reprlib import repr as short
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from aoi_gym._utils.checks import TooLarge
from aoi_gym._utils.display import printable
from aoi_gym._utils.types import Info, Json, Keywords
from aoi_gym.core.layout import Layout, Numbering, Shape
from aoi_gym.core.mdp import ProductMDP, TabularMDP

MAX_SOURCES = 1000
LONGEST_SERVICE = 20_000  # No exact answer reaches past this many slots.
RARELY = 1e-9  # A source's `longest_service` is passed with this probability.
LEAST_TESTED_AGE = 200  # A user's source is tabulated to this age, however low its cap is.
LEAST_GROWTH = 1.04  # A table is made again only if its ages grow by this factor.
MOST_LISTED = 8  # values of a list, in a description
_USUAL_COSTS = (("age_exponent", 1), ("energy_price", 0))  # A description leaves these out.
Act = Callable[[np.ndarray], np.ndarray]  # from a batch of states to their actions
Transcript = dict[tuple[int, ...], bytes]  # from (*state, action) to a source's answer


class Outcomes(NamedTuple):
    """Every way that a step can go. An outcome that is not needed has the probability 0."""

    probabilities: np.ndarray  # [row, outcome]
    states: np.ndarray  # [row, outcome, entry]


class Choices(NamedTuple):
    """Every action that a policy may take in a batch of states, in the order of the states."""

    rows: np.ndarray
    actions: np.ndarray
    probabilities: np.ndarray


Chooser = Callable[[np.ndarray], Choices]


class Lumping(NamedTuple):
    """Some states stand for others. `choose` raises `NotLumpable` if the policy minds that."""

    choose: Chooser
    simplify: Callable[[np.ndarray], np.ndarray]


class NotLumpable(Exception):
    """The policy tells apart some states that a `Lumping` would treat as one."""


class Copies(Protocol):
    """Many copies of a problem that step together: the inside of a vector env."""

    def put(self, chosen: np.ndarray, states: np.ndarray) -> None:
        """Set the states of the copies that a mask chooses."""

    def states(self) -> np.ndarray:
        """A new array with a state in each row."""

    def step(
        self, actions: np.ndarray, key: int, recorded: np.ndarray | None
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The rewards and the info. `key` seeds this step's draws."""


class SourceTable(NamedTuple):
    """One source by itself, with each age clipped at its cap. The states are in order of age.

    Attributes:
        default_actions: [state]: how a simple policy serves it.
        refreshes: [state, action, outcome]: whether the age, unclipped, does not rise.
        resource_uses: [state, action]. The rateless network leaves these last three empty.
    """

    caps: tuple[int, ...]
    states: np.ndarray
    mdp: TabularMDP
    default_actions: np.ndarray = np.zeros(0, int)
    refreshes: np.ndarray = np.zeros(0, bool)
    resource_uses: np.ndarray = np.zeros(0)

    @property
    def cells(self) -> int:
        return self.mdp.targets.size


class IndependentSource(Hashable, Protocol):
    """One of several independent sources. Equal ones need to be solved only once."""

    @property
    def shape(self) -> Shape: ...

    @property
    def service_time(self) -> float:
        """About the slots from one refresh to the next, when it is served in every slot."""

    @property
    def longest_service(self) -> int:
        """A time that those slots pass with the probability 10^-9."""

    def tabulate(self, caps: tuple[int, ...]) -> SourceTable:
        """With each of `shape.ages` clipped at its cap."""

    def tabulate_past(self, caps: tuple[int, ...]) -> SourceTable:
        """With far higher caps, to see what these hide."""

    @property
    def is_shipped(self) -> bool:
        """Whether it is one of ours, whose costs are powers of an age that never helps."""

    @property
    def transcript(self) -> Transcript | None:
        """All that it has answered so far. None if that was too much to keep."""

    def first_difference(self, transcript: Transcript) -> Hashable:
        """None if it gives the same answers. Otherwise, where and how it first differs."""


def grown_table(
    source: IndependentSource,
    table: SourceTable,
    wanted: ArrayLike,
    most_cells: float,
    limits: tuple[type[Exception], ...] = (TooLarge, OverflowError),
) -> SourceTable:
    """The source's table, grown toward the `wanted` caps in steps, so as to stop near `most_cells`.

    A formula need not reach so far, so it also stops short of ages that raise one of the `limits`.
    """
    largest_growth = 8.0
    while np.less(table.caps, wanted).any():
        growth = min(largest_growth, most_cells / table.cells) ** (1 / len(table.caps))
        if growth < LEAST_GROWTH:
            break
        caps = np.clip(wanted, table.caps, np.ceil(growth * np.array(table.caps))).astype(int)
        try:
            with np.errstate(over="ignore"):
                table = source.tabulate(tuple(caps.tolist()))
        except limits:
            tried = min(growth, float((caps / table.caps).max()))
            largest_growth = tried ** (len(caps) / 2)
    return table


class Problem(ABC):
    """A decision problem with a cost in each slot."""

    env_id: ClassVar[str]

    @property
    @abstractmethod
    def keywords(self) -> dict[str, Any]:
        """What to pass to `gym.make`, `solve` or `evaluate` to get this problem."""

    @property
    def record(self) -> Json:
        """`keywords` as plain data, for files."""
        return self.keywords

    @property
    def variants(self) -> list[str]:
        """The keywords by which this problem departs from the paper's."""
        return [name for name in self.keywords if name not in ("k", "p")]

    @property
    @abstractmethod
    def layout(self) -> Layout:
        """Its states and actions."""

    @property
    @abstractmethod
    def baselines(self) -> dict[str, Act]:
        """The simple baseline policies, by name."""

    @property
    def zero_baselines(self) -> list[str]:
        """The names of the baselines that compete for the score 0."""
        return list(self.baselines)

    @property
    @abstractmethod
    def usual_max_ages(self) -> tuple[int, ...]:
        """For each source, an age that a good policy hardly ever passes."""

    def __str__(self) -> str:
        return describe(self.keywords)

    # For problems that a user's code defines, which may be edited between two calls

    def afresh(self) -> "Problem":
        """The problem as it is now, with nothing remembered. Each public call begins with this."""
        return self

    def transcripts(self) -> list[Transcript | None]:
        """What each source has answered so far. Whatever has been computed rests on that alone."""
        return []

    def repeats(self, earlier: "Problem", transcripts: Sequence[Transcript | None]) -> bool:
        """Whether what was computed from an earlier problem's `transcripts` holds for this one."""
        return self == earlier

    def fingerprint(self) -> Json:
        """`record`, with a digest of its table in place of each source of a user's.

        It tells whether a problem in another process, or in a sweep's folder, is this one.
        """
        return self.record

    # For the exact methods

    @abstractmethod
    def cost(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """The cost of a step from each row."""

    @abstractmethod
    def outcomes(self, states: np.ndarray, actions: np.ndarray) -> Outcomes:
        """Where a step from each row can lead."""

    @abstractmethod
    def capped(self, caps: np.ndarray) -> ProductMDP:
        """The finite problem in which each source's ages stop at its cap."""

    def log_capped_size(self, caps: np.ndarray) -> float:
        """About the logarithm of the capped problem's states."""
        return self.layout.log_table_size(caps)

    def capped_size(self, caps: np.ndarray) -> float:
        """The capped problem's states, counted. That may take as long as listing them does."""
        return math.exp(min(self.log_capped_size(caps), 700))  # More would overflow.

    def listed_ages(self, wanted: int) -> np.ndarray:
        """For each source, `wanted`, or a lower age past which its states take too long to list."""
        return np.full(self.layout.source_count, wanted)

    @property
    def fallback_may_starve(self) -> bool:
        """Whether an age can grow without end under the fallback policy and the baselines."""
        return False

    @property
    def age_never_helps(self) -> bool:
        """Whether a theorem says so. Otherwise the solver tests it."""
        return False

    @property
    def independent_sources(self) -> list[tuple[IndependentSource, float]]:
        """Each source and its weight, if they share nothing but the channels. Otherwise none."""
        return []

    @property
    def relaxed(self) -> "Problem | None":
        """An easier problem whose optimum is no higher, for when this one is too large."""
        return None

    @property
    def has_steep_cost(self) -> bool:
        """Whether some cost is so high that a state may matter, however rare it is."""
        return False

    def check_can_be_refreshed(self) -> None:  # noqa: B027
        """Refuse a source that can stop being refreshed for good. Only the long run needs this."""

    def check_has_enough_channels(self, states: np.ndarray) -> None:
        """Refuse a state in which more sources must be served than there are channels."""
        layout = self.layout
        if not layout.forbids_actions:
            return
        must_be_served = ~layout.allowed(states)[..., 0]
        for row in np.flatnonzero(must_be_served.sum(axis=1) > layout.channels)[:1]:
            sources = np.flatnonzero(must_be_served[row]).tolist()
            raise ValueError(
                f"in the state {short(tuple(states[row].tolist()))}, the sources {short(sources)} "
                f"may not wait, but there {'is' if layout.channels == 1 else 'are'} only "
                f"channels={layout.channels}. Give more channels, or let `is_allowed` forbid "
                "waiting only after a source has been served"
            )

    def priced(self, price: float) -> "Problem":
        """This problem with a further cost of `price` for each unit of its resource use."""
        raise ValueError(
            f"a budget is for the link with instant feedback and for sources=[...], and not for "
            f"{self}. `aoi_gym.sources.Rateless` gives several rateless sources"
        )

    def lumping(self, choose: Chooser, likely_states: np.ndarray) -> Lumping:
        """A way to evaluate a policy over fewer states. Raises `NotLumpable` if there is none."""
        raise NotLumpable

    @abstractmethod
    def sends(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Whether any source transmits in each step."""

    def resource_use(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """What each step spends of the resource that a budget limits."""
        return self.sends(states, actions).astype(float)

    def preempts(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray | None:
        """Whether each step drops an update in flight. None if there is no such thing."""
        return None

    # For the envs

    @abstractmethod
    def copies(self, count: int) -> Copies:
        """This many copies, with a compiled step."""

    @abstractmethod
    def blank_info(self) -> Info:
        """The info of a reset, but for the mask: the keys of a step's, with nothing to tell."""


def tabulate_problem(problem: Problem, numbering: Numbering) -> TabularMDP:
    """The capped problem as one table, with an action for each of the layout's distinct ones."""
    states = numbering.states
    costs, targets, probabilities = [], [], []  # by action
    for action in problem.layout.distinct_actions:
        actions = np.repeat(action[None], len(states), axis=0)
        outcomes = problem.outcomes(states, actions)
        costs.append(problem.cost(states, actions))
        targets.append(numbering.index(outcomes.states))
        probabilities.append(outcomes.probabilities)

    table = TabularMDP.zeros(len(states), len(costs), outcomes=max(own.shape[1] for own in targets))
    for action, own in enumerate(targets):
        table.costs[:, action] = costs[action]
        table.targets[:, action, : own.shape[1]] = own
        table.probabilities[:, action, : own.shape[1]] = probabilities[action]
    return table


def describe(keywords: Keywords) -> str:
    """Keywords, or a problem's record, in a line."""
    return printable(", ".join(f"{name} = {_text(value)}" for name, value in keywords.items()))


def _text(value: object) -> str:
    if isinstance(value, dict) and {"type", "parameters"} <= value.keys():  # a source's record
        shown = (pair for pair in value["parameters"].items() if pair not in _USUAL_COSTS)
        parameters = (f"{name}={_text(own)}" for name, own in shown)
        return f"{value['type'].rpartition(':')[2]}({', '.join(parameters)})"
    if isinstance(value, list | tuple | np.ndarray):
        rest = f", … {len(value):,} in all" if len(value) > MOST_LISTED else ""
        return f"({', '.join(map(_text, value[:MOST_LISTED]))}{rest})"
    return f"{value:.10g}" if isinstance(value, float) else str(value)
