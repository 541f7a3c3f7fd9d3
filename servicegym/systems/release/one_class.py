"""Release systems with one class of job, and one server or two."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from servicegym.common.arrays import Array
from servicegym.common.caching import cached_property
from servicegym.common.parameters import NonNegative, Positive, PositiveCount
from servicegym.systems.finite import Transition
from servicegym.systems.release.work import ReleaseSystem, ValueCurve, Work


class OneClassRelease(ReleaseSystem):
    """The paper's λ, a, b, h and τ_min are the first five parameters, in that order."""

    arrival_rate: NonNegative = 0.5
    value_rate: Positive = 0.5
    max_value: NonNegative = 100
    holding_cost: NonNegative = 4
    min_time: NonNegative = 1
    capacity: PositiveCount = 30
    step_time: NonNegative | None = None
    value_curve: ValueCurve | None = None

    @cached_property
    def work(self) -> Work:
        return Work(
            self.dt,
            self.value_rate,
            self.max_value,
            self.min_time,
            self.step_time,
            self.value_curve,
        )

    @property
    def works(self) -> tuple[Work, ...]:
        return (self.work,)

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_arrivals("arrival_rate", self.arrival_rate, self.arrival_rate)
        if self.work.curve is not None:
            self.warn_of_unused(["value_rate", "max_value"], "has no effect beside value_curve")
        if self.step_time is not None:
            self.warn_of_unused(["value_rate"], "has no effect beside step_time")
        return self

    def start(self) -> tuple[int, ...]:
        return (0,) * (1 + self.servers)

    def in_service(self, states: Array) -> tuple[Array, Array, list[Array]]:
        jobs, *periods = states.T
        return jobs, np.zeros_like(jobs), periods

    def allowed(self, state: Any, action: int) -> Array:
        jobs, *periods = state
        each = [self.work.may(t, jobs > i, _releases(action, i)) for i, t in enumerate(periods)]
        return np.asarray(np.logical_and.reduce(each))

    def substitute(self, state: Any, action: int) -> Any:
        jobs, *periods = state
        wrong = [~self.work.may(t, jobs > i, _releases(action, i)) for i, t in enumerate(periods)]
        return action ^ sum(flip << i for i, flip in enumerate(wrong))

    def reward(self, state: Any, action: int) -> Any:
        done, _ = _split(state, action)
        holding = self.holding_cost * self.dt * (state.jobs - len(done))
        return sum(map(self.work.value, done)) - holding

    def transitions(self, state: Any, action: int) -> Iterator[Transition]:
        done, kept = _split(state, action)
        jobs = state.jobs - len(done)
        periods = [(t + 1) * (jobs > i) for i, t in enumerate(kept + [0] * len(done))]
        arrival = min(self.arrival_rate * self.dt, 1)
        yield arrival, (np.minimum(jobs + 1, self.capacity), *periods)
        yield 1 - arrival, (jobs, *periods)

    def metrics(self, state: Any, action: int) -> dict[str, Any]:
        done, _ = _split(state, action)
        jobs = state.jobs - len(done)
        lost_rate = self.arrival_rate * (jobs == self.capacity)
        return self._flow(jobs, len(done), sum(map(self.work.quality, done)), lost_rate)


class DiscretionaryRelease(OneClassRelease):
    """One server decides, each period, whether the job in hand is good enough (section 4.1)."""

    actions = ("keep", "release")

    def variables(self) -> dict[str, tuple[int, int]]:
        return {"jobs": (0, self.capacity), "periods": (0, self.work.latest)}


class TwoServerRelease(OneClassRelease):
    """Two servers share one queue (section 5)."""

    actions = ("keep both", "release older", "release younger", "release both")
    servers = 2

    def variables(self) -> dict[str, tuple[int, int]]:
        periods = (0, self.work.latest)
        return {"jobs": (0, self.capacity), "older": periods, "younger": periods}

    def size(self) -> int:
        return (self.capacity + 1) * (self.work.latest + 1) * (self.work.latest + 2) // 2


def _releases(action: int, server: int) -> bool:
    """Bit i of an action releases the i-th oldest job in service."""
    return bool(action >> server & 1)


def _split(state: Any, action: int) -> tuple[list[Any], list[Any]]:
    """The periods worked on the jobs that the action releases, and on those that it keeps."""
    _, *periods = state
    return (
        [t for i, t in enumerate(periods) if _releases(action, i)],
        [t for i, t in enumerate(periods) if not _releases(action, i)],
    )
