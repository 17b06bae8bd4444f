"""Redraw the manual's pictures: python docs/draw_images.py. It takes about three minutes."""

import runpy
from pathlib import Path

import gymnasium as gym
from matplotlib.image import imsave

from aoi_gym.baselines import gain_index, max_weight, solve
from aoi_gym.experiments import train
from aoi_gym.experiments.plots import Entry, image
from aoi_gym.experiments.plots.files import policy_figures
from aoi_gym.experiments.plots.maps import policy_maps
from aoi_gym.experiments.plots.paper import figure_files
from aoi_gym.problems import as_problem
from aoi_gym.sources import Arrivals, AtWill, Harvester

IMAGES = Path(__file__).parent / "images"


def the_papers_figures() -> None:
    files = figure_files()
    for name in ("sample_path.png", "age_and_energy.png", "age_and_delay.png", "lookahead_gap.png"):
        (IMAGES / name).write_bytes(files[name])


def learned_policies() -> None:
    solar = runpy.run_path(str(IMAGES.parents[1] / "examples/solar.py"))["problem"]
    for name, runs in {
        "thresholds.png": [train("q-learning"), train("dqn")],
        "solar_policy.png": [train("model-based-q", steps=300_000, **solar)],
    }.items():
        [figure] = policy_figures(runs, runs[0].problem).values()
        (IMAGES / name).write_bytes(image(figure))


def the_default_network() -> None:
    env = gym.make("RatelessAoINetwork-v0")
    best = solve(env)
    policies = {"optimal": best.policy, "Max-Weight": max_weight(env, interrupt=True)}
    entries = [Entry(name, [policy], {}) for name, policy in policies.items()]
    figure = policy_maps(as_problem(best.model), entries)
    (IMAGES / "network_policy.png").write_bytes(image(figure))


def three_sources() -> None:
    sources = [AtWill(0.6), Arrivals(0.9, 0.2), Harvester(0.8, 0.15, 2)]
    env = gym.make("AoI-v0", sources=sources, render_mode="rgb_array")
    policy = gain_index(env)
    state, _ = env.reset(seed=0)
    for _ in range(60):
        state, *_ = env.step(policy(state))
    imsave(IMAGES / "sources.png", env.render())


if __name__ == "__main__":
    the_papers_figures()
    the_default_network()
    three_sources()
    learned_policies()
