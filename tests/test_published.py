"""The manual's tables follow from studies/, and those results from their configs."""

import tomllib
from collections import Counter

import publish
import pytest

from aoi_gym.agents.catalogue import full_settings
from aoi_gym.experiments import train
from aoi_gym.experiments.suite import TASKS

STUDIES = sorted(path.parent.name for path in publish.STUDIES.glob("*/study.toml"))
FITTED_TO_THE_RUN = {
    ("num_envs", None),
    ("buffer_size", None),
    ("batch_size", None),
    ("updates", 24_000),
}


def config_of(study):
    return tomllib.loads((publish.STUDIES / study / "study.toml").read_text("utf-8"))


def test_the_manual_shows_every_table_as_the_results_give_it():
    pages = [page.read_text("utf-8") for page in publish.PAGES]
    for page in pages:
        assert publish.with_tables(page) == page, "run python studies/publish.py"
    for name in publish.TABLES:
        assert sum(page.count(f"<!-- table {name} -->") for page in pages) == 1


@pytest.mark.parametrize("study", STUDIES)
def test_the_results_have_the_configs_seeds_and_settings(study):
    """So a default that has changed since is noticed."""
    config, variants = config_of(study), publish.variants(study)
    assert variants.keys() == config["agents"].keys()
    for label, table in config["agents"].items():
        runs, first = variants[label], config["first_seed"]
        seeds = Counter(int(run["seed"]) for run in runs)
        assert list(seeds) == list(range(first, first + table.pop("seeds", config["seeds"])))
        assert len(set(seeds.values())) == 1
        if steps := table.pop("steps", config.get("steps")):
            assert {int(run["steps"]) for run in runs} == {steps}
        for name, value in full_settings(table.pop("agent", label), table).items():
            if (name, value) not in FITTED_TO_THE_RUN:
                stored = {run[f"settings.{name}"] for run in runs}
                assert stored == {"" if value is None else str(value)}, (label, name)


@pytest.mark.parametrize("agent", ["q-learning", "model-based-q", "structured-q"])
def test_a_cheap_row_comes_out_the_same_again(agent):
    stored = publish.variants("suite-1e5")[agent][0]
    problem = TASKS[stored["task"]]
    result = train(agent, seed=int(stored["seed"]), steps=int(stored["steps"]), **problem).result
    for name in ("average_cost", "score", "recovered", "regret"):
        assert result[name] == pytest.approx(float(stored[name]), rel=1e-6)
