"""What is kept of finished days: their totals, their stations' totals, and every wait."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from servicegym.common.arrays import Floats
from servicegym.common.jit import jit
from servicegym.systems.clinic.events import TOLERANCE, cost_so_far
from servicegym.systems.clinic.floor import Floor

TOTALS = COST, CUSTOMERS, STAY, STAY_SQUARED, TARDY, LONGEST, END = range(7)
BY_STATION = VISITS, WAIT, RED_FACES, OVERLAPPED, BUSY, STAFFED, OVERTIME = range(7)


class DayRecord(NamedTuple):
    """The record of one day, or of several."""

    totals: Floats  # (days, TOTALS)
    stations: Floats  # (days, stations, BY_STATION)
    waits: Floats  # before every visit, day by day

    @classmethod
    def blank(cls, days: int, stations: int, visits: int) -> "DayRecord":
        by_station = np.zeros((days, stations, len(BY_STATION)))
        return cls(np.zeros((days, len(TOTALS))), by_station, np.zeros(visits))

    @classmethod
    def of(cls, floor: Floor) -> "DayRecord":
        """The record of the day that has ended on `floor`."""
        record = cls.blank(1, len(floor.stations), floor.visits.size)
        visits = keep(floor, record, 0, 0)
        return record._replace(waits=record.waits[:visits].copy())

    @classmethod
    def joined(cls, records: Sequence["DayRecord"]) -> "DayRecord":
        return cls(*map(np.concatenate, zip(*records, strict=True)))

    def each(self) -> Iterator["DayRecord"]:
        """A record for each of its days."""
        ends = self.stations[:, :, VISITS].sum(axis=1).cumsum().astype(int).tolist()
        for n, (first, last) in enumerate(itertools.pairwise([0, *ends])):
            yield DayRecord(
                self.totals[n : n + 1], self.stations[n : n + 1], self.waits[first:last]
            )

    @property
    def reward(self) -> float:
        """The mean over its days."""
        return -float(self.totals[:, COST].mean())


@jit(refcount=False)
def keep(floor: Floor, record: DayRecord, n: int, visits: int) -> int:
    """Enter the day on `floor` as day n of a blank record, after so many `visits`' waits.

    Returns the number of waits that the record then holds.
    """
    day, count = floor.day[0], len(floor.stations)
    totals, stations = record.totals[n], record.stations[n]
    totals[COST], totals[CUSTOMERS], totals[TARDY] = cost_so_far(floor), day.customers, day.tardy
    for i in range(day.customers):
        stay = floor.customers[i].since - floor.customers[i].arrival
        totals[STAY] += stay
        totals[STAY_SQUARED] += stay * stay
        for column in range(0, floor.visits.shape[1], count):
            for j in range(count):
                visit = floor.visits[i, column + j]
                if not math.isnan(visit.minutes):
                    record.waits[visits] = visit.wait
                    visits += 1
                    totals[LONGEST] = max(totals[LONGEST], visit.wait)
                    stations[j, VISITS] += 1
                    stations[j, WAIT] += visit.wait
                    stations[j, RED_FACES] += visit.wait > day.red_limit + TOLERANCE
                    stations[j, BUSY] += visit.minutes
                    # For now, the end of the station's last visit.
                    stations[j, OVERTIME] = max(stations[j, OVERTIME], visit.start + visit.minutes)
    for opening in floor.openings:
        row = stations[opening.station]
        row[STAFFED] += opening.change * max(row[OVERTIME] - opening.minute, 0.0)
    for j in range(count):
        totals[END] = max(totals[END], stations[j, OVERTIME])
        stations[j, OVERLAPPED] = floor.stations[j].overlapped
        stations[j, OVERTIME] = max(stations[j, OVERTIME] - floor.stations[j].closes, 0.0)
    return visits
