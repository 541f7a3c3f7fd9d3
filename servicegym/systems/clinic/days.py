"""Random days: who comes, when, and how long each visit will take."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from servicegym.common.arrays import Array, Floats
from servicegym.common.draws import gamma, normal
from servicegym.common.jit import jit
from servicegym.common.streams import new_streams, uniform
from servicegym.systems.clinic.description import Clinic
from servicegym.systems.clinic.floor import Day, Days


class ClinicDemand(NamedTuple):
    """The clinic's distributions, for compiled code."""

    mean: float
    sd: float
    least: int
    most: int
    slot_minutes: float
    lateness_sd: float
    places: Floats  # (slots,), the places up to and including each slot
    stations: Floats  # (stations, 3): mean, cv, share

    @classmethod
    def of(cls, clinic: Clinic) -> "ClinicDemand":
        book = clinic.arrivals
        return cls(
            *(book.mean, book.sd, book.least, book.most, book.slot_minutes, book.lateness_sd),
            np.cumsum(book.slots, dtype=float),
            np.array([(each.mean, each.cv, each.share) for each in clinic.stations.values()]),
        )

    def day(self, seed: int | np.random.Generator) -> Day:
        """The day that `env.reset(seed=seed)` begins."""
        return Day(*draw(self, new_streams(np.random.default_rng(seed), 1), 0))

    def days(self, seed: int | np.random.SeedSequence, count: int) -> Iterator[Day]:
        """That many independent days."""
        generator = np.random.default_rng(seed)
        for done in range(0, count, 1_000):
            streams = new_streams(generator, min(1_000, count - done))
            yield from (Day(*draw(self, streams, i)) for i in range(len(streams)))

    def batches(self, seed: int | np.random.SeedSequence, count: int) -> Iterator[Days]:
        """The same days, a batch at a time."""
        return Days.batches(self.days(seed, count))


@jit
def draw(demand: ClinicDemand, streams: Array, stream: int) -> tuple[Floats, Floats]:
    """The arrivals and minutes of a `Day`."""
    heads = math.floor(demand.mean + demand.sd * normal(streams, stream) + 0.5)
    count = min(max(heads, demand.least), demand.most)
    arrivals = np.empty(count)
    slot = 0
    for i in range(count):
        place = (i + 0.5) * demand.places[-1] / count
        while demand.places[slot] <= place:
            slot += 1
        arrival = abs(slot * demand.slot_minutes + demand.lateness_sd * normal(streams, stream))
        k = i
        while k > 0 and arrivals[k - 1] > arrival:
            arrivals[k] = arrivals[k - 1]
            k -= 1
        arrivals[k] = arrival

    stations = demand.stations
    # Nobody comes for nothing. Until a customer needs some station, each share is conditional
    # on needing that one or a later one.
    first_share = np.zeros(len(stations))
    any_later = 0.0
    for j in range(len(stations) - 1, -1, -1):
        share = stations[j, 2]
        any_later += share * (1 - any_later)
        first_share[j] = share / any_later if share else 0.0
    minutes = np.empty((count, len(stations)))
    for i in range(count):
        needs_some = False
        for j in range(len(stations)):
            share = stations[j, 2] if needs_some else first_share[j]
            minutes[i, j] = np.nan
            if stations[j, 2] == 1 or uniform(streams, stream) < share:
                needs_some = True
                minutes[i, j] = stations[j, 0] * gamma(stations[j, 1], streams, stream)
    return arrivals, minutes
