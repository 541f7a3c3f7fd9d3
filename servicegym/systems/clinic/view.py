"""What a scheduler can see of the floor, as one flat observation; and the way back."""

from typing import NamedTuple

import numpy as np

from servicegym.common.arrays import Array, Bools, Floats
from servicegym.common.jit import jit
from servicegym.systems.clinic.description import MAX_SERVERS, MAX_STATIONS
from servicegym.systems.clinic.events import LONGEST_SEEN, holds, look_ahead, seen, weigh
from servicegym.systems.clinic.floor import NONE, Floor

_FLAG, _MINUTES, _HEADS = (0, 1), (0, LONGEST_SEEN), (0, 2_000)

DAY_COLUMNS = {
    "minute": _MINUTES,
    "customers": _HEADS,
    "to_come": _HEADS,
    "waiting": _HEADS,
    "in_service": _HEADS,
}
STATION_COLUMNS = {
    "asking": _FLAG,
    "open": (0, MAX_SERVERS),
    "free": (0, MAX_SERVERS),
    "remaining": _HEADS,
    "queue": _HEADS,
    "opens_in": _MINUTES,
    "delay": _MINUTES,
}
CUSTOMER_COLUMNS = {
    "eligible": _FLAG,
    "turn": _HEADS,
    "station": (0, MAX_STATIONS),
    "wait": _MINUTES,
    "total_wait": _MINUTES,
    "system_time": _MINUTES,
    "visit_time": _MINUTES,
    "overage": (-LONGEST_SEEN, LONGEST_SEEN),
    "work_left": _MINUTES,
    "next_delay": _MINUTES,
}
MINUTE, CUSTOMERS, TO_COME, WAITING, IN_SERVICE = range(len(DAY_COLUMNS))
ASKING, OPEN, FREE, REMAINING, QUEUE, OPENS_IN, DELAY = range(len(STATION_COLUMNS))
ELIGIBLE, TURN, STATION, WAIT, TOTAL_WAIT, SYSTEM_TIME, VISIT_TIME, OVERAGE, WORK, NEXT_DELAY = (
    range(len(CUSTOMER_COLUMNS))
)
NEEDS = len(CUSTOMER_COLUMNS)  # a customer's row ends in one flag for each station
DAY_WIDTH, STATION_WIDTH = len(DAY_COLUMNS), len(STATION_COLUMNS)


class ObservationLayout(NamedTuple):
    """An observation is the day's figures, a row for each station, and one for each customer."""

    stations: int
    places: int

    @property
    def first_customer(self) -> int:
        return DAY_WIDTH + self.stations * STATION_WIDTH

    @property
    def size(self) -> int:
        return self.first_customer + self.places * (NEEDS + self.stations)

    def bounds(self) -> tuple[Floats, Floats]:
        row = [*CUSTOMER_COLUMNS.values(), *[_FLAG] * self.stations]
        pairs: list[tuple[float, float]] = [
            *DAY_COLUMNS.values(),
            *[*STATION_COLUMNS.values()] * self.stations,
        ]
        heads = 0, max(_HEADS[1], self.places)
        pairs, row = ([heads if x is _HEADS else x for x in each] for each in (pairs, row))
        low, high = np.array(pairs + row * self.places, dtype=np.float32).T
        return low.copy(), high.copy()

    def split(self, observations: Array) -> tuple[Array, Array, Array]:
        """The three parts of NumPy or torch observations, keeping any leading axes."""
        *batch, _ = observations.shape
        stations = observations[..., DAY_WIDTH : self.first_customer]
        customers = observations[..., self.first_customer :]
        return (
            observations[..., :DAY_WIDTH],
            stations.reshape(*batch, self.stations, STATION_WIDTH),
            customers.reshape(*batch, self.places, NEEDS + self.stations),
        )

    def masks(self, observations: Array) -> Bools:
        """Each eligible customer, and last the pass."""
        masks = np.ones((len(observations), self.places + 1), dtype=bool)
        masks[:, :-1] = observations[:, self.first_customer :: NEEDS + self.stations] > 0
        return masks


@jit(refcount=False)
def _station_row(j: int) -> int:
    return DAY_WIDTH + j * STATION_WIDTH


@jit(refcount=False)
def _customer_row(floor: Floor, i: int) -> int:
    return _station_row(len(floor.stations)) + i * (NEEDS + len(floor.stations))


