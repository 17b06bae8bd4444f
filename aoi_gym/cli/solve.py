"""`aoi-gym solve`."""

import argparse
import contextlib
import math
from pathlib import Path

from aoi_gym._utils.checks import TooLarge
from aoi_gym._utils.display import figure, percent
from aoi_gym._utils.files import write_files
from aoi_gym._utils.tables import ReportPart, ReportTable
from aoi_gym.adapters import problem_of
from aoi_gym.baselines import CappedModel, Solution, lookahead
from aoi_gym.baselines.capped import prism_text
from aoi_gym.baselines.policies.simple import best_fixed_redundancy, persistent_age, restart_age
from aoi_gym.baselines.scoring.scale import baseline_costs, scale_of
from aoi_gym.baselines.solvers.choice import long_run_of
from aoi_gym.baselines.solvers.results import LONG_RUN, Criterion, checked_tolerance
from aoi_gym.baselines.solvers.solver import optimum, policy_accuracy
from aoi_gym.cli.output import Output
from aoi_gym.cli.parser import problem_keywords
from aoi_gym.core.problem import Problem
from aoi_gym.policies.file_format import policy_bytes
from aoi_gym.rateless.link import Link

TEXT_FORMATS = (".csv", ".tsv", ".json", ".txt", ".xlsx", ".prism", ".nm", ".pm")


def run(args: argparse.Namespace) -> Output:
    if args.cap is not None and not args.prism:
        raise ValueError("--cap goes with --prism; the solver itself needs no cap")
    if args.out and args.out.suffix.lower() in TEXT_FORMATS:
        raise ValueError("--out writes a .npz archive; did you mean --thresholds or --prism?")
    paths = [path.resolve() for path in (args.thresholds, args.prism, args.out) if path]
    if len(set(paths)) < len(paths):
        raise ValueError("--out, --thresholds and --prism each need a file of their own")
    problem = problem_of(None, problem_keywords(args))
    criterion = Criterion.checked(args.budget, args.horizon)
    has_thresholds = isinstance(problem, Link) and criterion == LONG_RUN
    if (args.thresholds or args.prism) and not has_thresholds:
        raise ValueError(
            "--thresholds and --prism are for the single link, and exclude --budget and --horizon"
        )
    if criterion.horizon and args.out:
        raise ValueError(
            "--out excludes --horizon, since that policy changes from slot to slot. In Python, "
            "`solve(horizon=...).policy.at(slots_left)` is a table that can be saved"
        )
    best = optimum(problem, checked_tolerance(args.tolerance), criterion)
    files: dict[str, bytes | str] = {}
    if args.thresholds:
        files[str(args.thresholds)] = best.thresholds.text(args.thresholds)
    if args.prism and isinstance(problem, Link):
        files[str(args.prism)] = prism_text(problem.model, CappedModel(problem, cap=args.cap).cap)
    if args.out:
        files[str(args.out)] = policy_bytes(best.policy)
    write_files(Path(), files, overwrite=args.overwrite)

    costs, names = _costs(problem, best)
    optimal = best.average_cost
    width = best.upper_bound - best.lower_bound
    apart = width / best.upper_bound if best.upper_bound else 0.0
    # The link is solved as far as rounding allows, and keeps all its digits.
    error = 0.0 if has_thresholds else apart + 2 * policy_accuracy(best)  # relative
    rows = []
    for name, cost in costs.items():
        gap = percent(cost / optimal - 1, error=error * cost / optimal) if optimal else "n/a"
        cost_error = min(width, error * cost) if name == "optimal" else error * cost
        rows.append([names.get(name, name), figure(cost, cost_error), gap])
    try:
        ages = best.source_ages
    except ValueError:  # A deadline that is hardly ever met can let the age grow past the limit.
        ages = ()
    document = {
        "k": problem.keywords.get("k"),
        "p": problem.keywords.get("p"),
        "problem": problem.record,
        "average_age": best.average_age if ages else None,
        "source_ages": ages,
        "average_cost": optimal,
        "lower_bound": best.lower_bound,
        "upper_bound": best.upper_bound,
        "tolerance": best.tolerance,
        "accuracy": apart,
        "caveat": best.caveat,
        "tested_age": best.tested_age,
        "costs": costs,
        "max_age": best.max_age,
    }
    listed = ", ".join(figure(age, error * age) for age in ages) or "n/a"
    ages_are = "ages are" if len(ages) > 1 else "age is"
    parts: list[ReportPart] = [
        *repr(best).splitlines(),
        f"Its {ages_are} {listed}.",
        ReportTable(["policy", "average cost", "gap"], rows),
    ]
    if criterion.budget is not None:
        document |= {"budget": best.budget, "price": best.price, "resource_use": best.resource_use}
    if criterion.horizon:
        document |= {"horizon": best.horizon, "episode_return": -criterion.horizon * optimal}
    if has_thresholds:
        document["thresholds"] = best.thresholds._some_drop_ages()
        parts += [best.thresholds._summary().title, ReportTable.summarising(best.thresholds)]
    if "lookahead" in costs:
        rule, excess = lookahead(problem).rule, scale_of(problem).gap(costs["lookahead"])
        document["lookahead"] = {"rule": rule, "gap": excess}
        shown = f"{100 * excess:.2g}%" if excess > 1e-10 else "0, to ten digits"
        parts.append(f"The lookahead rule: {rule}. Its gap is {shown}.")
    if math.isfinite(best.tested_age):
        parts.append(
            f"The lower bound assumes that no age past {best.tested_age:,} helps; every state up "
            "to it was tested."
        )
    if best.doubt:
        parts.append(best.doubt)
    return Output(document, parts)


def _costs(problem: Problem, best: Solution) -> tuple[dict[str, float], dict[str, str]]:
    """Of the optimum and the baselines; and longer names for some of them."""
    costs = {"optimal": best.average_cost}
    keywords = problem.keywords
    if best.budget is not None:  # The baselines know nothing of a budget.
        return costs, {}
    if problem.variants or best.horizon:
        with contextlib.suppress(TooLarge):  # The link can be solved where it cannot be scored.
            costs |= baseline_costs(problem, best, list(problem.baselines))
        return costs, {}
    with contextlib.suppress(TooLarge):
        costs["lookahead"] = long_run_of(lookahead(problem), problem).average_cost
    costs |= {"restart": restart_age(**keywords), "persistent": persistent_age(**keywords)}
    n, costs["fixed_redundancy"] = best_fixed_redundancy(**keywords)
    return costs, {"fixed_redundancy": f"fixed redundancy, n = {n}"}
