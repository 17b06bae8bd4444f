"""A finished training run, and its files."""

import hashlib
import json
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from aoi_gym._checks import whole_number
from aoi_gym._files import csv_text, json_text
from aoi_gym.core.problem import Problem
from aoi_gym.experiments.judges import (
    FIGURES,
)
from aoi_gym.experiments.rescoring import has_outdated_score
from aoi_gym.index_network import IndexNetwork
from aoi_gym.policies import StoredPolicy
from aoi_gym.policy_format import policy_bytes, read_policy
from aoi_gym.problems import as_problem, configure

FORMAT_VERSION = 3
MAX_RESULT_BYTES = 2**26
CURVE_COLUMNS = ("steps", *FIGURES)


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
        if other_problem or result.get("policy_digest") not in (None, policy_digest(policy)):
            raise ValueError(
                f"the policy.npz and the result.json in {folder} are of different runs"
            )
        return cls(policy, result)


def policy_digest(policy: StoredPolicy) -> str:
    """Ties a result to its policy, should a crash come between the renaming of their files."""
    if isinstance(policy, IndexNetwork):
        numbers = policy.weights.source_biases
    else:
        numbers = next(
            vars(policy)[name] for name in ("tau", "actions", "chances") if name in vars(policy)
        )
    return hashlib.sha256(numbers.tobytes()).hexdigest()[:16]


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
