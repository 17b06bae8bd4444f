"""A sweep's folder: its settings, and each finished run. Only this process writes to it."""

import hashlib
import inspect
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from aoi_gym._files import check_writable, json_text, write_files
from aoi_gym._version import __version__
from aoi_gym.agents import catalogue
from aoi_gym.experiments.runs import Plan, Run, read_versioned
from aoi_gym.problems.base import Problem

FORMAT_VERSION = 1


class SweepFolder:
    """Opens `path` for these plans, or refuses if it holds anything else.

    Attributes:
        edited: The user's agents whose source file has changed since the sweep began.
    """

    def __init__(self, path: Path, plans: Sequence[Plan]) -> None:
        self.path = path
        check_writable(path)
        settings = _settings(plans)
        sources = {name: _source_hash(name) for name in settings["agents"]}
        defaults = {name: catalogue.full_settings(name, {}) for name in settings["agents"]}
        self._release = {"aoi_gym": __version__, "defaults": defaults}
        manifest = path / "sweep.json"
        if not manifest.exists():
            if any(not file.name.startswith(".") for file in path.iterdir()):
                raise ValueError(f"{path} is not empty and holds no sweep; choose another --out")
            document = {"format_version": FORMAT_VERSION, "settings": settings, "sources": sources}
            write_files(path, {manifest.name: json_text(document | {"release": self._release})})
        self._stored = read_versioned(manifest, FORMAT_VERSION)
        self._check_same(self._stored.get("settings"), settings, "settings")
        self.edited = [n for n in sources if self._stored.get("sources", {}).get(n) != sources[n]]

    def missing(self, plans: Sequence[Plan]) -> list[Plan]:
        """A finished sweep opens in any later release, but only its own may add runs to it."""
        missing = [plan for plan in plans if not (self._folder(plan) / "result.json").exists()]
        if missing:
            self._check_same(self._stored.get("release"), self._release, "release")
        return missing

    def store(self, plan: Plan, run: Run) -> None:
        write_files(self._folder(plan), run.files())

    def load(self, plan: Plan) -> Run:
        return Run.load(self._folder(plan))

    def _folder(self, plan: Plan) -> Path:
        problem = problem_name(plan.problem)
        return self.path / "runs" / file_name(plan.agent) / f"{problem}-seed{plan.seed}"

    def _check_same(self, stored: Any, wanted: Any, name: str) -> None:
        if isinstance(stored, dict) and isinstance(wanted, dict):
            for key in stored | wanted:
                path = f"{name}.{key}".removeprefix("settings.")
                self._check_same(stored.get(key, "unset"), wanted.get(key, "unset"), path)
        elif stored != wanted:
            raise ValueError(
                f"{self.path} holds a sweep with other settings ({name} was {stored}, and is now "
                f"{wanted}); choose another --out"
            )


def problem_name(problem: Problem) -> str:
    """What tells a sweep's problems apart."""
    k, p = problem.keywords["k"], problem.keywords.get("p")
    if not isinstance(k, int):
        return f"sources{len(k)}"
    return f"k{k}" if p is None else f"k{k}-p{p!r}"


def file_name(agent: str) -> str:
    """A safe name for an agent's folder, which differs whenever the agents do."""
    if agent in catalogue.AGENTS:
        return agent
    return re.sub(r"[^a-zA-Z0-9]+", "-", agent)[:60].strip("-") + "-" + _hash(agent.encode())


def _settings(plans: Sequence[Plan]) -> dict[str, Any]:
    problems = {str(plan.problem.keywords): plan.problem.keywords for plan in plans}
    settings: dict[str, Any] = {
        "agents": {plan.agent: {"steps": plan.steps, **_chosen(plan)} for plan in plans},
        "problems": [problems[key] for key in sorted(problems)],
        "seeds": sorted({plan.seed for plan in plans}),
    }
    if plans[0].max_age is not None:
        settings["max_age"] = plans[0].max_age
    return dict(json.loads(json_text(settings)))


def _chosen(plan: Plan) -> dict[str, Any]:
    defaults = catalogue.full_settings(plan.agent, {}).items()
    return {name: value for name, value in plan.settings.items() if (name, value) not in defaults}


def _source_hash(agent: str) -> str | None:
    if agent in catalogue.AGENTS:
        return None
    try:
        return _hash(Path(inspect.getfile(catalogue.load_agent(agent))).read_bytes())
    except (TypeError, OSError):
        return None


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:8]
