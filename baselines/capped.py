"""The paper's capped model as plain matrices, for the reference solvers and for other tools."""

from pathlib import Path
from typing import Any, Unpack

from scipy import sparse

from aoi_gym._checks import TooLarge
from aoi_gym._files import write_files
from aoi_gym._types import MaxAge
from aoi_gym.adapters import EnvLike, problem_of
from aoi_gym.baselines._lattice.service import Service
from aoi_gym.core.problem import listed_table
from aoi_gym.keywords import ProblemKeywords
from aoi_gym.model import Model
from aoi_gym.rateless.state_space import MAX_STATES


class CappedModel:
    """The finite MDP in which each source's ages stop at `cap`, as matrices for other tools.

    A cap makes the optimum too low. The default one is large enough for about nine digits.

    Args:
        env: An env or a `Model`, or else give the keywords of `gym.make`.
        cap: One for all sources, or one for each. A rateless source's d stops at `cap` − k.

    Attributes:
        states: One state a row; row `start` is the one after a reset.
        actions: The env's action for each of the model's. With one channel they are the same.
        transitions: For each action, a sparse matrix [state, next state].
        costs: [state, action].

    Example:
        >>> mdp = CappedModel(k=2, p=0.5, cap=10)
        >>> keep, start = mdp.transitions
        >>> keep.shape, mdp.costs.shape
        ((81, 81), (81, 2))
    """

    def __init__(
        self,
        env: EnvLike | None = None,
        *,
        cap: MaxAge | None = None,
        **keywords: Unpack[ProblemKeywords],
    ) -> None:
        problem = problem_of(env, keywords)
        self.model = model = problem.model
        if cap is None:
            cap = _ample_cap(model) if isinstance(model, Model) else problem.old_ages
        self.numbering = problem.layout.numbering(cap)
        if self.numbering.size > MAX_STATES:
            raise TooLarge(f"that is {self.numbering.size:,} states; the limit is {MAX_STATES:,}")
        self.cap, self.states = self.numbering.max_age, self.numbering.states
        self.start = int(self.index(problem.layout.start))
        self.actions = problem.layout.distinct_actions
        table = listed_table(problem, self.numbering)
        self.costs = table.costs
        self.transitions = tuple(
            sparse.csr_matrix(table.matrix(a)) for a in range(len(self.actions))
        )

    def index(self, states: Any) -> Any:
        """The rows of `states`, after capping them."""
        return self.numbering.index(self.numbering.layout.checked(states))

    def save_prism(self, path: str | Path) -> None:
        """Write the model in the PRISM language. Storm gives its optimum as `Rmin=? [LRA]`."""
        if not isinstance(self.model, Model):
            raise ValueError(
                f"the PRISM export is for the single link, and not for {self.model}; give other "
                "tools `transitions` and `costs`"
            )
        write_files(Path(path).parent, {Path(path).name: self._prism()})

    def _prism(self) -> str:
        model, k, cap = self.model, self.model.k, self.cap
        after_erasure, after_success = model.delivery.tolist()

        def moves(next_d: str, held: str) -> str:
            novel = f"(1 - pow({float(model.field_size)}, {held} - k))" if model.field_size else "1"
            decoded = f"({held} = k - 1)"
            kept = f"(age' = older) & (d' = min({next_d}, cap - k)) & (l' = {held})"
            raised = (
                f"(age' = {decoded} ? {next_d} : older) "
                f"& (d' = {decoded} ? 0 : min({next_d}, cap - k)) "
                f"& (l' = {decoded} ? 0 : {held} + 1)"
            )
            return branches(
                (f"p * {novel}", raised, 1), (f"p * (1 - {novel})", kept, 1), ("1 - p", kept, 0)
            )

        def branches(*outcomes: tuple[str, str, int]) -> str:
            return "\n    + ".join(
                f"({probability}) : {update}" + f" & (last' = {last})" * model.bursty
                for probability, update, last in outcomes
            )

        p = f"last = 1 ? {after_success!r} : {after_erasure!r}" if model.bursty else repr(model.p)
        cost = f"pow(1.0 * age, {model.age_exponent!r})" if model.age_exponent != 1 else "age"
        if model.deadline:
            cost = f"(age > {model.deadline} ? 1 : 0)"
        waits = branches(("p", "(age' = older)", 1), ("1 - p", "(age' = older)", 0))
        lines = [
            f"// aoi-gym: {model}, with the age capped at {cap}. In Storm, check Rmin=? [LRA].",
            "mdp",
            f"const int k = {k};",
            f"const int cap = {cap};",
            f"formula p = {p};",
            "formula older = min(age + 1, cap);",
            "module link",
            "  age : [k..cap] init k;",
            "  d : [0..cap - k] init 0;",
            "  l : [0..k] init 0;",
            *["  last : [0..1] init 1;"] * model.bursty,
            f"  [start] true ->\n      {moves('1', '0')};",
            f"  [keep] d > 0 & l < k & l <= d & d <= cap - k ->\n      {moves('d + 1', 'l')};",
            f"  [idle] d = 0 ->\n      {waits};",
            "endmodule",
            'rewards "cost"',
            f"  [start] true : {cost} + {model.energy_price!r};",
            f"  [keep] true : {cost} + {model.energy_price!r};",
            f"  [idle] true : {cost};",
            "endrewards",
        ]
        return "\n".join(lines) + "\n"


def _ample_cap(model: Model) -> int:
    service = Service(model)
    idling = (model.energy_price * service.remaining.max()) ** 0.5
    cap = service.quantile(1e-11) + int(2 * (service.remaining.max() + idling))
    return max(cap, (model.deadline or 0) + model.k + 1)
