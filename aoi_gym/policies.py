"""The kinds of policy that we know from the inside."""

from collections.abc import Callable
from functools import partial
from reprlib import repr as short
from typing import Any

import numpy as np

from aoi_gym._checks import whole_number
from aoi_gym.asking import Asker, check_markov
from aoi_gym.core.layout import Layout, one_or_all
from aoi_gym.core.numbering import Numbering
from aoi_gym.model import MAX_K, Model
from aoi_gym.rateless.link import LinkLayout

Policy = Callable[[np.ndarray], Any]
"""Maps integer states of shape (..., n) to actions (...)."""


class TablePolicy:
    """One action for each state up to `max_age`.

    Past that age it finishes the update in flight, and starts one if there is none. So a table
    never starves the monitor for good.

    Args:
        actions: One for each state, numbered as `DiscreteObservation` numbers them.
        bursty: Whether the states include the last slot's outcome.
        model: The problem it was made for, if that is known.
    """

    def __init__(
        self, actions: Any, k: int, max_age: int, bursty: bool = False, model: Model | None = None
    ) -> None:
        self._fill(actions, Numbering(link_layout(k, bursty), max_age), model)

    @classmethod
    def over(cls, numbering: Numbering, actions: Any, model: Any = None) -> "TablePolicy":
        """A table over the states of any problem."""
        table = cls.__new__(cls)
        table._fill(actions, numbering, model)
        return table

    @classmethod
    def from_policy(
        cls, policy: Policy, k: int, max_age: int, bursty: bool = False
    ) -> "TablePolicy":
        """Write down what `policy` does up to `max_age`."""
        numbering = Numbering(link_layout(k, bursty), max_age)
        if isinstance(policy, StochasticPolicy):
            raise TypeError("a TablePolicy holds one action a state, and this policy is random")
        answer, states = batched(policy), numbering.states
        if not isinstance(policy, KnownPolicy):
            some = np.random.default_rng(0).integers(len(states), size=5000)
            check_markov(None, answer, states[some])
        return cls.over(numbering, answer(states))

    def _fill(self, actions: Any, numbering: Numbering, model: Any) -> None:
        self.numbering, self.max_age, self.model = numbering, numbering.max_age, model
        layout = numbering.layout
        self.k, self.bursty = one_or_all(layout.sizes), layout.keywords.get("bursty", False)
        if np.shape(actions) != (numbering.size,):
            raise ValueError(
                f"a table for k = {self.k} up to age {self.max_age} has {numbering.size} actions, "
                f"got an array of shape {np.shape(actions)}"
            )
        self.actions = checked_actions(actions, layout.action_count).astype(np.uint8)

    def __call__(self, observation: Any) -> Any:
        numbering = self.numbering
        states = _observed(observation, numbering.layout)
        listed = self.actions[numbering.index(states)]
        return np.where(numbering.holds(states), listed, numbering.layout.finish(states))[()]


class ThresholdPolicy:
    """Starts a new update when l < τ, where τ depends on d and on the starting age δ0 = δ − d.

    Args:
        tau: Indexed [δ0, d], or [δ0, d, last outcome]. Past either end the last entry holds.
        k: The update size it was made for, or None if it suits any.
        model: The problem it was made for, if that is known.
    """

    def __init__(self, tau: Any, k: int | None = None, model: Model | None = None) -> None:
        self.tau = np.asarray(tau)
        self.k, self.model, self.bursty = k, model, self.tau.ndim == 3
        if self.tau.ndim < 2 or self.tau.shape[2:] not in ((), (2,)) or not self.tau.size:
            raise ValueError(f"tau must have shape (n, m) or (n, m, 2), got {self.tau.shape}")
        if self.tau.dtype.kind not in "iu" or self.tau.min() < 0 or self.tau.max() >= 2**15:
            raise ValueError(f"tau must hold whole numbers from 0 to {2**15 - 1:,}")
        self.tau = self.tau.astype(np.int16, copy=False)
        self._reads = LinkLayout(k or 1, self.bursty)

    def __call__(self, observation: Any) -> Any:
        states = _observed(observation, self._reads)
        d = states[..., 1]
        tau = self._tau_at(states[..., 0] - d, d, states[..., -1])
        return (states[..., 2] < tau).astype(np.int64)[()]

    def finishing_past(self, max_age: int) -> "ThresholdPolicy":
        """The same up to `max_age`. Past it, it finishes its update as a table does."""
        start, d, last = np.ogrid[: max_age + 2, : max_age + 2, : 1 + self.bursty]
        tau = np.where(start + d <= max_age, self._tau_at(start, d, last), d == 0)
        return ThresholdPolicy(tau if self.bursty else tau[..., 0], self.k, self.model)

    def _tau_at(self, start_age: Any, d: Any, last: Any) -> Any:
        ages, depths = self.tau.shape[:2]
        place = np.minimum(start_age, ages - 1), np.minimum(d, depths - 1)
        return self.tau[(*place, last)] if self.bursty else self.tau[place]


