"""The paper's capped model as plain matrices, for the reference solvers and for other tools."""

from pathlib import Path
from typing import Any, NamedTuple, Unpack

from numpy.typing import ArrayLike
from scipy import sparse

from aoi_gym._utils.checks import TooLarge
from aoi_gym._utils.display import Displayed, Summary
from aoi_gym._utils.files import write_files
from aoi_gym._utils.types import MaxAge
from aoi_gym.adapters import EnvLike, problem_of
from aoi_gym.baselines.solvers.link.service import Service
from aoi_gym.core.problem import tabulate_problem
from aoi_gym.keywords import ProblemKeywords
from aoi_gym.model import Model
from aoi_gym.problems import as_model

MAX_MATRIX_STATES = 20_000_000


class CappedModel(Displayed):
    """A finite version of a problem, in which ages stop rising at `cap`, as sparse matrices.

    Use it to run another MDP solver on our problems. Capping the ages makes the optimal cost too
    low. With the default cap, it is correct to about nine digits.

    Args:
        env: The problem, as an env or a `Model`. Leave it out to describe the problem by keywords.
        cap: The highest age: one number for all sources, or one for each. For a rateless source,
            the age d of the update in flight stops at `cap` − k.
        **keywords: The problem, as `gym.make` takes it. See `ProblemKeywords`.

    Attributes:
        states: The states, one in each row. Row number `start` is the state after a reset.
        actions: For each action of the matrices, the env's action. With one channel the two are the
            same.
        transitions: For each action, a sparse matrix of probabilities, indexed [state, next state].
        costs: The cost of a slot, indexed [state, action].

    Examples:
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
        self.model = model = as_model(problem)
        if cap is None:
            cap = _ample_cap(model) if isinstance(model, Model) else problem.usual_max_ages
        self.numbering = problem.layout.numbering(cap)
        if (size := self.numbering.size) > MAX_MATRIX_STATES:
            raise TooLarge(f"that is {size:,} states; the limit is {MAX_MATRIX_STATES:,}")
        self.cap = self.numbering.max_age
        self.states = self.numbering.states
        self.start = int(self.index(problem.layout.start))
        self.actions = problem.layout.distinct_actions
        table = tabulate_problem(problem, self.numbering)
        self.costs = table.costs
        matrices = map(table.matrix, range(len(self.actions)))
        self.transitions = tuple(map(sparse.csr_matrix, matrices))

    def index(self, states: ArrayLike) -> Any:
        """Look up the row numbers of states.

        Args:
            states: One state, or an array of states. An age above the cap counts as the cap.

        Returns:
            For each state, its row in `states`, `costs` and the transition matrices.
        """
        return self.numbering.index(self.numbering.layout.checked(states))

    def save_prism(self, path: str | Path) -> None:
        """Write the model in the PRISM language, for a probabilistic model checker.

        The checker Storm computes its optimal cost from the query `Rmin=? [LRA]`.

        Args:
            path: The file to write.

        Raises:
            ValueError: The problem is not the single link.
        """
        if not isinstance(self.model, Model):
            raise ValueError(
                f"the PRISM export is for the single link, and not for {self.model}; give other "
                "tools `transitions` and `costs`"
            )
        write_files(Path(path).parent, {Path(path).name: prism_text(self.model, self.cap)})

    def _summary(self) -> Summary:
        rows = [["states", f"{len(self.states):,}"], ["actions", f"{len(self.actions):,}"]]
        return Summary(f"The MDP of {self.model}, with ages up to {self.cap}", rows)


def _ample_cap(model: Model) -> int:
    service = Service(model)
    idling = (model.energy_price * service.remaining.max()) ** 0.5
    cap = service.quantile(1e-11) + int(2 * (service.remaining.max() + idling))
    return max(cap, (model.deadline or 0) + model.k + 1)


class Branch(NamedTuple):
    """One outcome of a command, as text in that language."""

    probability: str
    update: str
    delivered: bool


def prism_text(model: Model, cap: int) -> str:
    cost = "age" if model.age_exponent == 1 else f"pow(1.0 * age, {model.age_exponent!r})"
    if model.deadline:
        cost = f"(age > {model.deadline} ? 1 : 0)"
    p = f"last = 1 ? {model.p_after_success!r} : {model.p_after_erasure!r}"
    channel = ["  last : [0..1] init 1;"] if model.bursty else []
    starting = _sending(model, next_d="1", held="0")
    keeping = _sending(model, next_d="d + 1", held="l")
    idling = [Branch("p", "(age' = older)", True), Branch("1 - p", "(age' = older)", False)]
    lines = [
        f"// aoi-gym: {model}, with the age capped at {cap}. In Storm, check Rmin=? [LRA].",
        "mdp",
        f"const int k = {model.k};",
        f"const int cap = {cap};",
        f"formula p = {p if model.bursty else repr(model.p)};",
        "formula older = min(age + 1, cap);",
        "module link",
        "  age : [k..cap] init k;",
        "  d : [0..cap - k] init 0;",
        "  l : [0..k] init 0;",
        *channel,
        _command(model, "[start] true", starting),
        _command(model, "[keep] d > 0 & l < k & l <= d & d <= cap - k", keeping),
        _command(model, "[idle] d = 0", idling),
        "endmodule",
        'rewards "cost"',
        f"  [start] true : {cost} + {model.energy_price!r};",
        f"  [keep] true : {cost} + {model.energy_price!r};",
        f"  [idle] true : {cost};",
        "endrewards",
    ]
    return "\n".join(lines) + "\n"


def _sending(model: Model, next_d: str, held: str) -> list[Branch]:
    """A useful, a useless and an erased symbol, for an update that has `held` symbols so far."""
    novel = f"(1 - pow({float(model.field_size)}, {held} - k))" if model.field_size else "1"
    decoded = f"({held} = k - 1)"
    no_progress = f"(age' = older) & (d' = min({next_d}, cap - k)) & (l' = {held})"
    progress = (
        f"(age' = {decoded} ? {next_d} : older) "
        f"& (d' = {decoded} ? 0 : min({next_d}, cap - k)) "
        f"& (l' = {decoded} ? 0 : {held} + 1)"
    )
    return [
        Branch(f"p * {novel}", progress, delivered=True),
        Branch(f"p * (1 - {novel})", no_progress, delivered=True),
        Branch("1 - p", no_progress, delivered=False),
    ]


def _command(model: Model, guard: str, branches: list[Branch]) -> str:
    terms = []
    for probability, update, delivered in branches:
        channel = f" & (last' = {int(delivered)})" if model.bursty else ""
        terms.append(f"({probability}) : {update}{channel}")
    return f"  {guard} ->\n      " + "\n    + ".join(terms) + ";"
