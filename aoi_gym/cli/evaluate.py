"""`aoi-gym evaluate`."""

import argparse
from pathlib import Path

from aoi_gym._utils.checks import nearest
from aoi_gym._utils.display import figure, number, percent
from aoi_gym._utils.files import write_files
from aoi_gym._utils.tables import ReportPart, ReportTable
from aoi_gym._utils.types import Keywords
from aoi_gym.adapters import adapt, problem_of
from aoi_gym.baselines import Evaluation, check_structure, evaluate, lookahead
from aoi_gym.baselines.policies.scheduling import SCHEDULERS
from aoi_gym.baselines.policies.simple import LINK_BASELINES, baselines_of, best_redundancy_policy
from aoi_gym.baselines.solvers.results import DEFAULT_WIDTH, LONG_RUN, Criterion, checked_tolerance
from aoi_gym.baselines.solvers.solver import optimum
from aoi_gym.cli.output import Output
from aoi_gym.cli.parser import problem_keywords
from aoi_gym.core.problem import Problem
from aoi_gym.custom.problem import Sources
from aoi_gym.experiments.evaluators import exact_baselines
from aoi_gym.experiments.reports import SCALE_ON_SOURCES, accuracy_remark, policy_table
from aoi_gym.experiments.results import Run, read_result
from aoi_gym.experiments.statistics import ErrorBounds, errors_of
from aoi_gym.policies.base import Policy
from aoi_gym.policies.stored import StoredPolicy
from aoi_gym.policy_files import load_policy
from aoi_gym.problems import CHANNEL_KEYWORDS, without_channel

QUANTILES = (0.5, 0.9, 0.99, 0.999)
# The baselines that are made for a problem
MADE = {**SCHEDULERS, "fixed-redundancy": best_redundancy_policy, "lookahead": lookahead}


def run(args: argparse.Namespace) -> Output:
    tolerance = checked_tolerance(args.tolerance)
    criterion = Criterion.checked(args.budget, args.horizon)
    if criterion != LONG_RUN and (args.structure or args.gap_map):
        raise ValueError("--structure and --gap-map exclude --budget and --horizon")
    policy, problem = _policy_and_problem(args.policy, problem_keywords(args), tolerance, criterion)
    result = evaluate(
        policy,
        problem,
        max_age=args.max_age,
        tolerance=tolerance,
        budget=criterion.budget,
        horizon=criterion.horizon,
    )
    document = {
        "k": problem.record.get("k"),
        "p": problem.record.get("p"),
        "problem": problem.record,
        **result.to_dict(),
        "age_quantiles": {str(q): result.quantile(q) for q in QUANTILES},
        "source_ages": result.source_ages,
        "starves_from": result.starves_from,
        "explanation": result.explanation,
    }
    parts: list[ReportPart] = [str(problem)]
    if criterion.horizon:
        document["episode_return"] = -criterion.horizon * result.average_cost
    if isinstance(problem, Sources) and criterion == LONG_RUN:
        baselines = exact_baselines(problem, tolerance)
        document["references"] = baselines
        rows = {"this policy": result.to_dict()} | baselines
        parts += [policy_table(rows, [], problem.record), SCALE_ON_SOURCES]
    errors = errors_of(result.to_dict(), problem.record)
    parts.append(_result_table(result, errors))
    if Path(args.policy).is_dir() and read_result(Path(args.policy)).get("starves"):
        document["starves"] = True
        parts.append("The agent's own policy starves. These figures are with the fallback policy.")
    if errors.gap > DEFAULT_WIDTH:
        parts.append(accuracy_remark(errors.gap))
    if args.structure:
        report = check_structure(policy, problem, max_age=args.max_age)
        document["structure"] = report.to_dict()
        parts.append(ReportTable.summarising(report))
    if args.gap_map:
        # Matplotlib is slow to import.
        from aoi_gym.experiments.plots import image
        from aoi_gym.experiments.plots.maps import gap_map

        drawn = gap_map(policy, problem, args.max_age, tolerance)
        picture = image(drawn, args.gap_map.suffix[1:].lower())
        write_files(args.gap_map.parent, {args.gap_map.name: picture}, overwrite=args.overwrite)
    return Output(document, parts)


def _result_table(result: Evaluation, errors: ErrorBounds) -> ReportTable:
    """The result as it prints in Python, and its further figures."""

    def mean(value: float) -> str:
        return figure(value, errors.relative * value)

    # A quantile is left out where the error is not small beside the tail that lies past it.
    quantiles = [q for q in QUANTILES if 10 * errors.relative < 1 - q]
    source_ages = result.source_ages if len(result.source_ages) > 1 else ()
    table = ReportTable.summarising(result)
    rows = [
        ["average age", mean(result.average_age)],
        *([f"source {i}'s age", mean(age)] for i, age in enumerate(source_ages)),
        *(row for row in table.rows if row[0] != "average age"),
        ["mean peak age", mean(result.mean_peak_age)],
        *([f"age quantile {q}", number(result.quantile(q), 0)] for q in quantiles),
        ["slots that send", percent(result.send_rate, error=errors.relative)],
        ["resource use a slot", mean(result.resource_use)],
        ["slots that preempt", percent(result.preemption_rate, error=errors.relative)],
    ]
    header = ["quantity", "value" if errors.gap > DEFAULT_WIDTH else "exact value"]
    return table._replace(header=header, rows=rows)


def _policy_and_problem(
    name: str, given: Keywords, tolerance: float | None, criterion: Criterion
) -> tuple[Policy, Problem]:
    """A file goes before a baseline of the same name."""
    path = Path(name)
    baseline = name.lower().replace("_", "-")
    names = [*LINK_BASELINES, *MADE, "optimal", *(f"late-{own}" for own in LINK_BASELINES)]
    if not path.exists() and baseline in names:
        problem = problem_of(None, given)
        if baseline == "optimal":
            return optimum(problem, tolerance, criterion).policy, problem
        ready = LINK_BASELINES | baselines_of(problem)
        if baseline not in {**ready, **MADE}:
            raise ValueError(f"{baseline} needs --feedback-delay")
        return ready.get(baseline) or MADE[baseline](problem), problem
    if not path.exists() and not path.suffix:
        guess = nearest(baseline, names)
        remedy = f"did you mean {guess}?" if guess else f"the baselines are {', '.join(names)}"
        raise ValueError(f"there is no file or baseline called {name!r}; {remedy}")
    if path.is_dir() and not (path / "result.json").exists():
        some = min([*path.glob("*/result.json"), *path.glob("runs/*/*/result.json")], default=None)
        example = f", such as {some.parent}" if some else ""
        raise ValueError(f"{path} has no result.json; name the folder of one run{example}")
    policy = Run.load(path).policy if path.is_dir() else load_policy(path)
    if policy is None:
        raise ValueError(f"the run in {path} has no policy: its problem is too large for a table")
    return policy, _problem(policy, given)


def _problem(policy: StoredPolicy, given: Keywords) -> Problem:
    """The policy's own problem, changed by the flags."""
    if policy.model:
        return adapt(policy, None, given).problem
    if not given.keys() & {"sources", *CHANNEL_KEYWORDS}:
        raise ValueError(
            "the policy names no channel; give --p, or replay it with `aoi-gym trace FILE --policy`"
        )
    known = without_channel(policy.layout_keywords) | {"bursty": False}
    return problem_of(None, given if "sources" in given else known | dict(given))
