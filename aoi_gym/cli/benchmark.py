"""`aoi-gym benchmark`."""

import argparse
import sys
from pathlib import Path

from aoi_gym._checks import whole_number
from aoi_gym._files import write_files
from aoi_gym.cli.output import Output, progress_bars
from aoi_gym.cli.parser import problem_keywords
from aoi_gym.cli.planning import plans_for
from aoi_gym.experiments import cluster, reports, workers
from aoi_gym.experiments.sweeps import SweepFolder

MAX_SEEDS = 10_000


def run(args: argparse.Namespace) -> Output:
    shared = problem_keywords(args)
    problems = [shared]
    if not args.sources:
        sizes, chances = sorted(set(shared.get("k", [5]))), sorted(set(shared.get("p", [None])))
        problems = [shared | {"k": k, "p": p} for k in sizes for p in chances]
    seeds = [args.first_seed + i for i in range(whole_number("--seeds", args.seeds, 1, MAX_SEEDS))]
    jobs = workers.local_cores() if args.jobs is None else whole_number("--jobs", args.jobs, 1)
    plans = plans_for(args, problems, seeds)
    for plan in {(plan.agent, plan.problem): plan for plan in plans}.values():
        plan.judge()  # refuses a problem that is too large
    folder = SweepFolder(args.out or Path("runs", "benchmark"), plans)
    missing = folder.missing(plans)
    print(
        f"{len(plans) - len(missing)} of {len(plans)} runs are already in {folder.path}",
        file=sys.stderr,
    )
    for agent in folder.edited:
        print(f"warning: the code of {agent} has changed since this sweep began", file=sys.stderr)

    failures = {}
    with progress_bars() as bars:
        bar = bars.add_task("runs", total=len(plans), completed=len(plans) - len(missing))
        remote = args.scheduler and missing
        for plan, outcome in (
            cluster.run_on_dask(missing, args.scheduler)
            if remote
            else workers.run_locally(missing, jobs)
        ):
            if isinstance(outcome, str):
                failures[str(plan)] = outcome.strip().splitlines()[-1]
                print(f"failed: {plan}\n{outcome}", file=sys.stderr)
            else:
                folder.store(plan, outcome)
            bars.advance(bar)

    # Read back, so that the reports are the same however many commands the sweep took.
    failed = folder.missing(plans)
    runs = [folder.load(plan) for plan in plans if plan not in failed]
    results = [run.result for run in runs]
    write_files(folder.path, reports.table_files(results, len(failed)))
    if runs:
        write_files(folder.path, reports.picture_files(runs))
    parts = [
        *reports.main_tables(results),
        "IQM: interquartile mean. score: 1 is optimal, and 0 is the restart rule, or the "
        "better of the problem's two rules.",
        *reports.remarks(results),
        *(f"FAILED {name}: {cause}" for name, cause in failures.items()),
        f"Results, summaries and plots are in {folder.path}",
    ]
    document = {
        "summary": reports.summaries(results),
        "failures": failures,
        "folder": str(folder.path),
    }
    return Output(document, parts, status=1 if failed else 0)
