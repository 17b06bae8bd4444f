"""Train Stable-Baselines3's PPO on the env, and score it exactly: python examples/ppo.py [STEPS]"""

import sys

import gymnasium as gym
from stable_baselines3 import PPO

from aoi_gym.agents.callbacks import ExactScoreCallback
from aoi_gym.baselines import evaluate
from aoi_gym.sb3 import SB3VecEnv

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 500_000

envs = gym.make_vec("RatelessAoIScaled-v0", 32, k=5, p=0.5)
envs = gym.wrappers.vector.TransformReward(envs, lambda reward: (reward + 15) / 100)
model = PPO(
    "MlpPolicy",
    SB3VecEnv(envs),
    n_steps=128,
    batch_size=512,
    learning_rate=lambda remaining: 1e-3 * remaining,
    gae_lambda=0.5,
    ent_coef=0.002,
    seed=0,
)
# Past max_age the policy is scored as finishing its update, so an early network's score is finite.
curve = ExactScoreCallback(every=steps // 5, max_age=100)
model.learn(steps, callback=curve)
for step, point in curve.history:
    print(f"{step:>9,} steps: gap {point.gap:.3%}")

result = evaluate(model, max_age=100)  # on the env that it was trained on
print(f"average age {result.average_age:.4f}, gap {result.gap:.3%}, score {result.score:.3f}")
