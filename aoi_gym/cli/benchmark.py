"""`aoi-gym benchmark`."""

import argparse
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from aoi_gym._utils import progress
from aoi_gym._utils.checks import whole_number
from aoi_gym._utils.files import write_files
from aoi_gym._utils.types import Json
from aoi_gym.agents.catalogue import NotForThisProblem
from aoi_gym.cli.config import read_config
from aoi_gym.cli.output import FAILED, Output, tell
from aoi_gym.cli.parser import problem_keywords
from aoi_gym.cli.planning import DEFAULT_AGENTS, take_problem_of_start, variants_of
from aoi_gym.custom.problem import Sources
from aoi_gym.experiments import reports, suite, workers
from aoi_gym.experiments.boards import check_can_log, log_curve
from aoi_gym.experiments.locks import locked
from aoi_gym.experiments.plans import Plan, make_plan
from aoi_gym.experiments.plots.files import study_pictures
from aoi_gym.experiments.results import Run, read_run
from aoi_gym.experiments.studies import StudyFolder
from aoi_gym.experiments.suite import SkipReasons
from aoi_gym.experiments.transfer import check_can_test, tested_at
from aoi_gym.problems import NUMBER_KEYWORDS, configure

CANNOT = "cannot run"
DEFAULT_FOLDERS = {None: "benchmark", "exact": "suite", "networks": "networks"}


def run(args: argparse.Namespace) -> Output:
    config = read_config(args) if args.config else {}
    if args.scheduler and args.jobs is not None:
        raise ValueError("--scheduler excludes --jobs, since Dask's workers do the runs")
    jobs = workers.local_cores() if args.jobs is None else whole_number("--jobs", args.jobs, 1)
    take_problem_of_start(args, config)
    tasks = _problems(args)
    skipped: SkipReasons = {}
    plans = _plans(args, config, tasks, skipped)
    kinds = {(plan.agent, plan.problem): plan for plan in plans}.values()
    evaluators = [plan.evaluator() for plan in kinds]  # It refuses a problem that is too large.
    for plan in kinds:
        check_can_test(plan, args.test_p)
    if args.tensorboard:
        check_can_log(args.tensorboard)
    accuracy = max(
        (each.accuracy for each in evaluators if each.accuracy is not None), default=None
    )

    problems = list(dict.fromkeys(configure(**keywords).problem for _, keywords in tasks))
    out = args.out or _default_folder(args)
    folder = StudyFolder(out, problems)
    with folder.joined(plans, accuracy, _problem_flags(args)):
        missing = folder.missing(plans)
        tell(f"{len(plans) - len(missing)} of {len(plans)} runs are already in {out}")
        for plan in set(plans) - set(missing) if args.tensorboard else ():
            log_curve(args.tensorboard, plan, read_run(folder.folder_of(plan)).result)
        _carry_out(
            [plan for plan in missing if plan.label not in folder.closed], folder, args, jobs
        )

    # The runs are read back, so that the reports do not depend on which commands made them.
    with locked(out):
        runs = folder.runs()
        results = [run.result for run in runs]
        left_out = {}
        for failure in folder.failures():
            if failure.task:
                why = CANNOT if failure.is_declined else "failed"
                skipped.setdefault(failure.label, {})[failure.task] = why
            if not failure.is_declined:
                left_out[failure.run] = failure.cause
        for plan in missing:
            if plan.label in folder.closed:
                left_out[str(plan)] = f"it cannot be added, since {folder.closed[plan.label]}"
        tolerance = plans[0].tolerance
        board = (
            suite.SUITES[args.suite].scoreboard(results, skipped, tolerance) if args.suite else None
        )
        on_sources = isinstance(plans[0].problem, Sources) and not args.suite
        baselines = evaluators[0].baselines() if on_sources else {}  # There is one problem.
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


def _problems(args: argparse.Namespace) -> list[tuple[str | None, Json]]:
    """Each problem's name in the suite, and its keywords."""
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


def _plans(
    args: argparse.Namespace,
    config: Json,
    tasks: list[tuple[str | None, Json]],
    skipped: SkipReasons,
) -> list[Plan]:
    """A suite's task that an agent cannot run is noted in `skipped`."""
    agents = ["index-dqn"] if args.suite == "networks" else DEFAULT_AGENTS
    options = {"max_age": args.max_age, "tolerance": args.tolerance}
    options["steps"] = suite.STEPS if args.suite else None
    plans = []
    for variant, seeds in variants_of(args, config, len(tasks), agents):
        for task, keywords in tasks:
            try:
                plan = make_plan(variant, task=task, **options, **keywords)
                if task:
                    plan.evaluator()
            except NotForThisProblem:
                if not task:
                    raise
                skipped.setdefault(variant.label, {})[task] = CANNOT
            else:
                plans += [replace(plan, seed=seed) for seed in seeds]
    if not plans:
        raise ValueError(f"no task of this suite can be run by {' or '.join(skipped)}")
    return plans


def _carry_out(plans: list[Plan], folder: StudyFolder, args: argparse.Namespace, jobs: int) -> None:
    """Store each run, or its failure, as it ends."""
    if args.scheduler and plans:
        outcomes = workers.run_on_dask(plans, args.scheduler)
    else:
        outcomes = workers.run_locally(
            [replace(p, tensorboard=args.tensorboard) for p in plans], jobs
        )
    with closing(outcomes):
        progress.report("runs", 0.0)
        for done, (plan, outcome) in enumerate(outcomes, 1):
            if isinstance(outcome, Run):
                outcome = tested_at(outcome, args.test_p)
                if args.tensorboard and args.scheduler:  # Its workers share no files with us.
                    log_curve(args.tensorboard, plan, outcome.result)
            failure = folder.store(plan, outcome)
            ending = f"failed\n{failure.traceback}" if failure else "done"
            tell(f"[{done}/{len(plans)}] {plan}: {ending}")
            progress.report("runs", done / len(plans))
