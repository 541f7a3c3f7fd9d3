"""A neural network that hires the factory's workers."""

from collections.abc import Mapping

import numpy as np

from servicegym.baselines.learned.base import Arrays, LearnedPolicy
from servicegym.baselines.learned.mlp import Mlp, Tape
from servicegym.common.arrays import Array, Bools, Floats, Ints
from servicegym.envs.base import ServiceEnv
from servicegym.envs.factory import ServiceFactoryEnv
from servicegym.systems.factory.dynamics import DAY, FINISHED, PERIOD, WORK, WORKERS
from servicegym.systems.factory.episode import ActionScale

DAY_KINDS = 3  # the first day, those between, and the last


class HiringPolicy(LearnedPolicy):
    """At each start time, a network says how many workers start each tour.

    It sees the day's head counts, the units finished, each station's work and the capacity already
    hired. It also sees which start time this is, on the first day, the last or one between. Its
    outputs go through a softplus, in units of `crew`. The share of its work that a station holds
    back follows a timetable, `held`, by period.
    """

    kind, for_one_family = "factory", True

    def __init__(self, arrays: Mapping[str, Array]) -> None:
        super().__init__(arrays)
        self.mlp, self.held = Mlp.from_arrays(arrays), arrays["held"]
        self.seen, self.scale, self.crew = arrays["seen"], arrays["scale"], float(arrays["crew"])
        self._days, self._starts = int(arrays["days"]), arrays["start_number"]
        most_on_tour, most_at_once = arrays["most"].tolist()
        self._action_scale = ActionScale(most_on_tour, most_at_once, arrays["steepness"])
        self.shape = (int(arrays["size"]),)

    @staticmethod
    def blank(env: ServiceFactoryEnv, hidden: tuple[int, ...]) -> Arrays:
        """The arrays of a network for this factory, with all weights 0."""
        tables, plant, scale = env.tables, env.task.plant, env.task.scale
        seen = np.r_[WORKERS : tables.flags_at, tables.capacity_at : tables.staff_at]
        flow = plant.daily_work / plant.periods
        units = np.where(seen < tables.flags_at, 2 * flow, 4 * flow)
        units[seen < WORK] = scale.most_at_once
        units[seen == FINISHED] = plant.daily_work
        sizes = len(seen) + DAY_KINDS * len(plant.starts), *hidden, len(plant.tours)
        return Mlp(sizes, "tanh").arrays() | {
            "held": np.zeros(plant.demand.shape),
            "seen": seen,
            "scale": 1 / units,
            "crew": np.array(flow / tables.tour_output.max(axis=1).mean() / 4),
            "days": np.array(tables.days),
            "start_number": tables.start_number,
            "most": np.array([scale.most_on_tour, scale.most_at_once]),
            "steepness": scale.steepness,
            "size": np.array(tables.size),
        }

    def scores(self, seen: Floats, days: Ints, periods: Ints, tape: Tape | None = None) -> Array:
        """The network's outputs, given the entries `self.seen` of states at start times."""
        inputs = np.zeros((len(seen), self.mlp.sizes[0]), np.float32)
        inputs[:, : len(self.seen)] = seen * self.scale
        kinds = np.where(days == self._days - 1, 2, np.minimum(days, 1))
        moments = len(self.seen) + DAY_KINDS * self._starts[periods] + kinds
        inputs[np.arange(len(seen)), moments] = 1
        return self.mlp(inputs, tape)

    def act(
        self, observations: Array, masks: Bools | None, generator: np.random.Generator
    ) -> Array:
        days, periods = observations[:, [DAY, PERIOD]].astype(np.int64).T
        workers = np.zeros((len(observations), self.mlp.sizes[-1]))
        if (now := self._starts[periods] >= 0).any():
            scores = self.scores(observations[now][:, self.seen], days[now], periods[now])
            workers[now] = self.crew * np.logaddexp(scores, 0)
        return self._action_scale.action(workers, self.held[periods])

    def misfit(self, env: ServiceEnv) -> str | None:
        if not isinstance(env, ServiceFactoryEnv):
            return "it is another system"
        theirs = self.blank(env, ())
        for name in ("days", "start_number", "size", "most", "steepness"):
            if theirs[name].shape != self.arrays[name].shape or not np.allclose(
                theirs[name], self.arrays[name]
            ):
                return "the days, the start times, the tours or the size of a crew differ"
        return None
