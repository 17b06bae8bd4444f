"""The tables of the commands, and the files of a study: results.csv and the summary."""

from collections.abc import Sequence
from operator import itemgetter

from aoi_gym._utils.display import number, percent, printable
from aoi_gym._utils.files import csv_text
from aoi_gym._utils.tables import ReportPart, ReportTable
from aoi_gym._utils.types import Json
from aoi_gym.baselines.solvers.results import DEFAULT_WIDTH
from aoi_gym.core.problem import Problem, describe
from aoi_gym.experiments.evaluators import HINDSIGHT, References
from aoi_gym.experiments.formatting import (
    as_latex,
    as_markdown,
    count,
    fallback_text,
    interval,
    policy_cells,
    recovered_text,
    with_knowledge,
)
from aoi_gym.experiments.link_study import left_to_gain
from aoi_gym.experiments.results import RESULT_FORMAT, TESTED_FIGURES
from aoi_gym.experiments.statistics import (
    MILESTONE_GAPS,
    RunResult,
    by_label,
    errors_of,
    grouped,
    is_on_sources,
    largest_errors,
    mean_and_margin,
    milestones,
    name_of_cost,
    structure_counts,
    summarise,
)
from aoi_gym.experiments.suite import SUITES, Scoreboard, off_budget

# Those of results.csv, which go on with the settings, the sources' parameters and other p
COLUMNS = """agent k p seed steps average_age gap score average_cost optimal_cost baseline_cost
    time_past_table starves agreement steps_taken knows steps_to_beat_restart structure_violations
    p_after_success p_after_erasure field_size energy_price age_exponent deadline format_version
    method max_age starves_without_max_age warnings task regret feedback_delay weights source_ages
    cost_interval lower_bound above_bound channels sources tolerance accuracy recovered
    structure_checked label steps_to_gap_0.01 steps_to_gap_0.001 started_from"""
TO_GAPS = {
    f"steps_to_gap_{gap}": f"steps to a {gap:.1%} gap".replace(".0", "") for gap in MILESTONE_GAPS
}
SCALE_ON_SOURCES = (
    "gap: cost / optimal - 1. Compare it with that of gain-index. score: 1 is optimal, and 0 is "
    "max-age-first, which ignores weights and costs, and can be easy to beat."
)
MEANINGS = {
    "recovered": "the share of the optimal thresholds that the policy has",
    "fallback": "the share of slots in which the fallback policy acts in place of the agent's",
}


def policy_table(references: References, results: Sequence[Json], problem: Json) -> ReportTable:
    """A row for each reference and each run, by any method, on the problem with this record."""
    rows = [*({"agent": name} | own for name, own in references.items()), *results]
    cells = [policy_cells(row, problem) for row in rows]
    if name_of_cost(rows) == "age":
        cells = [own | {"cost": ""} for own in cells]
    # On `AoI-v0` the zero is weak, so the gap comes first.
    return ReportTable.of(cells, first=["gap"] if "sources" in problem else [])


def comparison(
    problem: Problem, references: References, results: Sequence[RunResult]
) -> list[ReportPart]:
    """The report of `train`, whose runs share a problem and a seed."""
    table = policy_table(references, results, problem.record)
    by_method = {result["method"]: result for result in results}
    if replayed := by_method.get("replay"):
        claim = f"Replayed on the {replayed['held_out_slots']:,} held-out slots"
        caption = f"{claim}: one sample of the link."
    else:
        is_exact = not any(_is_loose(result) or fallback_text(result) for result in results)
        claim = "Every figure is exact" if is_exact else "Nothing is sampled"
        if simulated := by_method.get("simulated"):
            bound = f"No policy costs less than {simulated['lower_bound']:.4f}"
            claim = f"What is too large for an exact score is simulated. {bound}"
        caption = f"{problem}, seed {results[0]['seed']}. {claim}."
    note = ""
    if "score" in table.header:
        *others, last = problem.zero_baselines
        zero = f"the best of {', '.join(others)} and {last}" if others else f"the {last} rule"
        scale = f"gap: cost / optimal - 1. score: 1 is optimal, and 0 is {zero}."
        note = SCALE_ON_SOURCES if is_on_sources(results[0]) else scale
    elif HINDSIGHT in references:
        rows = references | {result["label"]: result for result in results}
        costs = {name: row["average_cost"] for name, row in rows.items()}
        note = left_to_gain(costs.pop(HINDSIGHT), costs, "cost")
    table = _explained(table._replace(caption=caption), note)
    return [table, *_transfer_tables(results), *_remarks(results)]


