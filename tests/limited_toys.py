"""Small systems with metrics, and their optimum under limits from the occupation-measure LP."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from tests.toys import Dense, cesaro, env_of


class Metered(Dense):
    """`M[k][s][a]` is the amount of metric k. "rate" is a ratio, and "net" is affine."""

    M: list[list[list[float]]]

    def metrics(self, state, action):
        return {f"m{k}": amounts[state.s][action] for k, amounts in enumerate(self.M)}

    def summarise(self, metrics):
        first, last = metrics["m0"], metrics[f"m{len(self.M) - 1}"]
        return metrics | {"rate": 3 * first / (0.5 + last), "net": 2 + first - last}


class MeteredEpisodic(Metered):
    episodic = True

    def terminal(self, state):
        return state.s == len(self.P) - 1


class Toy(NamedTuple):
    P: np.ndarray
    R: np.ndarray
    M: np.ndarray
    episodic: bool = False
    discount: float | None = None
    horizon: int | None = None

    @property
    def env(self):
        system = MeteredEpisodic if self.episodic else Metered
        return env_of(system, P=self.P.tolist(), R=self.R.tolist(), M=self.M.tolist())

    @property
    def criterion(self):
        return {"discount": self.discount, "horizon": self.horizon}

    def figures(self, x):
        """The value and the metrics of an occupation measure, (states, actions)."""
        totals = np.tensordot(self.M, x) / (1 if self.episodic else x.sum())
        metrics = {f"m{k}": total for k, total in enumerate(totals)}
        metrics |= {"rate": 3 * totals[0] / (0.5 + totals[-1]), "net": 2 + totals[0] - totals[-1]}
        return float((x * self.R).sum()), metrics

    def measure(self, policy):
        """That of a table of probabilities, or of a function of the step that gives one."""
        table = policy if callable(policy) else lambda step: policy
        running = np.arange(len(self.P)) < len(self.P) - self.episodic
        now = np.eye(len(self.P))[0]
        if self.horizon:
            x = 0
            for step in range(self.horizon):
                used = (now * running)[:, None] * table(step)
                x, now = x + used, (self.discount or 1) * np.tensordot(used, self.P)
            return x
        chain = np.einsum("sa,sat->st", policy, self.P)
        if not (self.episodic or self.discount):
            return cesaro(chain)[0][:, None] * policy
        reached = np.linalg.matrix_power(np.eye(len(now)) + chain, len(now))[0] > 0
        kept = (self.discount or 1) * chain * (running & reached)[:, None]
        return (np.linalg.solve((np.eye(len(now)) - kept).T, now) * running)[:, None] * policy

    def lp(self, at_most=None, at_least=None, objective=None):
        """The optimum, or None if the limits cannot be met. Under the average it has the second
        set of variables that Hordijk and Kallenberg use for several closed classes."""
        states, discount = len(self.P), self.discount or 1
        out, into = np.kron(np.eye(states), np.ones(2)), self.P.reshape(-1, states).T
        start, blocks = np.eye(states)[0], self.horizon or 1
        if self.horizon:
            A = np.kron(np.eye(blocks), out) - discount * np.kron(np.eye(blocks, k=-1), into)
            b, counted = np.kron(np.eye(blocks)[0], start), np.ones(blocks)
        elif self.episodic or self.discount:
            rows = slice(states - self.episodic)
            A, b, counted = (out - discount * into)[rows], start[rows], np.ones(1)
        else:
            A = np.block([[out - into, 0 * out], [out, out - into]])
            b, counted = np.r_[0 * start, start], np.array([1, 0])
        running = (np.arange(states) < states - self.episodic)[:, None]

        def spread(table):
            return np.kron(counted, (table * running).ravel())

        weight = 1 if self.episodic else self.measure(np.full((states, 2), 0.5)).sum()
        totals = [spread(amounts) / weight for amounts in self.M]
        cuts = []
        for sign, limits in ((1, at_most or {}), (-1, at_least or {})):
            for name, bound in limits.items():
                row, side = {
                    "rate": (3 * totals[0] - bound * totals[-1], 0.5 * bound),
                    "net": (totals[0] - totals[-1], bound - 2),
                }.get(name) or (totals[int(name[1])], bound)
                cuts.append(sign * np.r_[row, side])
        cuts = np.reshape(cuts, (-1, A.shape[1] + 1))
        costs = -spread(self.R) if objective is None else totals[objective]
        result = linprog(costs, cuts[:, :-1], cuts[:, -1], A, b)
        assert result.status in (0, 2), result.message
        return None if result.status else result.fun * (-1 if objective is None else 1)


def random_toy(seed, branches=3, episodic=False, **criterion):
    """With few branches, policies are often multichain, and episodes can loop for ever."""
    rng = np.random.default_rng(seed)
    states = int(rng.integers(4, 9))
    P = np.zeros((states, 2, states))
    for s, a in np.ndindex(states, 2):
        targets = rng.choice(states, rng.integers(1, branches + 1), replace=False)
        P[s, a, targets] = rng.dirichlet(np.full(len(targets), 3))
    R, M = rng.normal(size=(states, 2)), rng.random((3, states, 2))
    if episodic:  # the first action always moves on, and every step costs
        P[:, 0] = 0.7 * P[:, 0] + 0.3 * np.eye(states, k=1)
        P[-1], R = np.eye(states)[-1], -np.abs(R)
    return Toy(P, R, M, episodic, **criterion)


def random_limits(toy, seed):
    """One to three limits near the metrics of a random policy, so that most bind and some fail."""
    rng = np.random.default_rng(seed)
    metrics = toy.figures(toy.measure(rng.dirichlet([1, 1], len(toy.P))))[1]
    limits = {"at_most": {}, "at_least": {}}
    for name in rng.choice(list(metrics), rng.integers(1, 4), replace=False).tolist():
        limits[rng.choice(list(limits))][name] = metrics[name] + 0.03 * rng.normal()
    return limits
