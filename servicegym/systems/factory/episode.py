"""The factory as an episode of a few days: its parameters, action scale and penalties."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from pydantic import model_validator

from servicegym.common.arrays import Array, Floats
from servicegym.common.errors import TooLargeError
from servicegym.common.parameters import Parameters, PositiveCount, Share
from servicegym.systems.factory.description import Factory, load_factory
from servicegym.systems.factory.feasibility import (
    check_level,
    feasibility_test,
    free_flow,
    out_of_reach,
)
from servicegym.systems.factory.limits import Limit
from servicegym.systems.factory.plant import Plant, make_plant
from servicegym.systems.factory.tours import MAX_TOUR_PERIODS

MAX_EPISODE_STATION_PERIODS = 100_000
HOLD_POWER = 4
USUAL_COVER = 2.0
"""At an action of 0 the regular tours can process this many times the mean load. It is generous
because too few workers cost far more than too many."""
FLEXIBLE_SHARE = 0.02
"""At an action of 0, the part-time and switching workers as a share of the others."""
MAX_STEEPNESS = 4096
"""Beyond this a float32 action could not say precisely how many workers start."""


class ServiceFactory(Parameters):
    """The arguments of `ServiceFactory-v0`, whose docstring explains them."""

    factory: Factory
    profile: str | None = None
    demand: str | None = None
    starts: str | list[PositiveCount | str] | None = None
    policy: str = "r3b"
    level: float | Literal["max"] = 0.99
    days: PositiveCount = 3
    demand_noise: Share = 0.0

    @model_validator(mode="before")
    @classmethod
    def _read(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        read = {**values, "factory": load_factory(values.get("factory"))}
        if "level" in values and check_level(values["level"]) is None:
            read["level"] = "max"
        return read

    def plant(self) -> Plant:
        plant = make_plant(
            self.factory,
            profile=self.profile,
            demand=self.demand,
            starts=self.starts,
            policy=self.policy,
        )
        most_days = min(
            MAX_EPISODE_STATION_PERIODS // plant.demand.size,
            MAX_TOUR_PERIODS // (len(plant.starts) * plant.tours.station.size),
        )
        if self.days > most_days:
            raise TooLargeError(
                f"days={self.days:,}: must be at most {most_days:,} for this factory; "
                "use fewer days, or longer periods"
            )
        return plant

    def service_level(self, plant: Plant) -> float:
        reach = feasibility_test(plant, shifts=True)
        if self.level == "max":
            return reach.max_level
        if self.level > reach.max_level:
            raise ValueError(out_of_reach(plant, self.level, reach))
        return self.level


@dataclass(frozen=True, eq=False)
class ActionScale:
    """How an action in [-1, 1] becomes workers and shares held back, and the reverse.

    With u = (action + 1) / 2, a tour gets most_on_tour × sqrt(u) / (1 + steepness × (1 - u))
    workers: none at -1, its usual crew at 0, and the most at 1. If a start time's tours add up to
    more than `most_at_once`, they shrink in proportion. A station holds back max(action, 0) ** 4.
    """

    most_on_tour: float
    most_at_once: float
    steepness: Floats

    @classmethod
    def of(cls, plant: Plant, room: float = 1.0) -> "ActionScale":
        """The scale whose caps are `room` times the crews that the peak flow needs."""
        tours, flow = plant.tours, free_flow(plant, shifts=False)
        regular, at = tours.regular, tours.station[:, 0]
        fastest, output = np.zeros((2, len(plant.stations)))
        np.maximum.at(fastest, tours.station.ravel(), tours.output.ravel())
        np.add.at(output, at[regular], tours.output[regular].sum(axis=1) * len(plant.starts))
        crews = room * np.ceil(flow.max(axis=0) / fastest - 1e-9).clip(min=1)
        usual = (
            USUAL_COVER * np.divide(flow.sum(axis=0), output, out=0 * output, where=output > 0)[at]
        )
        usual[~regular] = FLEXIBLE_SHARE * usual[regular].sum() / max(1, (~regular).sum())
        most = float(crews.max())
        steepness = np.sqrt(2) * most / usual.clip(most / MAX_STEEPNESS, most / 2) - 2
        return cls(most, float(crews.sum()), steepness)

    def action(self, workers: Floats, held: Floats) -> Array:
        """The float32 action for these workers and shares, rounded towards doing more work."""
        share, k = np.minimum(workers / self.most_on_tour, 1), self.steepness
        root = 2 * share * (1 + k) / (1 + np.sqrt(1 + 4 * share**2 * k * (1 + k)))
        u = np.minimum(root**2, 1)
        holds = np.where(held > 0, held.clip(0, 1) ** (1 / HOLD_POWER), -1.0)
        return np.concatenate([_rounded_up(2 * u - 1), -_rounded_up(-holds)], axis=-1)


def _rounded_up(values: Floats) -> Array:
    single = values.astype(np.float32)
    return np.where(single < values, np.nextafter(single, np.float32(1)), single)


def least_penalties(plant: Plant) -> Floats:
    """Dollars for each unit by which each kind of `Limit` is broken, before any are raised.

    A unit of work costs three times the least wages that take one through the factory, with each
    type of worker at its highest wage. A worker costs the dearest tour.
    """
    tours, workers = plant.tours, plant.factory.workers.values()
    highest = [(np.hstack([w.wage, *w.shift_wages.values()]).max(), w.rate) for w in workers]
    unit_cost = np.array(
        [
            min(wage / rate[name] for wage, rate in highest if rate.get(name))
            for name in plant.stations
        ]
    )
    per_unit = free_flow(plant, shifts=False).sum(axis=0) @ unit_cost / plant.daily_work
    penalties = np.full(len(Limit), 3 * per_unit)
    penalties[[Limit.SEATS, Limit.FULL_TIME, Limit.SWITCHING]] = tours.cost.max()
    return penalties


@dataclass(frozen=True, eq=False)
class FactoryEpisode:
    """All that fixes an episode's dynamics and rewards."""

    plant: Plant
    level: float
    days: int
    demand_noise: float
    scale: ActionScale
    penalties: Floats

    @property
    def steps(self) -> int:
        return self.days * self.plant.periods

    def forecast(self, first: int, periods: int) -> Floats:
        """The mean arrivals in `periods` periods from step `first`."""
        return self.plant.demand[(first + np.arange(periods)) % self.plant.periods]
