"""The contact centre: its env beside CartPole, and a heuristic beside SimPy."""

from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks.envs import stepping
from benchmarks.harness import Row, Work
from servicegym.baselines.centre.rules import c_mu
from servicegym.envs.centre import ContactCentreEnv
from servicegym.systems.centre.simulation import Player


def large_centre(hours: int = 12) -> dict[str, Any]:
    """17 classes, and 500 servers in 10 pools of five skills, at a load from 0.8 to 1.05."""
    generator, names = np.random.default_rng(0), [f"class_{k}" for k in range(17)]
    rates = dict(zip(names, generator.uniform(10, 20, 17).round(1), strict=True))
    loads = 0.8 + 0.25 * np.sin(np.linspace(0, np.pi, hours))
    classes = {
        name: {
            "arrival_rate": (loads * rates[name] * 500 / 17).round().tolist(),
            "patience": round(generator.uniform(0.05, 0.2), 2),
            "waiting_cost": round(generator.uniform(20, 40)),
            "abandonment_cost": round(generator.uniform(1, 3), 1),
        }
        for name in names
    }
    skills = ([names[(round(1.7 * j) + i) % 17] for i in range(5)] for j in range(10))
    pools = {
        f"pool_{j}": {"servers": 50, "rates": {name: float(rates[name]) for name in own}}
        for j, own in enumerate(skills)
    }
    return {"interval": 1, "classes": classes, "pools": pools}


def _steps(centre: Any) -> tuple[Work, Work]:
    """It replays the actions of `c_mu`, since random ones would mostly be forbidden."""
    env = gym.make("servicegym:servicegym/ContactCentre-v0", centre=centre).unwrapped
    policy, actions, ended = c_mu(env), [], False
    observation, _ = env.reset(seed=0)
    while not ended and len(actions) < 30_000:
        actions.append(policy(observation))
        observation, _, ended, *_ = env.step(actions[-1])
    days = 30_000 // len(actions)

    def work() -> float:
        for _ in range(days):
            env.reset(seed=0)
            for action in actions:
                env.step(action)
        return days * len(actions)

    return work, stepping("CartPole-v1", 20_000)


def _events(centre: Any, days: int) -> tuple[Work, Work]:
    """tests/systems/test_centre.py checks that the two agree."""
    from benchmarks.centre_simpy import SimPyCentre

    env = ContactCentreEnv(centre=centre)
    player, rule = Player(env.layout), c_mu(env).rule

    def compiled() -> float:
        return sum(
            day.queues["arrived"].sum()
            + day.queues["hung_up"].sum()
            + (day.serving["started"] - day.serving["busy"]).sum()
            for day in player.totals(rule, range(days))
        )

    def plain() -> float:
        model = SimPyCentre(env.system, 0)
        model.run()
        return model.events

    return compiled, plain


_LARGE = "17 classes and 500 servers"

ROWS = [
    Row("A step of ContactCentre", "CartPole-v1", 1, partial(_steps, None)),
    Row("An event of it under c_mu", "a plain SimPy model", 100, partial(_events, None, 100)),
    Row(f"A step with {_LARGE}", "CartPole-v1", 1, partial(_steps, large_centre())),
    Row(
        f"An event with {_LARGE}", "a plain SimPy model", 100, partial(_events, large_centre(3), 20)
    ),
]
