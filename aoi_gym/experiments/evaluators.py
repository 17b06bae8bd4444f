"""Evaluating a run's policies, and the baselines that they are compared with.

`evaluator_for` is the one place that chooses among three methods:

- exact, wherever the optimum can be solved for;
- simulated, on a larger problem, against a lower bound on the optimum;
- replay, on the half of a trace that the agent has not seen.

Each scores a policy as it is where it can: `baselines/scoring/fallback.py` has the rule.
"""

import contextlib
import copy
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from aoi_gym._utils.checks import TooLarge, check_not_below
from aoi_gym._utils.types import Json, MaxAge
from aoi_gym.adapters import adapt
from aoi_gym.agents.catalogue import NO_PRIOR_KNOWLEDGE
from aoi_gym.baselines import gain_index, hindsight
from aoi_gym.baselines.policies.lookahead import is_the_papers_model, lookahead
from aoi_gym.baselines.policies.scheduling import SCHEDULERS
from aoi_gym.baselines.policies.simple import baselines_of, zero_baselines
from aoi_gym.baselines.scoring import fallback
from aoi_gym.baselines.scoring.evaluation import scored
from aoi_gym.baselines.scoring.fallback import Handover
from aoi_gym.baselines.scoring.gap_split import agreement, has_exact_advantages
from aoi_gym.baselines.scoring.intervals import block_interval, block_length
from aoi_gym.baselines.scoring.replays import Replay, replay_adapted
from aoi_gym.baselines.scoring.scale import Scale, scale_of
from aoi_gym.baselines.scoring.simulation import Simulation, rough_averages, simulate_states
from aoi_gym.baselines.scoring.structure import check_run, recovered_share
from aoi_gym.baselines.solvers.cache import CachedByAnswers
from aoi_gym.baselines.solvers.lagrangian.relaxation import relaxation
from aoi_gym.baselines.solvers.results import LongRunAverages
from aoi_gym.baselines.solvers.solver import bound_of, optimum, usual_max_ages_at_best
from aoi_gym.core.layout import one_or_all
from aoi_gym.core.problem import Problem
from aoi_gym.custom.problem import Sources
from aoi_gym.experiments.statistics import CURVE_ACCURACY
from aoi_gym.policies.base import Policy
from aoi_gym.policies.probing import NoAnswer
from aoi_gym.policies.stored import StoredPolicy
from aoi_gym.problems import as_model, trace_keywords

MOST_TABLED_SOURCES = 5  # With more, a table would end at ages that are all too usual.
SIMULATED_STEPS = 10**6  # for a run's last policy, and for each baseline
CURVE_STEPS = 100_000  # A point of a learning curve is simulated this long at most.
CURVE_SHARE = 0.3  # Nor is it simulated for more than this share of the steps since the last.
FIGURES = ("average_age", "average_cost", "gap", "score")
STARVED: Json = {"average_age": math.inf, "average_cost": math.inf, "source_ages": None}
HINDSIGHT = "hindsight"
GAIN_INDEX = "gain-index"

References = dict[str, Json]
"""The figures of the policies that are shown beside the agents', by name."""


