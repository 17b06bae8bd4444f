"""Summing up many runs: the interquartile mean, with a stratified bootstrap interval."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
from scipy.stats import trim_mean

RESAMPLES = 5000
Result = dict[str, Any]
Item = TypeVar("Item")
Key = TypeVar("Key", bound=Hashable)


def grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


def interquartile_mean(values: Any) -> Any:
    """The mean without the lowest and the highest quarter, along the last axis."""
    return trim_mean(values, 0.25, axis=-1)


def stratified_interval(strata: Sequence[Sequence[float]]) -> list[float] | None:
    """A 95% interval for the interquartile mean, resampling the seeds within each problem."""
    if min(map(len, strata), default=0) < 2:
        return None  # one seed shows no spread
    random = np.random.default_rng(0)
    draws = [random.choice(sorted(stratum), (RESAMPLES, len(stratum))) for stratum in strata]
    means = interquartile_mean(np.concatenate(draws, axis=1))
    return list(np.quantile(means, (0.025, 0.975), method="nearest").tolist())


def steps_to_beat_restart(result: Result) -> float | None:
    """The first checkpoint from which the run stays ahead of the restart rule; inf if none."""
    if result["score"] is None:
        return None
    steps = math.inf
    for point in reversed(result["learning_curve"]):
        if point["score"] <= 1e-6:  # the restart rule itself, give or take rounding
            break
        steps = point["steps"]
    return steps


def summarise(results: Sequence[Result]) -> dict[str, Any]:
    """One agent's runs. Those without a score count toward the gaps only."""
    scored = [result for result in results if result["score"] is not None]
    problems = grouped(scored, lambda result: str(result["problem"]))
    strata = [[result["score"] for result in problems[key]] for key in sorted(problems)]
    scores = sorted(result["score"] for result in scored)
    gaps = [result["gap"] for result in results]
    needed = sorted(steps_to_beat_restart(result) or 0 for result in scored)
    return {
        "agent": results[0]["agent"],
        "knows": results[0]["knows"],
        "runs": len(results),
        "steps": max(result["steps"] for result in results),
        "over_budget": any(result["steps_taken"] > 1.01 * result["steps"] for result in results),
        "iqm_score": float(interquartile_mean(scores)) if scores else None,
        "iqm_interval": stratified_interval(strata),
        "worst_score": min(scores, default=None),
        "median_gap": float(np.median(gaps)),
        "worst_gap": max(gaps),
        "steps_to_beat_restart": needed[len(needed) // 2] if needed else None,
        "agreement": _median(result["agreement"] for result in results),
        "structure_violations": _median(map(violations, results)),
    }


def violations(result: Result) -> int | None:
    """How often one of the paper's results fails in a state."""
    structure = result["structure"]
    return structure and sum(check["violations"] for check in structure["checks"].values())


def _median(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.median(known)) if known else None
