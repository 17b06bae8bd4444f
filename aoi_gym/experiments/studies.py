"""A study's folder, which several commands may add to at once.

Under runs/, each run's folder holds its result, or its failure.
"""

import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from aoi_gym._utils.files import check_writable, json_text, plain, write_files
from aoi_gym._utils.types import Json
from aoi_gym.baselines import evaluate
from aoi_gym.core.problem import Problem, describe
from aoi_gym.custom.records import label_of
from aoi_gym.experiments.comparisons import members
from aoi_gym.experiments.plans import Plan, file_name, table_digests
from aoi_gym.experiments.results import (
    Run,
    locked,
    read_result,
    read_run,
    read_versioned,
    tested_at,
)
from aoi_gym.experiments.study_records import (
    chosen_in,
    config_text,
    label_in,
    new_study,
    read_study,
    record_of,
)
from aoi_gym.experiments.suite import ALL_TASKS

FAILURE_FORMAT = 1


class StudyFolder:
    """It takes further seeds and variants, and refuses other changes. Open it with `joined`.

    Attributes:
        closed: The labels to whose runs none may be added, each with the reason.
    """

    def __init__(self, path: Path, problems: Sequence[Problem]) -> None:
        self.path = path
        self.closed: dict[str, str] = {}
        self._folders: dict[str, str] = {}
        self._problems = sorted(problems, key=lambda problem: str(problem.record))
        self._records = [plain(problem.record) for problem in self._problems]

    @contextmanager
    def joined(self, plans: Sequence[Plan], accuracy: float | None, flags: Json) -> Iterator[None]:
        """Enter these plans in sweep.json, and show other commands that this one is at work.

        Args:
            accuracy: The largest relative distance between an optimum's bounds, if there is one.
            flags: Those that describe the problems, for study.toml.
        """
        check_writable(self.path)
        has_files = any(not file.name.startswith(".") for file in self.path.iterdir())
        if has_files and not (self.path / "sweep.json").exists():
            raise ValueError(f"{self.path} is not empty and holds no study; choose another --out")
        own_mark = self.path / ".commands" / uuid.uuid4().hex
        at_work = FileLock(own_mark)
        try:
            with locked(self.path):
                stored = self._entered(plans, accuracy)
                stored["test_p"] = sorted({*stored["test_p"], *map(float, flags.get("test_p", []))})
                files = {"sweep.json": json_text(stored), "study.toml": config_text(stored, flags)}
                write_files(self.path, files)
                at_work.acquire()
            yield
        finally:
            with locked(self.path):
                at_work.release()
                own_mark.unlink(missing_ok=True)

    def folder_of(self, plan: Plan) -> Path:
        return self._variant_folder(plan.label) / plan.folder.name

    def holds(self, plan: Plan) -> bool:
        return (self.folder_of(plan) / "result.json").exists()

    def store(self, plan: Plan, outcome: Run | str) -> str | None:
        """Keep a run, or else the traceback that says why there is none. Returns that traceback."""
        if isinstance(outcome, Run) and outcome.result["source"] != plan.source:
            outcome = f"the code of {plan.agent} changed after the command began"
        files: dict[str, bytes | str | None]
        if isinstance(outcome, str):
            failure = {
                "run": str(plan),
                "label": plan.label,
                "task": plan.task,
                "traceback": outcome,
            }
            files = {"failure.json": json_text({"format_version": FAILURE_FORMAT, **failure})}
        else:
            files = {"failure.json": None, **outcome.files()}
        with locked(self.path):
            if record_of(plan) != read_study(self.path)["agents"][plan.label]:
                raise ValueError(f"another command has changed {plan.label} in {self.path}")
            if self.holds(plan):  # Another command was quicker.
                return None
            write_files(self.folder_of(plan), files)
        return outcome if isinstance(outcome, str) else None

    def runs(self) -> list[Run]:
        """All that the folder holds, whichever commands added them."""
        return _runs_in(self.path, read_run, self._records)

    def failures(self) -> list[Json]:
        """The records of the runs that have failed, and have not succeeded since."""
        paths = sorted(self.path.glob("runs/*/*/failure.json"))
        return [read_versioned(path, FAILURE_FORMAT) for path in paths]

    def _entered(self, plans: Sequence[Plan], accuracy: float | None) -> Json:
        """sweep.json, with these plans in it."""
        first = plans[0]
        shared = {"problems": self._records, "max_age": first.max_age}
        shared = plain(shared | {"suite": first.task is not None, "tolerance": first.tolerance})
        tables = [digest for problem in self._problems for digest in table_digests(problem)]
        if (self.path / "sweep.json").exists():
            stored = read_study(self.path)
        else:
            stored = new_study(shared | {"accuracy": accuracy, "tables": tables})
        if list(map(label_of, stored["problems"])) != list(map(label_of, self._records)):
            was, now = (
                "; ".join(map(describe, own)) for own in (stored["problems"], self._records)
            )
            self._check_same("problems", was, now if now != was else "other in what is not shown")
        for name in ("max_age", "suite", "tolerance"):
            self._check_same(name, stored[name], shared[name])
        seeds = defaultdict(set, {label: set(own) for label, own in stored["seeds"].items()})
        with_runs = set()
        for folder in _run_folders(self.path):
            result = read_result(folder)
            label = label_in(stored, folder, result)
            with_runs.add(label)
            seeds[label].add(result["seed"])
        if tables and not (tables == stored["tables"] if stored["tables"] else self._costs_hold()):
            raise ValueError(
                f"{self.path} holds a study of sources with the same names and parameters, but "
                "they behaved otherwise: their code or a global variable has changed. Choose "
                "another --out"
            )

        is_shared = any(map(_is_at_work, list(self.path.glob(".commands/*"))))
        variants, self._folders = stored["agents"], stored["folders"]
        for label, plan in {plan.label: plan for plan in plans}.items():
            record = record_of(plan)
            # A renamed agent of an earlier release keeps its folder.
            is_taken = file_name(label) in self._folders.values()
            self._folders.setdefault(label, file_name(label) + ("+new" if is_taken else ""))
            if variants.setdefault(label, record) == record:
                continue
            failures = list(self._variant_folder(label).glob("*/failure.json"))
            if label in with_runs or (is_shared and not failures):
                self._refuse_or_close(plan, variants[label], record)
            else:  # It has nothing to show yet, so it may be corrected.
                variants[label] = record
                seeds[label].clear()
                for failure in failures:
                    failure.unlink()
        for plan in plans:
            if plan.label not in self.closed:
                seeds[plan.label].add(plan.seed)
        planned = {label: sorted(seeds[label]) for label in variants}
        return stored | {"tables": tables, "seeds": planned}

    def _costs_hold(self) -> bool:
        """Whether each stored policy costs what it did. Old studies have no digests of sources."""
        [problem] = self._problems
        for run in self.runs():
            if run.policy is None or run.result["method"] != "exact":
                return False
            now = evaluate(run.policy, problem).to_dict()
            for name in ("average_cost", "optimal_cost"):
                if abs(now[name] - run.result[name]) > 1e-5 * now[name]:
                    return False
        return True

    def _refuse_or_close(self, plan: Plan, stored: Json, record: Json) -> None:
        for name in ("agent", "started_from"):
            self._check_same(f"{plan.label}.{name}", stored[name], record[name])
        for name in chosen_in(stored) | chosen_in(record):
            was, now = (each["settings"].get(name, "unset") for each in (stored, record))
            self._check_same(f"{plan.label}.{name}", was, now)
        why = "its code has changed since its runs here"
        if stored["release"] != record["release"]:
            release = f"aoi-gym {stored['release'][0]}"
            why = f"its runs here were made by {release}, whose agents differ from this release's"
        remedy = f"choose another --out, or remove {self._variant_folder(plan.label)}"
        self.closed[plan.label] = f"{why}; {remedy}"

    def _variant_folder(self, label: str) -> Path:
        return self.path / "runs" / self._folders[label]

    def _check_same(self, name: str, stored: object, wanted: object) -> None:
        if stored != wanted:
            was, now = ("the default" if each is None else each for each in (stored, wanted))
            raise ValueError(
                f"{self.path} holds a study with other settings ({name} was {was}, and is now "
                f"{now}); choose another --out"
            )


