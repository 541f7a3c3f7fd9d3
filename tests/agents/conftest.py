import gymnasium as gym
import pytest

SMALL = {"capacity": 4, "dt": 0.5}

# Settings under which each network takes a few gradient steps in a moment.
QUICK = {
    "tabular": {},
    "ppo": {"envs": 8, "n_steps": 16, "batch_size": 64, "net_arch": [8]},
    "a2c": {"envs": 8, "n_steps": 16, "net_arch": [8]},
    "dqn": {
        "envs": 8,
        "learning_starts": 64,
        "batch_size": 16,
        "buffer_size": 320,
        "net_arch": [8],
    },
}
QUICK |= {"maskable_ppo": QUICK["ppo"], "sac": QUICK["dqn"]}


@pytest.fixture
def env():
    return gym.make("servicegym/DiscretionaryRelease-v0", **SMALL)


@pytest.fixture
def quick(env):
    """`agents.train` with those settings, on a small env that suits the algorithm."""
    from servicegym import agents

    def train(algo, on=None, steps=512, settings=None, **arguments):
        on = on or ("ServiceFactory" if algo == "sac" else env)
        return agents.train(on, algo, steps, settings=QUICK[algo] | (settings or {}), **arguments)

    return train
