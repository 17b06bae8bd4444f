"""The policies that are nothing but arrays: tables and thresholds."""

from collections.abc import Callable
from reprlib import repr as short
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from aoi_gym._utils.checks import whole_number
from aoi_gym.core.layout import Layout, Numbering
from aoi_gym.core.problem import Problem
from aoi_gym.model import MAX_K, Model
from aoi_gym.policies.base import (
    FunctionPolicy,
    Policy,
    StochasticPolicy,
    check_suits,
    checked_probabilities,
    reads_states,
)
from aoi_gym.policies.probing import BatchedFunction, check_markov
from aoi_gym.rateless.layout import RatelessLayout
from aoi_gym.rateless.link import LinkLayout

MAX_THRESHOLD = 2**15 - 1  # Thresholds are stored in 16 bits.
CHECKED_STATES = 5000  # A function is tested for randomness in this many, before it is tabulated.


class StoredPolicy(Policy):
    """A `Policy` that can be saved as it is, such as a table or a `ThresholdPolicy`."""

    @property
    def layout_keywords(self) -> dict[str, Any]:
        """The keywords of `gym.make` that its states depend on."""
        return self.layout.keywords

    def limited_to(self, layout: Layout, last_ages: np.ndarray) -> "StoredPolicy | None":
        """With the fallback policy past these ages. None if that takes a new table."""
        return None


class TabularPolicy(StoredPolicy):
    """One row for each state of a numbering. In any other state the fallback policy acts.

    Attributes:
        rows: For each state, its action or the probability of each action.
        gaps: For each row, whether it only holds the fallback policy's action. None if none does.
    """

    numbering: Numbering
    has_fallback = True

    def __init__(
        self,
        numbering: Numbering,
        rows: ArrayLike,
        model: Model | Problem | None = None,
        gaps: ArrayLike | None = None,
    ) -> None:
        self.numbering, self.model = numbering, model
        self.layout = layout = numbering.layout
        self.max_age = numbering.max_age
        self.may_starve = numbering.may_starve
        self.reads_states = True
        self.k = getattr(layout, "k", None)
        self.bursty = layout.keywords.get("bursty", False)

        rows = np.asarray(rows)
        shape = (numbering.size, *layout.action_shape, *[layout.action_count] * self.is_random)
        if rows.shape != shape:
            raise ValueError(
                f"a table up to age {self.max_age} has {numbering.size} actions, in an array of "
                f"shape {shape}; got an array of shape {rows.shape}"
            )
        if self.is_random:
            checked_probabilities(rows)
        elif rows.dtype.kind != "u" or rows.max() >= layout.action_count:
            layout.checked_actions(rows)
        self.rows = rows.astype(_row_type(self.is_random, layout))
        if gaps is not None and np.shape(gaps) != (numbering.size,):
            raise ValueError(f"gaps must be {numbering.size} Booleans, got shape {np.shape(gaps)}")
        self.gaps = np.asarray(gaps, bool) if gaps is not None and np.any(gaps) else None

    def answers(self, states: np.ndarray) -> np.ndarray:
        rows, is_listed = self.numbering.locate(states)
        found = self.rows[rows].astype(float if self.is_random else np.int64, copy=False)
        if not is_listed.all():
            fallback = self.numbering.fallback(states[~is_listed])
            found[~is_listed] = self._as_answers(fallback, self.layout)
        return found

    def falls_back(self, states: np.ndarray) -> np.ndarray:
        rows, is_listed = self.numbering.locate(states)
        return np.asarray(~is_listed if self.gaps is None else ~is_listed | self.gaps[rows])

    def limited_to(self, layout: Layout, last_ages: np.ndarray) -> StoredPolicy | None:
        ends_sooner = (self.numbering.last_ages <= last_ages).all() and not self.may_starve
        return self if ends_sooner else None


