"""`aoi-gym solve`."""

import argparse
from typing import Any

from aoi_gym.baselines import CappedModel, Solution, evaluate, solve
from aoi_gym.baselines.rules import RULES, best_fixed_redundancy, persistent_age, restart_age
from aoi_gym.cli.output import Output
from aoi_gym.cli.parser import problem_keywords
from aoi_gym.experiments.tables import Table, number, percent
from aoi_gym.policy_files import save_policy

SHOWN = 9  # values of l


def run(args: argparse.Namespace) -> Output:
    if args.cap is not None and not args.prism:
        raise ValueError("--cap goes with --prism; the solver itself needs no cap")
    best = solve(**problem_keywords(args))
    model = best.model
    if args.thresholds:
        best.thresholds.save(args.thresholds)
    if args.prism:
        CappedModel(model, cap=args.cap).save_prism(args.prism)
    if args.out:
        save_policy(args.out, best.policy)

    costs = {"optimal": best.average_cost}
    if model.variants:
        costs |= {name: evaluate(rule, model).average_cost for name, rule in RULES.items()}
    else:
        costs |= {
            "restart": restart_age(**model.keywords),
            "persistent": persistent_age(**model.keywords),
        }
        n, costs["fixed_redundancy"] = best_fixed_redundancy(**model.keywords)
    names = {name: f"fixed redundancy, n = {n}" if "_" in name else name for name in costs}
    rows = [
        [
            names[name],
            number(cost, 10),
            percent(cost / best.average_cost - 1 if best.average_cost else None),
        ]
        for name, cost in costs.items()
    ]
    try:
        age = best.average_age
    except ValueError:  # a deadline that is hardly ever met can let the age grow past the limit
        age = None
    drops = _drops(best, age or best.max_age)
    document = {
        "k": model.k,
        "p": model.p,
        "problem": model.keywords,
        "average_age": age,
        "average_cost": best.average_cost,
        "lower_bound": best.lower_bound,
        "upper_bound": best.upper_bound,
        "costs": costs,
        "max_age": best.max_age,
        "thresholds": drops,
    }
    parts = [
        f"{model}: the optimum's age is {number(age, 10)}, and its cost lies in",
        f"[{best.lower_bound!r}, {best.upper_bound!r}].",
        Table(["policy", "average cost", "gap"], rows),
        f"An update with l symbols is dropped at this age (-: not by age {best.max_age}).",
        _drop_table(drops, model.k, model.bursty),
    ]
    return Output(document, parts)


def _drops(best: Solution, average_age: float) -> list[dict[str, Any]]:
    """The thresholds at a few starting ages across the usual ones."""
    model = best.model
    usual = min(average_age, best.max_age / 2)
    ages = sorted({model.k, *(max(round(usual * share), model.k) for share in (0.5, 0.75, 1, 1.5))})
    return [
        {
            "start_age": age,
            "last_outcome": last if model.bursty else None,
            "drop_ages": best.thresholds.drop_ages(age, last),
        }
        for age in ages
        for last in (0, 1)[not model.bursty :]
    ]


def _drop_table(drops: list[dict[str, Any]], k: int, bursty: bool) -> Table:
    held = range(0, k, -(-k // SHOWN))
    rows = [
        [
            str(row["start_age"]),
            *["delivered" if row["last_outcome"] else "erased"] * bursty,
            *(str(row["drop_ages"][l] or "-") for l in held),
        ]
        for row in drops
    ]
    return Table(["started at age", *["last slot"] * bursty, *(f"l = {l}" for l in held)], rows, 0)
