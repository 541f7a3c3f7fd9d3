"""PPO on our VecEnv: the env's share of the time, and the same training on SB3's DummyVecEnv."""

import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from benchmarks.harness import Row, Work
from servicegym import agents

ENV, COPIES, STEPS = "servicegym/DiscretionaryRelease-v0", 128, 2 * 128 * 128


def new_ppo(copies: Any) -> Any:
    from stable_baselines3 import PPO
    from stable_baselines3.common.logger import Logger
    from stable_baselines3.common.vec_env import VecNormalize

    model = PPO("MlpPolicy", VecNormalize(copies), 2e-3, 128, 2_048, n_epochs=4, seed=0)
    model.set_logger(Logger(None, []))
    return model


def training(copies: Any) -> Work:
    model = new_ppo(copies)

    def work() -> float:
        model.learn(STEPS, reset_num_timesteps=False)
        return STEPS

    return work


def env_share() -> tuple[Work, Work]:
    """The env is timed inside the training, where the network has cooled its caches."""
    copies, inside = agents.make_vec_env(ENV, COPIES), [0.0]

    def timed(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            began = time.process_time()
            result = method(*arguments)
            inside[0] += time.process_time() - began
            return result

        return call

    copies.step_async, copies.step_wait = timed(copies.step_async), timed(copies.step_wait)
    whole = training(copies)

    def env_only() -> float:
        # The harness divides the time of this whole call by what it returns, which leaves the
        # env's time for one step.
        inside[0], began = 0.0, time.process_time()
        return whole() * (time.process_time() - began) / inside[0]

    return env_only, whole


def beside_dummy() -> tuple[Work, Work]:
    from stable_baselines3.common.vec_env import DummyVecEnv

    dummy = DummyVecEnv([lambda: gym.make(ENV)] * COPIES)
    return training(agents.make_vec_env(ENV, COPIES)), training(dummy)


ROWS = [
    Row("Our VecEnv's part of a step of PPO", "the whole step (20× is 5%)", 20, env_share, 5),
    Row("A step of PPO on our VecEnv", "the same on SB3's DummyVecEnv", 1, beside_dummy, 5),
]
