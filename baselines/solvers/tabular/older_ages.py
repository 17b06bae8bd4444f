"""What a cap hides of one source, read off its table at far higher ages.

Write x for a state, and [x] for its *twin*, with the ages clipped at the cap. Let V be the optimal
values of the capped problem. If every state and action have

    c(x) + E V([x'])  ≥  c([x]) + E V([[x]']) − ε,

then V([x]) satisfies the Bellman inequality of the uncapped problem, whose optimum is therefore at
least the capped one less ε. Where ε is not small, an older age *helps*.

If the states differ in their gains g, that also needs E g([x']) ≥ E g([[x]']). A way to a lower
gain is worth more than any cost on the way.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from aoi_gym._utils.jit import compiled
from aoi_gym.baselines.solvers.tabular.policy_iteration import TIE
from aoi_gym.baselines.solvers.tabular.value_iteration import ROUNDING
from aoi_gym.core.layout import UNBOUNDED
from aoi_gym.core.problem import IndependentSource
from aoi_gym.core.state_index import UNKNOWN, StateIndex


class AgeBenefit(NamedTuple):
    """How an age past the cap helps.

    Attributes:
        most: The ε of the inequality. It is infinite if some older state has no twin, has an
            allowed action that its twin lacks, or leads to a lower gain.
        age: The lowest at which it helps by more than is allowed.
        state: One with that age, as the user would write it; None if there is none.
    """

    most: float
    age: int = 0
    state: str | None = None


class _Cases(NamedTuple):
    """The states and actions that could help. Those that move alike are joined in one case."""

    changes: sparse.csr_array  # [case, twin]: its next twin's distribution, less that of its twin
    extra_costs: np.ndarray  # the least in each case
    youngest: np.ndarray  # rows of the wide table


class OlderAges:
    """One source's capped table, beside a *wide* one that goes far past the cap.

    Attributes:
        ages, capped_ages: For each row of the wide and of the capped table, its highest age.
        twins: For each row of the wide table, its twin's row in the capped table, or `UNKNOWN`.
    """

    def __init__(self, source: IndependentSource, caps: tuple[int, ...]) -> None:
        self.source = source
        self.capped = source.tabulate(caps)
        self.wide = source.tabulate_past(caps)
        places = list(source.shape.age_places)
        highest = np.full(len(source.shape.entries), UNBOUNDED)
        highest[places] = caps
        self.ages = self.wide.states[:, places].max(axis=1)
        self.capped_ages = self.capped.states[:, places].max(axis=1)
        self.cap = caps[0]
        self.twins = StateIndex.of(self.capped.states).find(self.wide.states, highest)

    @property
    def tested_age(self) -> int:
        return min(self.wide.caps)

    @cached_property
    def extra_costs(self) -> np.ndarray:
        """[wide row, action]: how much more it costs than its twin."""
        own, of_twins = self.wide.mdp.costs, self.capped.mdp.costs[self.twins]
        return np.where(abs(own - of_twins) > ROUNDING * own, own - of_twins, 0.0)

    @property
    def is_flat(self) -> bool:
        """Whether the cost no longer changes past the cap, as past a deadline."""
        return self._has_twins_alike and not self.extra_costs.any()

    @property
    def is_lumpable(self) -> bool:
        """Whether the twins move just as the capped table says. A queue's do not."""
        return self._has_twins_alike and not self._cases.changes.nnz

    @cached_property
    def rises_by_steps(self) -> bool:
        """Whether its highest age never rises by more than 1 in a slot, as it does in a batch."""
        table = self.wide.mdp
        rises = self.ages[table.targets] - self.ages[:, None, None]
        return bool((rises[table.probabilities > 0] <= 1).all())

    @property
    def _has_twins(self) -> bool:
        return bool((self.twins != UNKNOWN).all())

    @property
    def _has_twins_alike(self) -> bool:
        """Whether each state also has the same allowed actions as its twin."""
        of_twins = self.capped.mdp.mask[self.twins]
        return self._has_twins and np.array_equal(self.wide.mdp.mask, of_twins)

    def help(
        self, values: np.ndarray, gains: np.ndarray | None, weight: float, allowed: float
    ) -> AgeBenefit:
        """Test every state of the wide table, with every state of the other sources.

        Args:
            values: [other sources' states, this source's state, further sources' states].
            gains: Indexed as `values` are, or None if they are all the same.
            weight: Of this source's cost in `values`.
            allowed: The ε up to which no state is blamed.
        """
        if not self._has_twins:
            return self._help_in(np.flatnonzero(self.twins == UNKNOWN), most=np.inf)
        has_more_actions = (self.wide.mdp.mask & ~self.capped.mdp.mask[self.twins]).any(axis=1)
        if has_more_actions.any():
            return self._help_in(np.flatnonzero(has_more_actions), most=np.inf)
        changes, extra_costs, youngest = self._cases
        largest_savings = partial(_largest_savings, changes.indptr, changes.indices, changes.data)
        savings = largest_savings(values, ROUNDING) - weight * extra_costs
        if gains is not None and np.ptp(gains):
            savings[largest_savings(gains, TIE) > 0] = np.inf
        most = float(savings.max(initial=0.0))
        if most <= allowed:
            return AgeBenefit(most)
        return self._help_in(youngest[savings > allowed], most)

    def _help_in(self, rows: np.ndarray, most: float) -> AgeBenefit:
        first = rows[self.ages[rows].argmin()]
        entries = map("{}={}".format, self.source.shape.entries, self.wide.states[first].tolist())
        return AgeBenefit(most, int(self.ages[first]), f"({', '.join(entries)})")

    def _changes(self) -> sparse.csr_array:
        """[(action, wide row), twin]: its next twin's distribution, less that of its twin."""
        wide, capped = self.wide.mdp, self.capped.mdp
        of_twins = wide._replace(targets=self.twins[wide.targets].astype(np.int32))
        is_usual = np.array_equal(wide.probabilities, capped.probabilities[self.twins])
        if is_usual and np.array_equal(of_twins.targets, capped.targets[self.twins]):
            return sparse.csr_array((wide.costs.size, capped.size))
        blocks = [
            of_twins.matrix(action)[:, : capped.size] - capped.matrix(action)[self.twins]
            for action in range(wide.costs.shape[1])
        ]
        changes = sparse.csr_array(sparse.vstack(blocks))
        changes.data[abs(changes.data) < ROUNDING] = 0.0
        changes.eliminate_zeros()
        return changes

    @cached_property
    def _cases(self) -> _Cases:
        wide, capped = self.wide.mdp, self.capped.mdp
        changes = self._changes()
        extra_costs = self.extra_costs.T.ravel()
        differs = (np.diff(changes.indptr) > 0) | (extra_costs < 0)
        suspects = np.flatnonzero(differs & wide.mask.T.ravel())
        suspects = suspects[np.argsort(self.ages[suspects % wide.size], kind="stable")]

        # Rows that are alike have the same product with a random vector, and others have not.
        signatures = changes[suspects] @ np.random.default_rng(0).random(capped.size)
        _, firsts, case = np.unique(signatures, return_index=True, return_inverse=True)
        least_costs = np.full(len(firsts), np.inf)
        np.minimum.at(least_costs, case, extra_costs[suspects])
        examples = suspects[firsts]
        return _Cases(changes[examples], least_costs, examples % wide.size)


@compiled
def _largest_savings(
    starts: np.ndarray, twins: np.ndarray, changes: np.ndarray, values: np.ndarray, error: float
) -> np.ndarray:
    """For each row of a CSR matrix, the largest −Σ change · V over the other sources' states."""
    largest = np.full(len(starts) - 1, -np.inf)
    savings = np.empty(values.shape[2])
    for case in range(len(largest)):
        for before in range(values.shape[0]):
            savings[:] = 0.0
            for entry in range(starts[case], starts[case + 1]):
                for after in range(len(savings)):
                    term = changes[entry] * values[before, twins[entry], after]
                    savings[after] -= term + error * abs(term)
            largest[case] = max(largest[case], savings.max())
    return largest
