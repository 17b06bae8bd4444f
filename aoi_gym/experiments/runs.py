"""One training run: what to run, running it, and what came of it."""

import hashlib
import json
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from threadpoolctl import threadpool_limits

from aoi_gym._checks import whole_number
from aoi_gym._files import csv_text, json_text
from aoi_gym._generators import restoring_generators
from aoi_gym._types import MaxAge
from aoi_gym._version import __version__
from aoi_gym.adapters import EnvLike, keywords_of
from aoi_gym.agents import Task, catalogue
from aoi_gym.agents._experience import TABLE_STATES
from aoi_gym.agents.catalogue import Need
from aoi_gym.agents.sources import source_digest
from aoi_gym.core.layout import one_or_all
from aoi_gym.core.numbering import fits
from aoi_gym.core.problem import Problem
from aoi_gym.experiments.judges import (
    FIGURES,
    ExactJudge,
    Judge,
    ReplayJudge,
    judge_for,
    split_trace,
)
from aoi_gym.experiments.regret import RegretMeter
from aoi_gym.experiments.rescoring import has_outdated_score
from aoi_gym.index_network import IndexNetwork
from aoi_gym.keywords import TrainingKeywords
from aoi_gym.policies import StoredPolicy
from aoi_gym.policy_format import policy_bytes, read_policy
from aoi_gym.problems import as_problem, configure, trace_keywords

FORMAT_VERSION = 3
MAX_RESULT_BYTES = 2**26
PACKAGES = ("gymnasium", "numba", "numpy", "scipy", "stable-baselines3", "torch")
CURVE_COLUMNS = ("steps", *FIGURES)
# SB3 draws from the process's global generators, so runs on threads would disturb each other.
_ONE_AT_A_TIME = threading.Lock()
_SOURCES: dict[Any, str | None] = {}  # as they were when this process loaded each agent


@dataclass(frozen=True)
class Plan:
    """Everything that a run's result depends on. Make one with `plan`, which checks it."""

    agent: str
    problem: Problem
    seed: int
    steps: int
    settings: dict[str, Any] = field(hash=False)
    trace: np.ndarray | None = field(default=None, repr=False, compare=False)
    max_age: MaxAge | None = None
    task: str | None = None  # its name in the suite

    def __str__(self) -> str:
        return f"{self.agent}, {self.task or self.problem}, seed {self.seed}"

    @property
    def keywords(self) -> dict[str, Any]:
        """The problem's keywords, less the channel if a trace takes its place."""
        return self.problem.keywords if self.trace is None else trace_keywords(self.problem)

    def judge(self) -> Judge:
        """Refuses what cannot be judged."""
        if self.trace is None:
            judge = judge_for(self.problem, self.max_age)
        else:
            judge = ReplayJudge(self.problem, split_trace(self.trace)[1], self.max_age)
        _check_needs(
            self.agent,
            self.problem,
            {
                Need.TABLE: fits(self.problem.layout, TABLE_STATES),
                Need.OPTIMUM: self.trace is not None or isinstance(judge, ExactJudge),
            },
        )
        return judge


def _check_needs(
    agent: str, problem: Problem, met: dict[Need, bool], variants: Sequence[str] = ()
) -> None:
    for need in catalogue.AGENTS[agent].needs if agent in catalogue.AGENTS else ():
        if not met.get(need, True):
            reason = need.value.format(problem=problem, variants=", ".join(variants))
            raise catalogue.NotForThisProblem(f"{agent} {reason}")


