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
from aoi_gym.model import Model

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
        manifest = path / "sweep.json"
        self.edited: list[str] = []
        if manifest.exists():
            stored = read_versioned(manifest, FORMAT_VERSION)
            self._check_same(stored.get("settings"), settings, "settings")
            self.edited = [n for n in sources if stored.get("sources", {}).get(n) != sources[n]]
            self._version = stored.get("aoi_gym")
        elif any(not file.name.startswith(".") for file in path.iterdir()):
            raise ValueError(f"{path} is not empty and holds no sweep; choose another --out")
        else:
            head = {"format_version": FORMAT_VERSION, "aoi_gym": __version__}
            write_files(
                path, {manifest.name: json_text(head | {"settings": settings, "sources": sources})}
            )
            self._version = __version__

    def missing(self, plans: Sequence[Plan]) -> list[Plan]:
        missing = [plan for plan in plans if not (self._folder(plan) / "result.json").exists()]
        if missing and self._version != __version__:
            raise ValueError(
                f"{self.path} was begun with aoi-gym {self._version}; finish it with that version, "
                "or choose another --out"
            )
        return missing

    def store(self, plan: Plan, run: Run) -> None:
        write_files(self._folder(plan), run.files())

    def load(self, plan: Plan) -> Run:
        return Run.load(self._folder(plan))

    def _folder(self, plan: Plan) -> Path:
        problem = problem_name(plan.model)
        return self.path / "runs" / file_name(plan.agent) / f"{problem}-seed{plan.seed}"

    def _check_same(self, stored: Any, wanted: Any, name: str) -> None:
        if isinstance(stored, dict) and isinstance(wanted, dict) and stored.keys() == wanted.keys():
            for key in stored:
                self._check_same(
                    stored[key], wanted[key], f"{name}.{key}".removeprefix("settings.")
                )
        elif stored != wanted:
            old, new = (list(v) if isinstance(v, dict) else v for v in (stored, wanted))
            raise ValueError(
                f"{self.path} holds a sweep with other settings ({name} was {old}, and is now "
                f"{new}); choose another --out"
            )


def problem_name(model: Model) -> str:
    """What tells a sweep's problems apart."""
    return f"k{model.k}" + ("" if model.bursty else f"-p{model.p!r}")


def file_name(agent: str) -> str:
    """A safe name for an agent's folder, which differs whenever the agents do."""
    if agent in catalogue.AGENTS:
        return agent
    return re.sub(r"[^a-zA-Z0-9]+", "-", agent)[:60].strip("-") + "-" + _hash(agent.encode())


def _settings(plans: Sequence[Plan]) -> dict[str, Any]:
    problems = {str(plan.model.keywords): plan.model.keywords for plan in plans}
    settings = {
        "agents": {plan.agent: {"steps": plan.steps, "settings": plan.settings} for plan in plans},
        "problems": [problems[key] for key in sorted(problems)],
        "seeds": sorted({plan.seed for plan in plans}),
    }
    return dict(json.loads(json_text(settings)))


def _source_hash(agent: str) -> str | None:
    if agent in catalogue.AGENTS:
        return None
    try:
        return _hash(Path(inspect.getfile(catalogue.load_agent(agent))).read_bytes())
    except (TypeError, OSError):
        return None


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:8]
