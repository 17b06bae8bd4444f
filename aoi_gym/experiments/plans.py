"""What a run is to be. A plan is checked when it is made, before anything trains."""

import hashlib
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aoi_gym._utils.checks import whole_number
from aoi_gym._utils.files import plain
from aoi_gym._utils.types import Json, MaxAge
from aoi_gym._version import __version__
from aoi_gym.agents import catalogue
from aoi_gym.agents._experience import TABLE_STATES
from aoi_gym.agents.catalogue import Need
from aoi_gym.agents.task import MAX_SEED, MAX_STEPS
from aoi_gym.agents.values import Values
from aoi_gym.baselines.solvers.results import checked_tolerance
from aoi_gym.core.layout import fits, one_or_all
from aoi_gym.core.problem import Problem
from aoi_gym.experiments.evaluators import Evaluator, evaluator_for
from aoi_gym.experiments.results import Run, read_run
from aoi_gym.experiments.statistics import labelled
from aoi_gym.experiments.user_code import AgentLike, code_digest, full_settings, name_of
from aoi_gym.problems import configure, trace_keywords

# It needs no change to be a folder's name anywhere. Windows keeps some names for devices.
_PLAIN_NAME = re.compile(
    r"(?!(con|prn|aux|nul|com\d|lpt\d)\b)[a-z0-9][\w-]*( \w+=[\w.-]*\w)*", re.ASCII
)
LONGEST_NAME = 60
MAX_LABEL = 200  # characters


class Start(NamedTuple):
    """A run whose learned values another goes on from."""

    run: Run
    folder: str | None

    @classmethod
    def of(cls, run: Run | str | Path) -> "Start":
        start = cls(run, None) if isinstance(run, Run) else cls(read_run(Path(run)), str(run))
        start.run._learned()  # This refuses a run without values.
        return start

    @property
    def record(self) -> Json:
        """`steps` are those of all the runs that led to it."""
        result = self.run.result
        earlier = (result.get("started_from") or {}).get("steps", 0)
        own = {name: result[name] for name in ("label", "problem", "seed", "values_digest")}
        return {"folder": self.folder, "steps": earlier + result["steps_taken"], **own}

    def settings_for(self, agent: str) -> Json:
        """Those of its own agent, as defaults. A user's agent may go on from any run."""
        made_by = self.run.result["agent"]
        if agent in catalogue.AGENTS and agent != made_by:
            raise ValueError(f"{agent} cannot go on from a run of {made_by}")
        return dict(self.run.result["asked"]["settings"]) if agent == made_by else {}

    def values_for(self, problem: Problem, trace: np.ndarray | None) -> Values:
        values = self.run._learned()
        values.check_suits(problem.layout)
        is_same = trace is None and plain(problem.record) == plain(self.run.result["problem"])
        return values if is_same else values.faded()


class Varied(list[object]):
    """The values of a setting that is varied."""


@dataclass(frozen=True)
class Variant:
    """`settings` are those that were given, and may have `steps`. Any may be `Varied`."""

    label: str
    agent: AgentLike
    settings: Json = field(default_factory=dict)
    start: Start | None = None
    seeds: Sequence[int] = (0,)

    def __post_init__(self) -> None:
        if not (isinstance(self.label, str) and 0 < len(self.label.strip()) <= MAX_LABEL):
            raise ValueError(
                f"a label is a text of 1 to {MAX_LABEL} characters, got {self.label!r}"
            )

    @property
    def varied(self) -> dict[str, Varied]:
        return {name: own for name, own in self.settings.items() if isinstance(own, Varied)}

    def grid(self) -> Iterator["Variant"]:
        """One for each combination of the varied values."""
        for values in itertools.product(*self.varied.values()):
            own = dict(zip(self.varied, values, strict=True))
            yield replace(self, label=labelled(self.label, own), settings=self.settings | own)


