"""How the models, and the policies that they give, fare on a measured trace."""

import math
from typing import NamedTuple

import numpy as np

from aoi_gym._utils.checks import check_not_below
from aoi_gym._utils.types import Json
from aoi_gym.baselines import Solution, hindsight, persistent, replay, restart, simulate, solve
from aoi_gym.baselines.scoring.intervals import MIN_BLOCKS, block_interval, block_length
from aoi_gym.baselines.solvers.choice import long_run_of
from aoi_gym.experiments.evaluators import split_trace
from aoi_gym.experiments.formatting import finding
from aoi_gym.policies.stored import StoredPolicy
from aoi_gym.problems import as_problem

MODELS = {"iid": "i.i.d.", "markov": "Markov"}
VERBS = {"within noise": "is within noise of", "better": "beats", "worse": "is worse than"}
CLOSE_ERROR = 0.02  # A prediction this near is no misfit, however long the trace.
VAGUE_ERROR = 0.25  # One this far off is not called a fit, however short.
SIMULATED_SLOTS = 200_000  # At least this many show how far a replay strays by luck.


class TraceStudy(NamedTuple):
    """`report` is the document that `aoi-gym trace --json` prints."""

    report: Json
    solutions: dict[str, Solution]  # fitted on the whole trace
    # in each slot, under the restart rule, the best policy and hindsight
    ages: dict[str, np.ndarray]


def study(trace: np.ndarray, k: int, saved: dict[str, StoredPolicy]) -> TraceStudy:
    report: Json = {"k": k, "slots": len(trace), "delivered": int(trace.sum()), **fit(trace)}
    report["longest_outage"] = int(outages(trace).max(initial=0))
    notes: list[str] = []
    solutions = _solutions(trace, k, notes)
    report["whole"], ages = _compare(solutions, trace, k, saved)
    report["held_out"] = None
    try:
        seen, held_out = split_trace(trace)
    except ValueError as error:
        notes.append(f"{error}.".capitalize())
    else:
        compared, _ = _compare(_solutions(seen, k, notes), held_out, k, saved)
        report["held_out"] = compared | {"fit": fit(seen)}
    report["verdicts"] = list(dict.fromkeys(notes)) + _verdicts(report, solutions)
    replayed = {name: row["replayed_age"] for name, row in report["whole"]["policies"].items()}
    report["left_to_gain"] = left_to_gain(report["whole"]["hindsight_age"], replayed)
    return TraceStudy(report, solutions, ages)


def outages(trace: np.ndarray) -> np.ndarray:
    """The length of each run of erasures."""
    lengths = np.diff(np.flatnonzero(np.r_[True, trace, True])) - 1
    return np.asarray(lengths[lengths > 0])


def left_to_gain(bound: float, replayed: dict[str, float], what: str = "age") -> str:
    name = min(replayed, key=replayed.__getitem__)
    check_not_below(replayed[name], bound, 0.0, f"the replayed {what} of {name}")
    share = 1 - bound / replayed[name] if replayed[name] else 0.0
    return (
        f"At most {share:z.1%} is left to gain on this link: {name} has {what} "
        f"{replayed[name]:.3f}, and no policy could go below {bound:.3f}. That is a bound, from "
        "knowing every erasure in advance, which no real source does."
    )


def fit(trace: np.ndarray) -> dict[str, float | None]:
    """The maximum-likelihood channels. A probability that the trace never tests is None."""
    after_success, after_erasure = trace[1:][trace[:-1]], trace[1:][~trace[:-1]]
    parts = {"p": trace, "p_after_success": after_success, "p_after_erasure": after_erasure}
    return {name: float(part.mean()) if len(part) else None for name, part in parts.items()}


def _solutions(trace: np.ndarray, k: int, notes: list[str]) -> dict[str, Solution]:
    """The optimum of each fitted model. `notes` is told why one is left out."""
    markov = fit(trace)
    channels: dict[str, Json] = {"iid": {"p": markov.pop("p")}, "markov": markov}
    solutions = {}
    for name, channel in channels.items():
        try:
            if not all(channel.values()):
                raise ValueError("the trace has too few changes between deliveries and erasures")
            solutions[name] = solve(k=k, **channel)
        except ValueError as error:
            notes.append(f"The {MODELS[name]} model is left out: {error}.")
    return solutions


