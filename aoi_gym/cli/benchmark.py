"""`aoi-gym benchmark`."""

import argparse
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from aoi_gym._utils import progress
from aoi_gym._utils.checks import whole_number
from aoi_gym._utils.files import write_files
from aoi_gym._utils.types import Json
from aoi_gym.cli.config import read_config
from aoi_gym.cli.output import FAILED, Output, tell
from aoi_gym.cli.parser import problem_keywords
from aoi_gym.cli.planning import CANNOT, Tasks, evaluators_of, plans_of, take_problem_of_start
from aoi_gym.custom.problem import Sources
from aoi_gym.experiments import reports, suite, workers
from aoi_gym.experiments.boards import log_curve
from aoi_gym.experiments.evaluators import exact_baselines
from aoi_gym.experiments.plans import Plan
from aoi_gym.experiments.plots.files import study_pictures
from aoi_gym.experiments.results import Run, locked, tested_at
from aoi_gym.experiments.studies import StudyFolder
from aoi_gym.problems import NUMBER_KEYWORDS, configure

DEFAULT_FOLDERS = {None: "benchmark", "exact": "suite", "networks": "networks"}


def run(args: argparse.Namespace) -> Output:
    config = read_config(args) if args.config else {}
    if args.scheduler and args.jobs is not None:
        raise ValueError("--scheduler excludes --jobs, since Dask's workers do the runs")
    jobs = workers.local_cores() if args.jobs is None else whole_number("jobs", args.jobs, 1)
    take_problem_of_start(args, config)
    tasks = _problems(args)
    problems = list(dict.fromkeys(configure(**keywords).problem for _, keywords in tasks))
    plans, skipped = plans_of(args, config, tasks)
    evaluators = evaluators_of(plans, args)
    accuracy = max((own.accuracy for own in evaluators if own.accuracy is not None), default=None)
    tolerance = plans[0].tolerance

    out = args.out or _default_folder(args)
    folder = StudyFolder(out, problems)
    left_out, missing = {}, []
    with folder.joined(plans, accuracy, _problem_flags(args)):
        tell(f"{sum(map(folder.holds, plans))} of {len(plans)} runs are already in {out}")
        for plan in plans:
            if folder.holds(plan):
                log_curve(args.tensorboard, plan, folder.folder_of(plan))
            elif plan.label in folder.closed:
                left_out[str(plan)] = f"it cannot be added, since {folder.closed[plan.label]}"
            else:
                missing.append(plan)
        if missing:
            _carry_out(missing, folder, args, jobs)

    # The runs are read back, so that the reports do not depend on which commands made them.
    with locked(out):
        runs = folder.runs()
        results = [run.result for run in runs]
        for failure in folder.failures():
            cause = failure["traceback"].strip().splitlines()[-1]
            # An agent may decline a task of a suite.
            is_declined = failure["task"] and cause.startswith("NotImplementedError")
            reasons = skipped.setdefault(failure["label"], {})
            reasons[failure["task"]] = CANNOT if is_declined else "failed"
            if not is_declined:
                left_out.setdefault(failure["run"], cause)
        board, baselines = None, {}
        if args.suite:
            board = suite.SUITES[args.suite].scoreboard(results, skipped, tolerance)
        elif isinstance(problems[0], Sources) and evaluators[0].method == "exact":
            baselines = exact_baselines(plans[0].problem, tolerance)  # There is one problem.
        elif isinstance(problems[0], Sources):
            baselines = evaluators[0].references()
        parts, gaps = reports.study_report(results, board, baselines), reports.incomplete(left_out)
        write_files(out, reports.table_files(results, [*gaps, *parts]))
        if runs:
            write_files(out, study_pictures(runs, problems, baselines))

    parts += [*gaps, f"Results, summaries and plots are in {out}"]
    document = {
        "summary": reports.summaries(results),
        "failures": left_out,
        "left_out": len(left_out),
        "folder": str(out),
        "tolerance": tolerance,
        "accuracy": accuracy,
        **({"suite": board} if board else {}),
        **({"references": baselines} if baselines else {}),
    }
    return Output(document, parts, status=FAILED if left_out else 0)


def _problems(args: argparse.Namespace) -> Tasks:
    shared = problem_keywords(args)
    if args.suite and shared:
        raise ValueError(f"the suite's tasks are fixed, so --suite excludes {', '.join(shared)}")
    if args.suite:
        return list(suite.SUITES[args.suite].tasks.items())
    if args.sources or args.problem:
        return [(None, shared)]
    sizes = sorted(set(shared.get("k", [5])))
    probabilities = sorted(set(shared.get("p", [None])))
    return [(None, shared | {"k": k, "p": p}) for k in sizes for p in probabilities]


def _problem_flags(args: argparse.Namespace) -> Json:
    """As a config would give them."""
    names = (*NUMBER_KEYWORDS, "problem", "suite", "max_age", "tolerance", "test_p")
    flags = {name: getattr(args, name) for name in names} | {"source": args.sources}
    return {name: value for name, value in flags.items() if value not in (None, [])}


def _default_folder(args: argparse.Namespace) -> Path:
    if not args.config:
        return Path("runs", DEFAULT_FOLDERS[args.suite])
    is_a_record = (args.config.parent / "sweep.json").exists()
    return Path(args.config.parent if is_a_record else f"runs/{args.config.stem}")


def _carry_out(plans: list[Plan], folder: StudyFolder, args: argparse.Namespace, jobs: int) -> None:
    """Store each run, or its failure, as it ends."""
    if args.scheduler:
        outcomes = workers.run_on_dask(plans, args.scheduler)
    else:
        logged = [replace(plan, tensorboard=args.tensorboard) for plan in plans]
        outcomes = workers.run_locally(logged, jobs)
    with closing(outcomes):
        progress.report("runs", 0.0)
        for done, (plan, outcome) in enumerate(outcomes, 1):
            if isinstance(outcome, Run):
                outcome = tested_at(outcome, args.test_p)
            failure = folder.store(plan, outcome)
            if args.scheduler and not failure:  # Its workers share no files with us.
                log_curve(args.tensorboard, plan, folder.folder_of(plan))
            ending = f"failed\n{failure}" if failure else "done"
            tell(f"[{done}/{len(plans)}] {plan}: {ending}")
            progress.report("runs", done / len(plans))
