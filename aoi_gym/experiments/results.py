"""A finished training run, its files, and how those of earlier releases are read."""

import contextlib
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path, PureWindowsPath

import numpy as np
from filelock import BaseFileLock, FileLock
from numpy.typing import ArrayLike

from aoi_gym._utils.checks import TooLarge, check_not_newer, whole_number
from aoi_gym._utils.display import Displayed, Summary
from aoi_gym._utils.files import csv_text, json_text, write_files
from aoi_gym._utils.types import Json
from aoi_gym.agents.catalogue import renamed
from aoi_gym.agents.values import Values, read_values
from aoi_gym.baselines import evaluate
from aoi_gym.baselines.scoring.scale import scale_of
from aoi_gym.core.problem import Problem, describe
from aoi_gym.experiments.evaluators import FIGURES, simulated_zero
from aoi_gym.experiments.formatting import policy_cells
from aoi_gym.policies.file_format import (
    PolicyFile,
    one_array_digest,
    policy_bytes,
    policy_digest,
    read_policy_file,
)
from aoi_gym.policies.stored import StoredPolicy
from aoi_gym.problems import as_problem, configure

RESULT_FORMAT = 5
FIRST_WHOLE_DIGEST = 4  # From this format on, `policy_digest` covers every array.
MAX_RESULT_BYTES = 2**26  # A larger JSON file is not read.
CURVE_COLUMNS = ("steps", *FIGURES)
TESTED_FIGURES = (*FIGURES, "time_past_table")  # at each other p

_PICTURES = ("learning_curve", "thresholds", "policy_map", "gap_map", "advantages")
RUN_FILES = (
    *(f"{name}.{kind}" for name in _PICTURES for kind in ("png", "pdf")),
    *("learning_curve.csv", "model.zip", "policy.npz", "values.npz", "result.json"),
)

_TEXTS = {"label", "knows", "about"}  # "inf" is no number in these.
LAST_OLD_FORMAT = 2  # Up to this format, result.json had the earlier scale of scores.


