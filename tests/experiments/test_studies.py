"""The suite, and a sweep's folder as it grows."""

import shutil
import sys

import pytest
from helpers import results_in

from aoi_gym.baselines import solve
from aoi_gym.experiments import workers
from aoi_gym.experiments.suite import TASKS

AGENTS = """
import numpy as np
from helper import DEPTH

def finishing(task):
    envs = task.make_vec(50)
    states, _ = envs.reset(seed=task.seed)
    for _ in range(task.steps // 50):
        states = envs.step(task.layout.fallback(states))[0]
    return task.layout.fallback

def unlucky(task):
    if task.seed in UNLUCKY:
        raise RuntimeError("out of luck")
    return task.layout.fallback

UNLUCKY = {1}

def links_only(task):
    if task.action_space.n > 2:
        raise NotImplementedError("one source only")
    return finishing(task)
"""


@pytest.fixture(autouse=True)
def agents(tmp_path, monkeypatch):
    (tmp_path / "own.py").write_text(AGENTS)
    (tmp_path / "helper.py").write_text("DEPTH = 1")
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("own", "helper"):
        monkeypatch.delitem(sys.modules, name, raising=False)


def test_the_tasks_never_change():
    assert {name: str(solve(**own).model) for name, own in TASKS.items()} == {
        "paper": "k = 5, p = 0.5",
        "long": "k = 20, p = 0.5",
        "poor": "k = 10, p = 0.2",
        "bursty": "k = 5, p_after_success = 0.9, p_after_erasure = 0.1",
        "energy": "k = 5, p = 0.5, energy_price = 20",
        "deadline": "k = 5, p = 0.5, deadline = 20",
        "late": "k = 5, p = 0.5, feedback_delay = 4",
        "pair": "k = (1, 5), p = (0.8, 0.5), weights = (5, 1)",
    }


@pytest.mark.end_to_end
def test_the_suite(cli, tmp_path, no_workers):
    command = (
        "benchmark --suite --agents own:finishing own:links_only --seeds 1 --steps 500 --out s"
    )
    board = {row["agent"]: row for row in cli(f"{command} --json")["suite"]}
    assert board["own:finishing"]["overall"]["worst_score"] < 0
    assert board["own:finishing"]["tasks"]["late"]["median"] == pytest.approx(0, abs=1e-6)
    assert board["own:links_only"]["tasks"]["pair"]["absent"] == "cannot run"
    assert board["own:links_only"]["overall"] is None
    assert board["persistent"]["tasks"]["paper"]["median"] == pytest.approx(-4.816, abs=1e-3)
    assert "did not keep to the suite's" in (tmp_path / "s/summary.md").read_text()
    assert (tmp_path / "s/suite.png").exists()
    assert all(row["regret"] for row in results_in(tmp_path / "s"))
    assert "excludes k" in cli(f"{command} --k 3", status=2)


def test_a_study_grows_but_never_mixes_an_edited_agent(cli, tmp_path, no_workers, no_pictures):
    command = "benchmark --k 2 --steps 500 --out out --jobs 1"
    cli(f"{command} --agents own:finishing --seeds 1")
    first = results_in(tmp_path / "out")
    cli(f"{command} --agents own:finishing --seeds 2")
    assert results_in(tmp_path / "out")[:1] == first
    (tmp_path / "helper.py").write_text("DEPTH = 2")
    text = cli(f"{command} --agents plug-in own:finishing --seeds 3", status=1)
    assert "Incomplete: 1 runs" in text
    found = [(row["agent"][0], row["seed"]) for row in results_in(tmp_path / "out")]
    assert found == [("o", "0"), ("o", "1"), ("p", "0"), ("p", "1"), ("p", "2")]


def test_changed_settings_are_refused(cli, tmp_path, no_workers, no_pictures):
    command = "benchmark --agents plug-in --k 1 2 --p 0.5 1 --seeds 1 --steps 50 --out out"
    cli(command)
    assert [row["score"] == "" for row in results_in(tmp_path / "out")] == [True, True, False, True]
    for change in ("--steps 60", "--set prior=2", "--max-age 50", "--energy-price 1", "--k 2"):
        assert "other settings" in cli(f"{command} {change}", status=2)
    assert "not empty" in cli(f"{command} --out out/runs", status=2)


def test_commands_at_once_share_a_folder_if_they_agree(cli, tmp_path, monkeypatch, no_pictures):
    command = "benchmark --k 2 --steps 50 --seeds 1 --out out --agents"
    others = {"plug-in --set prior=2": 2, "plug-in --first-seed 1": 0, "own:finishing": 0}

    def after_the_others(plans, jobs):
        """They run when the first command has begun, and has stored nothing."""
        mine = dict(others)
        others.clear()
        for words, status in mine.items():
            cli(f"{command} {words}", status)
        yield from ((plan, workers.attempt(plan)) for plan in plans)

    monkeypatch.setattr(workers, "run_locally", after_the_others)
    cli(f"{command} plug-in")
    found = [(row["agent"], row["seed"]) for row in results_in(tmp_path / "out")]
    assert found == [("plug-in", "0"), ("plug-in", "1"), ("own:finishing", "0")]


def test_failures_are_named_until_they_succeed(cli, tmp_path, no_workers, no_pictures):
    command = "benchmark --k 2 --steps 50 --seeds 2 --out out --agents"
    named = "own:unlucky, k = 2, p = 0.5, seed 1: RuntimeError: out of luck"
    for agent in ("own:unlucky", "plug-in"):
        assert named in cli(f"{command} {agent}", status=1)
        assert named in (tmp_path / "out/summary.md").read_text()
    sys.modules["own"].UNLUCKY.clear()
    cli(f"{command} own:unlucky")
    assert "FAILED" not in (tmp_path / "out/summary.md").read_text()


@pytest.mark.parametrize("change", ["--k 3", "--set prior=2", "--seed 4", "--max-age 20", ""])
def test_a_stray_run_is_never_counted(cli, tmp_path, no_workers, no_pictures, change):
    flags = "--agent plug-in --k 2 --steps 50"
    cli(f"benchmark {flags} --seeds 1 --out out")
    cli(f"train {flags} --seed 1 {change} --out stray")
    shutil.move(tmp_path / "stray", tmp_path / "out/runs/plug-in/k2-p0.5-seed1")
    text = cli(f"benchmark {flags} --seeds 1 --out out", status=2 if change else 0)
    assert ("k2-p0.5-seed1 is not of this study" in text) == bool(change)