@jit(refcount=False)
def observe(floor: Floor, out: Floats, mask: Array) -> None:
    """Write the observation and the action mask into arrays of zeros."""
    day, stations = floor.day[0], len(floor.stations)
    out[MINUTE], out[CUSTOMERS] = seen(day.now), day.customers
    out[TO_COME], out[WAITING], out[IN_SERVICE] = (
        day.customers - day.arrived,
        day.waiting,
        day.serving,
    )
    mask[-1] = 1
    _observe_stations(floor, out)
    for k in range(day.waiting + day.serving):
        i = floor.line[k] if k < day.waiting else floor.serving[k - day.waiting]
        customer, row = floor.customers[i], _customer_row(floor, i)
        elapsed = day.now - customer.since
        if k < day.waiting:
            out[row + TURN], out[row + WAIT] = k + 1, seen(elapsed)
            out[row + TOTAL_WAIT] = seen(customer.waited + elapsed)
        else:
            out[row + STATION], out[row + VISIT_TIME] = customer.station + 1, seen(elapsed)
            out[row + TOTAL_WAIT] = seen(customer.waited)
        out[row + SYSTEM_TIME] = seen(max(day.now - customer.arrival, 0.0))
        out[row + OVERAGE], out[row + WORK] = seen(customer.overage), seen(customer.work)
        for j in range(stations):
            out[row + NEEDS + j] = (customer.needs >> j) & 1
        if k < day.waiting and holds(customer.eligible, day.asking):
            out[row + ELIGIBLE] = mask[i] = 1
            later, least = customer.needs & ~(1 << day.asking), LONGEST_SEEN
            for j in range(stations):
                if holds(later, j) and later & floor.stations[j].after == 0:
                    least = min(least, out[_station_row(j) + DELAY])
            out[row + NEXT_DELAY] = least if later else 0.0


@jit(refcount=False)
def _observe_stations(floor: Floor, out: Floats) -> None:
    day = floor.day[0]
    for k in range(len(floor.openings) - 1, day.opened - 1, -1):
        opening = floor.openings[k]
        if opening.change > 0:
            out[_station_row(opening.station) + OPENS_IN] = seen(opening.minute - day.now)
    for j in range(len(floor.stations)):
        station, row, queue = floor.stations[j], _station_row(j), 0
        for k in range(day.waiting):
            queue += (floor.customers[floor.line[k]].eligible >> j) & 1
        out[row + ASKING], out[row + OPEN], out[row + FREE] = (
            j == day.asking,
            station.open,
            max(station.free, 0),
        )
        out[row + REMAINING], out[row + QUEUE] = station.remaining, queue
        if station.open:
            delay = max(queue + 1 - station.free, 0) * station.mean / station.open
        else:
            delay = out[row + OPENS_IN] + queue * station.mean / station.servers
        out[row + DELAY] = seen(delay)


@jit(refcount=False)
def restore(floor: Floor, observation: Floats) -> bool:
    """Put on `floor` what the observation shows of stations and waiting customers, at minute 0.

    Returns whether it is consistent enough to be indexed safely; a rescaled one is not.
    """
    day = floor.day[0]
    day.now, day.asking = 0.0, NONE
    day.customers, day.serving = int(observation[CUSTOMERS]), int(observation[IN_SERVICE])
    day.arrived = day.customers - int(observation[TO_COME])
    day.to_come = day.free = day.waiting = wanted = 0
    floor.line[:] = nobody = len(floor.line)
    for j in range(len(floor.stations)):
        station, row = floor.stations[j], _station_row(j)
        station.free = int(observation[row + FREE])
        station.remaining = int(observation[row + REMAINING])
        station.open = int(observation[row + OPEN])
        weigh(floor, j)
        day.to_come += observation[row + OPENS_IN] > 0  # only whether there are any can be seen
        day.free |= (station.free > 0) << j
        if observation[row + ASKING] > 0:
            day.asking = j
    for i in range(len(floor.customers)):
        customer, row = floor.customers[i], _customer_row(floor, i)
        customer.needs = customer.eligible = 0
        if 1 <= observation[row + TURN] <= len(floor.line):
            floor.line[int(observation[row + TURN]) - 1] = i
            day.waiting += 1
            customer.since, customer.arrival = (
                -observation[row + WAIT],
                -observation[row + SYSTEM_TIME],
            )
            customer.waited = observation[row + TOTAL_WAIT] + customer.since
            customer.overage = observation[row + OVERAGE]
            for j in range(len(floor.stations)):
                customer.needs |= (observation[row + NEEDS + j] > 0) << j
            look_ahead(floor, i)
            customer.work = observation[row + WORK]
            wanted |= customer.eligible
    for k in range(day.waiting):
        if floor.line[k] == nobody:
            return False
    if day.asking == NONE:
        return day.waiting == 0 and day.customers > 0
    return holds(wanted & day.free, day.asking)
