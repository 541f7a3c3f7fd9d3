"""The exact score of a PPO model, beside the simulation that would come within 0.1% of it."""

import gymnasium as gym
import numpy as np

import servicegym as sg
from benchmarks.harness import Row, Work
from benchmarks.training import COPIES, ENV, new_ppo
from servicegym import agents

PRECISION = 0.001
"""Of the value, as one standard error. A 95% interval that narrow takes 3.8 times the steps."""

EPISODE = 2_000


def exact_score() -> tuple[Work, Work]:
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.vec_env import VecNormalize

    env = gym.make(ENV)
    model = new_ppo(agents.make_vec_env(env, COPIES)).learn(300_000)
    exact = sg.evaluate(env, model)

    # The spread of an episode's mean reward gives the number of episodes needed.
    runs = 2_000
    sampled = sg.evaluate(env, model, horizon=EPISODE, method="simulation", episodes=runs)
    needed = runs * (sampled.stderr / (PRECISION * sampled.value)) ** 2

    peer = VecNormalize(make_vec_env(ENV, seed=0), training=False, norm_reward=False)
    peer.obs_rms = model.get_vec_normalize_env().obs_rms
    returns, _ = evaluate_policy(model, peer, 5, return_episode_rewards=True)
    assert exact.method == "exact"
    assert abs(np.mean(returns) - sampled.value) < 4 * sampled.stderr * np.sqrt(runs / 5)

    def ours() -> float:
        for _ in range(20):
            sg.evaluate(env, model)
        return 20

    def theirs() -> float:
        evaluate_policy(model, peer, n_eval_episodes=1)
        return 1 / needed

    return ours, theirs


ROWS = [
    Row(
        "Exact evaluation of a PPO agent",
        "SB3's evaluate_policy, scaled to a standard error of 0.1%",
        10_000,
        exact_score,
    )
]
