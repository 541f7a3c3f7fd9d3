"""Release systems with one server and two classes of job (section 6)."""

from collections.abc import Callable, Iterator
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AliasChoices, BeforeValidator, Field, model_validator

from servicegym.common.arrays import Array
from servicegym.common.caching import cached_property
from servicegym.common.parameters import NonNegative, Pair, Positive, PositiveCount
from servicegym.systems.finite import Transition
from servicegym.systems.release.work import ReleaseSystem, ValueCurve, Work


def _curve_for_each(value: Any) -> Any:
    """One curve (a list of points, or a path) stands for both classes."""
    is_list = isinstance(value, list | tuple)
    first = value[0] if is_list and value else None
    is_point = isinstance(first, list | tuple) and first and isinstance(first[0], int | float)
    return value if is_list and not is_point else (value, value)


CurvePair = Annotated[tuple[ValueCurve | None, ValueCurve | None], BeforeValidator(_curve_for_each)]


class TwoClassSystem(ReleaseSystem):
    """Each parameter in the plural is a pair, or one value for both classes."""

    arrival_rates: Pair[NonNegative] = (0.25, 0.25)
    value_rates: Pair[Positive] = (1, 0.25)
    max_values: Pair[NonNegative] = (100, 50)
    holding_costs: Pair[NonNegative] = (4, 1)
    min_times: Pair[NonNegative] = (1, 1)
    capacity: PositiveCount = 5
    step_times: Pair[NonNegative | None] = Field(
        default=(None, None), validation_alias=AliasChoices("step_times", "step_time")
    )
    value_curves: CurvePair = Field(
        default=(None, None), validation_alias=AliasChoices("value_curves", "value_curve")
    )

    @cached_property
    def works(self) -> tuple[Work, ...]:
        each = self.value_rates, self.max_values, self.min_times, self.step_times, self.value_curves
        return tuple(Work(self.dt, *own) for own in zip(*each, strict=True))

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_arrivals("arrival_rates", self.arrival_rates, sum(self.arrival_rates))
        _ = self.works
        return self

    def jobs(self, state: Any) -> Array:
        raise NotImplementedError

    def start(self) -> tuple[int, ...]:
        return (0,) * len(self.variables())

    def in_service(self, states: Array) -> tuple[Array, Array, list[Array]]:
        *jobs, periods, serving = states.T
        return np.sum(jobs, axis=0), serving, [periods]

    def allowed(self, state: Any, action: int) -> Array:
        present = self.jobs(state) > 0
        return self._in_service(state, lambda work: work.may(state.periods, present, action > 0))

    def metrics(self, state: Any, action: int) -> dict[str, Any]:
        released = action > 0
        jobs = self.jobs(state) - released
        quality = released * self._in_service(state, lambda work: work.quality(state.periods))
        lost_rate = sum(self.arrival_rates) * (jobs == self.capacity)
        return self._flow(jobs, released, quality, lost_rate)

    def _service_variables(self) -> dict[str, tuple[int, int]]:
        return {"periods": (0, max(work.latest for work in self.works)), "serving": (0, 1)}

    def _earned(self, state: Any, action: int) -> Array:
        return (action > 0) * self._in_service(state, lambda work: work.value(state.periods))

    def _in_service(self, state: Any, of: Callable[[Work], Array]) -> Array:
        return np.where(state.serving == 0, *map(of, self.works))


class TwoClassRelease(TwoClassSystem):
    """Complete information: each job's class is seen on arrival (section 6.2)."""

    actions = ("keep", "release, take class 0", "release, take class 1")

    def variables(self) -> dict[str, tuple[int, int]]:
        jobs = (0, self.capacity)
        return {"jobs_0": jobs, "jobs_1": jobs, **self._service_variables()}

    def size(self) -> int:
        mixes = self.capacity * (self.capacity + 1) // 2
        return 1 + mixes * sum(work.latest + 1 for work in self.works)

    def jobs(self, state: Any) -> Array:
        return np.asarray(state.jobs_0 + state.jobs_1)

    def reward(self, state: Any, action: int) -> Array:
        left = self._left(state, action)
        holding = sum(cost * jobs for cost, jobs in zip(self.holding_costs, left, strict=True))
        return np.asarray(self._earned(state, action) - self.dt * holding)

    def transitions(self, state: Any, action: int) -> Iterator[Transition]:
        left = self._left(state, action)
        busy, room = sum(left) > 0, sum(left) < self.capacity
        periods, serving = state.periods, state.serving
        if action > 0:
            wanted = action - 1
            periods, serving = 0, np.where(left[wanted] > 0, wanted, 1 - wanted)
        periods = (periods + 1) * busy
        chances = [rate * self.dt for rate in self.arrival_rates]
        yield chances[0], (left[0] + room, left[1], periods, np.where(busy, serving, 0))
        yield chances[1], (left[0], left[1] + room, periods, np.where(busy, serving, 1))
        yield 1 - sum(chances), (*left, periods, serving * busy)

    def metrics(self, state: Any, action: int) -> dict[str, Any]:
        jobs_0, jobs_1 = self._left(state, action)
        return super().metrics(state, action) | {"jobs_0": jobs_0, "jobs_1": jobs_1}

    def _left(self, state: Any, action: int) -> list[Any]:
        """The jobs of each class after the release."""
        return [state[c] - (action > 0) * (state.serving == c) for c in (0, 1)]


class TwoClassReleasePartial(TwoClassSystem):
    """Partial information: a job's class is seen only when its service begins (section 6.1).

    No decision can depend on a waiting job's class, so those classes stay independent draws.
    Charging each waiting job the arrival-weighted mean holding cost is therefore exact, and the
    paper's integer program over sequences of classes is not needed.
    """

    actions = ("keep", "release")

    def variables(self) -> dict[str, tuple[int, int]]:
        return {"jobs": (0, self.capacity), **self._service_variables()}

    def jobs(self, state: Any) -> Array:
        return np.asarray(state.jobs)

    def reward(self, state: Any, action: int) -> Array:
        mean = np.dot(self._shares(), self.holding_costs)
        jobs, known = state.jobs - action, (state.jobs > 0) & (action == 0)
        holding = mean * (jobs - known) + np.take(self.holding_costs, state.serving) * known
        return np.asarray(self._earned(state, action) - self.dt * holding)

    def transitions(self, state: Any, action: int) -> Iterator[Transition]:
        jobs, known = state.jobs - action, (state.jobs > 0) & (action == 0)
        periods = (state.periods * known + 1) * (jobs > 0)
        arrival = min(sum(self.arrival_rates) * self.dt, 1)
        for chance, then in ((arrival, np.minimum(jobs + 1, self.capacity)), (1 - arrival, jobs)):
            for drawn, share in enumerate(self._shares()):
                serving = np.where(known, state.serving, drawn * (then > 0))
                yield chance * share, (then, periods, serving)

    def _shares(self) -> list[float]:
        total = sum(self.arrival_rates)
        return [rate / total if total else 0.5 for rate in self.arrival_rates]
