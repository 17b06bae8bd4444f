"""`aoi-gym train`."""

import argparse
from dataclasses import replace

from aoi_gym._utils.checks import whole_number
from aoi_gym._utils.files import check_writable, write_files
from aoi_gym._utils.tables import ReportPart
from aoi_gym.agents.task import MAX_SEED
from aoi_gym.cli.output import Output, tell
from aoi_gym.cli.parser import problem_keywords, reading_request
from aoi_gym.cli.planning import evaluators_of, plans_of, take_problem_of_start
from aoi_gym.experiments import reports
from aoi_gym.experiments.boards import log_curve
from aoi_gym.experiments.comparisons import TrainingFolder
from aoi_gym.experiments.plans import Plan
from aoi_gym.experiments.plots.files import training_pictures
from aoi_gym.experiments.results import Run, locked, tested_at
from aoi_gym.experiments.training import Interrupted, execute
from aoi_gym.traces.reader import read_log
from aoi_gym.traces.request import Request


def run(args: argparse.Namespace) -> Output:
    take_problem_of_start(args, {})
    keywords = problem_keywords(args)
    request = reading_request(args)
    parts: list[ReportPart] = []
    if args.trace:
        keywords |= {"trace": read_log(args.trace, request), "bursty": args.bursty}
        parts.append(f"{args.trace}: {'; '.join(request.notes)}")
    elif args.bursty or request != Request():
        raise ValueError("--bursty and the flags for reading a log go with --trace")
    args.first_seed = whole_number("seed", args.seed, 0, MAX_SEED)  # It is a study of one seed.
    plans, _ = plans_of(args, {}, [(None, keywords)])
    evaluator = evaluators_of(plans, args)[0]
    references = evaluator.references()

    out = args.out or TrainingFolder.default_path(plans)
    check_writable(out)
    with locked(out):
        folder = TrainingFolder(out, plans, args.overwrite)
        runs = [_carry_out(plan, folder, args) for plan in plans]
        drawn = {folder.places[plan]: [run] for plan, run in zip(plans, runs, strict=True)}
        for place, own in (drawn | {out: runs}).items():
            write_files(place, training_pictures(own, plans[0].problem, references))

    results = [run.result for run in runs]
    document = results[0] if len(plans) == 1 else {"runs": results}
    parts += reports.comparison(plans[0].problem, references, results)
    parts.append(f"Policies, results and plots are in {out}")
    return Output(document | {"references": references, "folder": str(out)}, parts)


def _carry_out(plan: Plan, folder: TrainingFolder, args: argparse.Namespace) -> Run:
    """Train, and store the run before anything is drawn."""
    if plan in folder.finished:
        tell(f"{plan.label} is already in {folder.path}")
        log_curve(args.tensorboard, plan, folder.places[plan])
        return tested_at(Run.load(folder.places[plan]), args.test_p)
    try:
        run = execute(replace(plan, tensorboard=args.tensorboard))
    except Interrupted as stop:
        tell(
            f"{plan.label} is unfinished, and is kept in {folder.store(plan, stop.run)}. The same "
            "command trains it anew, and --from goes on from it"
        )
        raise
    run = tested_at(run, args.test_p)
    folder.store(plan, run)
    return run