def _explained(table: ReportTable, note: str) -> ReportTable:
    """With this note, and the meanings of its columns."""
    names = (name.partition(",")[0] for name in table.header)
    meanings = (f"{name}: {MEANINGS[name]}." for name in names if name in MEANINGS)
    return table._replace(note="\n".join([note, *meanings]).strip())


def summaries(results: Sequence[RunResult]) -> list[Json]:
    return [summarise(own) for own in by_label(results).values()]


def _summary_cells(summary: Json, baseline: str = "the baseline") -> dict[str, str]:
    """One agent's runs, by column."""
    score_error, gap_error = summary["score_error"], summary["gap_error"]
    return {
        "agent": summary["label"],
        "prior knowledge": summary["knows"],
        "steps": count(summary["steps"]) + (" (exceeded)" if summary["over_budget"] else ""),
        "runs": count(summary["runs"]),
        "IQM score": number(summary["iqm_score"], 3, score_error),
        "95% interval": interval(summary["iqm_interval"], 3, score_error),
        "worst score": number(summary["worst_score"], 3, score_error),
        "median gap": percent(summary["median_gap"], error=gap_error),
        "worst gap": percent(summary["worst_gap"], error=gap_error),
        "recovered": recovered_text(summary),
        f"beats {baseline} at": count(summary["steps_to_beat_restart"]),
        **{heading: count(summary[name]) for name, heading in TO_GAPS.items()},
        "starves": f"{summary['starving']} of {summary['runs']}" if summary["starving"] else "",
        "fallback, at most": fallback_text(summary),
    }


def _summary_table(results: Sequence[RunResult], baselines: References) -> ReportTable:
    """Only a study on `AoI-v0` has `baselines`."""
    rows = []
    # A baseline has no seeds, so its one gap and score stand in the columns for the middle run.
    for name, figures in baselines.items():
        cells = policy_cells({"agent": f"{name} (baseline)"} | figures, problem={})
        own = {"agent": cells["policy"], "prior knowledge": cells["prior knowledge"]}
        rows.append(own | {"median gap": cells["gap"], "IQM score": cells["score"]})
    if baselines or any(map(is_on_sources, results)):
        zero, scale = "max-age-first", SCALE_ON_SOURCES
        first = ["median gap", "worst gap", "steps", "runs"]
    else:
        zero, scale = "the baseline", "The optimum scores 1, and the best simple baseline 0."
        first = []
    rows += [_summary_cells(summary, zero) for summary in summaries(results)]
    table = ReportTable.of(rows, first, caption="All problems and seeds together", key="summary")
    return _explained(table, f"{scale} IQM: interquartile mean.")


def _cost_table(results: Sequence[RunResult]) -> ReportTable:
    """A column for each problem, and a row for the optimum and for each variant."""
    problems = grouped(results, _problem_title)
    firsts = [own[0] for own in problems.values()]
    record, *others = (result["problem"] for result in firsts)
    shared = {key: own for key, own in record.items() if all(own == p.get(key) for p in others)}

    def heading(result: RunResult) -> str:
        own = {key: value for key, value in result["problem"].items() if key not in shared}
        return result.get("task") or describe(own) or "average"

    rows = [
        [name, *(number(first[key], 3, largest_errors([first]).cost) for first in firsts)]
        for name, key in (("optimum", "optimal_cost"), ("baseline", "baseline_cost"))
    ]
    for label, own in by_label(results).items():
        name = with_knowledge(label, own[0]["knows"])
        runs = grouped(own, _problem_title)
        rows.append([name, *(_mean_cost(runs[each]) if each in runs else "" for each in problems)])
    note = "The mean over the seeds, with its 95% interval"
    note += f", at {describe(shared)}." if shared else "."
    if any(cell.endswith("†") for row in rows for cell in row[1:]):
        note += " †: the fallback policy acts in over 1% of the slots."
    caption = f"Average {name_of_cost(results)}"
    return ReportTable(["policy", *map(heading, firsts)], rows, 1, caption, "ages", note)


