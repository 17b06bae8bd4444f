"""The lowest average cost C among the policies whose mean resource use U is at most a budget b.

At any price λ ≥ 0, such a policy has C ≥ C + λ (U − b). So the optimum with the cost c + λu, less
λb, is a lower bound. At the best price, a *spender* that overspends and a *saver* that does not are
both optimal. A random choice between them spends b exactly, and its cost is the upper bound.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from aoi_gym._utils import progress
from aoi_gym._utils.checks import TooLarge, check_not_below
from aoi_gym.baselines.solvers.choice import long_run_of, optimise
from aoi_gym.baselines.solvers.results import DEFAULT_WIDTH, LongRunAverages, Optimum
from aoi_gym.baselines.solvers.tabular.policy_iteration import iterate_policies
from aoi_gym.core.layout import one_or_all
from aoi_gym.core.problem import Problem
from aoi_gym.policies.base import Policy
from aoi_gym.policies.mixtures import Lottery, Mixture
from aoi_gym.policies.stored import ThresholdPolicy
from aoi_gym.problems import as_model

MAX_PRICES = 60  # to enclose the best price, and as many again to close in on it
PRICE_GROWTH, MAX_PRICE_GROWTH = 3.0, 200.0
# The search gives up if this many rises of the price save under this share of the overspending.
STALLED_PRICES = 4
STALLED_SHARE = 0.01
MAX_SHARES = 16  # A use that is continuous in the coin's bias needs about six.
USE_ROUNDING = 1e-9  # the relative error of a computed use
USERS_ROUNDING = 1e-6  # A user's probabilities may be float32, or from a linear program.


class _Response(NamedTuple):
    """The optimum at one price, with its policy's cost and use, both without the price."""

    price: float
    optimum: Optimum
    run: LongRunAverages

    @property
    def use(self) -> float:
        return self.run.mean_use


class _Candidate(NamedTuple):
    policy: Policy
    run: LongRunAverages


def overspends(use: float, budget: float, accuracy: float = 0.0) -> bool:
    return use > budget * (1 + USERS_ROUNDING + accuracy) + 1e-15


