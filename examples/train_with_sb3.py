"""Train with plain Stable-Baselines3, watch the exact gap fall, and score the model."""

import argparse

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import servicegym as sg
from servicegym import agents

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=1_000_000)
steps = parser.parse_args().steps

env = gym.make("servicegym/DiscretionaryRelease-v0")

# Stable-Baselines3's own make_vec_env works too. Ours steps all 128 copies in one compiled call.
copies = VecNormalize(agents.make_vec_env(env, n_envs=128))
model = PPO(
    "MlpPolicy",
    copies,
    n_steps=128,
    batch_size=2_048,
    n_epochs=4,
    learning_rate=lambda left: 2e-3 * max(left, 0),
    seed=0,
)
gaps = agents.GapCallback(every=100_000)
model.learn(steps, callback=gaps)

for point in gaps.curve:
    print(f"after {point['steps']:>9,} steps the gap is {point['gap']:.2%}")

# The model's own scaling of observations is applied for you.
greedy, sampling = sg.evaluate(env, model), sg.evaluate(env, model, stochastic=True)
print(f"\ngreedy:   value {greedy.value:.4f}, gap {greedy.gap:.2%} ({greedy.method})")
print(f"sampling: value {sampling.value:.4f}, gap {sampling.gap:.2%} ({sampling.method})")
