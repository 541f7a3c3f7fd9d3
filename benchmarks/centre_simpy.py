"""A plain SimPy model of a contact centre under `c_mu`, as a peer and as a check.

Each customer is a process that waits for a server or for their patience to run out. It takes only
centres whose patience and service rates are the same all day.
"""

import random

import simpy

from servicegym.systems.centre.description import Centre


class SimPyCentre:
    """One day. An event is an arrival, a hang-up or a completion."""

    def __init__(self, centre: Centre, seed: int) -> None:
        self.centre, self.chance, self.world = centre, random.Random(seed), simpy.Environment()
        self.queues = {name: [] for name in centre.classes}
        self.servers, self.busy = {}, dict.fromkeys(centre.pools, 0)
        self.order = sorted(centre.pairs, key=self.rank)
        self.events, self.cost, self.end = 0, 0.0, centre.periods * centre.interval
        cv = centre.busyness_cv
        busyness = self.chance.gammavariate(cv**-2, cv**2) if cv else 1
        self.world.process(self.shifts())
        for name, rates in zip(centre.classes, centre.arrival_rates.T * busyness, strict=True):
            self.world.process(self.arrivals(name, rates.tolist() * centre.repeat))

    def run(self) -> float:
        """The day's cost."""
        self.world.run(self.end)
        for name, queue in self.queues.items():
            own = self.centre.classes[name]
            for came, _ in queue:
                self.cost += own.abandonment_cost + own.waiting_cost * (self.end - came)
        return self.cost

    def rank(self, pair: tuple[str, str]) -> tuple[float, float]:
        pool, own = self.centre.pools[pair[0]], self.centre.classes[pair[1]]
        urgency = own.waiting_cost + (own.abandonment_cost / own.patience if own.patience else 0)
        return pool.costs.get(pair[1], 0), -urgency * pool.rates[pair[1]]

    def shifts(self):
        for counts in self.centre.servers.tolist() * self.centre.repeat:
            self.servers = dict(zip(self.centre.pools, counts, strict=True))
            self.dispatch()
            yield self.world.timeout(self.centre.interval)

    def arrivals(self, name: str, rates: list[float]):
        for period, rate in enumerate(rates):
            end = (period + 1) * self.centre.interval
            while rate and self.world.now + (gap := self.chance.expovariate(rate)) < end:
                yield self.world.timeout(gap)
                self.world.process(self.customer(name))
            yield self.world.timeout(end - self.world.now)

    def dispatch(self) -> None:
        for pool, name in self.order:
            while self.queues[name] and self.busy[pool] < self.servers[pool]:
                self.busy[pool] += 1
                self.queues[name].pop(0)[1].succeed(pool)

    def customer(self, name: str):
        own, came, answered = self.centre.classes[name], self.world.now, self.world.event()
        self.events += 1
        if len(self.queues[name]) == own.cap:
            self.cost += own.abandonment_cost
            return
        self.queues[name].append((came, answered))
        self.dispatch()
        if own.patience:
            yield answered | self.world.timeout(self.chance.expovariate(1 / own.patience))
        else:
            yield answered
        self.cost += own.waiting_cost * (self.world.now - came)
        if answered.triggered:
            pool = self.centre.pools[answered.value]
            self.cost += pool.costs.get(name, 0)
            yield self.world.timeout(self.chance.expovariate(pool.rates[name]))
            self.busy[answered.value] -= 1
            self.dispatch()
        else:
            self.queues[name].remove((came, answered))
            self.cost += own.abandonment_cost
        self.events += 1