@dataclass(frozen=True)
class Run:
    """A finished training run, as `train` returns it.

    Attributes:
        policy: The policy as it was scored. It is None if the problem is too large for a table.
        result: The content of result.json, such as `result["gap"]`.
        artifacts: Further files by name, such as model.zip.
    """

    policy: StoredPolicy | None
    result: dict[str, Any]
    artifacts: dict[str, bytes] = field(default_factory=dict, repr=False)

    @property
    def problem(self) -> Problem:
        """What it was trained on. From a file, a user's sources come without their code."""
        model = getattr(self.policy, "model", None)
        return as_problem(model) if model else configure(**self.result["problem"]).problem

    def files(self) -> dict[str, bytes | str]:
        """The run's files. result.json comes last, because it marks a run as whole."""
        points = self.result["learning_curve"]
        columns = [name for name in (*CURVE_COLUMNS, "regret") if name in points[0]]
        curve = ([point[name] for name in columns] for point in points)
        return {
            **self.artifacts,
            **({"policy.npz": policy_bytes(self.policy)} if self.policy else {}),
            "learning_curve.csv": csv_text(columns, curve),
            "result.json": json_text(self.result),
        }

    @classmethod
    def load(cls, folder: str | Path) -> "Run":
        """Read a run's folder as it was stored. Nothing is unpickled or imported."""
        run = cls.read(folder)
        if has_outdated_score(run.result):
            warnings.warn(
                f"the score in {folder} is on the scale of aoi-gym 0.2.0, whose zero was a weaker "
                "rule for some networks and long delays. Its cost and gap hold; "
                "`evaluate(run.policy)` gives today's score",
                stacklevel=2,
            )
        return run

    @classmethod
    def read(cls, folder: str | Path) -> "Run":
        """`load`, without its warning."""
        result = read_versioned(Path(folder) / "result.json", FORMAT_VERSION)
        wanted = {"agent", "problem", "seed", "learning_curve", *CURVE_COLUMNS}
        if missing := wanted - result.keys():
            raise ValueError(f"the result.json in {folder} is damaged: it has no {min(missing)!r}")
        if result.get("policy_digest", "") is None:
            return cls(None, result)
        policy = read_policy(Path(folder) / "policy.npz")
        other_problem = policy.model and json_text(as_problem(policy.model).record) != json_text(
            result["problem"]
        )
        if other_problem or result.get("policy_digest") not in (None, _digest(policy)):
            raise ValueError(
                f"the policy.npz and the result.json in {folder} are of different runs"
            )
        return cls(policy, result)


def _digest(policy: StoredPolicy) -> str:
    """Ties a result to its policy, should a crash come between the renaming of their files."""
    if isinstance(policy, IndexNetwork):
        numbers = policy.weights.source_biases
    else:
        numbers = next(
            vars(policy)[name] for name in ("tau", "actions", "chances") if name in vars(policy)
        )
    return hashlib.sha256(numbers.tobytes()).hexdigest()[:16]


def train(
    agent: str,
    env: EnvLike | None = None,
    *,
    seed: int = 0,
    steps: int | None = None,
    settings: dict[str, Any] | None = None,
    max_age: MaxAge | None = None,
    **keywords: Unpack[TrainingKeywords],
) -> Run:
    """Train an agent, and score its last policy: exactly, or past that size by simulation.

    Args:
        agent: One of ours by name, such as "q-learning" or "dqn", or yours as "module:name".
        env: An env whose problem to train on, or else give the keywords of `gym.make`. The agent
            gets new envs of that problem, without this one's wrappers.
        seed: Of the agent and of its envs.
        steps: The budget of env steps; by default the agent's own.
        settings: Hyperparameters by name. `aoi-gym train --help` lists them.
        max_age: Past this age the fallback policy acts in place of the agent's. By default, an age
            that a good policy hardly ever reaches.

    Returns:
        The policy and the results.

    Example:
        >>> run = train("q-learning", k=2, p=0.5, steps=100_000)
        >>> run.result["gap"] < 0.01
        True
    """
    problem: dict[str, Any] = dict(keywords) if env is None else keywords_of(env, keywords)
    return execute(
        plan(agent, seed=seed, steps=steps, settings=settings, max_age=max_age, **problem)
    )


def plan(
    agent: str,
    *,
    seed: int,
    steps: int | None,
    settings: dict[str, Any] | None,
    max_age: MaxAge | None = None,
    task: str | None = None,
    **keywords: Any,
) -> Plan:
    problem, trace = configure(**keywords)
    variants = problem.variants if trace is None else [*problem.variants, "trace"]
    entry = catalogue.AGENTS.get(agent)
    if entry is None:
        catalogue.load_agent(agent)
    met = {
        Need.PAPER: not variants,
        Need.RATELESS: "k" in problem.keywords,
        Need.ONE_CHANNEL: problem.layout.channels == 1,
        Need.SOURCES: bool(problem.lone_sources),
    }
    _check_needs(agent, problem, met, variants)
    if steps is None:
        steps = entry.steps if entry else catalogue.OWN_AGENT_STEPS
    if trace is not None:
        split_trace(trace)
    return Plan(
        agent,
        problem,
        whole_number("seed", seed, 0, 2**31 - 1),
        whole_number("steps", steps, 1),
        catalogue.full_settings(agent, settings or {}),
        trace,
        None if max_age is None else one_or_all(problem.layout.last_ages(max_age).tolist()),
        task,
    )


