"""Accuracy on request: in training, in the commands and their files, and in every table."""

import json
import re
import sys

import numpy as np
import pytest
from helpers import csv_rows

from aoi_gym._utils.checks import TooLarge
from aoi_gym._utils.display import number, percent
from aoi_gym.baselines import evaluate, max_age_first, split_gap
from aoi_gym.baselines.scoring.scale import Scale, _remembered_scale
from aoi_gym.baselines.solvers import solver
from aoi_gym.experiments import train
from aoi_gym.experiments.statistics import errors_of
from aoi_gym.rateless.link import Link
from aoi_gym.sources import AtWill

PAIR = {"sources": [AtWill(0.8), AtWill(0.4)], "weights": [5, 1]}
MODULE = """
from aoi_gym.rateless.link import Link
from aoi_gym.sources import AtWill

pair = {"sources": [AtWill(0.8), AtWill(0.4)], "weights": [5, 1]}

def oldest(task):
    return lambda state: 1 + (state[..., 1] > state[..., 0])

def only_networks(task):
    if not isinstance(task.k, tuple):
        raise NotImplementedError
    from aoi_gym.baselines import max_age_first
    return max_age_first(k=(1, 5), p=(0.8, 0.5), weights=(5, 1))
"""
SWEEP = "benchmark --agent rough:oldest --problem rough:pair --seeds 2 --out sweep"