class StochasticPolicy:
    """A random policy that says so, and therefore has an exact score. Calling it draws an action.

    Args:
        probabilities: Maps observations (..., n) to the chance of each action (..., actions).
            A function written for one observation at a time works too.
        seed: For the draws of a call.
    """

    def __init__(self, probabilities: Callable[[Any], Any], seed: int | None = None) -> None:
        if not callable(probabilities):
            raise TypeError(f"probabilities must be a function, got {short(probabilities)}")
        self.probabilities, self._random = probabilities, np.random.default_rng(seed)
        self._asker = Asker(probabilities, vectors=True)

    def __call__(self, observation: Any) -> Any:
        try:
            chances = np.asarray(self.probabilities(observation), float)
        except Exception:
            chances = np.empty(0)
        batch = np.shape(observation)[:-1]
        if batch and chances.shape[:-1] != batch:
            rows = np.reshape(observation, (-1, np.shape(observation)[-1]))
            chances = self._asker(rows).reshape(*batch, -1)
        elif not chances.size:
            chances = self._asker.one(observation)
        return draw(checked_chances(chances), self._random)[()]


class RandomTable(StochasticPolicy):
    """A `TablePolicy` with a chance for each action."""

    def __init__(self, numbering: Numbering, chances: Any, model: Any = None) -> None:
        self.numbering, self.max_age, self.model = numbering, numbering.max_age, model
        self.k = one_or_all(numbering.layout.sizes)
        shape = numbering.size, numbering.layout.action_count
        if np.shape(chances) != shape:
            raise ValueError(f"this table has chances of shape {shape}, got {np.shape(chances)}")
        checked_chances(chances)
        self.chances = np.asarray(chances, float)
        super().__init__(self._look_up)

    def _look_up(self, observation: Any) -> np.ndarray:
        numbering = self.numbering
        states = _observed(observation, numbering.layout)
        finishing = np.eye(self.chances.shape[1])[numbering.layout.finish(states)]
        listed = self.chances[numbering.index(states)]
        return np.where(numbering.holds(states)[..., None], listed, finishing)


class Rule:
    """One of our own rules. It reads states, whatever the wrappers show, and needs no checking.

    Args:
        layout: The states that it is for. With None it suits any single source, and `act` is
            also given the layout.
    """

    def __init__(self, act: Callable[..., Any], layout: Layout | None = None) -> None:
        self.act, self.layout = act, layout

    def __call__(self, observation: Any) -> Any:
        if self.layout is None:
            return self.act(_observed(observation, LinkLayout(1)), LinkLayout(1))[()]
        return self.act(_observed(observation, self.layout))[()]


class RandomRule(StochasticPolicy):
    """A `Rule` that gives chances."""

    def __init__(self, chances: Callable[[np.ndarray], np.ndarray], layout: Layout) -> None:
        super().__init__(lambda observation: chances(_observed(observation, layout)))
        self.layout = layout


Table = TablePolicy | RandomTable
StoredPolicy = TablePolicy | RandomTable | ThresholdPolicy
KnownPolicy = StoredPolicy | Rule | RandomRule