def split_trace(trace: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The half for learning or fitting, and the one that is held out for evaluating."""
    middle = len(trace) // 2
    halves = trace[:middle], trace[middle:]
    for name, half in zip(("first", "second"), halves, strict=True):
        if not half.any():
            raise ValueError(
                f"the {name} half of the trace has no deliveries, so nothing can be held out"
            )
    return halves


def evaluator_for(
    problem: Problem, trace: np.ndarray | None, max_age: MaxAge | None, tolerance: float | None
) -> "Evaluator":
    """Choose the method. A problem that is too large even for a lower bound is refused."""
    if trace is not None:
        _, held_out = split_trace(trace)
        return ReplayEvaluator(problem, held_out, max_age)
    try:
        scale_of(problem, tolerance)
    except TooLarge:
        simulated_baselines(problem, tolerance)
        return SimulatedEvaluator(problem, max_age, tolerance)
    return ExactEvaluator(problem, max_age, tolerance)


class Evaluator(ABC):
    """Measures the policies of one run.

    Args:
        max_age: The user's, past which the fallback policy acts whatever the agent does.

    Attributes:
        method: Its name in result.json.
        max_age: The user's, or else ages that a good policy hardly ever passes.
        accuracy: The relative distance between the optimum's bounds, if there is an optimum.
        measures_regret: Whether the optimal advantages are known well enough to sum them.
    """

    method: str
    accuracy: float | None = None
    measures_regret = False
    _growth: tuple[int, ...] = (16,)  # Each step of it takes a whole run.

    def __init__(
        self, problem: Problem, max_age: MaxAge | None, tolerance: float | None = None
    ) -> None:
        self._problem = problem
        self._tolerance = tolerance
        self._is_limited = max_age is not None
        self._last_ages = problem.layout.last_ages(max_age or self._usual_ages())
        self.max_age = one_or_all(self._last_ages.tolist())

    def evaluate_checkpoint(self, policy: object, steps: int) -> Json | None:
        """A point of a learning curve, or None if `steps` of training do not pay for one."""
        adapted = adapt(policy, self._problem, {}, max_age=self.max_age)
        # The test for memory takes longer than the score, so only the last policy gets it.
        return self._point(adapted.on_states(checked=False), steps)

    def evaluate_final(self, policy: object) -> tuple[StoredPolicy | None, Json]:
        """The policy as it is stored, and all that there is to say of it."""
        adapted = adapt(policy, self._problem, {}, max_age=self.max_age)
        return self._final(adapted.on_states(self.max_age))

    @abstractmethod
    def references(self) -> References:
        """The problem's baselines by this method, and the best that a policy can do, if known."""

    @abstractmethod
    def _usual_ages(self) -> MaxAge: ...

    @abstractmethod
    def _measure(self, policy: Policy, max_age: MaxAge | None) -> Any:
        """The policy's averages by this method, with the fallback policy past `max_age`."""

    @abstractmethod
    def _figures(self, policy: Policy, found: Handover) -> Json: ...

    @abstractmethod
    def _starved_figures(self, policy: Policy) -> Json:
        """Its own, which take the place of those with the fallback policy."""

    def _gist(self, run: Any) -> Json:
        """Those of the figures that its averages alone give."""
        return _averages(run)

    def _point(self, policy: Policy, steps: int) -> Json | None:
        return self._quick_point(policy, self._measure)

    def _quick_point(self, policy: Policy, measure: Callable[[Policy, MaxAge | None], Any]) -> Json:
        """A checkpoint is not worth a search: a long wait counts as starving."""
        ages = self._last_ages if policy.may_starve or self._is_limited else None
        return self._as_point(Handover(measure(policy, ages), ages, policy.may_starve))

    def _as_point(self, found: Handover) -> Json:
        left = {"time_past_table": found.run.time_past_table, "starves": found.starves}
        return self._gist(found.run) | left

    def _final(self, policy: Policy) -> tuple[StoredPolicy | None, Json]:
        problem, usual, measure = self._problem, self._last_ages, partial(self._measure, policy)
        if self._is_limited:
            found = Handover(measure(usual), usual, *fallback.starvation(policy, problem))
        else:
            found = fallback.latest_handover(policy, problem, usual, measure, self._growth)
        figures: Json = dict.fromkeys(FIGURES) | {"method": self.method}
        figures |= self._gist(found.run) | self._figures(policy, found)
        store, with_fallback = partial(self._stored, policy, found), None
        if found.starves and not self._is_limited:  # The figures so far are not the agent's.
            with_fallback = {name: figures[name] for name in FIGURES}
            figures |= self._starved_figures(policy)
            if figures["gap"] is not None and math.isfinite(figures["average_cost"]):
                cost = figures["average_cost"]
                store = partial(fallback.never_falling_back, policy, problem, cost)
        stored = None
        try:
            stored = copy.copy(store())
            stored.model = None if self.method == "replay" else as_model(problem)
        except ValueError as error:
            warnings.warn(f"there is no policy.npz, since {error}", stacklevel=1)
        ages = found.max_age
        if ages is None:
            table = stored and stored.numbering
            ages = np.maximum(self._last_ages, table.last_ages if table else 0)
        return stored, figures | {
            "max_age": one_or_all(ages.tolist()),
            "time_past_table": found.run.time_past_table,
            "starves": found.starves,
            "starves_without_max_age": found.would_starve,
            "starves_from": found.starves_from and list(found.starves_from),
            "with_fallback": with_fallback,
        }

    def _stored(self, policy: Policy, found: Handover) -> StoredPolicy:
        """It has the figures of `found`."""
        problem, ages = self._problem, found.max_age
        if isinstance(policy, StoredPolicy):
            limited = policy if ages is None else policy.limited_to(problem.layout, ages)
            if limited:
                return limited
        if problem.layout.source_count > MOST_TABLED_SOURCES and not policy.numbering:
            raise TooLarge("the problem has too many states")
        return self._table(policy, found)

    def _table(self, policy: Policy, found: Handover) -> StoredPolicy:
        """One that leaves the fallback policy no more of a run than `found` does."""
        growing = [2**n * self._last_ages for n in range(5)]
        for ages in growing if found.max_age is None else [found.max_age]:
            room = fallback.room_for(policy, self._problem, ages)
            if (room < ages).any() or found.max_age is None:
                share = self._measure(policy, room).time_past_table
                if share - found.share > fallback.NEGLIGIBLE_SHARE:
                    continue
            return fallback.table_of(policy, self._problem, room)
        raise TooLarge("the policy reaches more states than a table has room for")


class SimulatedEvaluator(Evaluator):
    """For a problem with no exact optimum. It compares with the lower bound."""

    method = "simulated"

    def references(self) -> References:
        problem = self._problem
        bound, runs = simulated_baselines(problem, self._tolerance)
        if problem.independent_sources:
            runs = {GAIN_INDEX: simulated(gain_index(problem), problem)} | runs
        return {
            name: against_bound(run, bound) | {"knows": known_to(name)}
            for name, run in runs.items()
        }

    def _usual_ages(self) -> MaxAge:
        """The problem's own guess ignores the costs, which can make a source wait far longer."""
        usual = self._problem.usual_max_ages
        if not self._problem.independent_sources:
            return usual
        found = relaxation(self._problem)
        caps = (2 * found.caps[kind][0] for kind in found.kinds)
        return list(map(max, usual, caps))

    def _measure(self, policy: Policy, max_age: MaxAge | None) -> Simulation:
        return simulated(policy, self._problem, max_age)

    def _point(self, policy: Policy, steps: int) -> Json | None:
        slots = min(int(CURVE_SHARE * steps), CURVE_STEPS)
        run = rough_averages(policy, self._problem, slots, self.max_age)
        return self._as_point(Handover(run, self._last_ages, policy.may_starve)) if run else None

    def _figures(self, policy: Policy, found: Handover) -> Json:
        bound, _ = simulated_baselines(self._problem, self._tolerance)
        return against_bound(found.run, bound) | {
            "lower_bound": bound,
            "baseline_cost": simulated_zero(self._problem),
            "source_ages": list(found.run.source_ages),
        }

    def _starved_figures(self, policy: Policy) -> Json:
        """A cost that is bounded, as under a deadline, settles although the age does not."""
        endless = {"above_bound": math.inf, "cost_interval": [math.inf, math.inf]}
        with contextlib.suppress(NoAnswer), warnings.catch_warnings(action="ignore"):
            run = self._measure(policy, None)
            if _is_bounded(self._problem, np.array(run.source_ages) > self._last_ages):
                return self._figures(policy, Handover(run, None)) | {"average_age": math.inf}
        return STARVED | endless


def _is_bounded(problem: Problem, starved: np.ndarray) -> bool:
    """Whether the cost stops rising with the ages of the sources in this mask."""
    layout = problem.layout
    states = np.repeat([layout.start], 2, axis=0)
    states[:, layout.age_columns[starved]] = [[2**20], [2**21]]
    with np.errstate(over="ignore"), contextlib.suppress(ArithmeticError, ValueError):
        old, older = problem.cost(states, layout.idle_actions(2))
        return bool(starved.any() and math.isfinite(old) and math.isclose(old, older, rel_tol=1e-4))
    return False


class ExactEvaluator(Evaluator):
    """A policy that visits too many states for an exact score is simulated after all."""

    method = "exact"
    _growth = fallback.GROWTH

    def __init__(self, problem: Problem, max_age: MaxAge | None, tolerance: float | None) -> None:
        super().__init__(problem, max_age, tolerance)
        self._scale = scale = scale_of(problem, tolerance)
        self.accuracy = scale.gap_error(scale.optimal)
        self.measures_regret = has_exact_advantages(scale)

    def references(self) -> References:
        problem, scale = self._problem, self._scale
        found = {"optimal": _exact_figures(optimum(problem, self._tolerance).policy, scale)}
        if is_the_papers_model(problem):
            found["lookahead"] = _exact_figures(lookahead(problem), scale) | {"knows": "p"}
        return found | exact_baselines(problem, self._tolerance)

    def _usual_ages(self) -> MaxAge:
        return usual_max_ages_at_best(self._problem, self._tolerance)

    def _measure(self, policy: Policy, max_age: MaxAge | None) -> LongRunAverages:
        return self._scale.long_run(policy, max_age)

    def _gist(self, run: LongRunAverages) -> Json:
        return scored(run, self._scale).to_dict()

    @property
    def _sampling(self) -> SimulatedEvaluator:
        max_age = self.max_age if self._is_limited else None
        return SimulatedEvaluator(self._problem, max_age, self._tolerance)

    def _point(self, policy: Policy, steps: int) -> Json | None:
        accuracy = max(self._scale.policy_accuracy, CURVE_ACCURACY)
        try:
            return self._quick_point(
                policy, replace(self._scale, policy_accuracy=accuracy).long_run
            )
        except TooLarge:
            return self._sampling._point(policy, steps)

    def _final(self, policy: Policy) -> tuple[StoredPolicy | None, Json]:
        try:
            return super()._final(policy)
        except TooLarge as error:
            warnings.warn(f"simulated, since {error}", stacklevel=1)
            return self._sampling._final(policy)

    def _table(self, policy: Policy, found: Handover) -> StoredPolicy:
        if found.max_age is not None:
            return super()._table(policy, found)
        accuracy = self._scale.policy_accuracy
        return fallback.faithful_table(policy, self._problem, found.run, self._last_ages, accuracy)

    def _figures(self, policy: Policy, found: Handover) -> Json:
        problem, scale, run = self._problem, self._scale, found.run
        limited = policy.with_fallback(problem.layout, found.max_age)
        figures: Json = {"source_ages": list(run.source_ages), "agreement": None, "structure": None}
        figures["recovered"] = recovered_share(limited, problem)
        # These go state by state, which a very large problem or a degenerate deadline rules out.
        with contextlib.suppress(ValueError):
            if not problem.variants:
                figures["structure"] = check_run(limited, problem, None, run).to_dict()
        with contextlib.suppress(ValueError):
            if math.isfinite(run.average_age) and self.measures_regret:
                figures["agreement"] = agreement(limited, scale, run)
        return figures

    def _starved_figures(self, policy: Policy) -> Json:
        problem, scale = self._problem, self._scale
        ages = (math.inf,) * problem.layout.source_count
        run, own = LongRunAverages(ages, math.inf, math.nan, None), STARVED
        if any(_is_bounded(problem, one) for one in np.eye(len(ages), dtype=bool)):
            with contextlib.suppress(ValueError):  # This is slow, so only if it can be finite.
                run = scale.long_run(policy)
                own = {"source_ages": list(run.source_ages)}
        return self._gist(run) | own | {"agreement": None}


class ReplayEvaluator(Evaluator):
    """For a run on a trace. It replays the half that the agent has not seen."""

    method = "replay"

    def __init__(self, problem: Problem, held_out: np.ndarray, max_age: MaxAge | None) -> None:
        self._problem = problem
        self._trace = held_out
        baselines = (self._measure(own, None) for own in zero_baselines(problem).values())
        self._baseline = min(baselines, key=lambda run: run.average_cost)
        super().__init__(problem, max_age)

    def references(self) -> References:
        policies = baselines_of(self._problem).items()
        found = {name: _averages(self._measure(policy, None)) for name, policy in policies}
        try:
            bound = hindsight(self._trace, **trace_keywords(self._problem))
            found[HINDSIGHT] = _averages(bound) | {"knows": "the whole trace: a bound"}
        except ValueError as error:
            warnings.warn(f"there is no bound to compare with: {error}", stacklevel=1)
        return found

    def _usual_ages(self) -> MaxAge:
        return max(*self._problem.usual_max_ages, 2 * int(self._baseline.ages.max()))

    def _measure(self, policy: Policy, max_age: MaxAge | None) -> Replay:
        limited = policy.with_fallback(self._problem.layout, max_age)
        return replay_adapted(adapt(limited, self._problem, {}), self._trace)

    def _figures(self, policy: Policy, found: Handover) -> Json:
        costs, block = found.run.costs, block_length(self._baseline.ages)
        return _averages(found.run) | {
            "held_out_slots": len(self._trace),
            "cost_interval": block_interval(costs, block),
            "baseline_cost": self._baseline.average_cost,
            "against_restart_interval": block_interval(costs - self._baseline.costs, block),
        }

    def _starved_figures(self, policy: Policy) -> Json:
        """A trace ends, so even these are finite."""
        with contextlib.suppress(NoAnswer):
            return self._figures(policy, Handover(self._measure(policy, None), None))
        return {}


def exact_baselines(problem: Problem, tolerance: float | None) -> References:
    """On `AoI-v0`, gain-index shows what is easy to reach, and max-age-first scores 0."""
    scale = scale_of(problem, tolerance)
    if not isinstance(problem, Sources):
        return {
            name: _exact_figures(policy, scale) for name, policy in baselines_of(problem).items()
        }
    found = {}
    for name in (GAIN_INDEX, *problem.zero_baselines):
        try:
            figures = _exact_figures(SCHEDULERS[name](problem), scale)
        except ValueError as error:  # This must not keep users from their own policy's figures.
            warnings.warn(f"{name} is not shown, since {error}", stacklevel=1)
        else:
            found[name] = figures | {"knows": known_to(name)}
    return found


def _exact_figures(policy: Policy, scale: Scale) -> Json:
    figures = scored(scale.long_run(policy), scale).to_dict()
    return figures | {"recovered": recovered_share(policy, scale.problem)}


def simulated_baselines(
    problem: Problem, tolerance: float | None = None
) -> tuple[float, dict[str, Simulation]]:
    """Where there is no exact optimum: the lower bound, and the baselines' runs."""
    return _bound(problem, tolerance), _baseline_runs(problem)


def simulated_zero(problem: Problem) -> float:
    """The cost of the baseline that would score 0."""
    return min(run.average_cost for run in _baseline_runs(problem).values())


_bound = CachedByAnswers(bound_of)


@CachedByAnswers
def _baseline_runs(problem: Problem) -> dict[str, Simulation]:
    return {
        name: simulated(baseline, problem) for name, baseline in zero_baselines(problem).items()
    }


def known_to(baseline: str) -> str:
    """The `knows` of a baseline for many sources."""
    return NO_PRIOR_KNOWLEDGE if baseline == "max-age-first" else "the model"


def simulated(policy: Policy, problem: Problem, max_age: MaxAge | None = None) -> Simulation:
    """With the same budget and seed for every policy."""
    return simulate_states(policy, problem, SIMULATED_STEPS, max_age=max_age)


def against_bound(run: Simulation, bound: float) -> Json:
    # Luck can take a simulated cost below the bound, but not by several times its interval.
    margin = 5 * (run.cost_interval[1] - run.cost_interval[0]) + 1e-3 * bound + 1e-4
    if math.isfinite(margin):
        check_not_below(run.average_cost, bound, margin, "a simulated cost")
    above = run.average_cost / bound - 1 if bound else None
    return _averages(run) | {"cost_interval": list(run.cost_interval), "above_bound": above}


def _averages(run: Simulation | Replay) -> Json:
    return {"average_age": run.average_age, "average_cost": run.average_cost}
