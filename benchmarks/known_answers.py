"""`python -m benchmarks.known_answers [SEEDS]`: how often the default runs' 95% intervals hold the
true value, on unlike systems whose answer is known."""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from scipy import stats

import servicegym as sg
from servicegym.envs.finite import FiniteEnv


class Wards(sg.ContinuousTimeSystem):
    """Independent Erlang loss systems. The cost is the mean number in a ward."""

    actions = ("admit",)
    vectorized = True
    beds: int = 30
    load: float = 21.0

    def variables(self):
        return {f"ward_{k}": (0, self.beds) for k in range(5)}

    def start(self):
        return (0,) * 5

    def clock_rate(self):
        return 5 * (self.load + self.beds)

    def reward(self, state, action):
        return -sum(state) / 5

    def transitions(self, state, action):
        for k, patients in enumerate(state):
            yield self.load * (patients < self.beds), _moved(state, k, 1)
            yield patients, _moved(state, k, -1)


class Priorities(sg.ContinuousTimeSystem):
    """One server and eight classes, for which the cμ rule is optimal but for the caps."""

    actions = tuple(f"serve {k}" for k in range(8))
    vectorized = True
    arrival_rate: float = 0.15

    def variables(self):
        return {f"jobs_{k}": (0, 30) for k in range(8)}

    def start(self):
        return (0,) * 8

    def clock_rate(self):
        return 8 * self.arrival_rate + RATES.max()

    def allowed(self, state, action):
        return (state[action] > 0) | (sum(state) == 0)

    def reward(self, state, action):
        return -sum(cost * jobs for cost, jobs in zip(COSTS, state, strict=True))

    def transitions(self, state, action):
        for k, jobs in enumerate(state):
            yield self.arrival_rate * (jobs < 30), _moved(state, k, 1)
        yield RATES[action] * (state[action] > 0), _moved(state, action, -1)


COSTS, RATES = 1 + 3 * np.arange(8) % 8, 1 + 0.2 * np.arange(8)
C_MU = sg.batched(lambda jobs: ((jobs > 0) * COSTS * RATES).argmax(axis=1))


def _moved(state, k, change):
    return (*state[:k], state[k] + change, *state[k + 1 :])


def line(stations: int, load: float = 0.5) -> gym.Env:
    """M/M/1 queues in tandem."""
    classes = {f"c{k}": {"next": {f"c{k + 1}": 1}} for k in range(stations - 1)}
    classes[f"c{stations - 1}"] = {}
    classes["c0"]["arrival_rate"] = load
    servers = {f"s{k}": {"rates": {f"c{k}": 1}} for k in range(stations)}
    return gym.make("servicegym/Network-v0", network={"classes": classes, "servers": servers})


def _wards() -> tuple[Any, Any, float]:
    chances = stats.poisson.pmf(np.arange(31), 21.0)
    admit = sg.batched(lambda patients: np.zeros(len(patients), int))
    return FiniteEnv(system_class=Wards), admit, -chances @ np.arange(31) / chances.sum()


def _priorities() -> tuple[Any, Any, float]:
    """Cobham's formula for preemptive priorities."""
    order = np.argsort(-COSTS * RATES)
    rates, loads = RATES[order], np.cumsum(0.15 / RATES[order])
    higher, residual = loads - 0.15 / rates, np.cumsum(0.15 / rates**2)
    stays = (1 / rates + residual / (1 - loads)) / (1 - higher)
    return FiniteEnv(system_class=Priorities), C_MU, -0.15 * COSTS[order] @ stays


def _solved(name: str, baseline: str) -> tuple[Any, Any, float]:
    return name, sg.baseline(name, baseline), sg.evaluate(name, baseline).value


CASES: dict[str, Callable[[], tuple[Any, Any, float]]] = {
    "M/M/1 at load 0.8": lambda: (line(1, 0.8), "c_mu", -4.0),
    "70 M/M/1 stations in tandem": lambda: (line(70), "c_mu", -70.0),
    "DiscretionaryRelease, single_threshold": lambda: _solved(
        "DiscretionaryRelease", "single_threshold"
    ),
    "LearningServer, lqf": lambda: _solved("LearningServer", "lqf"),
    "NModel, c_mu, at load 0.8": lambda: _solved(
        gym.make("servicegym/NModel-v0", load=0.8, caps=[40, 80]), "c_mu"
    ),
    "five wards of 30 beds": _wards,
    "eight classes under cμ": _priorities,
}
"""Each gives an env, a policy and its true value."""

SLOW = list(CASES)[-3:]
"""These get an eighth of the seeds."""


def main(seeds: int = 40) -> None:
    warnings.simplefilter("ignore")
    print(
        "| System | Seeds | Intervals that hold | Mean error, in standard errors | Standard error |"
    )
    print("|---|--:|--:|--:|--:|")
    for name, build in CASES.items():
        env, policy, truth = build()
        count = max(seeds // 8, 1) if name in SLOW else seeds
        scores = [sg.evaluate(env, policy, method="simulation", seed=k) for k in range(count)]
        errors = np.array([(score.value - truth) / score.stderr for score in scores])
        held = int((np.abs(errors) < stats.t.ppf(0.975, 19)).sum())
        size = np.mean([score.stderr for score in scores]) / abs(truth)
        print(f"| {name} | {count} | {held} | {errors.mean():.2f} | {size:.2%} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
