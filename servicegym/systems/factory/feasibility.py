"""The paper's feasibility test (eqs 14 and 15): how fast work can flow with unlimited staff."""

import math
from typing import NamedTuple

import numpy as np

from servicegym.common.arrays import Floats
from servicegym.systems.factory.plant import Plant

DECIMALS = 5
"""A highest level is rounded down to these: at its exact value the LP is ill-conditioned."""


class Reach(NamedTuple):
    """The least work that can be in the factory at the end of a day, and its service level."""

    min_inventory: float
    max_level: float

    @classmethod
    def of(cls, plant: Plant, inventory: float) -> "Reach":
        inventory = max(inventory, 0.0)
        level = plant.daily_work / (plant.daily_work + inventory)
        return cls(inventory, math.floor(level * 10**DECIMALS + 1e-7) / 10**DECIMALS)


def free_flow(plant: Plant, *, shifts: bool) -> Floats:
    """Each station's work in each period of a repeating day, if it is all processed at once.

    With `shifts`, work waits through the periods in which no allowed tour covers its station.
    """
    same = np.eye(len(plant.stations))

    def carried(work: Floats, period: int) -> Floats:
        done = work * plant.covered[period] if shifts else work
        return work - done + done @ plant.routing

    from_today: Floats = np.zeros(len(same))
    from_yesterday: Floats = same
    for period, arrivals in enumerate(plant.demand):
        from_today = carried(from_today + arrivals, period)
        from_yesterday = carried(from_yesterday, period)
    overnight = np.linalg.solve((same - from_yesterday).T, from_today)
    work = plant.demand.copy()
    work[0] += overnight
    for period in range(1, plant.periods):
        work[period] += carried(work[period - 1], period - 1)
    return work


def feasibility_test(plant: Plant, *, shifts: bool = False) -> Reach:
    """The highest service level with unlimited staff and buffers. The paper ignores `shifts`."""
    last = free_flow(plant, shifts=shifts)[-1]
    done = last * plant.covered[-1] if shifts else last
    return Reach.of(plant, float(last.sum() - done @ plant.exits))


def check_level(level: object) -> float | None:
    """A service level as a number, or None for "max"."""
    if isinstance(level, str) and level.strip().lower() == "max":
        return None
    if isinstance(level, int | float) and not isinstance(level, bool) and 0 <= level <= 1:
        return float(level)
    raise ValueError(f"level={level!r}: must be a share from 0 to 1, such as 0.99, or 'max'")


def out_of_reach(plant: Plant, level: float, reach: Reach) -> str:
    """Why `level` is above what the shifts can reach."""
    message = (
        f"level={level:.10g} cannot be reached: the highest service level that the shifts can "
        f"reach is {reach.max_level:.{DECIMALS}f}, with {reach.min_inventory:,.2f} units still in "
        "the factory at the end of the day"
    )
    ideal = feasibility_test(plant).max_level
    if ideal > reach.max_level:
        message += f" (with staff in every period it would be {ideal:.{DECIMALS}f})"
    return message
