"""Judging a run's policy: exactly on a model, or by replay on the held-out part of a trace."""

import contextlib
import copy
import math
from typing import Any

import numpy as np

from aoi_gym.adapters import policy_and_problem
from aoi_gym.baselines import check_structure, evaluate, replay, restart, split_gap
from aoi_gym.baselines._lattice.service import Service
from aoi_gym.baselines.evaluation import yardsticks
from aoi_gym.baselines.replays import Replay, block_interval, block_length
from aoi_gym.model import Model
from aoi_gym.policies import StoredPolicy, TablePolicy
from aoi_gym.problems import configure


def split_trace(trace: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first half, to learn or fit on, and the second, to judge on."""
    halves = trace[: len(trace) // 2], trace[len(trace) // 2 :]
    for name, half in zip(("first", "second"), halves, strict=True):
        if not half.any():
            raise ValueError(
                f"the {name} half of the trace has no deliveries, so nothing can be held out"
            )
    return halves


class ExactJudge:
    def __init__(self, model: Model) -> None:
        self._model = model
        yardsticks(model)  # a problem too large to score is refused before any training

    def measure(self, policy: Any) -> dict[str, Any]:
        result = evaluate(policy, self._model).to_dict()
        return {name: result[name] for name in ("average_age", "average_cost", "gap", "score")}

    def verdict(self, policy: Any) -> dict[str, Any]:
        result = evaluate(policy, self._model)
        verdict = {"method": "exact", **result.to_dict(), "agreement": None, "structure": None}
        # These go state by state, which a very large problem or a degenerate deadline rules out.
        with contextlib.suppress(ValueError):
            if not self._model.variants:
                verdict["structure"] = check_structure(policy, self._model).to_dict()
            if math.isfinite(result.average_age):
                split = split_gap(policy, self._model)
                losing = split.gap > 1e-9 * split.time_share
                verdict["agreement"] = 1 - float(split.time_share[losing].sum())
        return verdict

    def storable(self, policy: Any) -> StoredPolicy:
        return _stored(policy, self._model, self._model)


class ReplayJudge:
    def __init__(self, held_out: np.ndarray, keywords: dict[str, Any]) -> None:
        self._trace, self._keywords = held_out, keywords
        self._model = configure(**keywords)[0].model

    def measure(self, policy: Any) -> dict[str, Any]:
        return _figures(replay(policy, self._trace, **self._keywords))

    def verdict(self, policy: Any) -> dict[str, Any]:
        run, rule = (replay(each, self._trace, **self._keywords) for each in (policy, restart))
        block = block_length(rule.ages)
        return {
            "method": "replay",
            **_figures(run),
            "held_out_slots": len(self._trace),
            "cost_interval": block_interval(run.costs, block),
            "restart_cost": rule.average_cost,
            "against_restart_interval": block_interval(run.costs - rule.costs, block),
        }

    def storable(self, policy: Any) -> StoredPolicy:
        return _stored(policy, self._model, None)


def _figures(run: Replay) -> dict[str, Any]:
    return {
        "average_age": run.average_age,
        "average_cost": run.average_cost,
        "gap": None,
        "score": None,
    }


def _stored(policy: Any, model: Model, made_for: Model | None) -> StoredPolicy:
    """`policy` as it can be saved. Any other kind is written down for all but very rare ages."""
    if not isinstance(policy, StoredPolicy):
        max_age = 2 * Service(model).quantile(1e-9)
        on_states, _ = policy_and_problem(policy, model, {})
        policy = TablePolicy.from_policy(on_states, model.k, max_age, model.bursty)
    stored: StoredPolicy = copy.copy(policy)
    stored.model = made_for
    return stored
