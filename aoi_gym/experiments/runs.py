"""One training run: what to run, running it, and what came of it."""

import json
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from aoi_gym._checks import whole_number
from aoi_gym._files import csv_text, json_text
from aoi_gym._version import __version__
from aoi_gym.agents import Task, catalogue
from aoi_gym.experiments.judges import ExactJudge, ReplayJudge, split_trace
from aoi_gym.model import Model
from aoi_gym.policies import StoredPolicy
from aoi_gym.policy_files import load_policy, policy_bytes
from aoi_gym.problems import configure, without_channel

FORMAT_VERSION = 1
MAX_RESULT_BYTES = 2**26
PACKAGES = ("gymnasium", "numba", "numpy", "scipy", "stable-baselines3", "torch")
CURVE_COLUMNS = ("steps", "average_age", "average_cost", "gap", "score")
# SB3 draws from the process's global generators, so runs on threads would disturb each other.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Plan:
    """Everything that a run's result depends on. Make one with `plan`, which checks it."""

    agent: str
    model: Model
    seed: int
    steps: int
    settings: dict[str, Any]
    trace: np.ndarray | None = field(default=None, repr=False, compare=False)

    def __str__(self) -> str:
        return f"{self.agent}, {self.model}, seed {self.seed}"

    @property
    def keywords(self) -> dict[str, Any]:
        """The model's keywords, less the channel if a trace takes its place."""
        if self.trace is None:
            return self.model.keywords
        return without_channel(self.model.keywords) | {"bursty": self.model.bursty}


@dataclass(frozen=True)
class Run:
    """A finished run: the policy, the content of result.json, and any further files."""

    policy: StoredPolicy
    result: dict[str, Any]
    artifacts: dict[str, bytes] = field(default_factory=dict, repr=False)

    def files(self) -> dict[str, bytes | str]:
        """The run's files. result.json comes last, because it marks a run as whole."""
        curve = ([point[name] for name in CURVE_COLUMNS] for point in self.result["learning_curve"])
        return {
            **self.artifacts,
            "policy.npz": policy_bytes(self.policy),
            "learning_curve.csv": csv_text(CURVE_COLUMNS, curve),
            "result.json": json_text(self.result),
        }

    @classmethod
    def load(cls, folder: str | Path) -> "Run":
        """Read a run's folder."""
        result = read_versioned(Path(folder) / "result.json", FORMAT_VERSION)
        for name in {"agent", "problem", "seed", "learning_curve", *CURVE_COLUMNS} - result.keys():
            raise ValueError(f"the result.json in {folder} is damaged: it has no {name!r}")
        return cls(load_policy(Path(folder) / "policy.npz"), result)


def train(
    agent: str,
    *,
    seed: int = 0,
    steps: int | None = None,
    settings: dict[str, Any] | None = None,
    **keywords: Any,
) -> Run:
    """Train an agent, by name or as "module:name", on the env that `keywords` describe."""
    return execute(plan(agent, seed=seed, steps=steps, settings=settings, **keywords))


def plan(
    agent: str, *, seed: int, steps: int | None, settings: dict[str, Any] | None, **keywords: Any
) -> Plan:
    problem, trace = configure(**keywords)
    model = problem.model
    entry = catalogue.AGENTS.get(agent)
    if entry is None:
        catalogue.load_agent(agent)
    elif entry.paper_only and (broken := model.variants + ["trace"] * (trace is not None)):
        raise ValueError(
            f"{agent} relies on the paper's theorems, which are not proved with {', '.join(broken)}"
        )
    if steps is None:
        steps = entry.steps if entry else catalogue.OWN_AGENT_STEPS
    if trace is not None:
        split_trace(trace)
    return Plan(
        agent,
        model,
        whole_number("seed", seed, 0, 2**31 - 1),
        whole_number("steps", steps, 1),
        catalogue.full_settings(agent, settings or {}),
        trace,
    )


def execute(
    plan: Plan,
    agent: Callable[..., Any] | None = None,
    on_steps: Callable[[int], None] | None = None,
) -> Run:
    """Train and judge, on one thread, so that the result is the same wherever this runs."""
    agent = agent or catalogue.load_agent(plan.agent)
    with _ONE_AT_A_TIME, _one_thread():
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
    judge: ExactJudge | ReplayJudge
    if plan.trace is None:
        judge, keywords = ExactJudge(plan.model), plan.keywords
    else:
        seen, held_out = split_trace(plan.trace)
        judge, keywords = ReplayJudge(held_out, plan.keywords), plan.keywords | {"trace": seen}
    curve: dict[int, dict[str, Any]] = {}

    def record(steps: int, policy: Any) -> None:
        curve[steps] = {"steps": steps} | judge.measure(policy)

    task = Task(steps=plan.steps, seed=plan.seed, on_report=record, on_steps=on_steps, **keywords)
    started = time.perf_counter()
    policy = agent(task, **plan.settings)
    seconds = time.perf_counter() - started
    verdict = judge.verdict(policy)
    last_point = {"steps": task.steps_taken} | verdict
    curve[task.steps_taken] = {name: last_point[name] for name in CURVE_COLUMNS}
    entry = catalogue.AGENTS.get(plan.agent)
    result = {
        "format_version": FORMAT_VERSION,
        "agent": plan.agent,
        "knows": entry.knows if entry else getattr(agent, "knows", "not stated"),
        "k": plan.model.k,
        "p": plan.keywords.get("p"),
        "problem": plan.keywords,
        "seed": plan.seed,
        "steps": plan.steps,
        "steps_taken": task.steps_taken,
        **verdict,
        "settings": plan.settings,
        "seconds": seconds,
        "versions": {"aoi-gym": __version__} | {name: version(name) for name in PACKAGES},
        "learning_curve": list(curve.values()),
    }
    return Run(judge.storable(policy), result, task.artifacts)


def read_versioned(path: Path, newest: int) -> dict[str, Any]:
    """Read one of our JSON files, with its infinities restored."""

    def restored(record: dict[str, Any]) -> dict[str, Any]:
        return {n: float(v) if v in ("inf", "-inf") else v for n, v in record.items()}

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
