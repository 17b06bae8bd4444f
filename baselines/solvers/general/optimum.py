"""The optimum of any problem that can list its states up to a cap.

If an older age never helps, the capped optimum is a lower bound. Its policy is evaluated without
caps for the upper bound. The caps begin small, and grow until the two bounds meet.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from aoi_gym._utils.checks import TooLarge, check_not_below
from aoi_gym.baselines.solvers.general.advantages import Advantages
from aoi_gym.baselines.solvers.general.capped_values import (
    WarmStart,
    check_is_never_blocked,
    solve_capped,
)
from aoi_gym.baselines.solvers.general.chain import OUTAGES_IN_AN_OLD_AGE, NotConverged
from aoi_gym.baselines.solvers.general.upper_bound import (
    Uncapped,
    by_exploring,
    from_the_capped_chain,
)
from aoi_gym.baselines.solvers.lagrangian.index_policy import IndexPolicy
from aoi_gym.baselines.solvers.lagrangian.relaxation import relaxation
from aoi_gym.baselines.solvers.results import LOOSEST_BOUNDS, Optimum, allowed_width
from aoi_gym.baselines.solvers.tabular.older_ages import AgeBenefit, OlderAges
from aoi_gym.baselines.solvers.tabular.value_iteration import Solved
from aoi_gym.core.layout import Numbering, in_batches
from aoi_gym.core.mdp import ProductMDP
from aoi_gym.core.problem import LONGEST_SERVICE, Act, Problem
from aoi_gym.policies.stored import TablePolicy
from aoi_gym.problems import as_model

MAX_CAPPED_STATES = 10**8
MAX_WARM_VALUES = 10**7  # No more are kept to start the next caps from.
QUICK_STATES = 500_000  # A capped problem of this size takes about a second.
USUAL_ACTIONS = 16  # With more actions of all channels together, each state counts for more.
SMALLEST_MARGIN = 2  # The first caps are this far above the least ages.
MAX_CAP = 50_000  # No cap on an age is higher.
MAX_USUAL_AGE = 2 * LONGEST_SERVICE  # A problem whose good policies reach this age is refused.
SLOW_AGE = 2000  # If they reach this one, small caps are not worth trying.
# Where ever older ages help, the caps follow them only this far.
HELPED_STATES = 10**6
HELPED_CAP = 4096
REMEDY = "Use `lower_bound` and `simulate`, as `train` and `benchmark` then do"
RARE = 1e-6  # The optimum spends this share of the time past its `usual_max_ages`.

PILOT_RUNS = 64
PILOT_SLOTS = 900  # at most, of which the first third is not counted


@dataclass(frozen=True)
class Attempt:
    """What one set of caps gives.

    Attributes:
        gain: The capped optimum.
        lower: A bound on the real optimum, if there is no `caveat`.
        helps: For each source that was tested, how an age past its cap helps.
        tested_age: Up to which every source was tested.
    """

    caps: np.ndarray
    gain: float
    lower: float
    policy: TablePolicy
    uncapped: Uncapped
    helps: list[AgeBenefit]
    tested_age: float
    caveat: str | None
    warm_start: WarmStart | None

    @property
    def excess(self) -> float:
        """What the caps hide of the policy's cost."""
        return self.uncapped.cost - self.gain


def optimise(problem: Problem, tolerance: float | None = None) -> Optimum:
    """With bounds as close as `tolerance` asks for, or else the closest that fit."""
    problem.check_can_be_refreshed()
    start = np.array([problem.layout.start])
    last_gain = math.inf
    gain = 2 * float(problem.cost(start, problem.layout.idle_actions(1))[0]) + 0.1
    caps = _first_caps(problem, tolerance)
    has_piloted = False
    warm_start = None
    older_ages = lru_cache(maxsize=2 * problem.layout.source_count)(OlderAges)
    while True:
        if not (has_piloted or caps_fit(problem, caps, QUICK_STATES)):
            caps = _piloted(problem, caps, tolerance)
            has_piloted = True
        attempt = _attempt(
            problem, caps, older_ages_of(problem, caps, older_ages), gain, tolerance, warm_start
        )
        gain = attempt.gain
        width = allowed_width(gain, tolerance)
        lower = attempt.lower
        if attempt.caveat:  # Then two sets of caps must agree.
            lower = min(gain, attempt.uncapped.cost) - abs(gain - last_gain) - 0.1 * width
        past_the_help = _past_the_help(problem, attempt)
        if (past_the_help == caps).all() and _is_close(attempt, lower, width):
            return _optimum(problem, attempt, lower)

        larger = _next_caps(problem, attempt, past_the_help, width)
        if larger is None:
            if attempt.uncapped.is_deferred:
                loosest = allowed_width(gain, LOOSEST_BOUNDS)
                attempt = replace(
                    attempt, uncapped=by_exploring(attempt.policy, problem, gain, loosest / 10)
                )
            if attempt.uncapped.upper - lower <= allowed_width(gain, LOOSEST_BOUNDS):
                return _optimum(problem, attempt, lower)
            raise too_large(problem, _larger(attempt, allowed_width(gain, LOOSEST_BOUNDS)))
        # Bounds that are close enough not to be refused need no pilot.
        has_piloted |= attempt.excess <= allowed_width(gain, LOOSEST_BOUNDS)
        last_gain = gain
        caps = larger
        warm_start = attempt.warm_start
        del attempt  # The next one needs the memory.