class TablePolicy(TabularPolicy):
    """A policy that lists one action for each state with an age up to `max_age`.

    At older ages a simple fallback policy acts. On the link it finishes the update in flight, and
    starts one if there is none. So a table never stops delivering updates for good.

    Args:
        actions: One action for each state, in the order in which `DiscreteObservation` numbers
            them.
        k: The number of symbols needed to decode an update.
        max_age: The oldest age δ in the table.
        bursty: Whether each state has a fourth entry, the last slot's outcome, as on a Markov
            channel.
        model: The problem that the policy was made for. `evaluate` uses it if it is given no other.

    Examples:
        >>> table = TablePolicy.from_policy(lambda state: state[2] == 0, k=3, max_age=30)
        >>> int(table((10, 4, 0))), int(table((10, 4, 2)))
        (1, 0)
    """

    def __init__(
        self,
        actions: ArrayLike,
        k: int,
        max_age: int,
        bursty: bool = False,
        model: Model | Problem | None = None,
    ) -> None:
        super().__init__(link_layout(k, bursty).numbering(max_age), actions, model)

    @property
    def actions(self) -> np.ndarray:
        """One for each state."""
        return self.rows

    @classmethod
    def over(
        cls,
        numbering: Numbering,
        actions: ArrayLike,
        model: Model | Problem | None = None,
        gaps: ArrayLike | None = None,
    ) -> "TablePolicy":
        """Make a table for any problem, and not only for the link.

        Args:
            numbering: The states, such as the `numbering` of a `CappedModel`.
            actions: One action for each of those states.
            model: The problem that the policy was made for. `evaluate` uses it if it is given no
                other.
            gaps: For each state, whether its action is only the fallback policy's.

        Returns:
            The table.
        """
        table = cls.__new__(cls)
        TabularPolicy.__init__(table, numbering, actions, model, gaps)
        return table

    @classmethod
    def from_policy(
        cls, policy: Callable[[Any], Any], k: int, max_age: int, bursty: bool = False
    ) -> "TablePolicy":
        """Convert a policy for the link to a table. For other problems, use `save_policy`.

        Args:
            policy: A function from states to actions.
            k: The number of symbols needed to decode an update.
            max_age: The oldest age δ in the table.
            bursty: Whether each state has a fourth entry, the last slot's outcome, as on a Markov
                channel.

        Returns:
            The table.
        """
        numbering = link_layout(k, bursty).numbering(max_age)
        answer = link_policy(policy, numbering.layout)
        if answer.is_random:
            raise TypeError("a TablePolicy holds one action a state, and this policy is random")
        states = numbering.states
        if not reads_states(policy):
            some = np.random.default_rng(0).integers(len(states), size=CHECKED_STATES)
            check_markov(None, answer, states[some])
        return cls.over(numbering, answer(states))


class RandomTable(TabularPolicy, StochasticPolicy):
    """A table whose `rows` are probabilities: [state, action], or [state, channel, action]."""

    def __init__(self, *args: Any, **options: Any) -> None:
        TabularPolicy.__init__(self, *args, **options)
        StochasticPolicy.__init__(self, self._answers_to, seed=0)


def _row_type(is_random: bool, layout: Layout) -> DTypeLike:
    return float if is_random else np.min_scalar_type(layout.action_count - 1)


def tabulated(policy: Policy, numbering: Numbering) -> TabularPolicy:
    """Write down what a policy does in the states of a numbering."""
    kind = _row_type(policy.is_random, numbering.layout)
    rows, gaps = [], []
    for states in numbering.batches():
        rows.append(policy.answers(states).astype(kind))
        gaps.append(policy.falls_back(states))
    make = RandomTable if policy.is_random else TablePolicy.over
    return make(numbering, np.concatenate(rows), gaps=np.concatenate(gaps))