def load_runs(folder: str | Path) -> list[Run]:
    """Read the runs of a study, or those of one `aoi-gym train` command.

    Args:
        folder: What `--out` named.

    Returns:
        The runs, in the order of variant, problem and seed. `run.result["label"]` is the variant.
    """
    path = Path(folder)
    if (path / "sweep.json").exists():
        return _runs_in(path, Run.load)
    runs = [Run.load(each) for each in [path, *members(path)] if (each / "result.json").exists()]
    if not runs:
        raise ValueError(f"{path} holds no study, and no runs of `aoi-gym train`")
    return runs


def _runs_in(path: Path, read: Callable[[Path], Run], problems: Sequence[Json] = ()) -> list[Run]:
    """`problems` are today's records. Earlier releases recorded a user's source with other keys."""
    stored = read_study(path)
    labels = list(stored["agents"])
    runs = []
    for folder in _run_folders(path):
        run = read(folder)
        label, wanted = label_in(stored, folder, run.result), label_of(run.result["problem"])
        [record] = (own for own in problems or stored["problems"] if label_of(own) == wanted)
        run.result.update(problem=record, label=label)
        runs.append(tested_at(run, stored["test_p"]))
    return sorted(runs, key=lambda run: (labels.index(run.result["label"]), _place(run)))


def _run_folders(path: Path) -> list[Path]:
    return [file.parent for file in path.glob("runs/*/*/result.json")]


def _is_at_work(mark: Path) -> bool:
    """A command holds its mark's lock for as long as it lives. A dead one's mark is removed."""
    try:
        with FileLock(mark, timeout=0):
            pass
    except Timeout:
        return True
    mark.unlink(missing_ok=True)
    return False


def _place(run: Run) -> tuple[float, ...]:
    """Where a run goes among a variant's: by problem, and then by seed."""
    result = run.result
    if result.get("task"):
        return list(ALL_TASKS).index(result["task"]), result["seed"]
    return result["k"] or 0, result["p"] or 0, result["seed"]
