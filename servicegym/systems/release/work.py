"""What the release systems share: a job's value over time, its limits, and the metrics."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from servicegym.common.arrays import Array, Floats
from servicegym.common.caching import cached_property
from servicegym.common.parameters import NonNegative, Positive
from servicegym.systems.finite import FiniteSystem, ratio

MAX_PERIODS = 10**12
MAX_CURVE_POINTS = 100_000

Points = tuple[tuple[float, float], ...]


def _read_points(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    from servicegym.common.sheets import read_sheet

    points: list[tuple[float, float]] = []
    for row in read_sheet(value, required=("time", "value")).rows:
        points.append((row.number("time", least=0), row.number("value", least=0)))
        if len(points) > 1 and points[-1][0] <= points[-2][0]:
            raise row.error("each time must be later than the one before")
    if not any(height > 0 for _, height in points):
        raise ValueError(f"{value}: no row has a value above 0")
    return points


def _check_points(points: Points) -> Points:
    if any(later <= earlier for (earlier, _), (later, _) in pairwise(points)):
        raise ValueError("each point's time must be later than the one before")
    if not any(value > 0 for _, value in points):
        raise ValueError("must have a (time, value) point with a value above 0")
    return points


ValueCurve = Annotated[
    tuple[tuple[NonNegative, NonNegative], ...],
    Field(max_length=MAX_CURVE_POINTS),
    BeforeValidator(_read_points),
    AfterValidator(_check_points),
]
"""(time, value) points, or the path of a table with those two columns."""


@dataclass(frozen=True)
class Work:
    """One class of job: what it earns after t periods, and when it may and must be released."""

    dt: float
    value_rate: float
    max_value: float
    min_time: float
    step_time: float | None
    curve: Points | None

    def __post_init__(self) -> None:
        if self.step_time is not None and self.curve is not None:
            raise ValueError("step_time and value_curve are both given: choose one")
        if not max(self.min_time, self._time_to_finish()) / self.dt <= MAX_PERIODS:
            raise ValueError(
                f"dt={self.dt:g}, value_rate={self.value_rate:g}: a job could take more than "
                f"{MAX_PERIODS:.0e} periods; use a longer dt"
            )

    @cached_property
    def earliest(self) -> int:
        """The periods after which release is allowed (the paper's t_min)."""
        return max(1, self._periods(self.min_time))

    @cached_property
    def latest(self) -> int:
        """The periods after which release is forced (t_max)."""
        return max(self.earliest, self._periods(self._time_to_finish()))

    @cached_property
    def top(self) -> float:
        return self.max_value if self.curve is None else float(self._points[1].max())

    def value(self, periods: Array) -> Floats:
        """The value of a job released after this many periods: f(t) of eq 1, or its stand-in."""
        if self.curve is not None:
            return np.asarray(np.interp(periods * self.dt, *self._points))
        if self.step_time is not None:
            return np.where(periods >= self._periods(self.step_time), self.max_value, 0.0)
        return np.asarray(-self.max_value * np.expm1(-self.value_rate * self.dt * periods))

    def quality(self, periods: Array) -> Floats:
        """The value as a share of the most that the job could earn."""
        return self.value(periods) / (self.top or 1.0)

    def may(self, periods: Array, present: Array, release: bool) -> Array:
        """Whether a job with this much work done may be released, or else kept."""
        return present & (periods >= self.earliest) if release else periods < self.latest

    @cached_property
    def _points(self) -> Floats:
        assert self.curve is not None
        origin = [] if self.curve[0][0] == 0 else [(0.0, 0.0)]
        return np.array([*origin, *self.curve]).T

    def _time_to_finish(self) -> float:
        """When the value first reaches 99% of its top."""
        if self.curve is None:
            return math.log(100) / self.value_rate if self.step_time is None else self.step_time
        times, values = self._points
        i = int(np.argmax(values >= 0.99 * self.top))
        span = slice(max(i - 1, 0), i + 1)
        return float(np.interp(0.99 * self.top, values[span], times[span]))

    def _periods(self, time: float) -> int:
        return math.ceil(time / self.dt - 1e-9)


class ReleaseSystem(FiniteSystem):
    """A step is one period: release, pay for the jobs left, work, then perhaps an arrival."""

    vectorized = True
    servers: ClassVar[int] = 1

    dt: Positive = 0.25

    @property
    def works(self) -> tuple[Work, ...]:
        """One for each class of job."""
        raise NotImplementedError

    def in_service(self, states: Array) -> tuple[Array, Array, list[Array]]:
        """For rows of states: the jobs present, the class in service, and each server's periods."""
        raise NotImplementedError

    def step_length(self) -> float:
        return self.dt

    def _check_arrivals(self, name: str, value: object, total_rate: float) -> None:
        if total_rate * self.dt > 1 + 1e-12:
            raise ValueError(
                f"{name}={value} with dt={self.dt:g} makes the chance of an arrival in one period "
                f"{total_rate * self.dt:g}: {name} × dt must be at most 1"
            )

    def _flow(self, jobs: Array, released: Any, quality: Any, lost_rate: Array) -> dict[str, Any]:
        """One step's metrics. `jobs` is counted after the release, as in the paper's Table 1."""
        busy = np.minimum(jobs, self.servers)
        return {
            "jobs": jobs,
            "wait": jobs - busy,
            "quality": quality / self.dt,
            "utilisation": busy / self.servers,
            "overflow": lost_rate,
            "throughput": released / self.dt,
        }

    def summarise(self, metrics: dict[str, float]) -> dict[str, float]:
        throughput = metrics["throughput"]
        return metrics | {
            "wait": ratio(metrics["wait"], throughput),
            "quality": ratio(metrics["quality"], throughput),
            "service_time": ratio(metrics["utilisation"] * self.servers, throughput),
        }
