"""Policies that can be stored, and a safe way to query any other."""

from collections.abc import Callable
from typing import Any

import numpy as np

from aoi_gym._checks import whole_number
from aoi_gym.model import MAX_K, Model
from aoi_gym.problems.layout import Layout, one_or_all
from aoi_gym.problems.link import LinkLayout
from aoi_gym.problems.numbering import Numbering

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
        return cls.over(numbering, batched(policy)(numbering.states))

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

    def _tau_at(self, start_age: Any, d: Any, last: Any) -> Any:
        ages, depths = self.tau.shape[:2]
        place = np.minimum(start_age, ages - 1), np.minimum(d, depths - 1)
        return self.tau[(*place, last)] if self.bursty else self.tau[place]


StoredPolicy = TablePolicy | ThresholdPolicy


def check_fit(policy: Any, k: int, bursty: bool) -> None:
    """Refuse a stored policy that was made for other states than these."""
    if not isinstance(policy, StoredPolicy):
        return
    if policy.k not in (None, k):
        raise ValueError(f"the policy is for k = {policy.k}, but the problem has k = {k}")
    if policy.bursty and not bursty:
        raise ValueError("the policy reads the last slot's outcome, so it needs a Markov channel")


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


def batched(policy: Policy) -> Callable[[np.ndarray], np.ndarray]:
    """Make `policy` answer for an array of observations, even if it was written for one."""
    if isinstance(policy, StoredPolicy):
        return policy
    if not callable(policy):
        raise TypeError(f"a policy must be a callable or an SB3 model, got {policy!r}")

    def act(observations: np.ndarray) -> np.ndarray:
        actions = _answer_at_once(policy, observations)
        if actions is None:
            actions = np.array([_answer_one(policy, row) for row in observations])
        return checked_actions(actions)

    return act


def _answer_one(policy: Policy, observation: np.ndarray) -> Any:
    action = np.asarray(policy(observation.copy()))
    if action.size != 1:
        raise ValueError(f"a policy must give one action for one observation, got {action!r}")
    return action.item()


def _answer_at_once(policy: Policy, observations: np.ndarray) -> np.ndarray | None:
    """The policy's answer to a whole batch, or None if it takes one observation at a time.

    Such a function may accept a batch and misread it, so a few answers are asked for again.
    """
    try:
        actions = np.asarray(policy(observations.copy()))
    except Exception:
        return None  # a real fault shows again when rows are asked singly
    if actions.shape != observations.shape[:1] or actions.dtype.kind not in "biuf":
        return None
    for row in np.unique([0, len(actions) // 2, -1, actions.argmin(), actions.argmax()]):
        try:
            if _answer_one(policy, observations[row]) != actions[row]:
                return None
        except Exception:
            break  # it takes batches only
    return actions


def _observed(observation: Any, layout: Layout) -> np.ndarray:
    """A policy for the plain link may also be shown a last outcome, which it ignores."""
    states, width = np.asarray(observation), len(layout.start)
    if states.shape[-1:] not in ((width,), (max(width, 4),)):
        raise ValueError(f"an observation has {width} entries, got shape {states.shape}")
    if states.dtype != np.int64 and (states != np.floor(states)).any():
        raise ValueError("this policy reads the env's own integer observation, not features")
    return states.astype(np.int64, copy=False)
