"""`aoi-gym trace`."""

import argparse

import numpy as np

from aoi_gym._utils.display import number
from aoi_gym._utils.files import check_writable, write_files
from aoi_gym._utils.tables import ReportPart, ReportTable
from aoi_gym._utils.types import Json
from aoi_gym.cli.output import Output
from aoi_gym.cli.parser import reading_request
from aoi_gym.experiments.formatting import interval
from aoi_gym.experiments.link_study import MODELS, TraceStudy, study
from aoi_gym.model import Model
from aoi_gym.policies.file_format import policy_bytes
from aoi_gym.policy_files import load_policy
from aoi_gym.traces.reader import read_log


def run(args: argparse.Namespace) -> Output:
    k = Model(k=args.k).k
    request = reading_request(args)
    trace = read_log(args.file, request)
    understood = request.notes
    saved = {str(path): load_policy(path) for path in args.policy}
    if args.out:
        check_writable(args.out)
    found = study(trace, k, saved)
    report = found.report
    parts: list[ReportPart] = [
        f"{args.file}: {'; '.join(understood)}.",
        f"{report['slots']:,} slots, {report['delivered']:,} delivered; "
        f"the longest outage is {report['longest_outage']:,}.",
        "",
        f"Fitted and replayed on the whole trace, k = {k}: {_channel(report)}",
        _table(report["whole"]),
    ]
    if held_out := report["held_out"]:
        parts += [
            f"Fitted on the first half, replayed on the second: {_channel(held_out['fit'])}",
            _table(held_out),
        ]
    parts += [*report["verdicts"], report["left_to_gain"]]
    if args.out:
        write_files(args.out, _files(found, trace), overwrite=args.overwrite)
        parts.append(f"The pictures, thresholds and policies for the whole trace are in {args.out}")
    reading = {"file": str(args.file), "understood": understood}
    return Output(reading | report, parts)


def _files(found: TraceStudy, trace: np.ndarray) -> dict[str, bytes | str]:
    # Matplotlib is slow to import.
    from aoi_gym.experiments.plots import picture_files
    from aoi_gym.experiments.plots.charts import age_over_time, outage_lengths

    figures = {
        "age_over_time": age_over_time(found),
        "outage_lengths": outage_lengths(found, trace),
    }
    files: dict[str, bytes | str] = {**picture_files(figures)}
    for name, best in found.solutions.items():
        table = f"thresholds-{name}.csv"
        files[table] = best.thresholds.text(table)
        files[f"policy-{name}.npz"] = policy_bytes(best.policy)
    return files


def _channel(fit: Json) -> str:
    p, good, bad = (number(fit[name], 6) for name in ("p", "p_after_success", "p_after_erasure"))
    return f"p = {p}, after a success {good}, after an erasure {bad}"


def _table(part: Json) -> ReportTable:
    predictions = (f"{name} predicts" for name in MODELS.values())
    header = ["policy", *predictions, "replayed age", "95% interval", "less restart's"]
    rows = [
        [
            name,
            *(number(row["predicted_age"].get(model), 2) for model in MODELS),
            number(row["replayed_age"], 6),
            interval(row["interval"], 2),
            "" if name == "restart" else interval(row["against_restart_interval"], 2),
        ]
        for name, row in part["policies"].items()
    ]
    bound = ["hindsight (a bound)", *[""] * len(MODELS), number(part["hindsight_age"], 6), "", ""]
    return ReportTable(header, [*rows, bound])
