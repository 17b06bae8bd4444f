"""Judging a run's policy: exactly on a model, or by replay on the held-out part of a trace.

Whatever an agent returns gets the same rule for old ages: past `max_age` it finishes its update.
"""

import contextlib
import copy
import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from aoi_gym.adapters import adapt
from aoi_gym.asking import leaving_no_keys
from aoi_gym.baselines._engines import follow, starving_state, tabulated
from aoi_gym.baselines._intervals import block_interval, block_length
from aoi_gym.baselines.evaluation import scored, yardsticks
from aoi_gym.baselines.gap_split import split_run
from aoi_gym.baselines.replays import Replay, replay_subject
from aoi_gym.baselines.rules import zero_rules
from aoi_gym.baselines.structure import check_run
from aoi_gym.policies import Policy, StoredPolicy, Table, ThresholdPolicy
from aoi_gym.problems.base import Problem
from aoi_gym.problems.layout import one_or_all
from aoi_gym.problems.numbering import Numbering, affordable

TABLE_STATES = 16_000_000
FIGURES = ("average_age", "average_cost", "gap", "score")


def split_trace(trace: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first half, to learn or fit on, and the second, to judge on."""
    halves = trace[: len(trace) // 2], trace[len(trace) // 2 :]
    for name, half in zip(("first", "second"), halves, strict=True):
        if not half.any():
            raise ValueError(
                f"the {name} half of the trace has no deliveries, so nothing can be held out"
            )
    return halves


class Judge(ABC):
    def __init__(self, problem: Problem, max_age: Any, made_for: Any) -> None:
        self._problem, self._made_for = problem, made_for
        self._last_ages = problem.layout.last_ages(max_age)
        self.max_age = one_or_all(self._last_ages.tolist())

    def measure(self, policy: Any) -> dict[str, Any]:
        """`FIGURES`, for a point of the learning curve."""
        with leaving_no_keys(policy):
            return self._figures(self._on_states(policy))

    def conclude(self, policy: Any) -> tuple[StoredPolicy, dict[str, Any]]:
        """The policy as it is stored, and all that there is to say of it."""
        with leaving_no_keys(policy):
            on_states = self._on_states(policy)
            stored = copy.copy(self._stored(on_states))
            stored.model = self._made_for
            verdict = self._verdict(on_states, stored) | {"max_age": self.max_age}
            try:
                state = starving_state(on_states, self._problem)
            except ValueError:  # it has no answer at such ages
                return stored, verdict | {"starves_without_max_age": None, "starves_from": None}
        return stored, verdict | {
            "starves_without_max_age": bool(state),
            "starves_from": state and list(state),
        }

    @abstractmethod
    def _figures(self, policy: Policy) -> dict[str, Any]: ...

    @abstractmethod
    def _verdict(self, policy: Policy, stored: StoredPolicy) -> dict[str, Any]: ...

    def _on_states(self, policy: Any) -> Policy:
        return adapt(policy, self._problem, {}, max_age=self.max_age).on_states(self.max_age)

    def _stored(self, policy: Policy) -> StoredPolicy:
        if isinstance(policy, ThresholdPolicy):
            return policy.finishing_past(self.max_age)
        ages = self._last_ages
        if isinstance(policy, Table):
            if (policy.numbering.last_ages <= ages).all():
                return policy
            ages = np.minimum(policy.numbering.last_ages, ages)
        layout = self._problem.layout
        return tabulated(policy, Numbering(layout, affordable(layout, ages, TABLE_STATES)))


class ExactJudge(Judge):
    def __init__(self, problem: Problem, max_age: Any = None) -> None:
        yardsticks(problem)  # a problem too large to score is refused before any training
        super().__init__(problem, max_age or problem.old_ages, problem.model)

    def _figures(self, policy: Policy) -> dict[str, Any]:
        result = scored(follow(self._stored(policy), self._problem), self._problem)
        return {name: getattr(result, name) for name in FIGURES}

    def _verdict(self, policy: Policy, stored: StoredPolicy) -> dict[str, Any]:
        problem = self._problem
        run = follow(stored, problem)
        verdict = {"method": "exact", **scored(run, problem).to_dict()}
        verdict |= {"source_ages": list(run.source_ages), "agreement": None, "structure": None}
        # These go state by state, which a very large problem or a degenerate deadline rules out.
        with contextlib.suppress(ValueError):
            if not problem.variants:
                verdict["structure"] = check_run(stored, problem, None, run).to_dict()
        with contextlib.suppress(ValueError):
            if math.isfinite(run.average_age):
                verdict["agreement"] = split_run(stored, problem, run).agreement
        return verdict


class ReplayJudge(Judge):
    def __init__(self, problem: Problem, held_out: np.ndarray, max_age: Any = None) -> None:
        self._problem, self._trace = problem, held_out
        self._rule = min(map(self._replay, zero_rules(problem)), key=lambda run: run.average_cost)
        usual = max(*problem.old_ages, 2 * int(self._rule.ages.max()))
        super().__init__(problem, max_age or affordable(problem.layout, usual, TABLE_STATES), None)

    def _figures(self, policy: Policy) -> dict[str, Any]:
        return _replayed(self._replay(self._stored(policy)))

    def _verdict(self, policy: Policy, stored: StoredPolicy) -> dict[str, Any]:
        run, block = self._replay(stored), block_length(self._rule.ages)
        return {
            "method": "replay",
            **_replayed(run),
            "held_out_slots": len(self._trace),
            "cost_interval": block_interval(run.costs, block),
            "restart_cost": self._rule.average_cost,
            "against_restart_interval": block_interval(run.costs - self._rule.costs, block),
        }

    def _replay(self, policy: Policy) -> Replay:
        return replay_subject(adapt(policy, self._problem, {}), self._trace)


def _replayed(run: Replay) -> dict[str, Any]:
    return dict.fromkeys(FIGURES) | {
        "average_age": run.average_age,
        "average_cost": run.average_cost,
    }