@dataclass(frozen=True, repr=False)
class Run(Displayed):
    """A finished training run, as `train` returns it.

    Attributes:
        policy: The policy as it was scored. It is None if the problem is too large for a table.
        result: A dict of the figures and settings that result.json stores, such as `result["gap"]`.
        artifacts: Extra files such as model.zip, as a dict from name to bytes.
    """

    policy: StoredPolicy | None
    result: Json
    artifacts: dict[str, bytes] = field(default_factory=dict)
    _values: Values | Path | None = None  # A file can be large, and is read when it is needed.

    @cached_property
    def values(self) -> Values | None:
        """What the agent has learned of Q, if it is a tabular one or `dqn`."""
        if not isinstance(self._values, Path):
            return self._values
        values = read_values(self._values, self.problem.layout)
        if values.digest != self.result["values_digest"]:
            raise ValueError(f"{self._values} is of another run, or was changed")
        return values

    def advantage(self, states: ArrayLike) -> np.ndarray:
        """Look up how much more than its best action the agent believes each action to cost.

        Args:
            states: One raw state, or an array of them.

        Returns:
            Q − min Q, in the units and shape of `solve(...).advantage(states)`. It is NaN for an
            action that a tabular agent never tried.
        """
        return self._learned().advantage(states)

    def visits(self, states: ArrayLike) -> np.ndarray:
        """Count how often a tabular agent tried each action.

        Args:
            states: One raw state, or an array of them.

        Returns:
            Whole numbers, in the shape of `advantage(states)`.
        """
        return self._learned().visits(states)

    def _learned(self) -> Values:
        if self.values is None:
            raise ValueError(
                f"this run of {self.result['label']} has no learned values; those of the tabular "
                "agents and dqn have, if they were trained after aoi-gym 0.4.0"
            )
        return self.values

    @property
    def problem(self) -> Problem:
        """The problem that it was trained on. A loaded run lacks the code of your own sources."""
        model = getattr(self.policy, "model", None)
        return as_problem(model) if model else configure(**self.result["problem"]).problem

    def files(self) -> dict[str, bytes | str]:
        """List the files that make up the run's folder.

        Returns:
            A dict from each file's name to its content. Write them in this order: result.json comes
            last, because it marks a run as complete.
        """
        points = self.result["learning_curve"]
        columns = [name for name in (*CURVE_COLUMNS, "regret") if name in points[0]]
        curve = ([point[name] for name in columns] for point in points)
        # A run that was loaded may have had an earlier format.
        digest = self.policy and policy_digest(self.policy)
        written = {"format_version": RESULT_FORMAT, "policy_digest": digest}
        return {
            **self.artifacts,
            **({"policy.npz": policy_bytes(self.policy)} if self.policy else {}),
            **({"values.npz": self.values.to_bytes()} if self.values else {}),
            "learning_curve.csv": csv_text(columns, curve),
            "result.json": json_text(self.result | written),
        }

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Store the run, so that `Run.load` and the commands can read it.

        Args:
            folder: Where to write. It is made if need be.
            overwrite: Whether to replace another run that is there.
        """
        folder = Path(folder)
        files = self.files()
        folder.mkdir(parents=True, exist_ok=True)
        with locked(folder):
            earlier = [file.relative_to(folder).as_posix() for file in files_in(folder)]
            stale = {name: None for name in earlier if overwrite and name not in files}
            write_files(folder, {**stale, **files}, overwrite=overwrite)

    @classmethod
    def load(cls, folder: str | Path) -> "Run":
        """Read a run from its folder. Nothing is unpickled or imported.

        Args:
            folder: The run's folder, with its result.json.

        Returns:
            The run. The scores of an earlier release's are on today's scale.
        """
        folder = Path(folder)
        run = read_run(folder)
        names = (name for name in _artifacts(run.result) if (folder / name).is_file())
        return replace(run, artifacts={name: (folder / name).read_bytes() for name in names})

    def _summary(self) -> Summary:
        result = self.result
        cells = policy_cells(result, result["problem"])
        cells |= {"seed": str(result["seed"]), "method": result.get("method", "exact")}
        kind = "An unfinished run" if result.get("unfinished") else "A run"
        title = f"{kind} of {cells.pop('policy')} on {describe(result['problem'])}"
        rows = [[name, cell] for name, cell in cells.items() if cell]
        return Summary(title, rows, notes=result.get("warnings", ()))


def tested_at(run: Run, probabilities: Sequence[float]) -> Run:
    """With the stored policy's figures at each p, as `result["test_p"]`."""
    result = run.result
    tests = {test["p"]: test for test in result.get("test_p", [])}
    for p in set(map(float, probabilities)) - tests.keys() if run.policy else ():
        with contextlib.suppress(TooLarge):
            keywords = result["problem"] | {"p": p, "tolerance": result.get("tolerance")}
            found = evaluate(run.policy, **keywords)
            tests[p] = {"p": p} | {name: getattr(found, name) for name in TESTED_FIGURES}
    return replace(run, result=result | {"test_p": [tests[p] for p in sorted(tests)]})


def locked(folder: Path) -> BaseFileLock:
    """For a `with` statement, which waits until no other command is writing to the folder."""
    return FileLock(folder / ".lock")


def read_run(folder: Path) -> Run:
    """`Run.load`, without the artifacts."""
    result = read_result(folder)
    policy = None
    if result.get("policy_digest", "format 1 has none") is not None:
        file = read_policy_file(folder / "policy.npz")
        if not _belong_together(file, result):
            raise ValueError(
                f"the policy.npz and the result.json in {folder} are of different runs, or one "
                "of them was changed"
            )
        policy = file.policy
    values = (folder / "values.npz").absolute() if result.get("values_digest") else None
    return Run(policy, _rescored(result), _values=values)


