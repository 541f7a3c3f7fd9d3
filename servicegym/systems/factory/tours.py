"""The tours that a policy allows. A tour is a worker type, a shift, and a station for each half."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from servicegym.common.arrays import Bools, Floats, Ints
from servicegym.common.errors import TooLargeError
from servicegym.systems.factory.description import Factory

MAX_TOUR_PERIODS = 10_000_000
"""The most tours × start times × periods in the longest tour: about the entries of the LP."""


class Flexibility(NamedTuple):
    backlogging: bool
    switching: bool
    part_time: bool


POLICIES = {
    f"r{number}{suffix}": Flexibility(bool(suffix), number in (1, 3), number in (2, 3))
    for number in range(4)
    for suffix in ("", "b")
}


class Tour(NamedTuple):
    worker: str
    shift: str
    first_station: str
    second_station: str


@dataclass(frozen=True, eq=False)
class Tours:
    """Every allowed tour. Only its cost depends on its start time.

    Attributes:
        cost: (starts, tours) The wages of one worker (the paper's C).
        length: (tours,) Periods from start to end, with the break.
        station: (tours, longest) Where the worker is in each period; -1 on a break or afterwards.
        output: (tours, longest) The units that the worker can process there (the paper's beta).
    """

    names: list[Tour]
    cost: Floats
    length: Ints
    full_time: Bools
    switching: Bools
    station: Ints
    output: Floats

    def __len__(self) -> int:
        return len(self.names)

    @property
    def longest(self) -> int:
        return int(self.station.shape[1])

    @property
    def regular(self) -> Bools:
        """The tours that no staffing limit restricts: at one station, and full-time if any is."""
        return (self.full_time | ~self.full_time.any()) & ~self.switching


def allowed_tours(factory: Factory, policy: str, starts: Ints) -> Tours:
    flexibility, rules = POLICIES[policy], factory.rules
    shifts = {
        name: shift
        for name, shift in factory.shifts.items()
        if shift.full_time or flexibility.part_time
    }
    if not shifts:
        raise ValueError(
            f"policy={policy!r} allows no part-time work, and no shift has full_time = true"
        )
    names, pauses, longest = [], [], 0
    for worker_name, worker in factory.workers.items():
        skills = [station for station in factory.stations if worker.rate.get(station)]
        for shift_name, shift in shifts.items():
            worked, switch_pause = sum(shift.halves), shift.break_periods(rules.switch_break)
            may_switch = (
                flexibility.switching
                and shift.halves[1] > 0
                and worked + switch_pause <= factory.periods
            )
            for first in skills:
                for second in skills if may_switch else [first]:
                    names.append(Tour(worker_name, shift_name, first, second))
                    pauses.append(shift.break_periods(0) if first == second else switch_pause)
                    longest = max(longest, worked + pauses[-1])
                _check_size(len(names), len(starts), longest)

    index = {name: j for j, name in enumerate(factory.stations)}
    wages = {
        (name, shift): np.take(worker.shift_wages.get(shift, worker.wage), starts, mode="clip")
        for name, worker in factory.workers.items()
        for shift in shifts
    }
    cost, length = np.zeros((len(starts), len(names))), np.zeros(len(names), dtype=np.int64)
    station = np.full((len(names), longest), -1, dtype=np.int64)
    output = np.zeros((len(names), longest))
    for i, (tour, pause) in enumerate(zip(names, pauses, strict=True)):
        worker, (before, after) = factory.workers[tour.worker], shifts[tour.shift].halves
        length[i] = end = before + pause + after
        for half, name in (
            (slice(before), tour.first_station),
            (slice(end - after, end), tour.second_station),
        ):
            station[i, half] = index[name]
            output[i, half] = worker.rate[name] * factory.period_hours
        output[i, list({0, end - 1})] *= rules.edge_productivity
        paid = end if rules.break_paid else end - pause
        cost[:, i] = wages[tour.worker, tour.shift] * factory.period_hours * paid
    full_time = np.array([shifts[tour.shift].full_time for tour in names])
    switching = np.array([tour.first_station != tour.second_station for tour in names])
    return Tours(names, cost, length, full_time, switching, station, output)


def _check_size(tours: int, start_times: int, longest: int) -> None:
    if tours * start_times * longest > MAX_TOUR_PERIODS:
        raise TooLargeError(
            f"{tours:,} tours or more × {start_times:,} start times × {longest:,} periods is past "
            f"the limit of {MAX_TOUR_PERIODS:,}; use fewer start times, shifts or skills, or a "
            "policy without switching"
        )
