"""The clinic's observations as a network's inputs, in units of its own sizes and limits."""

import math
from typing import NamedTuple

import numpy as np

from servicegym.common.arrays import Array, Floats
from servicegym.common.jit import jit
from servicegym.systems.clinic import view

DAY_FEATURES, STATION_FEATURES, CUSTOMER_FEATURES = 6, 7, 10


class Scales(NamedTuple):
    means: Floats
    servers: Floats
    red_face_minutes: float
    target_minutes: float
    time_weight: float


@jit
def features(
    scales: Scales, days: Floats, stations: Floats, customers: Floats
) -> tuple[Array, ...]:
    """From the three parts of a batch of observations:

    - a row for each observation, describing the whole floor;
    - the reward that service has yet to cost in each, which is most of its value at any policy;
    - a row for each waiting customer;
    - for each of those, its observation, its place there, and whether it is eligible.
    """
    count, places, width = len(days), customers.shape[1], len(scales.means)
    stay, red = scales.means.sum(), max(scales.red_face_minutes, 1.0)
    floors = np.zeros((count, DAY_FEATURES + STATION_FEATURES * width), np.float32)
    service = np.zeros((count, 1), np.float32)
    waiting = np.count_nonzero(customers[:, :, view.TURN] > 0)
    rows = np.empty((waiting, CUSTOMER_FEATURES + width), np.float32)
    owners, n = np.empty((3, waiting), np.int64), 0
    for b in range(count):
        day, floor, minutes = days[b], floors[b], 0.0
        heads = max(day[view.CUSTOMERS], 1.0)
        floor[0], floor[1] = day[view.MINUTE] / stay - 1, 4 * heads / places - 3
        floor[2], floor[3] = day[view.TO_COME] / heads, _squashed(day[view.WAITING] / 5) - 0.5
        # The first two hours or so, when stations open one by one, need finer marks.
        floor[4] = 2 * max(1 - 2 * day[view.MINUTE] / stay, 0)
        for j in range(width):
            station, at = stations[b, j], DAY_FEATURES + STATION_FEATURES * j
            floor[at] = 2 * station[view.ASKING]
            floor[at + 1] = station[view.OPEN] / scales.servers[j] - 0.5
            floor[at + 2] = station[view.FREE] / scales.servers[j] - 0.5
            floor[at + 3] = 2 * station[view.REMAINING] / places - 0.5
            floor[at + 4] = _squashed(station[view.QUEUE] / 3)
            floor[at + 5] = _squashed(station[view.DELAY] / red)
            minutes += station[view.REMAINING] * scales.means[j]
        for i in range(places):
            customer = customers[b, i]
            if customer[view.WORK] > 0:
                minutes -= customer[view.VISIT_TIME]
                visits = 0.0
                for j in range(width):
                    visits += customer[view.NEEDS + j]
                # Customers with few visits left are about to press on those stations.
                for j in range(width):
                    pressure = customer[view.NEEDS + j] / max(visits, 1.0) ** 2
                    floor[DAY_FEATURES + STATION_FEATURES * j + 6] += pressure / scales.servers[j]
                left = customer[view.WORK] - customer[view.VISIT_TIME]
                slack = (scales.target_minutes - customer[view.SYSTEM_TIME] - left) / stay
                if customer[view.SYSTEM_TIME] <= scales.target_minutes:
                    floor[5] += 2 * (2 - _squashed(10 * slack)) / heads
            else:
                visits = slack = 0.0
            if customer[view.TURN] > 0:
                _describe(rows[n], customer, stations[b], red, stay)
                rows[n, 8], rows[n, 9] = _squashed(5 * slack), 3 / max(visits, 1.0)
                owners[0, n], owners[1, n], owners[2, n] = b, i, customer[view.ELIGIBLE] > 0
                n += 1
        service[b] = -scales.time_weight * minutes / 60 / heads
    return floors, service, rows, owners


@jit(refcount=False)
def _describe(row: Floats, customer: Floats, stations: Floats, red: float, stay: float) -> None:
    wait, work, slowest = customer[view.WAIT] / red, customer[view.WORK], 0.0
    for j in range(len(stations)):
        row[CUSTOMER_FEATURES + j] = customer[view.NEEDS + j]
        slowest = max(slowest, customer[view.NEEDS + j] * stations[j, view.DELAY])
    row[0], row[1], row[2] = 3 * min(wait, 1.0), 2.0 * (wait > 1), math.log1p(max(wait, 0.0))
    row[3] = _squashed(2 * customer[view.SYSTEM_TIME] / stay - 1)
    row[4] = 3 * work / stay - 1
    row[5], row[6] = _squashed(customer[view.NEXT_DELAY] / red), _squashed(slowest / red)
    # How long the customer would still have to wait for that station, after all the rest.
    row[7] = _squashed((slowest - work) / (3 * red))


@jit(refcount=False)
def _squashed(x: float) -> float:
    """Between -2 and 2, and close to 2x near 0."""
    return 2 * x / (1 + abs(x))
