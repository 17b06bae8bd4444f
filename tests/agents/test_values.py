"""Learned values: their units, their file, and going on from them."""

import functools

import numpy as np
import pytest
from sample_problems import TWO_CHANNELS
from solar import SolarSensor

from aoi_gym.agents import Task
from aoi_gym.agents.catalogue import load_agent
from aoi_gym.agents.values import FORMAT_KEY, read_values
from aoi_gym.baselines import evaluate, solve
from aoi_gym.problems import configure

TABULAR = {"num_envs": 1024, "step_visits": 10}  # Short runs need smaller steps.
SMALL_DQN = {"batch_size": 256, "num_envs": 64, "explorations": 3, "averaging": 0.05, "max_age": 40}
USUAL_STATES = [(2, 0, 0), (3, 1, 1), (4, 1, 1), (4, 2, 1), (5, 1, 1), (5, 2, 1)]


def run(agent, steps, start=None, settings=None, **keywords):
    task = Task(steps=steps, start=start, **keywords)
    policy = load_agent(agent)(
        task, **(SMALL_DQN if agent == "dqn" else TABULAR) | (settings or {})
    )
    return task, policy


@functools.cache
def trained(agent):
    return run(agent, 50_000 if agent == "dqn" else 2 * 10**6, k=2, p=0.5)


def reread(values, folder, layout=None):
    (folder / "values.npz").write_bytes(values.to_bytes())
    return read_values(folder / "values.npz", layout or values.layout)


@pytest.mark.parametrize(
    "agent, error",
    [("model-based-q", 0.3), ("q-learning", 0.5), ("structured-q", 0.3), ("dqn", 1.0)],
)
def test_learned_advantages_are_near_the_exact_ones(agent, error, tmp_path):
    values = trained(agent)[0].values
    states = USUAL_STATES[1:] if agent == "structured-q" else USUAL_STATES  # It never idles.
    exact = solve(k=2, p=0.5).advantage(states)
    assert exact.max() > 4 * error
    assert values.advantage(states) == pytest.approx(exact, abs=error)
    loaded = reread(values, tmp_path)
    assert loaded.advantage(states[0]) == pytest.approx(values.advantage(states)[0], abs=1e-4)
    assert loaded.digest == values.digest


@pytest.mark.parametrize("keywords", [{"k": 2}, TWO_CHANNELS])
def test_visits_count_the_steps_after_the_warm_up(keywords):
    steps = []
    task, _ = run("model-based-q", 5000, on_actions=lambda *new: steps.append(new), **keywords)
    task.close()
    warm_up = 5000 // 50
    states, actions = (np.concatenate(each)[warm_up:] for each in zip(*steps, strict=True))
    state = states[-1]
    taken = actions[(states == state).all(axis=1)].reshape(-1, task.layout.channels)
    visits = task.values.visits(state)
    assert visits.shape == (task.layout.action_count,) * task.layout.channels
    for action, count in zip(*np.unique(taken, axis=0, return_counts=True), strict=True):
        assert visits[tuple(action)] == count
    assert np.array_equal(np.isnan(task.values.advantage(state)), visits == 0)
    assert not task.values.visits(state + 1000 * (np.arange(len(state)) == 0)).any()


@pytest.mark.parametrize("agent", ["model-based-q", "dqn"])
def test_values_are_read_without_the_code_of_a_source(agent, tmp_path):
    task, _ = run(agent, 2000, sources=[SolarSensor()])
    loaded = reread(task.values, tmp_path, configure(**task.layout.record).problem.layout)
    start = task.layout.start
    assert np.array_equal(loaded.advantage(start), task.values.advantage(start), equal_nan=True)


def test_a_damaged_or_newer_file_is_refused(tmp_path):
    values, path = trained("q-learning")[0].values, tmp_path / "values.npz"
    path.write_bytes(values.to_bytes()[:-100])
    with pytest.raises(ValueError, match="cannot read the learned values"):
        read_values(path, values.layout)
    np.savez(path, **{FORMAT_KEY: 2})
    with pytest.raises(ValueError, match="upgrade aoi-gym"):
        read_values(path, values.layout)
    np.savez(path, **{FORMAT_KEY: np.array([1], object)})
    with pytest.raises(ValueError, match="allow_pickle=False"):
        read_values(path, values.layout)


@pytest.mark.parametrize("agent", ["model-based-q", "q-learning", "structured-q", "dqn"])
def test_a_few_more_steps_keep_what_was_learned(agent, tmp_path):
    start = reread(trained(agent)[0].values, tmp_path)
    task, _ = run(agent, 1024, start, k=2, p=0.5)
    before, after = (values.advantage(USUAL_STATES) for values in (start, task.values))
    assert after == pytest.approx(before, abs=0.05, nan_ok=True)
    if agent in ("q-learning", "model-based-q"):
        assert task.values.tries.sum() - start.tries.sum() == 1024 - 1024 // 50


@pytest.mark.parametrize(
    "agent, steps", [("model-based-q", 10**6), ("q-learning", 10**6), ("dqn", 30_000)]
)
def test_on_another_p_the_values_become_that_ones(agent, steps):
    start = trained(agent)[0].values
    task, policy = run(agent, steps, start.faded(), k=2, p=0.8)
    exact = solve(k=2, p=0.8).advantage(USUAL_STATES[:4])
    before, after = (
        abs(each.advantage(USUAL_STATES[:4]) - exact).max() for each in (start, task.values)
    )
    assert after < before / 2
    assert evaluate(policy, k=2, p=0.8).gap < 0.003


def test_a_start_that_does_not_suit_is_refused():
    with pytest.raises(ValueError, match="cannot go on with those of .*3"):
        run("q-learning", 100, trained("q-learning")[0].values, k=3)
    with pytest.raises(ValueError, match="replays=0"):
        run("model-based-q", 100, trained("q-learning")[0].values, k=2)
    with pytest.raises(ValueError, match="width=64 and depth=2"):
        run("dqn", 100, trained("dqn")[0].values, {"width": 32}, k=2)
    with pytest.raises(ValueError, match="only the tabular agents"):
        trained("dqn")[0].values.visits((2, 0, 0))