def fitted(policy: KnownPolicy, layout: Layout) -> KnownPolicy:
    """`policy` for states of this layout. Refuses one that was made for others."""
    if isinstance(policy, ThresholdPolicy):
        own: Layout | None = LinkLayout(policy.k or layout.sizes[0], policy.bursty)
    else:
        own = policy.numbering.layout if isinstance(policy, Table) else policy.layout
    if own is None:
        assert isinstance(policy, Rule)
        return Rule(partial(policy.act, layout=layout), layout)
    if own == layout:
        return policy
    is_rule = isinstance(policy, ThresholdPolicy) and policy.k is None and not policy.bursty
    if is_rule and (adopted := layout.adopt(policy)):
        return Rule(adopted, layout)
    if own.sizes != layout.sizes:
        made, wanted = (short(one_or_all(each.sizes)) for each in (own, layout))
        if getattr(policy, "k", 0) is None:
            raise ValueError(f"the policy is for one source, but the problem has k = {wanted}")
        raise ValueError(f"the policy is for k = {made}, but the problem has k = {wanted}")
    if isinstance(own, LinkLayout) and own.bursty and not layout.keywords.get("bursty"):
        raise ValueError("the policy reads the last slot's outcome, so it needs a Markov channel")
    if isinstance(own, LinkLayout) and isinstance(layout, LinkLayout):
        return policy  # it ignores the last outcome
    raise ValueError(
        f"the policy is for states with {own.keywords}, but the problem has {layout.keywords}"
    )


def chances_of(policy: Policy, states: np.ndarray, count: int) -> np.ndarray:
    """[state, action], for a policy that takes batches of states."""
    if isinstance(policy, StochasticPolicy):
        return np.asarray(policy.probabilities(states))
    return (policy(states)[:, None] == np.arange(count)).astype(float)


def draw(chances: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """An index for each row of `chances`, and never one whose chance is 0."""
    totals = np.cumsum(chances, axis=-1)
    level = random.random((*chances.shape[:-1], 1)) * totals[..., -1:]
    return np.asarray((totals <= level).sum(axis=-1))


def link_layout(k: int, bursty: bool) -> LinkLayout:
    return LinkLayout(whole_number("k", k, 1, MAX_K), bool(bursty))


def checked_actions(actions: Any, count: int = 2) -> np.ndarray:
    values = np.asarray(actions)
    wrong = np.ones(values.shape, bool)
    if values.dtype.kind in "biuf":
        wrong = (values < 0) | (values >= count)
    if values.dtype.kind == "f":
        wrong |= values != np.floor(values)
    if wrong.any():
        allowed = "0 (continue) or 1 (start)"
        if count > 2:
            allowed = (
                f"from 0 to {count - 1}: 2i continues source i's update, and 2i + 1 starts one"
            )
        raise ValueError(f"an action must be {allowed}, got {values[wrong].tolist()[0]!r}")
    return values.astype(np.int64, copy=False)


def checked_chances(chances: Any) -> np.ndarray:
    values = np.asarray(chances, float)
    totals = values.sum(axis=-1, keepdims=True)
    proper = (abs(totals[..., 0] - 1) <= 1e-5) & (values >= 0).all(axis=-1)
    if not proper.all():
        raise ValueError(
            "a StochasticPolicy gives a chance for each action, none negative and adding up to 1; "
            f"got {short(values[~proper][0].tolist())}"
        )
    return values / totals


def batched(policy: Policy) -> Callable[[np.ndarray], np.ndarray]:
    """Make a policy for the link answer for many states, even if it was written for one."""
    if isinstance(policy, KnownPolicy):
        return policy
    if not callable(policy):
        raise TypeError(f"a policy must be a callable, got {short(policy)}")
    asker = Asker(policy)
    return lambda states: checked_actions(asker(states))


def _observed(observation: Any, layout: Layout) -> np.ndarray:
    """A policy for the plain link may also be shown a last outcome, which it ignores."""
    states, width = np.asarray(observation), len(layout.start)
    if states.shape[-1:] not in ((width,), (max(width, 4),)):
        raise ValueError(
            f"this policy reads observations of {width} entries, got shape {states.shape}; for "
            "late feedback or a network, `reference_rules(env)` has the rules"
        )
    if states.dtype != np.int64 and (states != np.floor(states)).any():
        raise ValueError("this policy reads the env's own integer observation, not features")
    return states.astype(np.int64, copy=False)
