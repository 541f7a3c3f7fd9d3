"""Recorded days: who came, where they went, and when."""

import datetime
import graphlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import PurePath

import numpy as np

from servicegym.common.arrays import Floats, Ints
from servicegym.common.caching import cached_property
from servicegym.common.errors import TooLargeError
from servicegym.common.sheets import Skipped
from servicegym.systems.clinic.description import Site
from servicegym.systems.clinic.floor import Day

MAX_ROUNDS = 50
"""How many times a customer may start over by returning to a station."""

INSTANT = 1e-5
"""Recorded times that differ by less than this many minutes are the same."""


@dataclass(frozen=True)
class VisitLog:
    """Recorded days. Times are minutes from each day's opening.

    Customers are in order of day and arrival, and visits in order of customer and start.

    Attributes:
        place: The file, for messages.
        names: The stations.
        opening: The clock time of minute 0, in minutes since midnight, if it is known.
        day: Each customer's day, from 0.
        arrival: Each customer's arrival.
        customer: Each visit's customer.
        station: Its station.
        start: When it started; NaN throughout unless the log is `timed`.
        minutes: How long it took.
        server: Who served, numbered from 0, if the log says.
        columns: The file's header for each column that was read.
        notes: How the file was read, in sentences.
        dates: Those of the first day and the last, if the log has dates.
        skipped: The bad rows that were left out.
    """

    place: str
    names: list[str]
    opening: float | None
    day: Ints
    arrival: Floats
    customer: Ints
    station: Ints
    start: Floats
    minutes: Floats
    server: Ints | None
    columns: dict[str, str]
    notes: list[str]
    dates: tuple[datetime.date, datetime.date] | None
    skipped: Skipped = field(default_factory=Skipped)

    @property
    def timed(self) -> bool:
        """Whether it says when each visit took place, and not only how long it was."""
        return not np.isnan(self.start[0])

    @property
    def days(self) -> int:
        return int(self.day[-1]) + 1

    @cached_property
    def firsts(self) -> Ints:
        """Each customer's first visit."""
        return np.flatnonzero(np.diff(self.customer, prepend=-1))

    @property
    def ends(self) -> Floats:
        """When each visit ended."""
        return self.start + self.minutes

    @property
    def stays(self) -> Floats:
        """Each customer's minutes from arriving to the end of their last visit."""
        return whole_if_near(np.maximum.reduceat(self.ends, self.firsts) - self.arrival)

    @property
    def source(self) -> str:
        """The file's name and its dates, for a reader."""
        days = [f"{day:%a} {day.day} {day:%B %Y}" for day in dict.fromkeys(self.dates or ())]
        return PurePath(self.place).name + (f", {' to '.join(days)}" if days else "")

    @cached_property
    def waits(self) -> Floats:
        """The wait before each visit: since the customer's last one ended, or since arriving."""
        # Visits may overlap, so the last to end is found as a running maximum of their ranks.
        ends = self.ends
        order = np.lexsort((ends, self.customer))
        latest = order[np.maximum.accumulate(order.argsort())]
        ready = np.roll(ends[latest], 1)
        ready[self.firsts] = self.arrival
        return whole_if_near(np.maximum(self.start - ready, 0))

    def by_day(self) -> Iterator[tuple[slice, slice]]:
        """Each day's customers, and its visits."""
        customers = np.searchsorted(self.day, np.arange(self.days + 1))
        visits = np.searchsorted(self.customer, customers)
        for own, made in zip(
            itertools.pairwise(customers), itertools.pairwise(visits), strict=True
        ):
            yield slice(*own), slice(*made)

    def visit_columns(self, clinic: Site) -> Ints:
        """Each visit's column in its `Day`. A return to a station begins another round."""
        count, columns = len(self.names), self.station.copy()
        keys = np.sort(self.customer * count + self.station)
        earlier = clinic.predecessors
        order = list(graphlib.TopologicalSorter(dict(enumerate(earlier))).static_order())
        bounds = [*self.firsts.tolist(), len(columns)]
        for i in np.unique(keys[1:][np.diff(keys) == 0] // count).tolist():
            own = slice(bounds[i], bounds[i + 1])
            rounds = _rounds(self.station[own].tolist(), earlier, order)
            if max(rounds) >= MAX_ROUNDS:
                raise TooLargeError(
                    f"{self.place}: a customer returns to stations in more than the limit of "
                    f"{MAX_ROUNDS} rounds; for several days, add a column named day"
                )
            columns[own] += count * np.array(rounds)
        return columns

    def replays(self, clinic: Site) -> list[Day]:
        """The days, for a policy to play."""
        count, columns, days = len(self.names), self.visit_columns(clinic), []
        for customers, visits in self.by_day():
            width = (columns[visits].max() // count + 1) * count
            minutes = np.full((customers.stop - customers.start, width), np.nan)
            minutes[self.customer[visits] - customers.start, columns[visits]] = self.minutes[visits]
            days.append(Day(self.arrival[customers], minutes))
        return days


def whole_if_near(minutes: Floats) -> Floats:
    """Undo a file's rounding, which could put a wait of just 20 minutes over that limit."""
    return np.where(np.abs(minutes - minutes.round()) < INSTANT, minutes.round(), minutes)


def _rounds(stations: list[int], earlier: list[list[int]], order: list[int]) -> list[int]:
    """The round of each of a customer's visits. `order` is one that precedence allows."""
    rounds, current, number = [], set[int](), 0
    for j in stations:
        if j in current:
            current, number = set(), number + 1
        current.add(j)
        rounds.append(number)
    # A first visit that must precede another cannot be left for a later round.
    first = {j: stations.index(j) for j in stations}
    for j in reversed(order):
        for k in earlier[j]:
            if j in first and k in first:
                rounds[first[k]] = min(rounds[first[k]], rounds[first[j]])
    return rounds