def _first_caps(problem: Problem, tolerance: float | None) -> np.ndarray:
    """Small ones. Only a rateless problem knows caps that will do for the default accuracy."""
    usual, least = np.array(problem.usual_max_ages), problem.layout.least_ages
    if usual.max() >= MAX_USUAL_AGE:
        raise TooLarge(
            f"the problem {problem} is too large for an exact answer: its ages reach "
            f"{usual.max():,} or more, and the limit is {MAX_USUAL_AGE:,}. {REMEDY}"
        )
    ample = np.maximum(0.75 * usual, least).astype(int)
    if problem.age_never_helps and tolerance is None and caps_fit(problem, ample):
        return ample
    # With a cap below its usual wait, a slow source would be given up.
    caps = np.maximum(least + SMALLEST_MARGIN, usual // OUTAGES_IN_AN_OLD_AGE * (usual > SLOW_AGE))
    if usual.max() > SLOW_AGE and not caps_fit(problem, 2 * caps):  # Bounds 1% apart need those.
        raise too_large(problem, 2 * caps)
    return caps


def _piloted(problem: Problem, caps: np.ndarray, tolerance: float | None) -> np.ndarray:
    """Before the work gets long: refuse what would be too large, or skip caps that are too low."""
    least = problem.layout.least_ages + SMALLEST_MARGIN
    if caps_fit(problem, least):
        least = _least_caps(problem, max(LOOSEST_BOUNDS, tolerance or 0.0))
    if not caps_fit(problem, least):
        raise too_large(problem, least)
    both = np.maximum(caps, least)
    return both if caps_fit(problem, both) else least


def _is_close(attempt: Attempt, lower: float, width: float) -> bool:
    if attempt.uncapped.upper - lower <= 0.9 * width:
        return True
    return not attempt.caveat and attempt.excess <= 0.3 * width  # Larger caps would not help.


def _attempt(
    problem: Problem,
    caps: np.ndarray,
    sources: list[OlderAges],
    guess: float,
    tolerance: float | None,
    warm_start: WarmStart | None,
) -> Attempt:
    product = problem.capped(caps)
    check_is_never_blocked(problem, product)
    capped = solve_capped(
        product, guess, 1e-9 if tolerance is None else tolerance / 100, warm_start
    )
    gain = capped.gain
    width = allowed_width(gain, tolerance)
    allowed = 0.3 * width / len(caps)
    helps = age_benefits(problem, product, capped.values, sources, allowed, capped.gains)
    lower = capped.lower - sum(help.most for help in helps)
    caveat = _caveat(capped, helps, width)
    policy = table_policy(problem, product, capped.actions)
    warm_start = None
    if capped.sweeps and capped.values.size <= MAX_WARM_VALUES:
        warm_start = WarmStart(product.numbering, product.by_part(capped.values), capped.sweeps)
    capped = capped._replace(values=np.zeros(0), gains=None)  # The evaluation needs the memory.
    uncapped = from_the_capped_chain(problem, product, capped, sources, width) if sources else None
    try:
        uncapped = uncapped or by_exploring(policy, problem, gain, width)
    except NotConverged as error:
        raise TooLarge(f"{error}. {REMEDY}") from None
    warm_start = warm_start if math.isfinite(uncapped.cost) else None
    tested = tested_age(sources)
    return Attempt(caps, gain, lower, policy, uncapped, helps, tested, caveat, warm_start)


def tested_age(sources: list[OlderAges]) -> float:
    return min((own.tested_age for own in sources if not own.source.is_shipped), default=math.inf)


def older_ages_of(
    problem: Problem, caps: np.ndarray, older_ages: Callable[..., OlderAges]
) -> list[OlderAges]:
    """Each source's table past its cap; none where a theorem says that no age helps."""
    if problem.age_never_helps:
        return []
    each = zip(problem.independent_sources, caps.tolist(), strict=True)
    return [older_ages(source, (cap,) * len(source.shape.ages)) for (source, _), cap in each]


def age_benefits(
    problem: Problem,
    product: ProductMDP,
    values: np.ndarray,
    sources: list[OlderAges],
    allowed: float,
    gains: np.ndarray | None = None,
) -> list[AgeBenefit]:
    """For each source, how an age past its cap helps. `values` and `gains` are indexed [i, j]."""
    sizes = product.part_sizes
    helps = []
    for number, source in enumerate(sources):
        place = product.order.index(number)
        shape = math.prod(sizes[:place]), sizes[place], -1
        _, weight = problem.independent_sources[number]
        own_gains = None if gains is None else gains.reshape(shape)
        helps.append(source.help(values.reshape(shape), own_gains, weight, allowed))
    return helps


def _caveat(capped: Solved, helps: list[AgeBenefit], width: float) -> str | None:
    """None if the capped optimum is a proved lower bound."""
    if capped.gain - capped.lower > 100 * width:
        return "the best long-run cost depends on early luck, or on events that are too rare"
    for source, help in enumerate(helps):
        if help.state:
            return f"for source {source}, an age past its cap helps, as in the state {help.state}"
    return None


def _past_the_help(problem: Problem, attempt: Attempt) -> np.ndarray:
    """Caps that pass each age that is seen to help, as far as that is affordable."""
    caps = attempt.caps
    for source, help in enumerate(attempt.helps):
        if not help.state or caps[source] >= HELPED_CAP:
            continue
        larger = caps.copy()
        larger[source] = max(2 * caps[source], help.age + 2)
        # Two caps could agree and both miss an age far past them, so that one is worth any size.
        is_far = help.age > 2 * caps[source]
        if caps_fit(problem, larger, MAX_CAPPED_STATES if is_far else HELPED_STATES):
            caps = larger
    return caps


def _next_caps(
    problem: Problem, attempt: Attempt, least: np.ndarray, width: float
) -> np.ndarray | None:
    """The caps for this `width`, or for the closest bounds that fit. None if these are those."""
    caps = attempt.caps
    if (least > caps).any() and attempt.excess <= 0.3 * width:
        return least
    loosest = max(allowed_width(attempt.gain, LOOSEST_BOUNDS), width)
    wanted = np.maximum(_larger(attempt, width), least)
    while not caps_fit(problem, wanted):
        if width >= loosest:
            return None
        width = min(2 * width, loosest)
        if sum(tail.cost for tail in attempt.uncapped.tails) <= width:
            return None
        wanted = np.maximum(_larger(attempt, width), least)
    return wanted


def _larger(attempt: Attempt, width: float) -> np.ndarray:
    """Caps past which the sources together add less than `width`, going by how their tails fall."""
    caps = attempt.caps
    costs = np.array([tail.cost for tail in attempt.uncapped.tails])
    decays = np.array([tail.decay for tail in attempt.uncapped.tails])
    if attempt.caveat and not attempt.excess > 0.3 * width:
        return caps + np.maximum(caps // (1 + len(caps)), 2)
    allowed = 0.3 * width / len(caps)
    more = np.ceil(np.log(np.maximum(costs / allowed, 1.0)) / np.maximum(decays, 1e-3))
    return caps + np.clip(more, costs == costs.max(), np.maximum(caps // 2, 4)).astype(int)


def caps_fit(problem: Problem, caps: np.ndarray, states: int | None = None) -> bool:
    try:
        return caps.max() <= MAX_CAP and _size(problem, caps) <= (states or MAX_CAPPED_STATES)
    except TooLarge:  # One source alone has too many states, or a cost that overflows.
        return False


def _size(problem: Problem, caps: np.ndarray) -> float:
    """In states. Many channels multiply the actions and their outcomes, so each counts for more."""
    states = problem.capped_size(caps)
    if states > MAX_CAPPED_STATES:
        return states
    return states * max(len(problem.layout.distinct_actions) / USUAL_ACTIONS, 1.0) ** 2


def too_large(problem: Problem, caps: np.ndarray) -> TooLarge:
    try:
        digits = math.log10(_size(problem, np.minimum(caps, MAX_CAP)))
        limit = math.log10(MAX_CAPPED_STATES)
        cause = (
            f"it needs the work of 10^{digits:.1f} states or more, and the limit is 10^{limit:.0f}"
        )
        if digits <= limit:
            cause = f"it needs ages past {caps.max():,}, unless its optimal cost is infinite"
    except TooLarge as error:
        cause = f"with ages up to {caps.max():,}, {error}"
    return TooLarge(f"the problem {problem} is too large for an exact answer: {cause}. {REMEDY}")


def table_policy(problem: Problem, product: ProductMDP, numbers: np.ndarray) -> TablePolicy:
    """`numbers` [i, j] are rows of the layout's distinct actions."""
    distinct = problem.layout.distinct_actions
    compact = distinct.astype(np.min_scalar_type(distinct.max()))
    in_order = np.concatenate(  # In batches, since `take` widens its indices to 64 bits.
        [compact.take(own, 0) for own in in_batches(product.in_numbering(numbers))]
    )
    has_equal_sources = len(set(problem.independent_sources)) < len(problem.independent_sources)
    if has_equal_sources and not product.numbering.may_starve:
        _keep_turns(product.numbering, in_order)
    if problem.layout.forbids_actions and problem.layout.channels > 1:
        for rows in in_batches(np.arange(len(in_order))):  # Busy sources get the first channels.
            states = product.numbering.states_at(rows)
            in_order[rows] = problem.layout.as_taken(states, in_order[rows])
    return TablePolicy.over(product.numbering, in_order, as_model(problem))


def _keep_turns(numbering: Numbering, actions: np.ndarray) -> None:
    """At a cap, equal sources tie though their ages differ. Let the oldest go first there.

    Otherwise they would change the order of their turns once in 10^12 slots, and every one of
    those orders would have to be explored.
    """
    layout = numbering.layout
    at_cap = np.zeros((), bool)
    for part, shape, cap in zip(numbering.parts, layout.shapes, numbering.last_ages, strict=True):
        at_cap = at_cap[..., None] | (part.states[:, shape.age_places[0]] == cap)
    for rows in in_batches(np.flatnonzero(at_cap)):
        actions[rows] = numbering.fallback(numbering.states_at(rows))


def _optimum(problem: Problem, attempt: Attempt, lower: float) -> Optimum:
    uncapped = attempt.uncapped
    lower = max(lower, 0.0)  # No cost is negative.
    what = f"on the problem {problem}, the optimal policy's cost"
    check_not_below(uncapped.upper, lower, 1e-15, what)
    cost = max(uncapped.cost, lower)
    usual_ages = [np.count_nonzero(tail.survival > RARE) for tail in uncapped.tails]
    return Optimum(
        average_cost=cost,
        lower_bound=lower,
        upper_bound=max(uncapped.upper, lower),  # They differ by rounding at most.
        policy=attempt.policy,
        max_age=attempt.policy.max_age,
        advantages=Advantages(problem, attempt.caps, cost),
        _known_ages=uncapped.source_ages,
        _old_ages=tuple(np.maximum(usual_ages, problem.usual_max_ages).tolist()),
        caveat=attempt.caveat,
        tested_age=attempt.tested_age,
    )


def _least_caps(problem: Problem, share: float) -> np.ndarray:
    """For each source, the lowest cap that hides no more than its part of this `share` of the cost.

    This comes from a short pilot simulation of a good policy, and spares the solver minutes on a
    problem that would turn out to be too large. The solver needs at least these caps, since its
    policy gains from letting an age stay at its cap.
    """
    runs = (_sample(problem, policy) for policy in _good_policies(problem))
    ages, costs = min(runs, key=lambda run: run[1].sum())
    allowed = share * costs.sum() / problem.layout.source_count
    caps = []
    for own_ages, own_costs in zip(ages.T, costs.T, strict=True):
        counts, totals = np.bincount(own_ages), np.bincount(own_ages, own_costs)
        from_each_age = [series[::-1].cumsum()[::-1] for series in (counts, totals)]
        hidden = from_each_age[1] - from_each_age[0] * totals / np.maximum(counts, 1)
        caps.append(np.argmax((hidden <= allowed) & (counts > 0)))
    return np.maximum(caps, problem.layout.least_ages)


def _good_policies(problem: Problem) -> list[Act]:
    """The rateless problems' baselines are good enough. On other sources, `gain_index` is."""
    if problem.age_never_helps:
        return list(problem.baselines.values())
    found = relaxation(problem)
    return [IndexPolicy(problem, found.kinds, found.gains)]


def _sample(problem: Problem, policy: Act) -> tuple[np.ndarray, np.ndarray]:
    """The ages and the costs, each as [sample, source]."""
    layout = problem.layout
    copies = problem.copies(PILOT_RUNS)
    copies.put(np.ones(PILOT_RUNS, bool), np.array([layout.start]))
    slots = min(10 * max(problem.usual_max_ages), PILOT_SLOTS)
    ages, costs = [], []
    for key in np.random.default_rng(0).integers(2**62, size=slots).tolist():
        states = copies.states()
        rewards, info = copies.step(np.ascontiguousarray(policy(states), np.int64), key, None)
        ages.append(layout.ages(states))
        costs.append(info.get("source_costs", -rewards[:, None]))
    return np.concatenate(ages[slots // 3 :]), np.concatenate(costs[slots // 3 :])
