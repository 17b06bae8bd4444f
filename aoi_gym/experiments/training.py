"""One training run: `make_plan` checks what is asked for, and `execute` carries it out.

While the agent trains, a `TrainingLog` evaluates its checkpoints and sums up its regret.
"""

import math
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, Unpack

from threadpoolctl import threadpool_limits

from aoi_gym._utils import progress
from aoi_gym._utils.isolation import restoring_generators
from aoi_gym._utils.types import Json, MaxAge
from aoi_gym._version import __version__
from aoi_gym.adapters import EnvLike, keywords_of
from aoi_gym.agents import Task, catalogue
from aoi_gym.experiments.boards import board
from aoi_gym.experiments.evaluators import FIGURES, split_trace
from aoi_gym.experiments.plans import Plan, Start, Variant, make_plan
from aoi_gym.experiments.regret import RegretMeter
from aoi_gym.experiments.results import RESULT_FORMAT, Run
from aoi_gym.experiments.user_code import AgentLike, code_digest, function_of, name_of
from aoi_gym.keywords import TrainingKeywords
from aoi_gym.policies.file_format import policy_digest
from aoi_gym.policies.stored import StoredPolicy

POINT = (*FIGURES, "time_past_table", "starves", "regret")  # of a learning curve
PACKAGES = ("gymnasium", "numba", "numpy", "scipy", "stable-baselines3", "torch")
# SB3 draws from the process's global generators, so our agents would disturb each other on threads.
# A user's agent takes no lock, since it may call `train` itself.
_ONE_AT_A_TIME = threading.Lock()


class Interrupted(KeyboardInterrupt):
    """Ctrl-C came while an agent trained. `run` has the last policy that it reported."""

    def __init__(self, run: Run) -> None:
        super().__init__()
        self.run = run


def train(
    agent: AgentLike,
    env: EnvLike | None = None,
    *,
    seed: int = 0,
    steps: int | None = None,
    settings: dict[str, Any] | None = None,
    max_age: MaxAge | None = None,
    tolerance: float | None = None,
    label: str | None = None,
    start: Run | str | Path | None = None,
    **keywords: Unpack[TrainingKeywords],
) -> Run:
    """Train an agent, and score its last policy: exactly, or by simulation on a large problem.

    Args:
        agent: One of ours by name, such as "q-learning" or "dqn", or your own function from a
            `Task` to a policy, as itself or as "module:name".
        env: An env whose problem to train on, or else give the keywords of `gym.make`. The agent
            gets new envs of that problem, without this one's wrappers.
        seed: The seed of the agent and of its envs.
        steps: How many env steps to train for. Each agent has its own default.
        settings: Hyperparameters by name. `aoi-gym train --help` lists them.
        max_age: Past this age the fallback policy acts in place of the agent's. By default it
            acts only where the policy has no action, or would starve.
        tolerance: How far apart the bounds on the optimum may be, relative to it. A looser one is
            faster. Above 1e-6, the regret and the agreement are computed only on the link.
        label: The run's name in tables and figures. The default is the agent's.
        start: A run of the same agent, or its folder, to go on from. Its settings are the defaults.
        **keywords: The problem, as `gym.make` takes it, and perhaps a `trace` to learn on.

    Returns:
        The policy and the results.

    Examples:
        >>> run = train("model-based-q", k=2, p=0.5, steps=100_000)
        >>> run.result["gap"] < 0.01
        True
    """
    problem: dict[str, Any] = dict(keywords) if env is None else keywords_of(env, keywords)
    if label is None:
        label = agent if isinstance(agent, str) else name_of(agent).rpartition(":")[2]
    variant = Variant(label, agent, settings or {}, None if start is None else Start.of(start))
    plan = make_plan(
        variant, seed=seed, steps=steps, max_age=max_age, tolerance=tolerance, **problem
    )
    return execute(plan)


def execute(plan: Plan) -> Run:
    """Train and evaluate, on one thread, so that the result is the same wherever this runs."""
    agent = function_of(plan.function or plan.agent)
    turn = _ONE_AT_A_TIME if plan.agent in catalogue.AGENTS else nullcontext()
    with turn, board(plan.tensorboard, plan) as on_point, _one_thread(), restoring_generators():
        return _execute(plan, agent, TrainingLog(plan, on_point))


@contextmanager
def _one_thread() -> Iterator[None]:
    with ExitStack() as restore:
        if torch := sys.modules.get("torch"):  # Its own pool is out of threadpoolctl's sight.
            restore.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        restore.enter_context(threadpool_limits(1))
        yield