def _mean_cost(runs: list[RunResult]) -> str:
    if starving := sum(bool(run.get("starves")) for run in runs):
        return f"{starving} of {len(runs)} starve"
    mean, margin = mean_and_margin([run["average_cost"] for run in runs])
    text = number(mean, 3, largest_errors(runs).cost)
    text += "" if margin is None else f" ± {margin:.3f}"
    return f"{text} †" if any((run["time_past_table"] or 0) > 0.01 for run in runs) else text


def _transfer_tables(results: Sequence[RunResult]) -> list[ReportTable]:
    """The gaps at the other p of --test-p, if there are any."""
    rows = []
    for label, own in by_label(results).items():
        for problem, runs in grouped(own, _problem_title).items():
            row = {"agent": label, "trained on": problem}
            tests = (run | test for run in runs for test in run.get("test_p", []))
            for p, seeds in sorted(grouped(tests, itemgetter("p")).items()):
                summary = summarise(seeds)
                gap = percent(summary["median_gap"], 3, summary["gap_error"])
                if share := fallback_text(summary):
                    gap += f" (fallback {share})"
                starving = f"{summary['starving']} of {len(seeds)} starve"
                row[f"p = {p}"] = starving if summary["starving"] else gap
            rows.append(row)
    note = "The gap of each stored policy at these p: the median over the seeds."
    table = ReportTable.of(rows, caption="Gaps on other channels", key="transfer", note=note)
    return [table] if table.header[2:] else []


def study_report(
    results: Sequence[RunResult], board: Scoreboard | None, baselines: References
) -> list[ReportPart]:
    """The main tables, and the remarks. Only a suite has a `board`."""
    simulated = [result for result in results if result.get("method") == "simulated"]
    exact = [result for result in results if result.get("method") != "simulated"]
    exact_baselines = {name: own for name, own in baselines.items() if "gap" in own}
    found: list[ReportPart] = []
    if board is not None:
        tasks = board[0]["tasks"].keys()
        found += next(each for each in SUITES.values() if each.tasks.keys() == tasks).tables(board)
    elif exact or exact_baselines:
        found.append(_summary_table(exact, exact_baselines))
    if exact:
        found += [_cost_table(exact), *_transfer_tables(exact)]
    if simulated and board is None:
        table = policy_table({} if exact_baselines else baselines, simulated, problem={})
        caption = "Too large for an exact score, and so simulated"
        found.append(table._replace(caption=caption, key="simulated"))
    return [*found, *_remarks(results)]


def incomplete(left_out: dict[str, str]) -> list[str]:
    """From the name of each run that is missing, and the reason."""
    first = f"Incomplete: {len(left_out):,} runs failed or could not be added, and are left out."
    return [first, *(f"FAILED {run}: {why}" for run, why in left_out.items())] if left_out else []


def _problem_table(results: Sequence[RunResult]) -> ReportTable:
    shown = ["agent", "median gap", "IQM score", "recovered", "theorem violations"]
    rows = []
    for problem, own in grouped(results, _problem_title).items():
        for summary in summaries(own):
            found, checked = summary["structure_violations"], summary["structure_checked"]
            cells = _summary_cells(summary)
            cells["theorem violations"] = f"{count(found)} of {count(checked)}" if checked else ""
            rows.append({"problem": problem} | {n: cells[n] for n in [*shown, *TO_GAPS.values()]})
    return ReportTable.of(rows, caption="By problem")