def read_result(folder: Path) -> Json:
    """A run's result.json, with today's keys."""
    result = read_versioned(folder / "result.json", RESULT_FORMAT)
    missing = {"agent", "knows", "problem", "seed", "settings", "learning_curve", *CURVE_COLUMNS}
    if missing := missing - result.keys():
        raise ValueError(f"the result.json in {folder} is damaged: it has no {min(missing)!r}")
    if result["format_version"] == RESULT_FORMAT:
        return result
    result.pop("regret_extrapolated", None)
    if "restart_cost" in result:
        result["baseline_cost"] = result.pop("restart_cost")
    if result.get("knows") == "nothing":
        result["knows"] = "none"
    result["agent"], result["knows"] = renamed(result["agent"], result["settings"], result["knows"])
    is_on_fallback = (result.get("time_past_table") or 0) > 0.01
    added = {"label": result["agent"], "asked": {"settings": result["settings"]}}
    added["starves"] = bool(result.get("starves_without_max_age")) and is_on_fallback
    return added | result


def files_in(folder: Path) -> list[Path]:
    """The files here that a run has written, or would replace."""
    names = list(RUN_FILES)
    with contextlib.suppress(OSError, ValueError):
        names += _artifacts(read_result(folder))
    return [folder / name for name in dict.fromkeys(names) if (folder / name).is_file()]


def _artifacts(result: Json) -> list[str]:
    """A stored result must not name a file outside its folder."""
    paths = map(PureWindowsPath, result.get("artifacts", ["model.zip"]))
    return [path.as_posix() for path in paths if not path.anchor and ".." not in path.parts]


def _belong_together(file: PolicyFile, result: Json) -> bool:
    """They may not, after an edit or a crash between the renaming of the two files."""
    policy = file.policy
    if policy.model and json_text(as_problem(policy.model).record) != json_text(result["problem"]):
        return False
    if result["format_version"] >= FIRST_WHOLE_DIGEST:
        return result.get("policy_digest") == file.digest
    return result.get("policy_digest") in (None, one_array_digest(policy))  # Format 1 has none.


def read_versioned(path: Path, newest: int) -> Json:
    """Read one of our JSON files, with its infinities restored."""

    def restored(record: Json) -> Json:
        return {key: v if key in _TEXTS else with_infinity(v) for key, v in record.items()}

    def with_infinity(value: object) -> object:
        if isinstance(value, list):
            return list(map(with_infinity, value))
        return float(str(value)) if value in ("inf", "-inf") else value

    try:
        if path.stat().st_size > MAX_RESULT_BYTES:
            raise ValueError(f"it is larger than {MAX_RESULT_BYTES:,} bytes")
        document = json.loads(path.read_bytes(), object_hook=restored)
        found = whole_number("format_version", document["format_version"], 1)
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise ValueError(f"{path} is damaged, or is not an aoi-gym file ({error})") from error
    check_not_newer(path, found, newest)
    return dict(document)


def _rescored(result: Json) -> Json:
    """The result with today's zero, and the scores that follow from its costs.

    Up to 0.2.0, the zero of a network left out interrupting Max-Weight, and that of late feedback
    left out fixed redundancy. Costs and gaps were the same as now.
    """
    had_fewer_baselines = result["problem"].keys() & {"weights", "feedback_delay"}
    is_old = result["format_version"] <= LAST_OLD_FORMAT
    if not (is_old and had_fewer_baselines) or result["method"] == "replay":
        return result
    problem = configure(**result["problem"]).problem
    if result["method"] == "simulated":
        return result | {"baseline_cost": simulated_zero(problem)}
    scale = scale_of(problem)
    if math.isclose(scale.zero, result["baseline_cost"], rel_tol=1e-7):
        return result

    def with_score(point: Json) -> Json:
        is_exact = point["gap"] is not None
        return point | {"score": scale.score(point["average_cost"]) if is_exact else None}

    curve = list(map(with_score, result["learning_curve"]))
    return with_score(result) | {"baseline_cost": scale.zero, "learning_curve": curve}
