"""The service factory's reference value: the LP's optimum, or a bound if demand is noisy."""

from collections.abc import Sequence

import numpy as np

from servicegym.baselines.factory import Timetable
from servicegym.common.arrays import Floats
from servicegym.envs.base import ServiceEnv
from servicegym.envs.factory import ServiceFactoryEnv
from servicegym.exact.factory.episode import best_course
from servicegym.scoring.reference import ReferenceValue
from servicegym.scoring.results import Solution
from servicegym.systems.factory.dynamics import HIRED, OVERNIGHT, PENALTY, WAGES
from servicegym.systems.factory.limits import Limit


class FactoryReference(ReferenceValue):
    episodes = 20

    def __init__(self, env: ServiceFactoryEnv) -> None:
        super().__init__(env)
        self._task = env.task
        self.deterministic = env.task.demand_noise == 0

    def optimum(self) -> Solution | None:
        if not self.deterministic:
            return None
        course = best_course(self._task, self._task.forecast(0, self._task.steps))
        value = -course.cost
        lower, upper = sorted((value, -course.bound))
        return Solution(value, lower, upper, "exact", Timetable(self.env, course.actions))

    def bounds(self, seeds: Sequence[int]) -> Floats:
        episodes = (self.env.arrivals_of(int(seed)) for seed in seeds)
        return np.array([-best_course(self._task, arrivals).bound for arrivals in episodes])

    def record(self, env: ServiceEnv) -> Floats:
        assert isinstance(env, ServiceFactoryEnv)
        return env.totals.copy()

    def metrics(self, records: Sequence[Floats]) -> dict[str, float]:
        """Means for a day. Only the limits that this factory has are reported."""
        daily, plant = np.mean(records, axis=0) / self._task.days, self._task.plant
        limits = plant.factory.limits
        applies = {
            Limit.BUFFER: np.isfinite(plant.buffer).any(),
            Limit.SEATS: np.isfinite(plant.seats).any(),
            Limit.BACKLOG: plant.must_clear.any(),
            Limit.LEVEL: self._task.level > 0,
            Limit.DEADLINE: plant.due.any(),
            Limit.FULL_TIME: limits.min_full_time > 0 and not plant.tours.full_time.all(),
            Limit.SWITCHING: limits.max_switching < 1 and plant.tours.switching.any(),
        }
        columns = {"wages": WAGES, "penalty": PENALTY, "workers": HIRED, "overnight": OVERNIGHT}
        columns |= {f"{kind.name.lower()}_breach": kind for kind in Limit if applies[kind]}
        return {name: float(daily[column]) for name, column in columns.items()}