def _problem_title(result: RunResult) -> str:
    return result.get("task") or describe(result["problem"])


def table_files(results: Sequence[RunResult], parts: Sequence[ReportPart]) -> dict[str, str]:
    """results.csv, and the report's `parts` as summary.md and summary.tex."""
    has_gaps = any(result["gap"] is not None for result in results)
    by_problem = [_problem_table(results)] if has_gaps else []
    return {
        "results.csv": _results_csv(results),
        "summary.md": "\n".join(map(as_markdown, [*parts, *by_problem])),
        "summary.tex": as_latex(parts),
    }


def _results_csv(results: Sequence[RunResult]) -> str:
    records = list(map(_row, results))
    header = COLUMNS.split()
    for kind in ("source.", "settings.", "test_p."):
        header += dict.fromkeys(name for row in records for name in row if name.startswith(kind))
    rows = ([_cell(record.get(name)) for name in header] for record in records)
    return csv_text(list(map(printable, header)), rows)


def _row(result: RunResult) -> Json:
    derived = {
        **milestones(result),
        "started_from": (result.get("started_from") or {}).get("folder"),
        **{f"settings.{name}": value for name, value in result["settings"].items()},
        **{
            f"test_p.{test['p']}.{name}": test[name]
            for test in result.get("test_p", [])
            for name in TESTED_FIGURES
        },
        **structure_counts(result),
        "format_version": RESULT_FORMAT,
    }
    return dict(result["problem"] | result | derived | _source_columns(result["problem"]))


def _source_columns(problem: Json) -> Json:
    """Each source's type, and a column for every parameter that any of them has."""
    sources = problem.get("sources", [])
    names = dict.fromkeys(name for source in sources for name in source["parameters"])
    columns = {"sources": [source["type"] for source in sources]}
    for name in names:
        columns[f"source.{name}"] = [source["parameters"].get(name, "") for source in sources]
    return columns


def _cell(value: object) -> object:
    if isinstance(value, list | tuple):
        value = "; ".join(map(str, value))
    return printable(value) if isinstance(value, str) else value


def _is_loose(result: RunResult) -> bool:
    """Whether the run's optimum may be less accurate than by default."""
    error = errors_of(result, result["problem"]).gap
    if not error or result["regret"] is not None:
        return False
    return bool(max(error, result["tolerance"] or 0.0) > DEFAULT_WIDTH)


def _remarks(results: Sequence[RunResult]) -> list[str]:
    """What a reader of the tables must also know."""
    lines = []
    in_suite = any(result.get("task") for result in results)
    variants = by_label(results)
    for about, labels in grouped(variants, lambda label: variants[label][0].get("about")).items():
        if about:
            lines.append(
                f"{labels[0] if len(labels) == 1 else 'Each of ' + ', '.join(labels)} {about}."
            )
    for agent, own in variants.items():
        if start := own[0].get("started_from"):
            lines.append(
                f"{agent} went on from {start['steps']:,} steps of {start['label']} on "
                f"{describe(start['problem'])}."
            )
        if starving := sum(bool(result.get("starves_without_max_age")) for result in own):
            lines.append(
                f"{agent}: {starving} of {len(own)} policies would starve without the fallback."
            )
        if in_suite and (share := fallback_text(summarise(own))):  # Its tables have no such column.
            lines.append(f"{agent}: the fallback policy acts in up to {share} of the slots.")
        notes = dict.fromkeys(note for result in own for note in result.get("warnings", []))
        lines += [f"{agent}: warning: {note}" for note in notes]
    if loose := list(filter(_is_loose, results)):
        lines.append(
            f"{accuracy_remark(largest_errors(loose).gap)} There is no regret or agreement with "
            f"bounds or a tolerance above {DEFAULT_WIDTH:g}."
        )
    return lines + (off_budget(results) if in_suite else [])


def accuracy_remark(gap_error: float) -> str:
    return (
        f"A gap may be off by {100 * gap_error:.2g} percentage points, and each figure has only "
        "the digits that are known."
    )
