"""From the flags that `train` and `benchmark` share to checked plans."""

import argparse
import ast
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from aoi_gym.agents.catalogue import AGENTS, full_settings
from aoi_gym.cli.parser import DEFAULT_AGENTS
from aoi_gym.experiments.plans import Plan, plan


def plans_for(
    args: argparse.Namespace, problems: list[dict[str, Any]], seeds: list[int]
) -> list[Plan]:
    makers = planner(args).values()
    return [make(seed=seed, **problem) for make in makers for problem in problems for seed in seeds]


def planner(args: argparse.Namespace, steps: int | None = None) -> dict[str, Callable[..., Plan]]:
    """For each agent, what makes its plan from a seed and a problem. `steps` is a default."""
    agents = list(dict.fromkeys(args.agents or DEFAULT_AGENTS))
    if any(agent not in AGENTS for agent in agents):
        sys.path.insert(0, str(Path.cwd()))  # as `python -m` does, to find the user's module
    steps = steps if args.steps is None else args.steps
    makers: dict[str, Callable[..., Plan]] = {}
    for agent, settings in _settings(agents, args.set).items():
        own_steps = settings.pop("steps", steps)
        makers[agent] = partial(
            plan,
            agent,
            steps=own_steps,
            settings=settings,
            max_age=args.max_age,
            tolerance=args.tolerance,
        )
    return makers


def _settings(agents: list[str], assignments: list[str]) -> dict[str, dict[str, Any]]:
    """A setting that names no agent goes to each one that takes it."""
    settings: dict[str, dict[str, Any]] = {agent: {} for agent in agents}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        owner, _, name = key.rpartition(".")
        name = name.replace("-", "_")
        if not (equals and name):
            raise ValueError(f"--set takes NAME=VALUE or AGENT.NAME=VALUE, got {assignment!r}")
        if owner and owner not in agents:
            raise ValueError(
                f"--set {assignment} names {owner!r}, but the agents are {', '.join(agents)}"
            )
        takers = [owner] if owner else [agent for agent in agents if _takes(agent, name)]
        for agent in takers or agents:  # with no taker, it is refused later
            settings[agent][name] = _value(text)
    return settings


def _takes(agent: str, name: str) -> bool:
    """A user's agent is given every setting."""
    return agent not in AGENTS or name == "steps" or name in full_settings(agent, {})


def _value(text: str) -> object:
    try:
        value = ast.literal_eval(text.capitalize() if text in ("true", "false", "none") else text)
    except (ValueError, SyntaxError):
        return text
    return value if isinstance(value, int | float | str | list | None) else text