class _PriceSearch:
    """The `spender` is the latest response that overspent, and the `saver` the latest other one."""

    def __init__(self, problem: Problem, budget: float, tolerance: float) -> None:
        self._problem = problem
        self._budget = budget
        self._tolerance = tolerance
        self.responses: list[_Response] = []
        self.spender = self.saver = self.respond(0.0)

    @property
    def best(self) -> _Response:
        return max(self.responses, key=self.bound)

    def bound(self, response: _Response) -> float:
        return response.optimum.lower_bound - response.price * self._budget

    def averages(self, policy: Policy) -> LongRunAverages:
        return long_run_of(policy, self._problem, accuracy=self._tolerance / 1000)

    def respond(self, price: float) -> _Response:
        progress.report(f"meeting the budget, at a price of {price:.4g}")
        # The bound takes λb away again, so the priced problem needs more digits.
        known_cost = self.bound(self.best) if self.responses else 0.0
        share = known_cost / (known_cost + price * self._budget) if known_cost > 0 else 1.0
        try:
            optimum = optimise(self._problem.priced(price), max(self._tolerance * share / 5, 1e-9))
        except TooLarge as error:
            if not price:
                raise
            raise TooLarge(f"budget={self._budget:g} is too small to solve: {error}") from None
        response = _Response(price, optimum, self.averages(optimum.policy))
        self.responses.append(response)
        if self.overspends(response):
            self.spender = response
        else:
            self.saver = response
        return response

    def overspends(self, response: _Response) -> bool:
        return response.use > self._budget * (1 + USE_ROUNDING) + 1e-15

    def enclose(self) -> None:
        """Find a price at which the optimum overspends, and one at which it does not.

        The first must overspend by a finite amount. A use that grows with the age is infinite at
        the price 0, where the optimum may never send.
        """
        usual_use = self.spender.use if math.isfinite(self.spender.use) else self._budget
        price = (self.spender.run.average_cost + 1e-3) / usual_use
        for _ in range(MAX_PRICES):
            response = self.respond(price)
            price = price * self._growth() if response is self.spender else price / PRICE_GROWTH
            if self.overspends(self.saver):  # There is none yet.
                self._check_is_falling()
            elif math.isfinite(self.spender.use):
                return
        raise _unmet(self._problem, self._budget, self.spender.use)

    def _growth(self) -> float:
        """Under a cost that grows with the age, the use falls more slowly than 1 / price."""
        if self._problem.fallback_may_starve or math.isinf(self.spender.use):
            return PRICE_GROWTH
        return min(max(self.spender.use / self._budget, PRICE_GROWTH), MAX_PRICE_GROWTH)

    def _check_is_falling(self) -> None:
        """Refuse the budget if higher prices no longer lower the use.

        A stable queue must serve every arrival, so its least use is not that of `_least_use`. For
        ages that a delivery resets, a high enough price always meets the budget.
        """
        if not self._problem.fallback_may_starve or len(self.responses) <= STALLED_PRICES:
            return
        earlier, last = self.responses[-1 - STALLED_PRICES], self.responses[-1]
        if earlier.use - last.use < STALLED_SHARE * (last.use - self._budget):
            raise ValueError(
                f"no policy seems to meet budget={self._budget:g} on {self._problem}: the "
                f"optimum's mean resource use stays at {last.use:.4g} while its price rises to "
                f"{last.price:.3g}. A queue, for one, must serve every arrival"
            )

    def close_in(self) -> float:
        """Try the price at which the two cost the same, until no third policy is better there."""
        for _ in range(MAX_PRICES):
            spender, saver = self.spender, self.saver
            price = (saver.run.average_cost - spender.run.average_cost) / (spender.use - saver.use)
            price = min(max(price, spender.price), saver.price)
            mixed_cost = saver.run.average_cost + price * (saver.use - self._budget)
            response = self.respond(price)
            gain = mixed_cost - response.run.average_cost - price * (response.use - self._budget)
            if gain <= self._tolerance / 100 * mixed_cost:
                break

        # The other policy is from another price, so in the states that it never visits, it may be
        # far from optimal at this one. A mixture does visit those.
        step = 10 * self._tolerance
        while price and (
            self.spender.price < price * (1 - step) or self.saver.price > price * (1 + step)
        ):
            self.respond(price * (1 + step if self.spender.price >= price else 1 - step))
            step *= 5
        return price

    def combine(self) -> _Candidate:
        """The simplest policy that is as good as a lottery between the two, which always is."""
        spender, saver = self.spender, self.saver
        lottery = self._lottery(spender, saver)
        alone = _Candidate(saver.optimum.policy, saver.run)
        if alone.run.average_cost <= lottery.run.average_cost * (1 + USE_ROUNDING):
            return alone
        lowest = max(self.bound(self.best), lottery.run.average_cost * (1 - self._tolerance / 2))
        with contextlib.suppress(TooLarge):
            policy, run = self._mixture(spender, saver) or alone
            if run.average_cost * (1 + run.left_out - self._tolerance) <= lowest:
                return _Candidate(policy, run)
        return lottery

    def _lottery(self, spender: _Response, saver: _Response) -> _Candidate:
        share = max((self._budget - saver.use) / (spender.use - saver.use), 0.0)
        costs_and_ages = [[own.run.average_cost, *own.run.source_ages] for own in (spender, saver)]
        cost, *ages = (np.array([share, 1 - share]) @ costs_and_ages).tolist()
        left_out = max(spender.run.left_out, saver.run.left_out)
        run = LongRunAverages(
            tuple(ages), cost, math.nan, None, left_out=left_out, resource_use=self._budget
        )
        return _Candidate(Lottery(spender.optimum.policy, saver.optimum.policy, share), run)

    def _mixture(self, spender: _Response, saver: _Response) -> _Candidate | None:
        """In each slot, take the spender's action with the probability that meets the budget."""
        from scipy.optimize import brenth  # It is slow to import, and only a budget needs it.

        spending, saving = spender.optimum.policy, saver.optimum.policy
        if isinstance(spending, ThresholdPolicy) and not saver.use:
            # A link that has given up on its deadline has no sensible actions for an update in
            # flight. At this price idling always ties, so it need differ from the spender only so.
            tau = spending.tau.copy()
            tau[:, 0] = 0
            saving = ThresholdPolicy(tau, spending.k)
        within = []

        def excess(share: float) -> float:
            if share in (0, 1):
                return (spender if share else saver).use / self._budget - 1
            policy = Mixture(spending, saving, share)
            run = self.averages(policy)
            over = run.mean_use / self._budget - 1
            if over <= 0:
                within.append(_Candidate(policy, run))
            return 0.0 if -10 * USE_ROUNDING <= over <= 0 else over + 5 * USE_ROUNDING

        # Where the two differ in one state, the use is a hyperbola in the share.
        brenth(excess, 0.0, 1.0, xtol=1e-13, maxiter=MAX_SHARES, disp=False)
        return min(within, key=lambda own: own.run.average_cost, default=None)


