"""Carrying out one training run, and judging its policy."""

import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from importlib.metadata import version
from typing import Any, Unpack

from threadpoolctl import threadpool_limits

from aoi_gym._generators import restoring_generators
from aoi_gym._types import MaxAge
from aoi_gym._version import __version__
from aoi_gym.adapters import EnvLike, keywords_of
from aoi_gym.agents import Task, catalogue
from aoi_gym.agents.sources import source_digest
from aoi_gym.experiments.judges import (
    ExactJudge,
    split_trace,
)
from aoi_gym.experiments.plans import Plan, plan
from aoi_gym.experiments.regret import RegretMeter
from aoi_gym.experiments.runs import CURVE_COLUMNS, FORMAT_VERSION, Run, policy_digest
from aoi_gym.keywords import TrainingKeywords

PACKAGES = ("gymnasium", "numba", "numpy", "scipy", "stable-baselines3", "torch")
# SB3 draws from the process's global generators, so runs on threads would disturb each other.
_ONE_AT_A_TIME = threading.Lock()
_SOURCES: dict[Any, str | None] = {}  # as they were when this process loaded each agent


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
        "policy_digest": stored and policy_digest(stored),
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
