"""The recipes of the manual, run as written against the real packages: `make recipes`."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import QRDQN, RecurrentPPO

from aoi_gym.baselines import evaluate, replay, simulate

ROOT = Path(__file__).parent.parent
SECTIONS = dict(
    re.findall(r"(?ms)^## (.*?)\n(.*?)(?=^## |\Z)", (ROOT / "docs/own-agent.md").read_text("utf-8"))
)
SECTIONS["README"] = (
    (ROOT / "README.md").read_text("utf-8").split("## Your own agent")[1].split("\n## ")[0]
)
LARGEST_GAP = {"README": 0.015, "QuantEcon": 1e-4}  # the restart rule's is 0.01505


@pytest.mark.parametrize("name", SECTIONS)
def test_a_recipe(name, tmp_path):
    env = os.environ | {"MINARI_DATASETS_PATH": str(tmp_path / "data")}
    for language, code in re.findall(r"(?ms)^```(\w+)\n(.*?)^```", SECTIONS[name]):
        file = tmp_path / (code.split()[1] if language == "yaml" else "recipe.py")
        file.write_text(code, "utf-8")
        if language != "yaml":
            words = shlex.split(code)[1:] if language == "sh" else [file]
            printed = subprocess.check_output(
                [sys.executable, *words], cwd=tmp_path, env=env, text=True
            )
    print(printed)
    gap = float(re.findall(r"gap=([^,]+)", printed)[-1])
    assert 0 <= gap < LARGEST_GAP.get(name, 0.25)


def test_a_recurrent_model_keeps_its_memory():
    env = gym.make("RatelessAoIScaled-v0", k=2, max_episode_steps=-1)
    model = RecurrentPPO("MlpLstmPolicy", env, policy_kwargs={"lstm_hidden_size": 8}, seed=3)
    with torch.no_grad():
        for weights in model.policy.parameters():
            weights.normal_()
        model.policy.action_net.weight *= 0.1  # or it would starve
    with pytest.raises(ValueError, match="RecurrentPPO is recurrent.*simulate"):
        evaluate(model)

    trace = np.random.default_rng(0).random(8000) < 0.5
    env = gym.make("RatelessAoIScaled-v0", k=2, trace=trace, max_episode_steps=-1)
    torch.manual_seed(0)
    seen = env.reset(seed=0)[0]
    memory = None
    ages = []
    for _ in trace:
        action, memory = model.predict(seen, memory)
        seen, reward, *_ = env.step(action)
        ages.append(-reward)
    assert replay(model, trace, k=2, deterministic=False).ages.tolist() == ages
    sampled = simulate(model, steps=50_000, deterministic=False)
    assert sampled.average_age == pytest.approx(np.mean(ages), rel=0.15)


def test_a_quantile_dqn_explores_by_its_epsilon():
    model = QRDQN("MlpPolicy", gym.make("RatelessAoIScaled-v0", k=1))
    model.exploration_rate = 1.0
    exact = evaluate(model, deterministic=False).average_age
    low, high = simulate(model, deterministic=False, confidence=0.9999).age_interval
    assert low < exact < high
