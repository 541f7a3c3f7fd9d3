"""A server who learns and forgets: Ryder, Ross and Musacchio, "Optimal service policies under
learning effects"."""

from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from servicegym.common.arrays import Array
from servicegym.common.parameters import (
    Count,
    NonNegative,
    Pair,
    Positive,
    PositiveCount,
)
from servicegym.systems.finite import ContinuousTimeSystem, Transition, ratio


def _levels_for_each(value: Any) -> Any:
    """A number, or a flat list of skill levels, stands for both classes."""
    levels = value if isinstance(value, list | tuple) else [value]
    return levels if any(isinstance(each, list | tuple) for each in levels) else (levels, levels)


Levels = Annotated[tuple[Positive, ...], Field(min_length=1)]


class LearningServer(ContinuousTimeSystem):
    """One server, two queues. The paper's λ, μ, φ, ψ and K are the first five parameters."""

    actions = ("attend class 0", "attend class 1")
    vectorized = True

    arrival_rates: Pair[NonNegative] = (0.16875, 0.16875)
    service_rates: Annotated[tuple[Levels, Levels], BeforeValidator(_levels_for_each)] = (
        (0.25, 0.35, 0.45),
        (0.25, 0.35, 0.45),
    )
    learning_rates: Pair[NonNegative] = (1 / 128, 1 / 128)
    forgetting_rates: Pair[NonNegative] = (1 / 384, 1 / 384)
    buffers: Pair[PositiveCount] = (9, 9)
    holding_costs: Pair[NonNegative] = (1, 1)
    overflow_cost: NonNegative = 100
    sla_threshold: Count | None = None
    sla_cost: NonNegative = 25

    def variables(self) -> dict[str, tuple[int, int]]:
        jobs = {f"jobs_{c}": (0, self.buffers[c]) for c in (0, 1)}
        return jobs | {f"skill_{c}": (0, len(self.service_rates[c]) - 1) for c in (0, 1)}

    def start(self) -> tuple[int, ...]:
        return 0, 0, 0, 0

    def clock_rate(self) -> float:
        fastest = max(map(max, self.service_rates))
        changes = max(self.learning_rates) + max(self.forgetting_rates)
        return sum(self.arrival_rates) + fastest + changes

    def speed(self, state: Any, c: int) -> Array:
        """The service rate for class c."""
        return np.asarray(np.take(self.service_rates[c], state[2 + c]))

    def allowed(self, state: Any, action: int) -> Any:
        return (state[action] > 0) | (state[1 - action] == 0)

    def reward(self, state: Any, action: int) -> Any:
        holding = sum(self.holding_costs[c] * state[c] for c in (0, 1))
        lost = self.overflow_cost * self._overflow(state)
        return -(holding + lost + self.sla_cost * self._breaches(state))

    def transitions(self, state: Any, action: int) -> Iterator[Transition]:
        def moved(variable: int, by: Any) -> list[Any]:
            return [value + by * (v == variable) for v, value in enumerate(state)]

        other, working = 1 - action, state[action] > 0
        can_learn = working & (state[2 + action] < len(self.service_rates[action]) - 1)
        for c in (0, 1):
            yield self.arrival_rates[c], moved(c, state[c] < self.buffers[c])
        yield self.speed(state, action) * working, moved(action, -1)
        yield self.learning_rates[action] * can_learn, moved(2 + action, 1)
        yield self.forgetting_rates[other] * (state[2 + other] > 0), moved(2 + other, -1)

    def metrics(self, state: Any, action: int) -> dict[str, Any]:
        jobs, working = state.jobs_0 + state.jobs_1, state[action] > 0
        metrics = {
            "jobs": jobs,
            "wait": jobs - working,
            "utilisation": working,
            "overflow": self._overflow(state),
            "throughput": self.speed(state, action) * working,
            "mean_speed": (self.speed(state, 0) + self.speed(state, 1)) / 2,
            "jobs_0": state.jobs_0,
            "jobs_1": state.jobs_1,
            "speed_0": self.speed(state, 0),
            "speed_1": self.speed(state, 1),
        }
        if self.sla_threshold is not None:
            metrics["sla_breaches"] = self._breaches(state)
        return metrics

    def summarise(self, metrics: dict[str, float]) -> dict[str, float]:
        return metrics | {"wait": ratio(metrics["wait"], metrics["throughput"])}

    def _overflow(self, state: Any) -> Any:
        """The rate at which jobs are turned away."""
        return sum(self.arrival_rates[c] * (state[c] == self.buffers[c]) for c in (0, 1))

    def _breaches(self, state: Any) -> Any:
        """How many queues are longer than the service-level threshold."""
        if self.sla_threshold is None:
            return 0
        return sum(state[c] > self.sla_threshold for c in (0, 1))