def execute(
    plan: Plan,
    on_steps: Callable[[int], None] | None = None,
) -> Run:
    """Train and judge, on one thread, so that the result is the same wherever this runs."""
    agent = catalogue.load_agent(plan.agent)
    with _ONE_AT_A_TIME, _one_thread(), restoring_generators():
        return _execute(plan, agent, on_steps)


@contextmanager
def _one_thread() -> Iterator[None]:
    with ExitStack() as restore:
        if torch := sys.modules.get("torch"):  # its own pool is out of threadpoolctl's sight
            restore.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        restore.enter_context(threadpool_limits(1))
        yield


def _execute(plan: Plan, agent: Callable[..., Any], on_steps: Callable[[int], None] | None) -> Run:
    notes: list[str] = []
    source = _SOURCES.setdefault((plan.agent, id(agent)), source_digest(plan.agent))
    with _noting(notes):
        judge = plan.judge()
    keywords = plan.keywords
    if plan.trace is not None:
        keywords = keywords | {"trace": split_trace(plan.trace)[0]}
    curve: dict[int, dict[str, Any]] = {}
    meter = RegretMeter(plan.problem) if isinstance(judge, ExactJudge) else None

    def record(steps: int, policy: Any) -> None:
        with _noting(notes):
            if figures := judge.measure(policy, steps - max(curve, default=0)):
                curve[steps] = {"steps": steps} | figures | {"regret": meter and meter.read()}

    task = Task(
        steps=plan.steps,
        seed=plan.seed,
        on_report=record,
        on_steps=on_steps,
        on_actions=meter.add if meter else None,
        **keywords,
    )
    started = time.perf_counter()
    with closing(task):
        policy = agent(task, **plan.settings)
        seconds = time.perf_counter() - started
    with _noting(notes):
        stored, verdict = judge.conclude(policy)
        verdict["regret"] = meter and meter.read()
        verdict["regret_extrapolated"] = 0.0 if verdict["regret"] is not None else None
    if meter and meter.obstacle:
        notes.append(meter.obstacle)
    for note in (notes := list(dict.fromkeys(notes))):
        warnings.warn(f"{plan}: {note}", stacklevel=4)
    last_point = {"steps": task.steps_taken} | verdict
    curve[task.steps_taken] = {name: last_point[name] for name in (*CURVE_COLUMNS, "regret")}
    entry = catalogue.AGENTS.get(plan.agent)
    result = {
        "format_version": FORMAT_VERSION,
        "agent": plan.agent,
        "knows": entry.knows if entry else getattr(agent, "knows", "not stated"),
        "about": entry.about if entry else getattr(agent, "about", None),
        "source": source,
        "task": plan.task,
        "k": plan.keywords.get("k"),
        "p": plan.keywords.get("p"),
        "problem": plan.problem.record if plan.trace is None else plan.keywords,
        "seed": plan.seed,
        "steps": plan.steps,
        "steps_taken": task.steps_taken,
        **verdict,
        "warnings": notes,
        "policy_digest": stored and _digest(stored),
        "settings": plan.settings,
        "seconds": seconds,
        "versions": {"aoi-gym": __version__} | {name: version(name) for name in PACKAGES},
        "learning_curve": list(curve.values()),
    }
    return Run(stored, result, task.artifacts)


@contextmanager
def _noting(notes: list[str]) -> Iterator[None]:
    """What the judge warns of belongs with the result."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    ours = (UserWarning, RuntimeWarning)
    notes += [str(each.message) for each in caught if each.category in ours]


def read_versioned(path: Path, newest: int) -> dict[str, Any]:
    """Read one of our JSON files, with its infinities restored."""

    def restored(record: dict[str, Any]) -> dict[str, Any]:
        return {name: number(value) for name, value in record.items()}

    def number(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(number, value))
        return float(value) if value in ("inf", "-inf") else value

    try:
        if path.stat().st_size > MAX_RESULT_BYTES:
            raise ValueError(f"it is larger than {MAX_RESULT_BYTES:,} bytes")
        document = json.loads(path.read_bytes(), object_hook=restored)
        found = whole_number("format_version", document["format_version"], 1)
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise ValueError(f"{path} is damaged, or is not an aoi-gym file ({error})") from error
    if found > newest:
        raise ValueError(f"{path} has format version {found}, newer than {newest}; upgrade aoi-gym")
    return dict(document)
