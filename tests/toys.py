"""Small systems and independent solutions for the tests of the finite core."""

import itertools

import numpy as np

import servicegym as sg
from servicegym.envs.finite import FiniteEnv


class Dense(sg.FiniteSystem):
    """Any decision process, from nested lists P[s][a][s'] and R[s][a]."""

    actions = ("a", "b")

    P: list[list[list[float]]]
    R: list[list[float]]

    def variables(self):
        return {"s": (0, len(self.P) - 1)}

    def start(self):
        return (0,)

    def reward(self, state, action):
        return self.R[state.s][action]

    def transitions(self, state, action):
        return [(p, (target,)) for target, p in enumerate(self.P[state.s][action])]


class DenseEpisodic(Dense):
    """The last state ends the episode."""

    episodic = True

    def terminal(self, state):
        return state.s == len(self.P) - 1


def env_of(system, **parameters):
    return FiniteEnv(system_class=system, **parameters)


def random_process(seed, states=4, branches=2):
    """Sparse enough that policies are often periodic or multichain."""
    rng = np.random.default_rng(seed)
    P = np.zeros((states, 2, states))
    for s, a in itertools.product(range(states), range(2)):
        targets = rng.choice(states, rng.integers(1, branches + 1), replace=False)
        P[s, a, targets] = rng.dirichlet(np.full(len(targets), 3))
    return P, rng.normal(size=(states, 2))


def cesaro(P):
    """The long-run law from each state: the limit of the lazy chain, by squaring."""
    limit = (P + np.eye(len(P))) / 2
    for _ in range(60):
        limit = limit @ limit
        limit /= limit.sum(axis=1, keepdims=True)
    return limit


def chain_value(P, r, start=0, discount=None, horizon=None):
    if horizon:
        steps = (np.linalg.matrix_power((discount or 1) * P, t) for t in range(horizon))
        return sum(step @ r for step in steps)[start]
    if discount is not None:
        return np.linalg.solve(np.eye(len(P)) - discount * P, r)[start]
    return (cesaro(P) @ r)[start]


def every_policy(P, R):
    """The chain and rewards of each deterministic policy."""
    states = np.arange(len(P))
    for actions in itertools.product(range(P.shape[1]), repeat=len(P)):
        yield P[states, actions], R[states, actions]


def dense_tables(env):
    tables = sg.tables(env)
    return tables, tables.P.toarray().reshape(*tables.R.shape, -1)
