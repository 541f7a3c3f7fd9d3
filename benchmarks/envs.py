"""Steps of the finite envs, single and vector, beside CartPole's."""

from functools import partial

import gymnasium as gym
import numpy as np

from benchmarks.harness import Row, Work

ENVS = (
    "DiscretionaryRelease",
    "TwoServerRelease",
    "TwoClassRelease",
    "TwoClassReleasePartial",
    "LearningServer",
    "OverworkPool",
)
WIDTH = 1024


def stepping(env_id: str, steps: int, wrapped: bool = False) -> Work:
    """Random actions. The resets after CartPole's falls are taken, as they must be."""
    env = gym.make(env_id) if wrapped else gym.make(env_id).unwrapped
    actions = np.random.default_rng(0).integers(env.action_space.n, size=steps).tolist()
    env.reset(seed=0)

    def work() -> float:
        for action in actions:
            result = env.step(action)
            if result[2] or result[3]:
                env.reset()
        return steps

    return work


def vector_stepping(env_id: str, steps: int) -> Work:
    """Random actions. Episodes are cut at 500 steps, as CartPole's are, so both sides reset."""
    envs = gym.make_vec(env_id, WIDTH, "vector_entry_point", max_episode_steps=500)
    batches = np.random.default_rng(0).integers(envs.single_action_space.n, size=(100, WIDTH))
    actions = list(batches) * (steps // 100)
    envs.reset(seed=0)

    def work() -> float:
        for action in actions:
            envs.step(action)
        return steps

    return work


def _single(name: str, wrapped: bool = False) -> tuple[Work, Work]:
    ours = stepping(f"servicegym:servicegym/{name}-v0", 100_000, wrapped)
    return ours, stepping("CartPole-v1", 20_000, wrapped)


def _vector(name: str) -> tuple[Work, Work]:
    ours = vector_stepping(f"servicegym:servicegym/{name}-v0", 10_000)
    return ours, vector_stepping("CartPole-v1", 2_000)


ROWS = [
    *(
        Row(f"A step of {name}, unwrapped", "CartPole-v1", 3, partial(_single, name))
        for name in ENVS
    ),
    Row(f"A step of {ENVS[0]} through gym.make", "CartPole-v1", 3, partial(_single, ENVS[0], True)),
    *(
        Row(f"A step of {WIDTH:,} × {name}", "CartPole's vector env", 5, partial(_vector, name))
        for name in ENVS
    ),
]
