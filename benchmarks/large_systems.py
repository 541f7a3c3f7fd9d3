"""Scoring and training a `vectorized` system that is too large for tables, in wide batches."""

import warnings

import gymnasium as gym

import servicegym as sg
from benchmarks.harness import Row, Work
from benchmarks.known_answers import C_MU, Priorities
from servicegym import agents
from servicegym.agents.simulator import Simulator
from servicegym.agents.task import task_of

ID = "benchmarks/Priorities-v0"


def _env() -> gym.Env:
    warnings.simplefilter("ignore")
    if ID not in gym.registry:
        sg.register(ID, Priorities)
    return gym.make(ID)


def scoring() -> tuple[Work, Work]:
    env = _env()

    def stepped(observation):
        return C_MU(observation)

    stepped.reset = lambda: None  # a policy with memory is played one step at a time

    def ours() -> float:
        sg.evaluate(env, C_MU, steps=200)
        return 512 * 200

    def theirs() -> float:
        sg.evaluate(env, stepped, steps=500, episodes=2)
        return 2 * 500

    return ours, theirs


def training() -> tuple[Work, Work]:
    """Each side stops early in a training of 4 million steps."""
    env = _env()

    def steps_of(algo: str, steps: int, until: int, **settings: object) -> int:
        def stop(done: int, total: int) -> None:
            if done >= until:
                raise KeyboardInterrupt(done)

        try:
            return agents.train(env, algo, steps, settings=settings, progress=stop).steps
        except KeyboardInterrupt as stopped:
            return stopped.args[0]

    def ours() -> float:
        return steps_of("actor_critic", 4_000_000, 600_000)

    def theirs() -> float:
        stepped = Simulator(task_of(env)).settings("actor_critic") | {
            "net_arch": (64, 64),
            "envs": 64,
        }
        critic = steps_of("actor_critic", stepped.pop("steps"), 16_000, **stepped)
        return critic + steps_of("policy_search", 2_000_000, 16_000)

    return ours, theirs


ROWS = [
    Row("Scoring an eight-class queue without tables", "the same, step by step", 50, scoring, 3),
    Row("Training on that queue", "the defaults for any stepped env", 10, training, 3),
]