class TrainingLog:
    """What is measured of a run as it goes: its learning curve, its regret, and any warnings."""

    def __init__(self, plan: Plan, on_point: Callable[[Json], None]) -> None:
        self._on_point = on_point
        self.last_policy: object = None
        self.warnings: list[str] = []
        self.curve: dict[int, Json] = {}  # by steps
        with self._noting_warnings():
            self._evaluator = plan.evaluator()
        measures_regret = self._evaluator.measures_regret
        self.meter = RegretMeter(plan.problem, plan.tolerance) if measures_regret else None

    def add_point(self, steps: int, policy: object) -> None:
        with self._noting_warnings():
            since_last = steps - max(self.curve, default=0)
            if figures := self._evaluator.evaluate_checkpoint(policy, since_last):
                self._add(steps, figures | {"regret": self._regret()})
        self.last_policy = policy

    def finish(
        self, steps: int, policy: object, unfinished: bool
    ) -> tuple[StoredPolicy | None, Json]:
        """The last policy as it is stored, and its figures."""
        with self._noting_warnings():
            stored, figures = self._evaluator.evaluate_final(policy)
            figures["regret"] = regret = self._regret()
        if self.meter and self.meter.obstacle:
            self.warnings.append(self.meter.obstacle)
        self.warnings = list(dict.fromkeys(self.warnings))
        last = self.curve[max(self.curve)] if unfinished and self.curve else None
        # A reported policy may have gone on learning until Ctrl-C. If not, it has its point.
        if last and math.isclose(last["average_cost"], figures["average_cost"], rel_tol=1e-6):
            steps, regret = last["steps"], last["regret"]
        self._add(steps, figures | {"regret": regret})
        return stored, figures

    def _add(self, steps: int, figures: Json) -> None:
        self.curve[steps] = {"steps": steps} | {name: figures.get(name) for name in POINT}
        self._on_point(self.curve[steps])

    def _regret(self) -> float | None:
        return self.meter.read() if self.meter else None

    @contextmanager
    def _noting_warnings(self) -> Iterator[None]:
        """What the evaluator warns of belongs with the result."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield
        ours = (UserWarning, RuntimeWarning)
        self.warnings += [str(each.message) for each in caught if each.category in ours]


@cache
def _digest_as_loaded(name: str, identity: int) -> str | None:
    """A process keeps running the code that it has imported, whatever becomes of the file."""
    return code_digest(name)


def _execute(plan: Plan, agent: Callable[..., object], log: TrainingLog) -> Run:
    digest = plan.source if plan.function else _digest_as_loaded(plan.agent, id(agent))
    keywords = plan.keywords
    if plan.trace is not None:
        seen, _ = split_trace(plan.trace)
        keywords = keywords | {"trace": seen}
    task = Task(
        steps=plan.steps,
        seed=plan.seed,
        start=plan.start,
        on_report=log.add_point,
        on_steps=lambda taken: progress.report(f"training {plan.label}", taken / plan.steps),
        on_actions=log.meter.add if log.meter else None,
        **keywords,
    )

    started = time.perf_counter()
    unfinished = False
    with closing(task):
        try:
            policy = task.on_states(agent(task, **plan.settings))
        except KeyboardInterrupt:
            if log.last_policy is None:
                raise KeyboardInterrupt from None  # It may carry the run of a nested `train`.
            policy, unfinished = log.last_policy, True
        seconds = time.perf_counter() - started
    stored, figures = log.finish(task.steps_taken, policy, unfinished)
    for warning in log.warnings:
        warnings.warn(f"{plan}: {warning}", stacklevel=4)

    entry = catalogue.AGENTS.get(plan.agent)
    knows = entry.knows if entry else getattr(agent, "knows", catalogue.NOT_STATED)
    if plan.start:
        is_unaided = knows in (catalogue.NO_PRIOR_KNOWLEDGE, catalogue.NOT_STATED)
        knows = "an earlier run" if is_unaided else f"{knows}, and an earlier run"
    result = {
        "format_version": RESULT_FORMAT,
        **plan.record,
        "source": digest,
        "knows": knows,
        "about": entry.about if entry else getattr(agent, "about", None),
        "steps_taken": task.steps_taken,
        "unfinished": unfinished,
        "accuracy": None,  # Exact figures replace this.
        **figures,
        "warnings": log.warnings,
        "policy_digest": stored and policy_digest(stored),
        "values_digest": task.values and task.values.digest,
        "settings": plan.settings | task.used,
        "derived": task.derived,
        "artifacts": list(task.artifacts),
        "seconds": seconds,
        "versions": {"aoi-gym": __version__} | {name: version(name) for name in PACKAGES},
        "learning_curve": list(log.curve.values()),
    }
    run = Run(stored, result, task.artifacts, task.values)
    if unfinished:
        raise Interrupted(run)
    return run
