"""The peer of the clinic's event loop: the same clinic as a plain SimPy model, under `lcw`."""

import math
import random
from dataclasses import dataclass, field

import simpy

from servicegym.systems.clinic.description import Clinic
from servicegym.systems.clinic.floor import Day

Visits = dict[str, float]  # minutes by station


@dataclass
class Waiting:
    eligible: set[str]
    called: simpy.Event


@dataclass
class SimPyDay:
    clinic: Clinic
    customers: list[tuple[float, Visits]]
    system_times: list[float] = field(default_factory=list)
    waits: list[float] = field(default_factory=list)

    def run(self) -> "SimPyDay":
        self.env = simpy.Environment()
        self.line: list[Waiting] = []
        self.free = dict.fromkeys(self.clinic.stations, 0)
        self.remaining = {
            name: sum(name in visits for _, visits in self.customers) for name in self.free
        }
        for minute in {minute for each in self.clinic.stations.values() for minute in each.opens}:
            self.env.process(self.start_servers(minute))
        for arrival, visits in self.customers:
            self.env.process(self.customer(arrival, visits))
        self.env.run()
        return self

    def start_servers(self, minute: float):
        yield self.env.timeout(minute)
        for name, station in self.clinic.stations.items():
            self.free[name] += station.opens.count(minute)
        self.dispatch()

    def customer(self, arrival: float, visits: Visits):
        yield self.env.timeout(arrival)
        needs = set(visits)
        while needs:
            eligible = {
                name for name in needs if needs.isdisjoint(self.clinic.stations[name].after)
            }
            since, called = self.env.now, self.env.event()
            self.line.append(Waiting(eligible, called))
            self.dispatch()
            name = yield called
            self.waits.append(self.env.now - since)
            yield self.env.timeout(visits[name])
            needs.remove(name)
            self.free[name] += 1
            self.remaining[name] -= 1
        self.system_times.append(self.env.now - arrival)
        self.dispatch()

    def workload(self, name: str) -> float:
        station = self.clinic.stations[name]
        return self.remaining[name] * station.mean / len(station.opens)

    def dispatch(self) -> None:
        free = [name for name, servers in self.free.items() if servers]
        for name in sorted(free, key=self.workload, reverse=True):
            for waiting in [each for each in self.line if name in each.eligible][: self.free[name]]:
                self.line.remove(waiting)
                self.free[name] -= 1
                waiting.called.succeed(name)


def random_customers(clinic: Clinic, chance: random.Random) -> list[tuple[float, Visits]]:
    book = clinic.arrivals
    count = min(max(round(chance.gauss(book.mean, book.sd)), book.least), book.most)
    places = [slot * book.slot_minutes for slot, n in enumerate(book.slots) for _ in range(n)]
    return [
        (
            abs(chance.gauss(places[int((i + 0.5) * len(places) / count)], book.lateness_sd)),
            {
                name: chance.gammavariate(station.cv**-2, station.mean * station.cv**2)
                for name, station in clinic.stations.items()
                if chance.random() < station.share
            },
        )
        for i in range(count)
    ]


def customers_of(clinic: Clinic, day: Day) -> list[tuple[float, Visits]]:
    return [
        (arrival, {name: x for name, x in zip(clinic.names, row, strict=True) if not math.isnan(x)})
        for arrival, row in zip(day.arrivals.tolist(), day.minutes.tolist(), strict=True)
    ]