def budget_optimum(problem: Problem, budget: float, tolerance: float | None) -> Optimum:
    search = _PriceSearch(problem, budget, tolerance or DEFAULT_WIDTH)
    price, policy, run = 0.0, search.saver.optimum.policy, search.saver.run
    if search.overspends(search.spender):
        least = _least_use(problem)
        if not budget > least * (1 + USE_ROUNDING):
            raise _unmet(problem, budget, least)
        search.enclose()
        price = search.close_in()
        policy, run = search.combine()
    spending, saving = search.spender.optimum, search.saver.optimum
    for own in (spending.policy, saving.policy, policy):
        own.model = as_model(problem)  # in place of a priced one

    best = search.best
    lower = max(search.bound(best), 0.0)
    upper = run.average_cost * (1 + run.left_out)
    allowance = (USE_ROUNDING + 2 * run.left_out) * (lower + best.price * budget) + 1e-12
    if not best.optimum.caveat:
        check_not_below(upper, lower, allowance, f"on {problem}, the cost within the budget")
    last_ages = np.maximum(spending.max_age, saving.max_age)
    return Optimum(
        average_cost=run.average_cost,
        lower_bound=min(lower, run.average_cost),  # Past the check, this is only rounding.
        upper_bound=upper,
        policy=policy,
        max_age=one_or_all(last_ages.reshape(-1).tolist()),
        _known_ages=run.source_ages,
        caveat=best.optimum.caveat,
        tested_age=best.optimum.tested_age,
        price=price,
        resource_use=run.mean_use,
    )


def _least_use(problem: Problem) -> float:
    """What the sources use when each spends as little as it may, whatever that costs."""
    least = 0.0
    sources = [source for source, _ in problem.independent_sources]
    for source in dict.fromkeys(sources):
        table = source.tabulate_past((problem.layout.least_ages.max(),) * len(source.shape.ages))
        if not (table.resource_uses[:, 0].any() or table.mdp.allowed is not None):
            continue
        for_use = table.mdp._replace(costs=table.resource_uses)
        start = (table.states == source.shape.start).all(axis=1).argmax()
        found = iterate_policies(for_use, for_use.mask.argmax(axis=1), int(start))
        least += sources.count(source) * found.gain
    return least


def _unmet(problem: Problem, budget: float, least: float) -> ValueError:
    if math.isclose(budget, least, rel_tol=USE_ROUNDING):
        return ValueError(
            f"budget={budget:g} is the least mean resource use on {problem}, and a budget must be "
            "above that. To rule an action out altogether, write `Source.is_allowed`"
        )
    return ValueError(
        f"no policy can meet budget={budget:g} on {problem}: give a mean resource use above "
        f"{least:.6g}"
    )