def _compare(
    solutions: dict[str, Solution], trace: np.ndarray, k: int, saved: dict[str, StoredPolicy]
) -> tuple[Json, dict[str, np.ndarray]]:
    """Replay every policy. Returns that part of the report, and the ages for `TraceStudy`."""
    policies: dict[str, StoredPolicy] = {"persistent": persistent, "restart": restart}
    policies |= {f"{MODELS[name]} optimum": best.policy for name, best in solutions.items()}
    policies |= {f"saved {name}": policy for name, policy in saved.items()}
    restart_ages = replay(restart, trace, k=k).ages
    block = block_length(restart_ages)
    # With fewer slots, a block would not span an update.
    enough = len(trace) >= MIN_BLOCKS * 4 * restart_ages.mean()
    rows = {}
    best_name, best_ages = "restart", restart_ages
    for name, policy in policies.items():
        run = replay(policy, trace, k=k)
        if run.average_age < best_ages.mean():
            best_name, best_ages = name, run.ages
        excess = run.ages - restart_ages
        rows[name] = {
            "replayed_age": run.average_age,
            "interval": block_interval(run.ages, block) if enough else None,
            "against_restart": run.average_age - float(restart_ages.mean()),
            "against_restart_interval": block_interval(excess, block) if enough else None,
            "predicted_age": {model: _predicted(policy, best) for model, best in solutions.items()},
        }
    bound = hindsight(trace, k=k)
    part = {
        "slots": len(trace),
        "block": block,
        "policies": rows,
        "hindsight_age": bound.average_age,
    }
    return part, {"restart": restart_ages, best_name: best_ages, "hindsight (a bound)": bound.ages}


def _predicted(policy: StoredPolicy, best: Solution) -> float | None:
    if policy is best.policy:
        return best.average_age
    try:
        link = as_problem(best.model)
        return long_run_of(policy.fitted(link.layout), link).average_age
    except ValueError:  # It reads what this model lacks, or is too large.
        return None


def _verdicts(report: Json, solutions: dict[str, Solution]) -> list[str]:
    parts = {"the whole trace": report["whole"], "the held-out half": report["held_out"]}
    parts = {where: part for where, part in parts.items() if part}
    verdicts = [_model_verdict(model, best, parts) for model, best in solutions.items()]
    if report["held_out"]:
        verdicts += _policy_verdicts(report["held_out"]["policies"])
    return [verdict for verdict in verdicts if verdict]


def _policy_verdicts(rows: dict[str, Json]) -> list[str]:
    if rows["restart"]["against_restart_interval"] is None:
        return ["The held-out half has too few updates to tell any difference from noise."]
    verdicts = []
    for name, row in rows.items():
        if name == "restart":
            continue
        verb = VERBS[finding(*row["against_restart_interval"])]
        difference = row["against_restart"]
        verdicts.append(f"Held out, {name} {verb} the restart rule ({difference:+z.3f} slots).")
    return verdicts


def _model_verdict(model: str, best: Solution, parts: dict[str, Json]) -> str:
    """Test a model by whether it predicts the age of its own optimal policy."""
    name = MODELS[model]
    verdict = ""
    # We simulate how far a replay strays if the model is true. The trace's own spread would not do:
    # outages that the model lacks widen it, and so would hide the very misfit.
    simulated = max(SIMULATED_SLOTS, int(2000 * best.average_age))
    low, high = simulate(best.policy, steps=simulated).age_interval
    margin = (high - low) / 2 / best.average_age
    for where, part in parts.items():
        row = part["policies"].get(f"{name} optimum")
        if row is None:
            continue
        predicted = row["predicted_age"][model]
        replayed = row["replayed_age"]
        figures = (
            f"it predicts an age of {predicted:.2f}, and replay on {where} gives {replayed:.2f}"
        )
        error = abs(math.log(replayed / predicted))
        noise = 1.5 * margin * (simulated / part["slots"]) ** 0.5 if row["interval"] else math.inf
        if "held-out" in where:  # There the fit is as noisy as the replay.
            noise *= 2**0.5
        if error > max(noise, CLOSE_ERROR):
            return f"The {name} model does not fit this link: {figures}."
        if error > VAGUE_ERROR or row["interval"] is None:
            verdict = f"The trace is too short to tell whether the {name} model fits: {figures}."
        elif not verdict.startswith("The trace"):
            verdict = f"The {name} model's prediction agrees with this link: {figures}."
    return verdict