@dataclass(frozen=True)
class Plan:
    """Everything that a run's result depends on. `make_plan` checks and makes one."""

    label: str
    agent: str
    source: str | None  # a digest of the agent's code
    problem: Problem
    seed: int
    steps: int
    settings: dict[str, Any] = field(hash=False)
    trace: np.ndarray | None = field(default=None, repr=False, compare=False)
    max_age: MaxAge | None = None
    task: str | None = None  # the problem's name in its suite
    tolerance: float | None = None
    function: Callable[..., object] | None = None  # if the agent was not given by name
    start: Values | None = field(default=None, compare=False)
    started_from: Json | None = field(default=None, hash=False)
    tensorboard: Path | None = field(default=None, compare=False)  # where to log as it trains

    def __str__(self) -> str:
        return f"{self.label}, {self.task or self.problem}, seed {self.seed}"

    @property
    def record(self) -> Json:
        """The keys of result.json that are known before training."""
        trace = (
            None if self.trace is None else hashlib.sha256(self.trace.tobytes()).hexdigest()[:16]
        )
        asked = {"settings": self.settings, "max_age": self.max_age, "trace": trace}
        return {
            "label": self.label,
            "agent": self.agent,
            "source": self.source,
            "task": self.task,
            "k": self.keywords.get("k"),
            "p": self.keywords.get("p"),
            "problem": self.problem.record if self.trace is None else self.keywords,
            "seed": self.seed,
            "steps": self.steps,
            "tolerance": self.tolerance,
            "started_from": self.started_from,
            "asked": asked | {"tables": table_digests(self.problem)},
        }

    @property
    def folder(self) -> Path:
        """Its run's, within a study."""
        place = {"label": self.label, "task": self.task, "seed": self.seed}
        return run_folder(place | {"problem": self.problem.record})

    def made(self, result: Json) -> bool:
        """Whether this is the result that the plan would give."""
        record = self.record
        is_same = plain(record) == plain({name: result.get(name) for name in record})
        return is_same and result["versions"]["aoi-gym"] == __version__

    @property
    def keywords(self) -> dict[str, Any]:
        """The problem's keywords, less the channel if a trace takes its place."""
        return self.problem.keywords if self.trace is None else trace_keywords(self.problem)

    def evaluator(self) -> Evaluator:
        """Refuses a run that cannot be evaluated."""
        return evaluator_for(self.problem, self.trace, self.max_age, self.tolerance)


def make_plan(
    variant: Variant,
    *,
    seed: int = 0,
    steps: int | None = None,
    max_age: MaxAge | None = None,
    task: str | None = None,
    tolerance: float | None = None,
    **keywords: Any,
) -> Plan:
    """Check the arguments, and fill in the agent's defaults. The variant's own steps go first."""
    agent = name_of(variant.agent)
    problem, trace = configure(**keywords)
    entry = catalogue.AGENTS.get(agent)
    start = variant.start
    given = (start.settings_for(agent) if start else {}) | variant.settings
    steps = given.pop("steps", steps)
    if steps is None:
        steps = entry.steps if entry else catalogue.OWN_AGENT_STEPS
    if trace is not None and tolerance is not None:
        raise ValueError("a run on a trace is replayed and not solved, so it takes no tolerance")
    plan = Plan(
        label=variant.label,
        agent=agent,
        source=code_digest(variant.agent),
        problem=problem,
        seed=whole_number("seed", seed, 0, MAX_SEED),
        steps=whole_number("steps", steps, 1, MAX_STEPS),
        settings=full_settings(variant.agent, given, problem.layout),
        trace=trace,
        max_age=None if max_age is None else one_or_all(problem.layout.last_ages(max_age).tolist()),
        task=task,
        tolerance=checked_tolerance(tolerance),
        function=None if isinstance(variant.agent, str) else variant.agent,
        start=start and start.values_for(problem, trace),
        started_from=start and start.record,
    )
    _check_needs(plan, entry.needs if entry else ())
    return plan


def _check_needs(plan: Plan, needs: Sequence[Need]) -> None:
    problem = plan.problem
    variants = ", ".join(problem.variants if plan.trace is None else [*problem.variants, "trace"])
    is_met: dict[Need, Callable[[], object]] = {
        Need.PAPER: lambda: not variants,
        Need.RATELESS: lambda: "k" in problem.keywords,
        Need.ONE_CHANNEL: lambda: problem.layout.channels == 1,
        Need.SOURCES: lambda: problem.independent_sources,
        Need.TABLE: lambda: fits(problem.layout, TABLE_STATES),
        Need.OPTIMUM: lambda: plan.evaluator().method != "simulated",
    }
    for need in needs:
        if not is_met[need]():
            reason = need.value.format(problem=problem, variants=variants)
            raise catalogue.NotForThisProblem(f"{plan.agent} {reason}")


def table_digests(problem: Problem) -> list[str]:
    """One for each source that a user has written."""
    return [own for own in problem.fingerprint().get("sources", []) if isinstance(own, str)]


def problem_name(problem: Problem | Json) -> str:
    """What tells a study's problems, or their records, apart."""
    record = problem.record if isinstance(problem, Problem) else problem
    k, p = record.get("k"), record.get("p")
    if not isinstance(k, int):
        return f"sources{len(k or record['sources'])}"
    return f"k{k}" if p is None else f"k{k}-p{p!r}"


def run_folder(record: Json) -> Path:
    """Where a run goes within a study, from its result or its plan's record."""
    problem = record.get("task") or problem_name(record["problem"])
    return Path("runs", file_name(record["label"]), f"{problem}-seed{record['seed']}")


def file_name(label: str) -> str:
    """A safe name for a variant's folder, which differs whenever the labels do."""
    if len(label) <= LONGEST_NAME and label == label.lower() and _PLAIN_NAME.fullmatch(label):
        return label.replace(" ", ",")
    digest = hashlib.sha256(label.encode()).hexdigest()[:8]
    stem = re.sub(r"[^\w.=]+", "-", label).encode()[:LONGEST_NAME].decode(errors="ignore")
    return f"{stem}-{digest}".lstrip("-.")