@pytest.fixture
def rough(tmp_path, monkeypatch):
    (tmp_path / "rough.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "rough", raising=False)
    # No test here looks at a policy map, so a short run will do for it.
    monkeypatch.setattr("aoi_gym.experiments.plots.maps.SLOTS", 20)


@pytest.fixture
def solves(monkeypatch):
    """The tolerance of each call of the solver. Nothing is remembered from other tests."""
    calls = []
    optimise = solver.optimise

    def counted(problem, tolerance):
        calls.append("the link" if isinstance(problem, Link) else tolerance)
        return optimise(problem, tolerance)

    solver._remembered_solution.cache_clear()
    _remembered_scale.cache_clear()
    monkeypatch.setattr(solver, "optimise", counted)
    return calls


@pytest.fixture(scope="module")
def truth():
    """The pair's optimum by a plain value iteration, and oldest-first's figures in closed form."""
    cap = 120
    older = np.minimum(np.arange(cap) + 1, cap - 1)
    costs = 5 * np.arange(1, cap + 1)[:, None] + np.arange(1, cap + 1)
    values = np.zeros((cap, cap))
    for _ in range(1000):
        lost = values[older][:, older]
        first = 0.8 * values[0, older] + 0.2 * lost
        second = 0.4 * values[older, :1] + 0.6 * lost
        change = costs + np.minimum(first, second) - values
        values += (change - change[0, 0]) / 2
    # The sources take turns, so each waits for the sum of two geometric times.
    mean = 1 / 0.8 + 1 / 0.4
    variance = 0.2 / 0.8**2 + 0.6 / 0.4**2
    age = (variance + mean**2) / (2 * mean) + 0.5
    optimal = float(change[0, 0])
    return {"optimal": optimal, "age": age, "cost": 6 * age, "gap": 6 * age / optimal - 1}


def is_supported(text, exact):
    """Whether the figure is off by no more than one in its last digit, or than it says."""
    figure, _, margin = text.removesuffix("%").partition(" ± ")
    allowed = float(margin) if margin else 10.0 ** -len(figure.partition(".")[2])
    return abs(float(figure) - exact * (100 if text.endswith("%") else 1)) <= allowed


def cells_after(name, text):
    [line, *_] = (line for line in text.splitlines() if line.strip("| ").startswith(name))
    return re.findall(r"-?\d+(?:\.\d+)?(?: ± \d+)?%?", line.partition(name)[2])


def test_whatever_lies_within_the_error_agrees_with_what_is_shown():
    rng = np.random.default_rng(0)
    for value, error in 10 ** rng.uniform(-7, 4, (2000, 2)):
        for text in (number(value, 6, error), percent(value, 4, error)):
            assert is_supported(text, value - error)
            assert is_supported(text, value + error)


@pytest.mark.parametrize(
    "command",
    [
        "solve --problem rough:pair",
        "evaluate optimal --problem rough:pair --gap-map map.png",
        "train --agent q-learning --steps 300 --problem rough:pair",
        "train --agent q-learning --steps 300 --k 1 --feedback-delay 1",
        SWEEP,
    ],
)
def test_a_command_solves_only_once(cli, rough, solves, no_workers, no_pictures, command):
    document = cli(f"{command} --tolerance 1e-3 --json")
    assert solves == [1e-3]
    assert document["tolerance"] == 1e-3
    assert 0 < document["accuracy"] < 1e-2


def test_nor_is_the_default_solved_for_a_policy_that_is_simulated(solves, monkeypatch):
    def refuse(*_):
        raise TooLarge("it visits too many states")

    monkeypatch.setattr(Scale, "long_run", refuse)
    monkeypatch.setattr("aoi_gym.experiments.evaluators.SIMULATED_STEPS", 9600)
    with pytest.warns(UserWarning, match="simulated, since"):
        result = train("q-learning", steps=500, k=2, feedback_delay=1, tolerance=1e-3).result
    assert solves == [1e-3]
    assert (result["method"], result["tolerance"], result["accuracy"]) == ("simulated", 1e-3, None)


def test_the_link_is_solved_once_whatever_the_tolerance(cli, solves, no_pictures):
    cli("train --agent q-learning --steps 300 --k 2 --tolerance 1e-3")
    assert solves == ["the link"]


def test_the_callback_and_the_split_take_it(solves, truth):
    from gymnasium import make
    from stable_baselines3 import DQN

    from aoi_gym.agents.callbacks import ExactScoreCallback

    split = split_gap(max_age_first(**PAIR), tolerance=1e-3, **PAIR)
    assert abs(split.gap.sum() - truth["gap"]) <= split.accuracy < 2e-3
    assert split.agreement is None
    callback = ExactScoreCallback(max_age=10, tolerance=1e-3)
    DQN("MlpPolicy", make("AoI-v0", **PAIR), buffer_size=10, seed=0).learn(4, callback)
    assert callback.history[-1][1].tolerance == 1e-3
    assert solves == [1e-3]


@pytest.mark.parametrize("tolerance", [0.1, 1e-4])
def test_every_digit_shown_is_right(
    cli, rough, truth, tmp_path, no_workers, no_pictures, tolerance
):
    flags = f"--problem rough:pair --tolerance {tolerance}"
    solved = cli(f"solve {flags}")
    assert re.search(r"bounds +(a relative \de-\d+ apart|[\d.]+ to [\d.]+)", solved)
    scored = cli(f"evaluate max-age-first {flags}")
    trained = cli(f"train --agent rough:oldest {flags}")
    swept = cli(f"{SWEEP} {flags}")
    shown = {
        "optimal": [cells_after("optimal", solved)[0], cells_after("optimal cost", scored)[0]],
        "cost": [cells_after("max-age-first", solved)[0], cells_after("average cost", scored)[0]],
        "age": cells_after("average age", scored),
        "gap": [cells_after("max-age-first", solved)[1]],
    }
    shown["optimal"].append(cells_after("optimal", trained)[2])
    shown["gap"] += [cells_after("max-age-first", text)[0] for text in (scored, trained, swept)]
    for report in ("summary.md", "summary.tex"):
        text = (tmp_path / "sweep" / report).read_text().replace(r"\%", "%").replace(r"$\pm$", "±")
        shown["gap"] += cells_after("rough:oldest", text)[:2]
    for name, texts in shown.items():
        for text in texts:
            assert is_supported(text, truth[name]), (name, text)
            assert tolerance > 1e-4 or "." in text


def test_a_policy_that_starves_is_shown_too(truth):
    with pytest.warns(UserWarning, match="starves"):
        figures = evaluate(lambda s: np.ones_like(s[..., 0]), tolerance=1e-2, **PAIR).to_dict()
    errors = errors_of(figures, problem={})
    assert is_supported(number(figures["optimal_cost"], 10, errors.cost), truth["optimal"])
    assert percent(figures["gap"], error=errors.gap) == "inf"


@pytest.mark.parametrize("problem", ["--k 5", "--k 20 --p 0.2", "--k 5 --deadline 60"])
def test_the_link_keeps_its_digits(cli, problem):
    for command in ("solve", "evaluate restart"):
        text = cli(f"{command} {problem}")
        assert re.search(r"\b[\d.]{8}\b", text)  # These are seven digits and the point.
        assert re.search(r"\d\.\d{4}%", text)
        assert cli(f"{command} {problem} --tolerance 0.1") == text


def test_a_regret_and_an_agreement_are_exact_or_absent():
    def figures(**keywords):
        result = train("q-learning", steps=500, max_age=30, **keywords).result
        return result["regret"], result["agreement"], result["learning_curve"][0]["regret"]

    assert figures(tolerance=1e-3, **PAIR) == (None, None, None)
    assert figures(tolerance=1e-7, **PAIR) == pytest.approx(figures(**PAIR), rel=1e-5)
    assert figures(tolerance=0.1, k=2) == figures(k=2) != (None, None, None)


def test_a_sweep_records_its_tolerance_and_keeps_to_it(
    cli, rough, truth, tmp_path, no_workers, no_pictures
):
    assert "no regret or agreement" in cli(f"{SWEEP} --tolerance 1e-3")
    sweep = json.loads((tmp_path / "sweep/sweep.json").read_text())
    assert 0 < sweep["accuracy"] <= sweep["tolerance"] == 1e-3
    for row in csv_rows(tmp_path / "sweep/results.csv"):
        assert float(row["tolerance"]) == 1e-3
        assert abs(float(row["gap"]) - truth["gap"]) <= float(row["accuracy"]) < 2e-3
    assert "tolerance was 0.001, and is now the default" in cli(SWEEP, status=2)
    assert "and is now 0.01" in cli(f"{SWEEP} --tolerance 0.01", status=2)
    assert cli(f"{SWEEP} --tolerance 0.001 --seeds 3 --json")["summary"][0]["runs"] == 3


@pytest.mark.end_to_end
def test_workers_and_the_suite_use_it(cli, rough, tmp_path, solves, no_pictures):
    command = "benchmark --suite --agent rough:only_networks --seeds 1 --jobs 1 --out sweep"
    assert "bounds too loose" in cli(f"{command} --tolerance 0.05")
    assert set(solves) == {0.05, "the link"}
    [row] = csv_rows(tmp_path / "sweep/results.csv")
    assert (row["task"], row["tolerance"]) == ("pair", "0.05")
    assert float(row["accuracy"]) > 1e-5


@pytest.mark.parametrize("command", ["solve", "evaluate optimal", "train", "benchmark"])
def test_a_bad_tolerance_is_refused_at_once(cli, solves, tmp_path, command):
    assert "0.01 for 1%" in cli(f"{command} --tolerance 1%", status=2)
    for value in ("0", "1", "-0.01", "nan"):
        assert "tolerance must be a number in" in cli(f"{command} --tolerance {value}", status=2)
    assert not solves
    assert not any(tmp_path.iterdir())


def test_a_trace_takes_none():
    with pytest.raises(ValueError, match="takes no tolerance"):
        train("q-learning", k=2, trace=[1, 0, 1, 1] * 50, tolerance=1e-3)
