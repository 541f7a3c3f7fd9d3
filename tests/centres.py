"""Contact centres for the tests."""

import gymnasium as gym
import numpy as np

from servicegym.common.streams import new_streams
from servicegym.systems.centre.simulation import Player


def make(centre=None, **changes):
    return gym.make("servicegym/ContactCentre-v0", centre=centre, **changes)


def one_queue(servers, rate, interval=1, **keys):
    pools = {"team": {"servers": servers, "rates": {"calls": rate}}}
    return {"interval": interval, "classes": {"calls": keys}, "pools": pools}


def random_centre(seed):
    """Small enough to solve, with changing rates, head counts that may fall, and start costs."""
    generator = np.random.default_rng(seed)
    rows, names = int(generator.integers(1, 4)), list("ab")[: generator.integers(1, 3)]

    def some(low, high):
        return generator.uniform(low, high, rows).round(2).tolist()

    classes = {
        name: {
            "arrival_rate": some(0, 8),
            "patience": some(0.1, 2) if generator.random() < 0.7 else None,
            "waiting_cost": float(generator.choice([0, 1, 5, 20])),
            "abandonment_cost": float(generator.choice([0.5, 3, 10])),
            "cap": int(generator.integers(1, 6)),
        }
        for name in names
    }
    pools = {}
    for j in range(generator.integers(1, 3)):
        skills = names[::-1] if j == 0 else names[: generator.integers(1, 3)]
        pools[f"p{j}"] = {
            "servers": generator.integers(0, 4, rows).tolist(),
            "rates": {name: some(0.5, 5) for name in skills},
            "costs": {name: float(generator.choice([0, 0, 0.3, 4])) for name in skills},
        }
    timing = {
        "interval": float(generator.choice([0.3, 1])),
        "repeat": int(generator.integers(1, 3)),
    }
    return timing | {"classes": classes, "pools": pools}


def mean_cost(layout, rule, episodes):
    """With its standard error."""
    costs, _ = Player(layout).costs(rule, new_streams(np.random.default_rng(1), episodes))
    return costs.mean(), costs.std() / episodes**0.5
