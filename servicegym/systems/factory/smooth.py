"""The factory's periods with their corners rounded, and the gradient of their cost.

Every max(x, 0) in `systems.factory.dynamics` becomes (x + √(x² + τ²)) / 2. At τ = 0 these are the
env's own dynamics, and a test holds them to that. Here capacity and staff are laid out by the
episode's steps, so that they need no shifting.
"""

import math
from typing import NamedTuple

import numpy as np

from servicegym.common.arrays import Floats
from servicegym.common.jit import jit
from servicegym.systems.factory.dynamics import FactoryArrays
from servicegym.systems.factory.limits import Limit

_BUFFER, _SEATS, _BACKLOG = Limit.BUFFER.value, Limit.SEATS.value, Limit.BACKLOG.value
_LEVEL, _DEADLINE = Limit.LEVEL.value, Limit.DEADLINE.value


class Flows(NamedTuple):
    """Some episodes, or the gradient of their cost. The first two axes are episode and step."""

    work: Floats  # by station, with the step's arrivals
    finished: Floats  # today, before the step
    capacity: Floats  # by station
    staff: Floats  # by station
    held: Floats  # (periods, stations), the same in every episode

    @classmethod
    def zeros(cls, tables: FactoryArrays, episodes: int) -> "Flows":
        periods, stations = tables.demand.shape
        shape = episodes, tables.days * periods + tables.tour_station.shape[1], stations
        work, capacity, staff = np.zeros((3, *shape))
        return cls(work, np.zeros(shape[:2]), capacity, staff, np.zeros((periods, stations)))


@jit(inline=True)
def rounded(x: float, tau: float) -> tuple[float, float]:
    """max(x, 0) with its corner rounded, and the slope of that."""
    if x == -np.inf:
        return 0.0, 0.0
    root = math.sqrt(x * x + tau * tau)
    return (x + root) / 2, (1 + x / root) / 2 if root > 0 else 0.5


@jit
def run(
    tables: FactoryArrays, flows: Flows, first: int, end: int, tau: float, crew_tau: float
) -> float:
    """Run the steps from `first` to before `end`, and return their penalties.

    Beforehand, `flows.work` holds the arrivals of the steps after `first`.
    """
    periods, stations = tables.demand.shape
    penalties, output, cost = tables.penalties, np.empty(stations), 0.0
    for i in range(len(flows.work)):
        for t in range(first, end):
            period, done, left = t % periods, 0.0, 0.0
            for j in range(stations):
                work = flows.work[i, t, j]
                released = work * (1 - flows.held[period, j])
                output[j] = released - rounded(released - flows.capacity[i, t, j], tau)[0]
                cost += penalties[_BUFFER] * rounded(work - tables.buffer[period, j], tau)[0]
                cost += penalties[_BACKLOG] * (work - output[j]) * tables.must_clear[period, j]
                standing = flows.staff[i, t, j] - tables.seats[period, j]
                cost += penalties[_SEATS] * rounded(standing, crew_tau)[0]
                flows.work[i, t + 1, j] += work - output[j]
                for k in range(stations):
                    flows.work[i, t + 1, k] += output[j] * tables.routing[j, k]
                done += output[j] * tables.exits[j]
                left += work
            if period < periods - 1:
                flows.finished[i, t + 1] = today = flows.finished[i, t] + done
                if tables.due[period] > 0:
                    cost += penalties[_DEADLINE] * rounded(tables.due[period] - today, tau)[0]
            else:
                flows.finished[i, t + 1] = done
                cost += penalties[_LEVEL] * rounded(left - done - tables.allowance, tau)[0]
    return cost


@jit
def run_back(
    tables: FactoryArrays,
    flows: Flows,
    grads: Flows,
    first: int,
    end: int,
    tau: float,
    crew_tau: float,
) -> None:
    """The adjoint of `run`: carry the gradient `grads` back from step `end` to step `first`."""
    periods, stations = tables.demand.shape
    penalties, slopes = tables.penalties, np.empty(stations)
    for i in range(len(flows.work)):
        for t in range(end - 1, first - 1, -1):
            period, grad_done, grad_left = t % periods, grads.finished[i, t + 1], 0.0
            left = 0.0
            for j in range(stations):
                released = flows.work[i, t, j] * (1 - flows.held[period, j])
                slopes[j] = rounded(released - flows.capacity[i, t, j], tau)[1]
                left += flows.work[i, t, j]
            if period < periods - 1:
                if tables.due[period] > 0:
                    short = tables.due[period] - flows.finished[i, t + 1]
                    grad_done -= penalties[_DEADLINE] * rounded(short, tau)[1]
                grads.finished[i, t] = grad_done
            else:
                excess = left - flows.finished[i, t + 1] - tables.allowance
                grad_left = penalties[_LEVEL] * rounded(excess, tau)[1]
                grad_done -= grad_left
            for j in range(stations):
                work = flows.work[i, t, j]
                grad_backlog = (
                    grads.work[i, t + 1, j] + penalties[_BACKLOG] * tables.must_clear[period, j]
                )
                grad_output = grad_done * tables.exits[j] - grad_backlog
                for k in range(stations):
                    grad_output += grads.work[i, t + 1, k] * tables.routing[j, k]
                grad_released = grad_output * (1 - slopes[j])
                grads.capacity[i, t, j] += grad_output * slopes[j]
                grads.held[period, j] -= grad_released * work
                over = penalties[_BUFFER] * rounded(work - tables.buffer[period, j], tau)[1]
                grads.work[i, t, j] = (
                    grad_left + grad_backlog + over + grad_released * (1 - flows.held[period, j])
                )
                standing = flows.staff[i, t, j] - tables.seats[period, j]
                grads.staff[i, t, j] = penalties[_SEATS] * rounded(standing, crew_tau)[1]