class ThresholdPolicy(StoredPolicy):
    """A policy for the link that starts a new update if too few symbols have been delivered.

    In the state (δ, d, l), it starts one if l < τ(d, δ0). Here δ0 = δ − d is the monitor's age when
    the update in flight was started.

    Args:
        tau: The thresholds τ, indexed [δ0, d], or [δ0, d, last outcome] on a Markov channel. An
            index beyond the end of an axis uses the last entry.
        k: The k that the policy was made for, or None if it suits any k.
        model: The problem that the policy was made for. `evaluate` uses it if it is given no other.

    Examples:
        >>> policy = ThresholdPolicy([[1, 1, 1, 2]])  # from d = 3 on, one symbol is too few
        >>> int(policy((10, 2, 1))), int(policy((10, 3, 1)))
        (0, 1)
    """

    def __init__(
        self, tau: ArrayLike, k: int | None = None, model: Model | Problem | None = None
    ) -> None:
        self.tau = np.asarray(tau)
        self.k = k
        self.model = model
        self.bursty = self.tau.ndim == 3
        has_its_shape = self.tau.ndim >= 2 and self.tau.shape[2:] in ((), (2,))
        if not has_its_shape or not self.tau.size:
            raise ValueError(f"tau must have shape (n, m) or (n, m, 2), got {self.tau.shape}")
        if self.tau.dtype.kind not in "iu" or self.tau.min() < 0 or self.tau.max() > MAX_THRESHOLD:
            raise ValueError(f"tau must hold whole numbers from 0 to {MAX_THRESHOLD:,}")
        self.tau = self.tau.astype(np.int16, copy=False)
        self.layout = LinkLayout(k or 1, self.bursty)

    @property
    def layout_keywords(self) -> dict[str, Any]:
        return {"bursty": self.bursty} | ({"k": self.k} if self.k else {})

    def answers(self, states: np.ndarray) -> np.ndarray:
        age, d, l = states.T[:3]
        tau = self.tau_at(start_age=age - d, d=d, last=states[:, -1])
        return np.asarray(l < tau, np.int64)

    def fitted(self, layout: Layout) -> Policy:
        own = LinkLayout(self.k or layout.start[0], self.bursty)
        if self.k is None and isinstance(layout, RatelessLayout):
            if layout.source_count > 1:
                raise ValueError(
                    f"the policy is for one source, but the problem has k = {short(layout.k)}"
                )
            if not (self.bursty or isinstance(layout, LinkLayout)):
                # With late feedback it acts on the state that is known, as if that were current.
                return FunctionPolicy(self.answers, layout)
        check_suits(own, layout)
        return self

    def finishing_past(self, max_age: int) -> "ThresholdPolicy":
        """Make a copy that finishes the update in flight at old ages, as a `TablePolicy` does.

        Args:
            max_age: The oldest age δ at which these thresholds still decide.

        Returns:
            A new policy.
        """
        start, d, last = np.ogrid[: max_age + 2, : max_age + 2, : 1 + self.bursty]
        tau = np.where(start + d <= max_age, self.tau_at(start, d, last), d == 0)
        return ThresholdPolicy(tau if self.bursty else tau[..., 0], self.k, self.model)

    def tau_at(
        self, start_age: np.ndarray | int, d: np.ndarray | int, last: np.ndarray | int
    ) -> Any:
        """Look up thresholds. The arguments are broadcast against each other.

        Args:
            start_age: The monitor's age when the update was started, δ0 = δ − d.
            d: The age of the update in flight.
            last: On a Markov channel, 1 if the last slot delivered a symbol and 0 if it erased one.

        Returns:
            The threshold τ for each combination.
        """
        ages, depths = self.tau.shape[:2]
        place = np.minimum(start_age, ages - 1), np.minimum(d, depths - 1)
        return self.tau[(*place, last)] if self.bursty else self.tau[place]


def link_layout(k: int, bursty: bool) -> LinkLayout:
    return LinkLayout(whole_number("k", k, 1, MAX_K), bool(bursty))


def link_policy(policy: object, layout: Layout) -> Policy:
    """A function of the link's states as a `Policy`, even if it was written for one at a time."""
    if isinstance(policy, Policy):
        return policy
    if not callable(policy):
        raise TypeError(f"a policy must be a callable, got {short(policy)}")
    batched = BatchedFunction(policy)
    return FunctionPolicy(lambda states: layout.checked_actions(batched(states)), layout)
